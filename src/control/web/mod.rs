//! `manetctl web`: a live, read-only page for someone who has only a phone.
//!
//! `lookout` asks the daemon and the mesh, `map` places the nodes, `page` writes it all down, and
//! this file serves that.

mod lookout;
mod map;
mod page;

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use nix::unistd::{self, Gid, Uid};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::lookout::Lookout;
use crate::time::{millis, seconds};

/// A connection serves one request. Further clients wait in the kernel's queue.
const MOST_CONNECTIONS: usize = 128;
const CONNECTION_LIFE: Duration = seconds(10);
const REQUEST_BYTES: usize = 16 << 10;
/// The pause after each, which leaves a Pi's processor to the daemon.
const ACCEPT_PAUSE: Duration = millis(10);
const NOBODY: u32 = 65534;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; frame-ancestors 'none'";

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Where to serve it, such as 10.78.0.1:8654. Anyone who reaches that sees all names and positions
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: SocketAddr,
}

/// Returns only if it can't start.
pub(super) fn run(&Options { listen }: &Options) -> Result<(), String> {
    let listener = std::net::TcpListener::bind(listen);
    let listener = listener.map_err(|error| format!("can't listen on {listen}: {error}"))?;
    give_up_root().map_err(|error| format!("can't give up root's privilege: {error}"))?;
    let start = || -> io::Result<()> {
        listener.set_nonblocking(true)?;
        let _ = writeln!(io::stderr(), "Serving http://{}/", listener.local_addr()?);
        let lookout = Lookout::start()?;
        let mut builder = tokio::runtime::Builder::new_current_thread();
        (builder.enable_all().build()?).block_on(serve(listener, lookout))
    };
    start().map_err(|error| format!("can't serve the page: {error}"))
}

fn give_up_root() -> nix::Result<()> {
    if Uid::effective().is_root() {
        unistd::setgroups(&[])?;
        unistd::setgid(Gid::from_raw(NOBODY))?;
        unistd::setuid(Uid::from_raw(NOBODY))?;
    }
    Ok(())
}

async fn serve(listener: std::net::TcpListener, lookout: Lookout) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        if let Ok((stream, _)) = listener.accept().await {
            let lookout = lookout.clone();
            let service = service_fn(move |request| {
                let response = respond(request.method(), request.uri().path(), &lookout);
                async { Ok::<_, Infallible>(response) }
            });
            tokio::spawn(async move {
                let mut http = http1::Builder::new();
                let http = http.keep_alive(false).max_buf_size(REQUEST_BYTES);
                let _ = timeout(
                    CONNECTION_LIFE,
                    http.serve_connection(TokioIo::new(stream), service),
                )
                .await;
                drop(place);
            });
        }
        sleep(ACCEPT_PAUSE).await;
    }
    Ok(())
}

fn respond(method: &Method, path: &str, lookout: &Lookout) -> Response<String> {
    let (status, kind, body) = match path {
        _ if ![Method::GET, Method::HEAD].contains(method) => (
            StatusCode::METHOD_NOT_ALLOWED,
            "plain",
            "The page is read-only.\n".into(),
        ),
        "/" => (StatusCode::OK, "html", page::write(&lookout.look())),
        "/page.css" => (StatusCode::OK, "css", include_str!("page.css").into()),
        "/page.js" => (StatusCode::OK, "javascript", include_str!("page.js").into()),
        _ => (StatusCode::NOT_FOUND, "plain", "The page is at /.\n".into()),
    };
    let response = Response::builder()
        .status(status)
        .header("content-type", format!("text/{kind}; charset=utf-8"))
        .header("allow", "GET, HEAD")
        .header("cache-control", "no-store")
        .header("content-security-policy", POLICY)
        .header("x-content-type-options", "nosniff");
    response.body(body).unwrap_or_default()
}

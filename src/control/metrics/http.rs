//! The HTTP listener that Prometheus scrapes. Anyone may connect, so nothing here trusts a client.

use std::io;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::control::Snapshot;
use crate::time::{millis, seconds};

const REQUEST_BYTES: usize = 8192;
const MOST_HEADERS: usize = 64;
/// Clients served at once. Others wait in the kernel's queue.
const CLIENTS: usize = 4;
/// How long a client may take to send its request, and to send it and read the reply.
const ASKING: Duration = seconds(2);
const STAYING: Duration = seconds(10);
/// The least time between two clients, which bounds the work that they cause.
const PACE: Duration = millis(100);
const RETRY: Duration = seconds(2);

/// Where to listen, as the user gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ListenAddress(SocketAddr);

impl FromStr for ListenAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let cure = "give a numeric address and a port, such as 127.0.0.1:9654 or [::]:9654";
        text.parse().map(Self).map_err(|_| cure)
    }
}

impl TryFrom<String> for ListenAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// A client that waits for the daemon.
pub(crate) struct Scrape(oneshot::Sender<Option<String>>);

impl Scrape {
    /// There is no snapshot until the daemon routes.
    pub fn answer(self, snapshot: Option<Snapshot>) {
        let _ = self.0.send(snapshot.as_ref().map(super::text));
    }
}

/// Listens until it is dropped.
pub(crate) struct Exporter {
    address: Option<ListenAddress>,
    scrapes: mpsc::Receiver<Scrape>,
    _task: JoinSet<()>,
}

impl Exporter {
    /// With no address it does nothing.
    pub fn start(address: Option<ListenAddress>) -> Self {
        let (sender, scrapes) = mpsc::channel(1);
        let mut task = JoinSet::new();
        if let Some(ListenAddress(address)) = address {
            task.spawn(async move { accept(bind(address).await, sender).await });
        }
        Self {
            address,
            scrapes,
            _task: task,
        }
    }

    pub fn move_to(&mut self, address: Option<ListenAddress>) {
        if address != self.address {
            *self = Self::start(address);
        }
    }

    /// None at once if there is no listener.
    pub async fn next(&mut self) -> Option<Scrape> {
        self.scrapes.recv().await
    }
}

/// The address may belong to an interface that comes later. Routing must not wait for it.
async fn bind(address: SocketAddr) -> TcpListener {
    let mut complained = false;
    loop {
        match TcpListener::bind(address).await {
            Ok(listener) => {
                let address = listener.local_addr().unwrap_or(address);
                info!("serving metrics at http://{address}/metrics");
                return listener;
            }
            Err(error) if !complained => warn!(
                "can't serve metrics at {address} ({error}): free it, or correct \
                 `metrics_listen`; routing goes on without them until then"
            ),
            Err(_) => {}
        }
        complained = true;
        sleep(RETRY).await;
    }
}

async fn accept(listener: TcpListener, scrapes: mpsc::Sender<Scrape>) {
    let mut clients = JoinSet::new();
    loop {
        if clients.len() == CLIENTS {
            clients.join_next().await;
        }
        if let Ok((stream, _)) = listener.accept().await {
            clients.spawn(timeout(STAYING, serve(stream, scrapes.clone())));
        }
        sleep(PACE).await;
    }
}

async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    scrapes: mpsc::Sender<Scrape>,
) -> io::Result<()> {
    let request = timeout(ASKING, read_request(&mut stream)).await??;
    let refusal = |status, why| (status, format!("{why}\n"));
    let (status, body) = match &request {
        None => refusal("400 Bad Request", "This isn't HTTP/1, or is too long."),
        Some((method, _)) if method != "GET" && method != "HEAD" => {
            refusal("405 Method Not Allowed", "Use GET.")
        }
        Some((_, path)) if path != "/metrics" => refusal("404 Not Found", "See /metrics."),
        Some(_) => {
            let (scrape, answer) = oneshot::channel();
            let _ = scrapes.send(Scrape(scrape)).await;
            match answer.await {
                Ok(Some(metrics)) => ("200 OK", metrics),
                _ => refusal(
                    "503 Service Unavailable",
                    "manetd is waiting for an interface.",
                ),
            }
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\n\
         Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\n\
         Allow: GET, HEAD\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    stream.write_all(head.as_bytes()).await?;
    if request.is_none_or(|(method, _)| method != "HEAD") {
        stream.write_all(body.as_bytes()).await?;
    }
    stream.shutdown().await
}

/// The method, and the path without its query.
async fn read_request(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<(String, String)>> {
    let (mut bytes, mut length) = (vec![0; REQUEST_BYTES], 0);
    loop {
        // A full buffer reads as the end of the stream.
        match stream.read(&mut bytes[length..]).await? {
            0 => return Ok(None),
            more => length += more,
        }
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok((request.method.map(str::to_owned)).zip(path.map(str::to_owned)));
            }
            Err(_) => return Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a client gets that sends `request` a few bytes at a time.
    async fn exchange(request: &[u8], answer: Option<&str>) -> String {
        let (client, server) = tokio::io::duplex(7);
        let (mut from, mut to) = tokio::io::split(client);
        let (scrapes, mut asked) = mpsc::channel::<Scrape>(1);
        let daemon = async {
            let answer = answer.map(str::to_owned);
            asked.recv().await.map(|scrape| scrape.0.send(answer))
        };
        let mut reply = String::new();
        let _ = tokio::join!(
            serve(server, scrapes),
            daemon,
            to.write_all(request),
            from.read_to_string(&mut reply)
        );
        reply
    }

    #[tokio::test]
    async fn each_request_gets_its_status() {
        let endless = format!("GET /metrics HTTP/1.1\r\nA: {}", "a".repeat(9000));
        for (request, status, end) in [
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", 200, "\nup 1\n"),
            ("GET /metrics?a=b HTTP/1.0\n\n", 200, "\nup 1\n"),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", 200, "close\r\n\r\n"),
            ("GET /<b> HTTP/1.1\r\n\r\n", 404, "\nSee /metrics.\n"),
            ("POST /metrics HTTP/1.1\r\n\r\n", 405, "\nUse GET.\n"),
            ("\x16\x03\x01\0", 400, "too long.\n"),
            (&endless, 400, "too long.\n"),
        ] {
            let reply = exchange(request.as_bytes(), Some("up 1\n")).await;
            let start = format!("HTTP/1.1 {status} ");
            assert!(reply.starts_with(&start) && reply.ends_with(end), "{reply}");
        }
    }

    #[tokio::test]
    async fn a_daemon_that_does_not_route_yet_says_why() {
        let reply = exchange(b"GET /metrics HTTP/1.1\r\n\r\n", None).await;
        assert!(reply.starts_with("HTTP/1.1 503 ") && reply.contains("waiting"));
    }
}

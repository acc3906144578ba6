//! The daemon's end of the control socket. Anyone may connect, so nothing here trusts a client.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Reply, Request, SOCKET_NAME};
use crate::linux::clock;
use crate::time::{millis, seconds};
use crate::util::RateLimit;

const REQUEST_BYTES: u64 = 1024;
/// Clients served at once. Root has as many slots again, which no one else can fill.
const CLIENTS: usize = 16;
/// How long a client may take to send its request, and to read the reply.
const CLIENT_TIMEOUT: Duration = seconds(2);
/// Longer than any search.
pub(super) const LONGEST_ANSWER: Duration = seconds(60);
/// Clients other than root a second, and at once, which bounds the work that they cause.
const USERS_RATE: u32 = 200;
/// Those beyond it are turned away in batches, so that root never waits long behind them.
const TURNED_AWAY: (u32, Duration) = (64, millis(5));

/// A request that waits for the daemon.
pub(crate) struct Call {
    pub request: Request,
    pub caller: Caller,
}

pub(crate) struct Caller(oneshot::Sender<Vec<u8>>);

impl Caller {
    pub fn answer(self, answer: &impl Serialize) {
        let reply = serde_json::to_vec(&Reply::Ok(answer));
        let _ = self.0.send(reply.unwrap_or_default());
    }

    pub fn refuse(self, why: String) {
        let _ = self.0.send(refusal(why));
    }

    pub fn is_waiting(&self) -> bool {
        !self.0.is_closed()
    }
}

fn refusal(why: impl Into<String>) -> Vec<u8> {
    serde_json::to_vec(&Reply::<()>::Error(why.into())).unwrap_or_default()
}

/// Starts to serve clients, whose calls come out of the channel.
pub(crate) fn listen() -> io::Result<mpsc::Receiver<Call>> {
    let bind = |name: &str| net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?);
    // Any user can take an abstract name. That must not keep the daemon from starting.
    let listener = bind(SOCKET_NAME).or_else(|error| {
        let name = format!("{SOCKET_NAME}-{:016x}", RandomState::new().hash_one(0));
        warn!("can't listen on @{SOCKET_NAME} ({error}); manetctl will find @{name} instead");
        bind(&name)
    })?;
    listener.set_nonblocking(true)?;
    let (calls, receiver) = mpsc::channel(1);
    tokio::spawn(accept(UnixListener::from_std(listener)?, calls));
    Ok(receiver)
}

async fn accept(listener: UnixListener, calls: mpsc::Sender<Call>) {
    let slots = [(); 2].map(|()| Arc::new(Semaphore::new(CLIENTS)));
    let (mut users, mut turned_away) = (RateLimit::<USERS_RATE, USERS_RATE>::default(), 0);
    loop {
        if let Ok((stream, _)) = listener.accept().await {
            let is_root = stream.peer_cred().is_ok_and(|peer| peer.uid() == 0);
            if let Ok(slot) = slots[usize::from(is_root)].clone().try_acquire_owned()
                && (is_root || users.take(clock::now()))
            {
                let calls = calls.clone();
                tokio::spawn(async move {
                    serve(stream, is_root, &calls).await;
                    drop(slot);
                });
                continue;
            }
        }
        turned_away = (turned_away + 1) % TURNED_AWAY.0;
        if turned_away == 0 {
            sleep(TURNED_AWAY.1).await;
        }
    }
}

async fn serve(mut stream: UnixStream, is_root: bool, calls: &mpsc::Sender<Call>) {
    let mut line = Vec::new();
    let mut reader = BufReader::with_capacity(256, (&mut stream).take(REQUEST_BYTES));
    let Ok(Ok(_)) = timeout(CLIENT_TIMEOUT, reader.read_until(b'\n', &mut line)).await else {
        return;
    };
    let reply = match serde_json::from_slice::<Request>(&line) {
        Err(_) => refusal("manetd doesn't know this request: is it older than manetctl?"),
        Ok(request) => match request.deed().filter(|_| !is_root) {
            Some(deed) => refusal(format!("only root may {deed}: use sudo")),
            None => pass_on(request, calls).await,
        },
    };
    let _ = timeout(CLIENT_TIMEOUT, stream.write_all(&reply)).await;
}

async fn pass_on(request: Request, calls: &mpsc::Sender<Call>) -> Vec<u8> {
    let (caller, answer) = oneshot::channel();
    let caller = Caller(caller);
    let _ = calls.send(Call { request, caller }).await;
    match timeout(LONGEST_ANSWER, answer).await {
        Ok(Ok(reply)) => reply,
        _ => refusal("manetd gave the request up: try again"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a client gets from a daemon that answers 7 to everything.
    async fn exchange(request: &[u8], is_root: bool) -> String {
        let (mut client, server) = UnixStream::pair().unwrap();
        let (calls, mut receiver) = mpsc::channel::<Call>(1);
        tokio::spawn(async move { receiver.recv().await.map(|call| call.caller.answer(&7)) });
        client.write_all(request).await.unwrap();
        serve(server, is_root, &calls).await;
        let mut reply = [0; 256];
        let length = client.read(&mut reply).await.unwrap();
        String::from_utf8_lossy(&reply[..length]).into_owned()
    }

    #[tokio::test]
    async fn anyone_may_read_and_only_root_may_search() {
        let discover = b"{\"command\":\"discover\",\"address\":\"10.77.0.9\"}\n";
        assert_eq!(
            exchange(b"{\"command\":\"routes\"}\n", false).await,
            r#"{"ok":7}"#
        );
        assert_eq!(exchange(discover, true).await, r#"{"ok":7}"#);
        assert!(exchange(discover, false).await.contains("only root"));
        let reload = exchange(b"{\"command\":\"reload\"}\n", false).await;
        assert!(reload.contains("only root may reload"));
    }

    #[tokio::test]
    async fn nonsense_and_endless_requests_are_refused() {
        for request in [
            &b"\xff\x00\n"[..],
            b"{\"command\":\"reboot\"}\n",
            &[b'['; 50_000],
        ] {
            assert!(exchange(request, true).await.starts_with(r#"{"error":"#));
        }
    }
}

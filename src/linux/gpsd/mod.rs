//! A client of gpsd, which sends one JSON object to a line (gpsd_json(5)).
//!
//! Unlike the rest of `linux` it waits for the network, so it runs as a task of its own.

mod endpoint;
mod reports;

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

pub(crate) use self::endpoint::Endpoint;
use self::reports::Reports;
pub(crate) use self::reports::{FIX_LIFE, Located};
use super::clock;
use crate::time::{millis, seconds};
use crate::util::TokenBucket;

const WATCH: &[u8] = b"?WATCH={\"enable\":true,\"json\":true};\n";
/// For a connection, and for gpsd's greeting.
const CONNECT_TIMEOUT: Duration = seconds(5);
/// The wait between tries doubles from the first of these to the second.
const FIRST_RETRY: Duration = millis(250);
const LAST_RETRY: Duration = seconds(8);
/// A gpsd with no receiver says nothing, so only TCP can tell that its host has gone.
const KEEPALIVE: Duration = seconds(15);
/// These two bound the time that a server can take from routing.
const READ_BYTES: usize = 4096;
const READS_A_SECOND: u32 = 100;

/// Passes on each fix, and `None` when it is lost. Never ends.
pub(crate) async fn follow(endpoint: Endpoint, tell: impl Fn(Option<Located>)) {
    let (mut retry, mut complained) = (FIRST_RETRY, false);
    loop {
        let began = clock::now();
        match Session::open(&endpoint).await {
            Ok(session) => {
                info!("connected to gpsd at {endpoint}");
                let error = session.relay(&tell).await;
                warn!("lost gpsd at {endpoint} ({error}); trying again until it is back");
                tell(None);
                // One that hangs up at once, again and again, is not called any faster for it.
                if clock::now() - began > LAST_RETRY {
                    retry = FIRST_RETRY;
                }
            }
            Err(_) if complained => {}
            Err(error) => warn!(
                "can't reach gpsd at {endpoint} ({error}): start it, or correct the address; \
                 routing goes on without a position until then"
            ),
        }
        complained = true;
        sleep(retry).await;
        retry = LAST_RETRY.min(retry * 2);
    }
}

struct Session {
    stream: TcpStream,
    reports: Reports,
    reads: TokenBucket,
    buffer: Vec<u8>,
}

impl Session {
    async fn open(endpoint: &Endpoint) -> io::Result<Self> {
        let mut first_error = None;
        for address in endpoint.addresses().await? {
            let session = async { Self::greet(TcpStream::connect(address).await?).await };
            let silence = |_| Err(io::Error::other("nothing there answers as gpsd does"));
            match timeout(CONNECT_TIMEOUT, session)
                .await
                .unwrap_or_else(silence)
            {
                Ok(session) => return Ok(session),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address")))
    }

    /// Nothing is written to a server until it has said that it is gpsd.
    async fn greet(stream: TcpStream) -> io::Result<Self> {
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        SockRef::from(&stream).set_tcp_keepalive(&keepalive.with_interval(seconds(2)))?;
        let mut session = Self {
            stream,
            reports: Reports::default(),
            reads: TokenBucket::new(READS_A_SECOND, READS_A_SECOND),
            buffer: vec![0; READ_BYTES],
        };
        while !session.reports.greeted() {
            session.read().await?;
        }
        session.stream.write_all(WATCH).await?;
        Ok(session)
    }

    /// Returns what ended the connection.
    async fn relay(mut self, tell: &impl Fn(Option<Located>)) -> io::Error {
        loop {
            if let Some(news) = self.reports.take_news() {
                tell(news);
            }
            if let Err(error) = self.read().await {
                return error;
            }
        }
    }

    async fn read(&mut self) -> io::Result<()> {
        while !self.reads.take(clock::now()) {
            sleep(seconds(1) / READS_A_SECOND).await;
        }
        let count = self.stream.read(&mut self.buffer).await?;
        if count == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        self.reports.feed(&self.buffer[..count], clock::now());
        // A full buffer may be followed by many more, and routing comes between any two.
        if count == READ_BYTES {
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

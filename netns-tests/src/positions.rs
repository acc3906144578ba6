//! A satellite receiver for every node: gpsd's protocol, on the node's own loopback.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;

use crate::lab::Lab;
use crate::movement::{Movement, Point};
use crate::router::Router;
use crate::topology::Topology;

/// Where each node's position is served.
pub const GPSD: &str = "127.0.0.1:2947";

/// As common receivers do.
const REPORT_EVERY: Duration = Duration::from_secs(1);
const ACCEPT_EVERY: Duration = Duration::from_millis(100);
const MOST_CLIENTS: usize = 8;
const GREETING: &str =
    "{\"class\":\"VERSION\",\"release\":\"lab\",\"proto_major\":3,\"proto_minor\":14}\r\n";

/// The plane's origin is on the equator, where degrees make an even grid (WGS 84).
const ORIGIN_LONGITUDE: f64 = -30.0;
const METRES_A_DEGREE: Point = Point {
    x: 111_319.5,
    y: 110_574.3,
};

impl Router {
    /// Has manetd take its position from [`Positions`], unless its arguments name a source.
    pub fn with_gpsd(mut self) -> Self {
        let is_source = |it: &String| it.starts_with("--gpsd") || it.starts_with("--position");
        if let Self::Manetd { arguments, .. } = &mut self
            && !arguments.iter().any(is_source)
        {
            arguments.extend(["--gpsd", GPSD].map(String::from));
        }
        self
    }
}

/// Tells each node of a lab where it is. Dropping it closes every connection.
pub struct Positions {
    orders: mpsc::Sender<Order>,
    thread: Option<JoinHandle<()>>,
}

enum Order {
    Play(Movement, Instant),
    End,
}

impl Positions {
    /// Listens at [`GPSD`] on every node. Until [`Positions::play`], all stand where `movement`
    /// starts. The lab must have the movement's nodes.
    pub fn serve(lab: &Lab, movement: &Movement) -> Result<Self> {
        let open = |node: &crate::Node| {
            let listener = node.netns().enter(|| Ok(TcpListener::bind(GPSD)?));
            let listener = listener.with_context(|| format!("cannot use {GPSD} on {node}"))?;
            listener.set_nonblocking(true)?;
            let clients = Vec::new();
            Ok(Receiver { listener, clients })
        };
        let receivers = lab.nodes().iter().map(open).collect::<Result<_>>()?;
        let (orders, inbox) = mpsc::channel();
        let tracks = movement.clone();
        Ok(Self {
            orders,
            thread: Some(std::thread::spawn(move || run(receivers, tracks, &inbox))),
        })
    }

    /// As [`Movement::play`], with the positions in step with the links.
    pub fn play(
        &self,
        lab: &Lab,
        movement: &Movement,
        reach: impl Into<crate::Reach> + Copy,
        done: impl Fn() -> bool,
    ) -> Result<Vec<(Instant, Topology)>> {
        let order = Order::Play(movement.clone(), Instant::now());
        self.orders
            .send(order)
            .ok()
            .context("the receivers have stopped")?;
        movement.play(lab, reach, done)
    }
}

impl Drop for Positions {
    fn drop(&mut self) {
        self.orders.send(Order::End).ok();
        self.thread.take().map(JoinHandle::join);
    }
}

fn run(mut receivers: Vec<Receiver>, mut movement: Movement, inbox: &mpsc::Receiver<Order>) {
    let (mut began, mut due) = (None::<Instant>, Instant::now());
    loop {
        let is_due = due <= Instant::now();
        if is_due {
            due = Instant::now() + REPORT_EVERY;
        }
        for (id, receiver) in receivers.iter_mut().enumerate() {
            if receiver.accept() || is_due {
                let time = began.map(|began| began.elapsed());
                let velocity = time.map(|time| movement.velocity(id, time));
                let place = movement.position(id, time.unwrap_or_default());
                receiver.send(&report(place, velocity.unwrap_or_default()));
            }
        }
        let rest = due.saturating_duration_since(Instant::now());
        match inbox.recv_timeout(rest.min(ACCEPT_EVERY)) {
            Ok(Order::Play(next, from)) => (movement, began, due) = (next, Some(from), from),
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Order::End) | Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn report(place: Point, velocity: Point) -> String {
    let report = json!({
        "class": "TPV",
        "device": "lab",
        "mode": 2,
        "lat": place.y / METRES_A_DEGREE.y,
        "lon": ORIGIN_LONGITUDE + place.x / METRES_A_DEGREE.x,
        "speed": velocity.x.hypot(velocity.y),
        "track": velocity.x.atan2(velocity.y).to_degrees().rem_euclid(360.0),
    });
    format!("{report}\r\n")
}

struct Receiver {
    listener: TcpListener,
    clients: Vec<TcpStream>,
}

impl Receiver {
    /// Returns whether there is a new client.
    fn accept(&mut self) -> bool {
        let Ok((mut client, _)) = self.listener.accept() else {
            return false;
        };
        let welcome = self.clients.len() < MOST_CLIENTS
            && client.set_nonblocking(true).is_ok()
            && client.set_nodelay(true).is_ok()
            && client.write_all(GREETING.as_bytes()).is_ok();
        self.clients.extend(welcome.then_some(client));
        welcome
    }

    /// Every client is taken to watch, whatever it asks. One that has left or lags is dropped.
    fn send(&mut self, line: &str) {
        self.clients.retain_mut(|client| {
            let present = match client.read(&mut [0; 256]) {
                Ok(count) => count > 0,
                Err(error) => error.kind() == io::ErrorKind::WouldBlock,
            };
            present && client.write_all(line.as_bytes()).is_ok()
        });
    }
}

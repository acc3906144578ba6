//! Surveys, names and traces on the in-memory network.

mod limits;
mod names;
mod nodes;
#[path = "../sim/mod.rs"]
mod sim;
mod topology;
mod trace;

use std::time::Duration;

use manetd_proto::diagnostics::{Answer, NodeReport, Question};
use manetd_proto::engine::{Event, RadioReading};
use manetd_proto::metric::Dbm;
use manetd_proto::stack::Protocol;

use self::sim::{Air, FIRST, Net, address, link, secs, shapes};

fn air(loss: f64) -> Air {
    Air {
        delay: Duration::from_micros(500),
        ..Air::lossy(loss)
    }
}

/// Nodes n0, n1 and so on, on a medium that loses, delays and reorders.
fn linked(count: usize, links: &[(usize, usize)], loss: f64, seed: u64) -> Net {
    let mut net = Net::quiet(count, links, air(loss), seed);
    net.jitter = Duration::from_micros(2500);
    net
}

fn grid(width: usize, height: usize, loss: f64, seed: u64) -> Net {
    linked(
        width * height,
        &shapes::rectangle(width, height),
        loss,
        seed,
    )
}

fn chain(count: usize, loss: f64, seed: u64) -> Net {
    grid(count, 1, loss, seed)
}

/// A chain with routes to its last node.
fn routed(count: usize, loss: f64, seed: u64) -> Net {
    let (mut net, last) = (chain(count, 0.0, seed), count - 1);
    net.tell(0, Event::Discover(address(last)));
    net.run_until(secs(10), |net| !net.next_hops(0, last).is_empty())
        .unwrap();
    net.set_all(air(loss));
    net
}

impl Net {
    fn list(&mut self, node: usize) -> Vec<NodeReport> {
        match self.ask(node, Question::Nodes) {
            Answer::Nodes(nodes) => nodes,
            other => panic!("{other:?}"),
        }
    }

    fn rename(&mut self, node: usize, name: &str) {
        self.call(node, |stack, now| stack.set_name(now, name.parse().ok()));
    }

    fn set_signal(&mut self, node: usize, from: usize, dbm: i8) {
        let reading = RadioReading {
            signal: Some(Dbm(dbm)),
            ..RadioReading::default()
        };
        self.tell(node, Event::Radio(link(from), reading));
    }

    /// The diagnostics messages that have been sent on first interfaces.
    fn messages(&self) -> Vec<&[u8]> {
        let sent = self
            .sent(Protocol::Diagnostics)
            .filter(|it| it.interface == FIRST);
        sent.map(|it| &it.bytes[..])
            .inspect(|it| assert!(it.len() <= 1200))
            .collect()
    }
}

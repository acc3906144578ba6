//! The connections that this node has sent through gateways. A gateway translates them, so each
//! stays with its own when the node moves to a better one.

use std::net::IpAddr;
use std::time::Duration;

use crate::linux::ip::connection::Connection;
use crate::linux::ip::{TCP, UDP};
use crate::time::{Instant, seconds};
use crate::util::BoundedMap;

const MOST: usize = 512;
/// How long a connection may be silent: one that TCP holds open, and any other.
const OPEN_FOR: Duration = seconds(7200);
const OTHERS_FOR: Duration = seconds(120);
/// A question to a name server is over at once.
const DNS: u16 = 53;

struct Record {
    gateway: IpAddr,
    seen: Instant,
    is_answered: bool,
    has_ended: bool,
}

#[derive(Default)]
pub struct Connections(BoundedMap<Connection, Record, MOST>);

impl Connections {
    pub fn note_sent(&mut self, connection: Connection, ends: bool, gateway: IpAddr, now: Instant) {
        if (connection.protocol, connection.remote_port) == (UDP, DNS) {
            return;
        }
        let new = Record {
            gateway,
            seen: now,
            is_answered: false,
            has_ended: false,
        };
        let worth = |it: &Record| (!it.has_ended, it.is_answered, it.seen);
        let record = self.0.entry(connection, worth).or_insert(new);
        (record.gateway, record.seen) = (gateway, now);
        record.has_ended |= ends;
    }

    pub fn note_received(&mut self, connection: Connection, ends: bool, now: Instant) {
        if let Some(record) = self.0.get_mut(&connection) {
            (record.is_answered, record.seen) = (true, now);
            record.has_ended |= ends;
        }
    }

    /// Returns whether there were any.
    pub fn forget(&mut self, gateway: IpAddr) -> bool {
        let before = self.0.len();
        self.0.retain(|it| it.gateway != gateway);
        self.0.len() < before
    }

    /// Each with its gateway. UDP that is never answered loses nothing by moving.
    pub fn live(&self, now: Instant) -> impl Iterator<Item = (Connection, IpAddr)> {
        let live = self.0.iter().filter(move |(connection, it)| {
            let is_open = connection.protocol == TCP && !it.has_ended;
            let limit = if is_open && it.is_answered {
                OPEN_FOR
            } else {
                OTHERS_FOR
            };
            (is_open || it.is_answered) && now - it.seen < limit
        });
        live.map(|(&connection, it)| (connection, it.gateway))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_open_tcp_outlasts_a_silence_and_unanswered_udp_is_no_connection() {
        let (mut all, start) = (Connections::default(), Instant::default());
        let cases = [
            (TCP, true, false),
            (TCP, true, true),
            (UDP, true, false),
            (UDP, false, false),
        ];
        for (local_port, (protocol, is_answered, ends)) in (1..).zip(cases) {
            let (remote, remote_port) = ([192, 0, 2, 1].into(), 443);
            let connection = Connection {
                protocol,
                remote,
                remote_port,
                local_port,
            };
            all.note_sent(connection, ends, [10, 77, 0, 9].into(), start);
            if is_answered {
                all.note_received(connection, false, start);
            }
        }
        let ports = |after| Vec::from_iter(all.live(start + after).map(|it| it.0.local_port));
        assert_eq!(ports(seconds(1)), [1, 2, 3]);
        assert_eq!(ports(OTHERS_FOR), [1]);
    }
}

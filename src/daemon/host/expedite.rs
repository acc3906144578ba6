//! Lets calls overtake the frames that a radio is still trying to send to a neighbour that has gone.
//!
//! No queued frame can be taken back, and each holds its queue up for tens of milliseconds. But a
//! radio has a queue for each access class, and picks it by the packet's DSCP.

use std::collections::BTreeMap;
use std::io;

use tracing::warn;

use crate::engine::Packet;
use crate::linux::ip::{self, v4, v6};
use crate::linux::nftables::{self, Chain, Header, Hook, Step, Table};
use crate::time::Instant;

const TABLE: &str = "manetd-expedite";
/// AF41, which is 802.11's video class in every mapping (RFC 8325, 4.2.3).
const DSCP: u16 = 34;
const UDP_HEADER: u16 = 8;

/// Where one family's IP header has what matters here.
struct Layout {
    ethertype: libc::c_int,
    /// How many bits of its first two bytes follow the DSCP.
    after_dscp: u32,
    protocol_at: u32,
    /// The length field, and the part of the IP header that it counts.
    length: (u32, u16),
    checksum_at: Option<u32>,
}

const LAYOUTS: [Layout; 2] = [
    Layout {
        ethertype: libc::ETH_P_IP,
        after_dscp: 2,
        protocol_at: v4::PROTOCOL_AT,
        length: (2, v4::SHORTEST_HEADER as u16),
        checksum_at: Some(10),
    },
    Layout {
        ethertype: libc::ETH_P_IPV6,
        after_dscp: 6,
        protocol_at: v6::PROTOCOL_AT,
        length: (4, 0),
        checksum_at: None,
    },
];

impl Layout {
    /// Marks the small packets that have no DSCP. TCP's would only bring more of its large ones.
    fn rule(&self) -> Vec<Step> {
        let bytes = |value: u16| Vec::from(value.to_be_bytes());
        let (start, dscp) = (Step::Load(Header::Network, 0, 2), 0x3f << self.after_dscp);
        vec![
            Step::Load(Header::Link, 12, 2),
            Step::Is(bytes(self.ethertype as u16)),
            Step::Load(Header::Network, self.length.0, 2),
            Step::IsAtMost(bytes(self.length.1 + UDP_HEADER + Packet::SMALL as u16)),
            Step::Load(Header::Network, self.protocol_at, 1),
            Step::IsNot(vec![ip::TCP]),
            start.clone(),
            Step::Mask(bytes(dscp)),
            Step::Is(bytes(0)),
            start,
            Step::Flip(bytes(DSCP << self.after_dscp)),
            Step::StoreInHeader(0, 2, self.checksum_at),
        ]
    }
}

/// The kernel has rules only while they are wanted, so they cost other traffic nothing.
#[derive(Default)]
pub struct Expediting {
    /// By the interface's name.
    until: BTreeMap<String, Instant>,
    table: Option<Table>,
    has_warned: bool,
}

impl Expediting {
    pub fn extend(&mut self, interface: &str, until: Instant) {
        if self.until.insert(interface.into(), until).is_none() {
            self.apply();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.until.values().copied().min()
    }

    pub fn expire(&mut self, now: Instant) {
        if self.deadline().is_some_and(|it| it <= now) {
            self.until.retain(|_, until| *until > now);
            self.apply();
        }
    }

    fn apply(&mut self) {
        if let Err(error) = self.set_rules() {
            // Whatever rules there were end with their socket.
            self.table = None;
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!(
                    "can't set nftables rules ({error}), so after a link has failed, calls may wait \
                     behind the frames that were queued for it"
                );
            }
        }
    }

    fn set_rules(&mut self) -> io::Result<()> {
        let chain = |interface: &String| Chain {
            name: format!("to-{interface}"),
            hook: Hook::Egress(interface.clone()),
            rules: LAYOUTS.iter().map(Layout::rule).collect(),
        };
        let open = || Table::open(nftables::Family::Netdev, TABLE);
        let table = self.table.take().map_or_else(open, Ok)?;
        (self.table.insert(table)).set(&Vec::from_iter(self.until.keys().map(chain)))
    }
}

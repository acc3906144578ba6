//! The daemon's policy routing rules, which `ip rule` shows.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::rule::RuleHeader;

use super::Netlink;
use super::attributes::{Attributes, View};
use super::routes::PROTOCOL;
use crate::linux::ip::connection::Connection;
use crate::linux::ip::octets;
use crate::wire::Family;

// From the kernel's fib_rules.h.
const HEADER_BYTES: usize = 12;
const TO_TABLE: u8 = 1;
const INVERT: u32 = 2;
const DESTINATION: u16 = 1;
const SOURCE: u16 = 2;
const PRIORITY: u16 = 6;
const MARK: u16 = 10;
const SUPPRESSED_LENGTH: u16 = 14;
const TABLE: u16 = 15;
const OUTPUT_DEVICE: u16 = 17;
const MAKER: u16 = 21;
const IP_PROTOCOL: u16 = 22;
const SOURCE_PORTS: u16 = 23;
const DESTINATION_PORTS: u16 = 24;
/// The priority of the rule for the main table.
const MAIN: u32 = 32766;

/// Some packets, and the table in which their route is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rule {
    /// All that lack a firewall mark.
    Unmarked {
        family: Family,
        priority: u32,
        mark: u32,
        table: u32,
    },
    /// A guest's, by the main table but for its default routes; and then the rest, by the given table.
    GuestWithoutDefault(IpAddr),
    Guest(IpAddr, u32),
    /// Those of one connection, whatever the main table says.
    Connection(Connection, u32),
    /// All, by the main table but for its default routes; and then the rest, by the given table.
    /// The two come after the same two of wg-quick's, so a VPN keeps its traffic.
    MainWithoutDefault(Family),
    InsteadOfDefault(Family, u32),
    /// Those of sockets that are bound to the named device, if the main table has no route for them.
    Bound(Family, String, u32),
}

impl Netlink {
    pub fn add_rule(&mut self, rule: &Rule) -> io::Result<()> {
        self.change(libc::RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, encode(rule))
    }

    pub fn remove_rule(&mut self, rule: &Rule) -> io::Result<()> {
        self.change(libc::RTM_DELRULE, 0, encode(rule))
    }

    /// A priority that comes before all others' rules, but the one for this host's addresses.
    pub fn foremost_priority(&mut self) -> io::Result<u32> {
        let foreign = |payload: &[u8]| {
            let priority = View(payload.get(HEADER_BYTES..)?).u32(PRIORITY);
            priority.filter(|_| decode(payload).is_none())
        };
        let all = self.dump(libc::RTM_GETRULE, &RuleHeader::default(), foreign)?;
        Ok(all
            .into_iter()
            .fold(MAIN - 5, u32::min)
            .saturating_sub(1)
            .max(1))
    }

    /// Those that bear our protocol number.
    pub fn rules(&mut self) -> io::Result<Vec<Rule>> {
        self.dump(libc::RTM_GETRULE, &RuleHeader::default(), decode)
    }
}

fn encode(rule: &Rule) -> Vec<u8> {
    let mut header = [0; HEADER_BYTES];
    let ours = Attributes::new().bytes(MAKER, &[PROTOCOL]);
    let mut from = |ours: Attributes, guest| {
        header[2] = 8 * octets(guest).len() as u8;
        ours.bytes(SOURCE, &octets(guest))
    };
    let (family, priority, table, attributes) = match rule {
        &Rule::Unmarked {
            family,
            priority,
            mark,
            table,
        } => {
            header[8..].copy_from_slice(&INVERT.to_ne_bytes());
            (family, priority, table, ours.u32(MARK, mark))
        }
        &Rule::GuestWithoutDefault(guest) => (
            Family::of(guest),
            MAIN - 5,
            libc::RT_TABLE_MAIN.into(),
            from(ours, guest).u32(SUPPRESSED_LENGTH, 0),
        ),
        &Rule::Guest(guest, table) => (Family::of(guest), MAIN - 4, table, from(ours, guest)),
        Rule::Connection(it, table) => {
            let (remote, range) = (octets(it.remote), |port: u16| {
                [port.to_ne_bytes(); 2].concat()
            });
            header[1] = 8 * remote.len() as u8;
            let attributes = ours
                .bytes(DESTINATION, &remote)
                .bytes(IP_PROTOCOL, &[it.protocol])
                .bytes(SOURCE_PORTS, &range(it.local_port))
                .bytes(DESTINATION_PORTS, &range(it.remote_port));
            (Family::of(it.remote), MAIN - 3, *table, attributes)
        }
        &Rule::MainWithoutDefault(family) => (
            family,
            MAIN - 2,
            libc::RT_TABLE_MAIN.into(),
            ours.u32(SUPPRESSED_LENGTH, 0),
        ),
        &Rule::InsteadOfDefault(family, table) => (family, MAIN - 1, table, ours),
        Rule::Bound(family, device, table) => {
            (*family, MAIN + 2, *table, ours.text(OUTPUT_DEVICE, device))
        }
    };
    let family = if family == Family::V4 {
        libc::AF_INET
    } else {
        libc::AF_INET6
    };
    (header[0], header[7]) = (family as u8, TO_TABLE);
    attributes
        .u32(PRIORITY, priority)
        .u32(TABLE, table)
        .after(&header)
}

fn decode(payload: &[u8]) -> Option<Rule> {
    let view = View(payload.get(HEADER_BYTES..)?);
    let table = view
        .u32(TABLE)
        .filter(|_| view.array(MAKER) == Some([PROTOCOL]))?;
    let is_ipv4 = payload[0] == libc::AF_INET as u8;
    let family = if is_ipv4 { Family::V4 } else { Family::V6 };
    let port = |kind| Some(u16::from_ne_bytes(*view.bytes(kind)?.first_chunk()?));
    let is_without_default = view.u32(SUPPRESSED_LENGTH) == Some(0);
    if let Some(mark) = view.u32(MARK) {
        let priority = view.u32(PRIORITY)?;
        return Some(Rule::Unmarked {
            family,
            priority,
            mark,
            table,
        });
    }
    if let Some(guest) = view.ip(SOURCE) {
        return Some(match is_without_default {
            true => Rule::GuestWithoutDefault(guest),
            false => Rule::Guest(guest, table),
        });
    }
    Some(match (view.text(OUTPUT_DEVICE), view.ip(DESTINATION)) {
        (Some(device), _) => Rule::Bound(family, device.to_owned(), table),
        (None, Some(remote)) => {
            let connection = Connection {
                protocol: u8::from_ne_bytes(view.array(IP_PROTOCOL)?),
                local_port: port(SOURCE_PORTS)?,
                remote,
                remote_port: port(DESTINATION_PORTS)?,
            };
            Rule::Connection(connection, table)
        }
        _ if is_without_default => Rule::MainWithoutDefault(family),
        _ => Rule::InsteadOfDefault(family, table),
    })
}

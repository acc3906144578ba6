//! The groups to which hosts on the subnets listen. The daemon is their querier.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use socket2::Type;
use tracing::debug;

use crate::linux::ip::{View, ethertype, membership};
use crate::linux::packet_socket::PacketSocket;
use crate::time::{Instant, millis, seconds};
use crate::util::BoundedMap;
use crate::wire::Family;

const MOST_LISTENERS: usize = 512;
/// The times of RFC 3376, 8.
const QUERY_EVERY: Duration = seconds(125);
const LIFETIME: Duration = seconds(260);
/// When a host may have come or gone, so many queries go out so far apart.
const QUICK_QUERIES: (u8, Duration) = (2, seconds(1));
const AFTER_LEAVING: Duration = millis(3500);

pub(super) struct Listeners {
    socket: PacketSocket,
    /// Each subnet's device, with each address that it asks from.
    queriers: Vec<(u32, IpAddr)>,
    /// When each group ends on each device.
    ends: BoundedMap<(IpAddr, u32), Instant, MOST_LISTENERS>,
    next_query: Instant,
    last_query: Instant,
    quick_queries: u8,
}

impl Listeners {
    pub fn open(queriers: &[(u32, IpAddr)]) -> io::Result<Self> {
        let socket = PacketSocket::open(Type::DGRAM)?;
        (queriers.iter()).try_for_each(|it| socket.admit_all_groups(it.0))?;
        Ok(Self {
            socket,
            queriers: queriers.to_vec(),
            ends: BoundedMap::default(),
            next_query: Instant::default(),
            last_query: Instant::default(),
            quick_queries: QUICK_QUERIES.0,
        })
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.ends.keys().map(|it| it.0)
    }

    pub fn has(&self, group: IpAddr, device: u32) -> bool {
        self.ends.contains_key(&(group, device))
    }

    /// Takes a report that has arrived on `device`. Only groups that are `carried` count.
    pub fn hear(
        &mut self,
        device: u32,
        report: View<'_>,
        carried: impl Fn(IpAddr) -> bool,
        now: Instant,
    ) {
        for (group, listens) in membership::reported(report) {
            if listens && carried(group) {
                self.ends.insert((group, device), now + LIFETIME, |&it| it);
            } else if let Some(end) = self.ends.get_mut(&(group, device)) {
                // Another host may be left.
                *end = (*end).min(now + AFTER_LEAVING);
                self.ask_soon();
            }
        }
    }

    pub fn ask_soon(&mut self) {
        self.quick_queries = QUICK_QUERIES.0;
        self.next_query = self.last_query + QUICK_QUERIES.1;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let query = self.queriers.first().map(|_| self.next_query);
        self.ends.values().copied().chain(query).min()
    }

    pub fn on_timer(&mut self, now: Instant) {
        self.ends.retain(|&end| end > now);
        if now < self.next_query {
            return;
        }
        self.quick_queries = self.quick_queries.saturating_sub(1);
        let wait = match self.quick_queries {
            0 => QUERY_EVERY,
            _ => QUICK_QUERIES.1,
        };
        (self.last_query, self.next_query) = (now, now + wait);
        for &(device, from) in &self.queriers {
            let (to, packet) = membership::query(from);
            let kind = ethertype(Family::of(from));
            if let Err(error) = self.socket.send(device, to, kind, &packet) {
                debug!("can't ask for a subnet's groups: {error}");
            }
        }
    }
}

//! A survey: a query spreads from its origin, and each node's record goes back along a tree.
//!
//! A node passes the query on only after a neighbour has taken its record. So the tree has no link
//! that works one way only, and whoever is heard has a way to the origin. Records move towards a lower
//! pair of hop count and address, and a node's hop count only falls, so they can't circle.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::outbox::Outbox;
use super::upstream::{self, MOST_NEIGHBORS, MOST_TRIES, Upstream};
use crate::engine::Link;
use crate::time::{Instant, millis, seconds};
use crate::wire::Family;
use crate::wire::diagnostics::{Batch, Body, Count, Hearing, Inquiry, Packed, Query};

pub(super) const MOST_HOPS: u8 = 64;
/// Before a node answers a broadcast, as all its neighbours are about to.
const JITTER: Duration = millis(4);
const COPY_EVERY: Duration = millis(20);
/// The copies of a query that a node and its neighbours send between them, and one node's limits.
const COPIES_SHARED: usize = 96;
const COPIES_EACH: (u8, u8) = (6, 16);
/// After the hop count has fallen.
const COPIES_OF_NEWS: u8 = 4;
/// Links are measured by so many copies, which are spaced so that a crowd doesn't jam itself.
const MEASURING_COPIES: u8 = 32;
const MEASURE_EVERY: Duration = millis(40);
const MEASURE_EVERY_PER_NEIGHBOR: Duration = millis(4);
const MEASURE_AT_LEAST_EVERY: Duration = millis(200);
/// The neighbours have all finished once none has been heard for this long.
const QUIET: Duration = millis(600);
const LONGEST_MEASURING: Duration = seconds(9);

struct Neighbor {
    node: IpAddr,
    hops: u8,
    /// A bit for each of its first copies that has arrived.
    heard: u32,
    /// Attempts to join it.
    tries: u8,
}

impl Neighbor {
    /// More than a third of its copies so far are missing.
    fn is_lossy(&self) -> bool {
        3 * self.heard.count_ones() < 2 * (u32::BITS - self.heard.leading_zeros())
    }
}

pub(super) struct Survey {
    pub upstream: Upstream,
    address: IpAddr,
    wants_links: bool,
    origin_record: Option<Packed>,
    neighbors: BTreeMap<Link, Neighbor>,
    /// None until a neighbour has taken this node's record.
    hops: Option<u8>,
    join_at: Option<Instant>,
    copies: u8,
    least_copies: u8,
    copy_at: Option<Instant>,
    /// The latest moment for reporting the links, until that is done.
    measuring_until: Option<Instant>,
    last_copy: Instant,
}

impl Survey {
    /// This node's part, where its own address is `address`.
    pub fn new(inquiry: Inquiry, address: IpAddr, wants_links: bool, out: &Outbox) -> Self {
        let is_origin = inquiry.origin == address;
        let own_record = out.local.record(address, 0);
        let own_record = own_record.filter(|_| is_origin && !wants_links);
        Self {
            upstream: Upstream::new(inquiry, is_origin),
            address,
            wants_links,
            origin_record: own_record.map(|record| record.pack()),
            neighbors: BTreeMap::new(),
            hops: is_origin.then_some(0),
            join_at: None,
            copies: 0,
            least_copies: 0,
            copy_at: is_origin.then_some(out.now),
            measuring_until: wants_links.then_some(out.now + LONGEST_MEASURING),
            last_copy: out.now,
        }
    }

    pub fn has_joined(&self) -> bool {
        self.hops.is_some()
    }

    pub fn on_query(&mut self, from: Link, query: Query, out: &mut Outbox) {
        if self.neighbors.len() == MOST_NEIGHBORS && !self.neighbors.contains_key(&from) {
            return;
        }
        let neighbor = self.neighbors.entry(from).or_insert_with(|| {
            out.last_hops.set_node(from, query.sender, out.now);
            Neighbor {
                node: query.sender,
                hops: query.hops,
                heard: 0,
                tries: 0,
            }
        });
        neighbor.hops = neighbor.hops.min(query.hops);
        neighbor.heard |= 1u32.checked_shl(query.copy.into()).unwrap_or(0);
        let place = (neighbor.hops, neighbor.node);
        if self.hops.is_some_and(|hops| place < (hops, self.address)) {
            self.upstream.add_parent(from);
        }
        self.last_copy = out.now;
        self.origin_record = self.origin_record.take().or(query.origin);
        if self.join_at.is_none() && self.best_parent().is_some() {
            self.join_at = Some(out.after(JITTER));
        }
    }

    /// The neighbour to try next, of those that would bring this node nearer the origin.
    fn best_parent(&self) -> Option<Link> {
        let present = self.hops.unwrap_or(MOST_HOPS + 1);
        let nearer = (self.neighbors.iter())
            .filter(|(_, it)| it.hops.saturating_add(1) < present && it.tries < MOST_TRIES);
        let best =
            nearer.min_by_key(|(_, it)| (it.tries / 2, it.hops, Reverse(it.heard.count_ones())));
        best.map(|(&link, _)| link)
    }

    /// `from` has taken the record that put this node `hops` from the origin.
    pub fn on_joined(&mut self, from: Link, hops: u8, out: &mut Outbox) {
        let was_asked = |it: &Neighbor| it.tries > 0 && it.hops < hops;
        if !self.neighbors.get(&from).is_some_and(was_asked)
            || self.hops.is_some_and(|present| present <= hops)
        {
            return;
        }
        self.hops = Some(hops);
        self.upstream.set_parent(from);
        for (&link, neighbor) in &self.neighbors {
            if (neighbor.hops, neighbor.node) < (hops, self.address) {
                self.upstream.add_parent(link);
            }
        }
        self.join_at = self.best_parent().map(|_| out.after(JITTER));
        self.least_copies = self.copies.saturating_add(COPIES_OF_NEWS);
        self.copy_at = Some(out.now);

        let origin = self.upstream.inquiry.origin;
        out.last_hops.set_surveyed(origin, from, out.now);
        let record = self.origin_record.as_ref();
        if let Some(mut record) = record.and_then(|it| it.unpack(Family::of(origin)).ok())
            && record.address == origin
        {
            record.hops = hops;
            out.arrivals.push((self.upstream.inquiry, record));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.join_at, self.copy_at, self.report_at()];
        deadlines.into_iter().flatten().min()
    }

    fn report_at(&self) -> Option<Instant> {
        let latest = self.measuring_until.filter(|_| self.has_joined())?;
        Some(match self.copy_at {
            Some(_) => latest,
            None => latest.min(self.last_copy + QUIET),
        })
    }

    pub fn on_timer(&mut self, out: &mut Outbox) {
        let now = out.now;
        if self.join_at.take_if(|at| *at <= now).is_some() {
            self.join(out);
        }
        if self.copy_at.take_if(|at| *at <= now).is_some() {
            self.send_copy(out);
        }
        if self.report_at().is_some_and(|at| at <= now) {
            self.measuring_until = None;
            let record = |hops| out.local.record(self.address, hops);
            if let Some(mut record) = self.hops.and_then(record) {
                record.links = Some(self.links(out));
                let losses = out.local.losses.iter();
                let named =
                    losses.filter_map(|(link, &it)| Some((self.neighbors.get(link)?.node, it)));
                record.losing = named.collect();
                record.losing.sort_by_key(|it| Reverse(it.1));
                self.upstream.push(vec![record.pack()], out);
            }
        }
    }

    fn join(&mut self, out: &mut Outbox) {
        if let Some(link) = self.best_parent()
            && let Some(parent) = self.neighbors.get_mut(&link)
            && let Some(record) = out.local.record(self.address, parent.hops + 1)
        {
            let report = Body::Report(Batch::Joining(record.hops), vec![record.pack()]);
            out.tell(self.upstream.inquiry, link, report);
            self.join_at = Some(out.after(upstream::pause(parent.tries)));
            parent.tries += 1;
        }
    }

    fn send_copy(&mut self, out: &mut Outbox) {
        let Some(hops) = self.hops else { return };
        let query = Query {
            wants_links: self.wants_links,
            sender: self.address,
            hops,
            copy: self.copies,
            origin: self.origin_record.clone(),
        };
        out.tell_all(self.upstream.inquiry, &Body::Query(query));
        self.copies = self.copies.saturating_add(1);
        self.last_copy = out.now;

        let crowd = self.neighbors.len() + 1;
        let (wanted, pause) = if self.wants_links {
            let pause = MEASURE_EVERY_PER_NEIGHBOR * crowd as u32;
            let pause = pause.clamp(MEASURE_EVERY, MEASURE_AT_LEAST_EVERY);
            (MEASURING_COPIES, pause)
        } else {
            let share = ((COPIES_SHARED / crowd) as u8).clamp(COPIES_EACH.0, COPIES_EACH.1);
            let is_lossy = self.neighbors.values().any(Neighbor::is_lossy);
            (share << u8::from(is_lossy), COPY_EVERY)
        };
        if self.copies < wanted.max(self.least_copies) {
            self.copy_at = Some(out.after(pause));
        }
    }

    /// The best link from each neighbour, best first.
    fn links(&self, out: &Outbox) -> Vec<Hearing> {
        let hearing = |(&link, neighbor): (&Link, &Neighbor)| Hearing {
            sender: neighbor.node,
            delivery: Count {
                arrived: neighbor.heard.count_ones() as u8,
                sent: MEASURING_COPIES,
            },
            signal: out.last_hops.signal(link, out.now),
        };
        let mut links: Vec<_> = self.neighbors.iter().map(hearing).collect();
        links.sort_by_key(|it| Reverse(it.delivery.arrived));
        let mut listed = BTreeSet::new();
        links.retain(|it| it.delivery.arrived > 0 && listed.insert(it.sender));
        links
    }
}

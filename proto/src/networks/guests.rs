//! Guests: the hosts on this node's subnets, such as phones, which may move to another node's.
//!
//! A guest is here if it answers ARP. Where several nodes announce its prefix, or it has a name,
//! its node *claims* it in an announcement, and the latest claim gets its packets. To the guests of
//! one node, those of the others seem to be at that node's hardware address.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::gossip::Gossip;
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Guest, Item, Name};

pub type Station = [u8; 6];

pub const MOST_GUESTS: usize = 128;
/// The waits after each question to one that may be here, in ms. A phone that has just associated
/// can't answer until it has its keys.
const WAITS: [u64; 7] = [40, 60, 100, 200, 300, 400, 500];
/// Guests are asked, and their claims renewed, this often.
const ROUND: Duration = seconds(100);
/// A node that loses a guest twice within this time, though it answers, shares a cable with the
/// other node, and lets that have it.
const CONTEST: Duration = seconds(3);

/// An ARP message that the host must send to one station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    /// Ask whether it has this address. That also tells it this node's hardware address.
    Ask(Station, IpAddr),
    /// Tell it that this address is at this node's hardware address.
    Tell(Station, IpAddr),
}

/// What the host knows of the ways out of the mesh.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gateways {
    /// It may be this node.
    pub in_use: Option<IpAddr>,
    pub others: Vec<IpAddr>,
}

struct Visit {
    station: Station,
    is_here: bool,
    /// The questions that it has yet to answer, and when the next is due.
    asking: Option<(usize, Instant)>,
    gateway: Option<IpAddr>,
    /// The other node whose claim this one has checked, and when it last overruled one.
    rival: Option<IpAddr>,
    overruled: Option<Instant>,
}

#[derive(Default)]
pub struct Guests {
    visits: BTreeMap<IpAddr, Visit>,
    /// From the DHCP server's leases.
    names: BTreeMap<(IpAddr, Station), Name>,
    gateways: Gateways,
    next_round: Option<Instant>,
    outputs: VecDeque<Output>,
    changed: bool,
}

/// The claim to `address`, unless its node has gone or no longer leads there.
pub fn live_claim(address: IpAddr, gossip: &Gossip) -> Option<Guest> {
    let leads_there =
        |node| node == gossip.address() || announcers(address, gossip).any(|it| it == node);
    gossip.guest(address).filter(|it| leads_there(it.node))
}

/// The other nodes that announce a subnet with `address` in it.
pub fn announcers(address: IpAddr, gossip: &Gossip) -> impl Iterator<Item = IpAddr> {
    let has_it = move |prefix: ipnet::IpNet| prefix.prefix_len() > 0 && prefix.contains(&address);
    let all = (gossip.others()).filter(move |it| it.prefixes(Item::NETWORK).any(has_it));
    all.map(|it| it.origin)
}

impl Guests {
    /// Those that are here, each with its station and the gateway that it keeps to.
    pub fn here(&self) -> impl Iterator<Item = (IpAddr, Station, Option<IpAddr>)> {
        let here = self.visits.iter().filter(|(_, it)| it.is_here);
        here.map(|(&address, it)| (address, it.station, it.gateway))
    }

    fn is_here(&self, address: IpAddr) -> bool {
        self.visits.get(&address).is_some_and(|it| it.is_here)
    }

    /// Whether this node should answer `asker`'s ARP question about `address`.
    pub fn stands_in_for(&self, address: IpAddr, asker: Station, gossip: &Gossip) -> bool {
        let is_elsewhere = |it: Guest| it.node != gossip.address() && it.station != asker;
        !self.is_here(address) && live_claim(address, gossip).is_some_and(is_elsewhere)
    }

    /// Whether [`Self::here`] or this node's claims have changed since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// A host with a lease that is new to this node may be here, and say nothing.
    pub fn set_names(&mut self, names: BTreeMap<(IpAddr, Station), Name>, now: Instant) {
        for &(address, station) in names.keys() {
            if !self.names.contains_key(&(address, station)) {
                self.suspect(address, station, now);
            }
        }
        self.names = names;
    }

    /// A guest keeps the gateway that it came with, until that fails or this node changes its own.
    pub fn set_gateways(&mut self, gateways: Gateways) {
        let has_moved = gateways.in_use != self.gateways.in_use;
        for visit in self.visits.values_mut() {
            let is_kept = visit
                .gateway
                .is_some_and(|it| gateways.others.contains(&it));
            if has_moved || !is_kept {
                self.changed |= visit.gateway != gateways.in_use;
                visit.gateway = gateways.in_use;
            }
        }
        self.gateways = gateways;
    }

    /// There is a sign that `station` may have come with `address`.
    pub fn suspect(&mut self, address: IpAddr, station: Station, now: Instant) {
        if self.visits.len() >= MOST_GUESTS && !self.visits.contains_key(&address) {
            return;
        }
        let visit = self.visits.entry(address).or_insert(Visit {
            station,
            is_here: false,
            asking: None,
            gateway: None,
            rival: None,
            overruled: None,
        });
        if !visit.is_here {
            visit.station = station;
        }
        visit.asking.get_or_insert((WAITS.len(), now));
    }

    /// Asks for the guests that the mesh knows: those at one `station`, or all that are elsewhere.
    pub fn look_for(&mut self, station: Option<Station>, gossip: &Gossip, now: Instant) {
        for (address, guest) in gossip.guests() {
            if station.map_or(!self.is_here(address), |it| it == guest.station) {
                if let Some(visit) = self.visits.get_mut(&address).filter(|_| station.is_some()) {
                    // It has associated, so earlier questions and contests are past.
                    (visit.asking, visit.overruled) = (None, None);
                }
                self.suspect(address, guest.station, now);
            }
        }
    }

    /// `station` has sent ARP in the name of `address`. Returns whether it is new here.
    pub fn hear(
        &mut self,
        address: IpAddr,
        station: Station,
        gossip: &mut Gossip,
        now: Instant,
    ) -> bool {
        let is_known = |it: &Visit| it.is_here && it.station == station;
        let is_new = !self.visits.get(&address).is_some_and(is_known);
        self.suspect(address, station, now);
        let Some(visit) = self.visits.get_mut(&address) else {
            return false;
        };
        (visit.station, visit.is_here, visit.asking) = (station, true, None);
        self.next_round.get_or_insert(now + ROUND);
        if !is_new {
            return false;
        }
        let claim = gossip.guest(address);
        let kept = claim.as_ref().and_then(|it| it.gateway);
        visit.gateway =
            (kept.filter(|it| self.gateways.others.contains(it))).or(self.gateways.in_use);
        if visit.rival.is_some() && within(visit.overruled, CONTEST, now) {
            self.changed = true;
            return true;
        }
        visit.overruled = visit.rival.take().map(|_| now);
        self.changed = true;
        self.claim(address, false, gossip, now);
        // It may remember the hardware addresses of another node, and of that node's guests.
        if claim.is_some_and(|it| it.node != gossip.address()) {
            self.outputs.push_back(Output::Ask(station, address));
            for (other, _) in gossip.guests() {
                if self.stands_in_for(other, station, gossip) {
                    self.outputs.push_back(Output::Tell(station, other));
                }
            }
        }
        true
    }

    /// Follows the other nodes' claims and prefixes, and the names and gateways.
    pub fn review(&mut self, gossip: &mut Gossip, now: Instant) {
        for (address, station, _) in Vec::from_iter(self.here()) {
            let claimant = live_claim(address, gossip).map(|it| it.node);
            let rival = claimant.filter(|&it| it != gossip.address());
            let Some(visit) = self.visits.get_mut(&address) else {
                continue;
            };
            if std::mem::replace(&mut visit.rival, rival) != rival && rival.is_some() {
                // Its packets go there at once. If it answers, it is taken back.
                (visit.is_here, self.changed) = (false, true);
                self.suspect(address, station, now);
                let others = Vec::from_iter(self.here().map(|it| Output::Tell(it.1, address)));
                self.outputs.extend(others);
            } else if rival.is_none() {
                self.claim(address, false, gossip, now);
            }
        }
    }

    fn claim(&mut self, address: IpAddr, renews: bool, gossip: &mut Gossip, now: Instant) {
        let (visit, known) = (&self.visits[&address], gossip.guest(address));
        let brought = known.clone().filter(|it| it.station == visit.station);
        let leased = self.names.get(&(address, visit.station)).cloned();
        let guest = Guest {
            node: gossip.address(),
            station: visit.station,
            gateway: visit.gateway,
            name: leased.or(brought.and_then(|it| it.name)),
        };
        let is_news = known.as_ref() != Some(&guest);
        let matters = guest.name.is_some() || announcers(address, gossip).next().is_some();
        if matters && (is_news || renews) {
            gossip.claim(address, &guest, now);
            self.changed |= is_news && gossip.guest(address) == Some(guest);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let questions = self.visits.values().filter_map(|it| Some(it.asking?.1));
        questions.chain(self.next_round).min()
    }

    pub fn on_timer(&mut self, gossip: &mut Gossip, now: Instant) {
        if self.next_round.take_if(|at| *at <= now).is_some() {
            for (address, station, _) in Vec::from_iter(self.here()) {
                if self.visits[&address].rival.is_none() {
                    self.claim(address, true, gossip, now);
                }
                self.suspect(address, station, now);
            }
        }
        self.visits.retain(|&address, visit| match visit.asking {
            Some((0, due)) if due <= now => {
                self.changed |= visit.is_here;
                false
            }
            Some((left, due)) if due <= now => {
                visit.asking = Some((left - 1, now + millis(WAITS[WAITS.len() - left])));
                self.outputs.push_back(Output::Ask(visit.station, address));
                true
            }
            _ => true,
        });
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PHONE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 78, 0, 9));
    const STATION: Station = [2, 0, 0, 0, 0, 9];

    fn node(number: usize) -> IpAddr {
        [10, 77, 0, number as u8].into()
    }

    /// Two hotspots in range of each other.
    struct Field {
        nodes: [(Guests, Gossip); 2],
        /// Where the phone answers.
        phone: [bool; 2],
        now: Instant,
        broadcasts: usize,
    }

    impl Field {
        fn new(prefixes: [&str; 2]) -> Self {
            let now = Instant::default();
            let nodes = [0, 1].map(|it| {
                let mut gossip = Gossip::new(node(it), 1, it as u64, now);
                let (kind, prefix) = (Item::NETWORK, prefixes[it].parse().unwrap());
                gossip.announce(vec![Item { kind, prefix }], now);
                (Guests::default(), gossip)
            });
            let (phone, broadcasts) = ([false; 2], 0);
            let mut field = Self {
                nodes,
                phone,
                now,
                broadcasts,
            };
            field.run(3000);
            field
        }

        fn run(&mut self, ms: u64) {
            for _ in 0..ms / 10 {
                self.now = self.now + millis(10);
                for here in [0, 1] {
                    let (guests, gossip) = &mut self.nodes[here];
                    guests.review(gossip, self.now);
                    guests.on_timer(gossip, self.now);
                    while let Some(output) = guests.poll() {
                        if output == Output::Ask(STATION, PHONE) && self.phone[here] {
                            guests.hear(PHONE, STATION, gossip, self.now);
                        }
                    }
                    while let Some(message) = self.nodes[here].1.poll(self.now) {
                        self.broadcasts += 1;
                        self.nodes[1 - here].1.note_company(self.now);
                        self.nodes[1 - here].1.receive(message, self.now);
                    }
                }
            }
        }

        /// The phone associates, and says nothing.
        fn go_to(&mut self, place: usize) {
            self.phone = [place == 0, place == 1];
            let (guests, gossip) = &mut self.nodes[place];
            guests.look_for(Some(STATION), gossip, self.now);
            self.run(100);
        }

        fn speak_at(&mut self, place: usize) {
            self.phone[place] = true;
            self.nodes[place].0.suspect(PHONE, STATION, self.now);
            self.run(100);
        }

        fn claimants(&self) -> [Option<IpAddr>; 2] {
            (self.nodes.each_ref()).map(|it| it.1.guest(PHONE).map(|it| it.node))
        }
    }

    #[test]
    fn a_silent_phone_takes_its_name_and_its_gateway_along_until_it_leaves_for_good() {
        let mut field = Field::new(["10.78.0.0/16"; 2]);
        for (place, gateways) in [(0, [8, 9]), (1, [9, 8])] {
            field.nodes[place].0.set_gateways(Gateways {
                in_use: Some(node(gateways[0])),
                others: vec![node(gateways[1])],
            });
        }
        let name: Name = "anna".parse().unwrap();
        field.nodes[0].0.set_names(
            [((PHONE, STATION), name.clone())].into(),
            Instant::default(),
        );
        field.speak_at(0);
        for place in [1, 0, 1] {
            field.go_to(place);
            assert_eq!(field.claimants(), [Some(node(place)); 2]);
            let (guests, gossip) = &field.nodes[1 - place];
            assert!(guests.stands_in_for(PHONE, [4; 6], gossip));
            assert!(!guests.stands_in_for(PHONE, STATION, gossip));
            field.run(500);
        }
        field.run(600_000);
        let guest = field.nodes[0].1.guest(PHONE).unwrap();
        assert_eq!((guest.name, guest.gateway), (Some(name), Some(node(8))));
        field.nodes[1].0.set_gateways(Gateways {
            in_use: Some(node(9)),
            others: Vec::new(),
        });
        field.run(100);
        assert_eq!(
            field.nodes[0].1.guest(PHONE).unwrap().gateway,
            Some(node(9))
        );
        field.phone = [false; 2];
        field.run(600_000);
        assert_eq!(field.claimants(), [None; 2]);
        assert_eq!(field.nodes[1].0.deadline(), None);
    }

    #[test]
    fn two_nodes_on_one_cable_stop_taking_a_host_from_each_other() {
        let mut field = Field::new(["10.78.0.0/16"; 2]);
        field.speak_at(0);
        field.speak_at(1);
        field.run(2000);
        let (claimants, before) = (field.claimants(), field.broadcasts);
        field.run(20_000);
        assert_eq!((field.claimants(), field.broadcasts), (claimants, before));
        assert!(field.nodes.iter().all(|it| it.0.is_here(PHONE)));
    }

    #[test]
    fn a_nameless_host_on_a_prefix_of_one_node_costs_the_mesh_nothing() {
        let mut field = Field::new(["10.78.0.0/24", "10.78.1.0/24"]);
        field.speak_at(0);
        assert_eq!(field.claimants(), [None; 2]);
    }
}

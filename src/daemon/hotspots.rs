//! Guests joined to the host: what its subnets show of them, and what they are told.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::Stack;
use super::error::{Attempt, Error};
use super::host::Host;
use super::host::kernel::watch;
use super::log::{debug_if_failed, warn_throttled};
use crate::config::Config;
use crate::linux::hotspot::{Hotspot, MOST_MUTED, Sign};
use crate::linux::ip::arp;
use crate::linux::netlink::links::Device;
use crate::linux::poller::Source;
use crate::linux::radio::Arrivals;
use crate::linux::{Mac, clock, leases};
use crate::networks::gossip::Gossip;
use crate::networks::guests::{Guests, Output, live_claim};
use crate::time::{Instant, millis};
use crate::wire::{Family, GUEST_SUFFIX};

const FRAMES_PER_TURN: usize = 64;
/// A station that isn't a guest is heard at most this often.
const STRANGER_GAP: Duration = millis(500);
/// After any ARP from a guest the leases are read again, but no more often than this.
const LEASES_GAP: Duration = millis(500);

struct Subnet {
    device: Device,
    /// Its IPv4 addresses that are announced, with their prefixes.
    networks: Vec<IpNet>,
    socket: Hotspot,
}

impl Subnet {
    /// This host's address in the network that has a guest's.
    fn own_address(&self, guest: IpAddr) -> Option<Ipv4Addr> {
        let is_host = |it: &IpNet| ![it.addr(), it.network(), it.broadcast()].contains(&guest);
        match self
            .networks
            .iter()
            .find(|it| it.contains(&guest) && is_host(it))?
        {
            IpNet::V4(network) => Some(network.addr()),
            IpNet::V6(_) => None,
        }
    }
}

#[derive(Default)]
pub struct Hotspots {
    pub guests: Guests,
    subnets: Vec<Subnet>,
    arrivals: Option<Arrivals>,
    /// The devices that had a carrier at the last reconciliation.
    carriers: Vec<u32>,
    /// Until when each is left unheard, and all that the sockets leave out.
    strangers: BTreeMap<Mac, Instant>,
    muted: Option<Vec<Mac>>,
    lease_file: PathBuf,
    leases_due: Option<Instant>,
    leases_read: Instant,
    has_arrival: bool,
}

impl Hotspots {
    pub fn reconcile(&mut self, config: &Config, host: &Host, stack: &Stack) -> Result<(), Error> {
        let (announced, tables) = (&config.networks.announce, &host.tables);
        let mut before = std::mem::take(&mut self.subnets);
        for device in tables.subnets(announced, &config.interfaces) {
            let mut networks = Vec::from_iter(tables.on(device.index).map(|it| it.network));
            networks.retain(|it| {
                it.addr().is_ipv4() && announced.iter().any(|net| net.contains(&it.addr()))
            });
            let is_same =
                |it: &mut Subnet| (it.device.index, it.device.mac) == (device.index, device.mac);
            let socket = match before.extract_if(.., is_same).next() {
                Some(subnet) => subnet.socket,
                None => {
                    let socket = Hotspot::open(device.index, device.mac.unwrap_or_default());
                    let socket = socket.trying_to("open a packet socket")?;
                    watch(&host.kernel.poller, &socket, Source::Hotspot)?;
                    self.muted = None;
                    socket
                }
            };
            self.subnets.push(Subnet {
                device,
                networks,
                socket,
            });
        }
        if self.subnets.is_empty() {
            *self = Self::default();
            return Ok(());
        }
        if self.arrivals.is_none()
            && let Ok(arrivals) = Arrivals::open()
        {
            watch(&host.kernel.poller, &arrivals, Source::Hotspot)?;
            self.arrivals = Some(arrivals);
        }
        self.lease_file.clone_from(&config.networks.leases);
        self.leases_due = Some(self.leases_read + LEASES_GAP);

        // A host that is plugged in may say nothing.
        let carriers = Vec::from_iter(
            tables
                .devices
                .iter()
                .filter(|it| it.carrier)
                .map(|it| it.index),
        );
        if let Some(gossip) = stack.gossip(Family::V4)
            && carriers.iter().any(|it| !self.carriers.contains(it))
        {
            self.guests.look_for(None, gossip, clock::now());
        }
        self.carriers = carriers;
        Ok(())
    }

    /// Takes what the subnets and the radios have shown. Returns whether more may wait.
    pub fn read(&mut self, stack: &mut Stack, now: Instant) -> bool {
        let (mut gossip, mut unfinished) = (stack.gossip_mut(Family::V4), false);
        for station in self.arrivals.iter_mut().flat_map(Arrivals::read) {
            (gossip.iter()).for_each(|it| self.guests.look_for(Some(station.0), it, now));
        }
        for subnet in 0..self.subnets.len() {
            unfinished |= (0..FRAMES_PER_TURN).all(|_| {
                let frame = self.subnets[subnet].socket.read();
                let there_was_one = frame.is_some();
                if let Some(((station, sign), gossip)) = frame.zip(gossip.as_mut())
                    && station.is_unicast()
                {
                    self.take(subnet, station, sign, gossip, now);
                }
                there_was_one
            });
        }
        unfinished
    }

    fn take(&mut self, subnet: usize, station: Mac, sign: Sign, gossip: &mut Gossip, now: Instant) {
        let subnet = &self.subnets[subnet];
        let (message, is_broadcast) = match sign {
            Sign::Arp {
                message,
                is_broadcast,
            } => (message, is_broadcast),
            Sign::Frame(source) => {
                match source.filter(|&it| subnet.own_address(it).is_some()) {
                    Some(source) => self.guests.suspect(source, station.0, now),
                    None => self.guests.look_for(Some(station.0), gossip, now),
                }
                if self.strangers.len() < MOST_MUTED {
                    self.strangers.insert(station, now + STRANGER_GAP);
                }
                return;
            }
        };
        let arp::Message {
            reply,
            sender,
            target,
        } = message;
        if !reply && sender != target && self.guests.stands_in_for(target.into(), station.0, gossip)
        {
            debug_if_failed("answer ARP", subnet.socket.answer(station, &message));
        }
        // Another node on the same cable stands in for guests too, but never by broadcast.
        let is_proxy = !is_broadcast
            && live_claim(sender.into(), gossip).is_some_and(|it| it.station != station.0);
        if subnet.own_address(sender.into()).is_some() && !is_proxy {
            self.has_arrival |= self.guests.hear(sender.into(), station.0, gossip, now);
            self.leases_due = Some(self.leases_read + LEASES_GAP);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let strangers = self.strangers.values().copied();
        strangers
            .chain(self.guests.deadline())
            .chain(self.leases_due)
            .min()
    }

    /// Does what is due.
    pub fn serve(&mut self, stack: &mut Stack, now: Instant) {
        self.strangers.retain(|_, until| *until > now);
        let has_leases = self.leases_due.take_if(|at| *at <= now).is_some();
        if has_leases {
            self.read_leases(now);
        }
        match stack.gossip_mut(Family::V4) {
            Some(gossip) if has_leases => {
                self.guests.review(gossip, now);
                self.guests.on_timer(gossip, now);
            }
            Some(gossip) => self.guests.on_timer(gossip, now),
            None => self.guests = Guests::default(),
        }
        self.send();
    }

    /// Follows the announcements, which have changed.
    pub fn review(&mut self, stack: &mut Stack, now: Instant) {
        let Some(gossip) = stack.gossip_mut(Family::V4) else {
            return;
        };
        self.guests.review(gossip, now);
        self.send();
        let live = gossip
            .guests()
            .filter_map(|(it, _)| Some((live_claim(it, gossip)?.name?, it)));
        let mut names = Vec::from_iter(live);
        // No member can then name a host like a node that is away.
        if stack.membership().is_some() {
            let marked =
                |(name, address)| Some((format!("{name}{GUEST_SUFFIX}").parse().ok()?, address));
            names = names.into_iter().filter_map(marked).collect();
        }
        stack.set_guest_names(now, names);
    }

    /// Whether a guest has come since the last call.
    pub fn take_arrival(&mut self) -> bool {
        std::mem::take(&mut self.has_arrival)
    }

    fn read_leases(&mut self, now: Instant) {
        self.leases_read = now;
        match leases::read(&self.lease_file) {
            Ok(names) => self.guests.set_names(names, now),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => warn_throttled(format_args!(
                "can't read {}, so phones have no names: {error}",
                self.lease_file.display()
            )),
        }
    }

    fn send(&mut self) {
        while let Some(output) = self.guests.poll() {
            let (Output::Ask(station, address) | Output::Tell(station, address)) = output;
            for subnet in &self.subnets {
                if let (Some(own), IpAddr::V4(target)) = (subnet.own_address(address), address) {
                    let sender = if matches!(output, Output::Ask(..)) {
                        own
                    } else {
                        target
                    };
                    debug_if_failed("send ARP", subnet.socket.ask(Mac(station), sender, target));
                }
            }
        }
        let known = self.guests.here().map(|it| Mac(it.1));
        let muted = Vec::from_iter(known.chain(self.strangers.keys().copied()));
        if self.muted.as_ref() != Some(&muted) {
            for subnet in &self.subnets {
                debug_if_failed("filter a subnet's frames", subnet.socket.mute(&muted));
            }
            self.muted = Some(muted);
        }
    }
}

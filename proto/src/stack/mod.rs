//! All of one node's protocols as one value, with no I/O and no clock.
//!
//! [`Stack`] authenticates each message, and hands it to the protocol that owns it. The host passes
//! in what it sees, with the time, then takes out [`Output`]s until there are none, and comes back
//! with [`Stack::on_timer`] at [`Stack::deadline`].

mod closed;
mod door;
mod instance;
mod output;

use std::net::IpAddr;
use std::time::Duration;

use self::door::Door;
use self::instance::Instance;
use self::output::Queue;
pub use self::output::{Message, Output, Protocol, Rejection, Transmission};
use crate::auth::{self, Key, Opened};
use crate::closed::Membership;
use crate::diagnostics::{self, Diagnostics, Local, Question};
use crate::engine::{Datagram, Engine, Event, Link, Recipient, Settings, Setup};
use crate::multicast::{self, Admission, Flow, MulticastForwarder, Peer, Port, Reach};
use crate::networks::exits::Exits;
use crate::networks::gossip::Gossip;
use crate::time::{Instant, millis, within};
use crate::wire::{Bulletin, Family, Item, Name, PerFamily};

/// How old the charge, position and state of forwarding that diagnostics report may be.
const DESCRIBE_EVERY: Duration = millis(100);

/// The hardware address that a message came from, if the host saw its frame.
pub type Station = Option<[u8; 6]>;

/// What a node needs to take part in the mesh of one address family.
pub struct Start {
    pub engine: Setup,
    /// The source address of control messages on each interface.
    pub sources: Vec<IpAddr>,
    /// Authentication's randomness. It must be secret, and new at each start.
    pub secret: [u8; 32],
}

/// An `Asker` is whatever the host needs to hand on the answer to a [`Question`].
pub struct Stack<Asker> {
    instances: PerFamily<Instance>,
    multicast: MulticastForwarder,
    diagnostics: Diagnostics<Asker>,
    out: Queue<Asker>,
    keys: Vec<Key>,
    membership: Option<Membership>,
    name: Option<Name>,
    described: Option<Instant>,
    rng: fastrand::Rng,
}

impl<Asker> Stack<Asker> {
    /// `seed` must differ at each start. Nothing happens until [`Self::start`].
    pub fn new(seed: u64, now: Instant) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            instances: PerFamily::default(),
            multicast: MulticastForwarder::new(rng.u64(..), now),
            diagnostics: Diagnostics::new(rng.u64(..)),
            out: Queue::new(),
            keys: Vec::new(),
            membership: None,
            name: None,
            described: None,
            rng,
        }
    }

    /// Joins the mesh of one family, with every interface up, in place of any earlier run in it.
    pub fn start(&mut self, now: Instant, start: Start) {
        let family = Family::of(start.engine.address);
        self.stop(now, family);
        let mut instance = Instance::new(start, &self.keys, self.membership.as_ref(), now);
        instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
        self.instances[family] = Some(instance);
        let mut engines = self.instances.iter_mut().map(|it| &mut it.engine);
        if let Some((ipv4, ipv6)) = engines.next().zip(engines.next()) {
            ipv6.share_radios(ipv4);
        }
        drop(engines);
        self.follow_interfaces(now);
    }

    /// Leaves the mesh of one family: withdraws its announcement and its routes.
    pub fn stop(&mut self, now: Instant, family: Family) {
        let Some(mut instance) = self.instances[family].take() else {
            return;
        };
        let withdrawal = instance.gossip.as_mut().map(|it| it.withdrawal(now));
        for message in withdrawal.unwrap_or_default() {
            instance.broadcast(now, &message, &mut self.out);
        }
        instance.handle(now, Event::Shutdown);
        instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
        self.diagnostics.forget_contacts(family);
        self.out.push(Output::Stopped(family));
        self.follow_interfaces(now);
    }

    /// With no keys the mesh is open. Sessions go on.
    pub fn set_keys(&mut self, keys: &[Key]) {
        self.keys = keys.to_vec();
        for instance in self.instances.iter_mut() {
            if let Door::Guard(guard) = &mut instance.door {
                guard.set_keys(keys);
            }
        }
    }

    pub fn set_name(&mut self, now: Instant, name: Option<Name>) {
        if name != self.name {
            self.name = name;
            self.describe(now);
        }
    }

    /// Changes the engines' settings. Routes and neighbours stay.
    pub fn reconfigure(&mut self, now: Instant, settings: &Settings) {
        for instance in self.instances.iter_mut() {
            instance.engine.reconfigure(now, settings.clone());
            instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
        }
    }

    /// Takes something that the host saw in one family.
    pub fn handle(&mut self, now: Instant, family: Family, event: Event) {
        let Some(instance) = &mut self.instances[family] else {
            return;
        };
        if let Event::Radio(link, reading) = event
            && let Some(signal) = reading.signal
        {
            self.diagnostics.note_signal(now, link, signal.0);
        }
        if let Some((node, contact)) = instance.contact_in(&event, now) {
            self.diagnostics.note_contact(node, contact);
        }
        let is_about_interfaces = matches!(
            event,
            Event::InterfaceUp(_) | Event::InterfaceDown(_) | Event::Addresses { .. }
        );
        instance.handle(now, event);
        instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
        if is_about_interfaces {
            self.follow_interfaces(now);
        }
    }

    /// Takes something that holds for both families.
    pub fn handle_all(&mut self, now: Instant, event: &Event) {
        for family in Family::ALL {
            self.handle(now, family, event.clone());
        }
    }

    /// Takes a datagram from UDP port 654, which the kernel got when it `arrived`.
    pub fn receive(
        &mut self,
        now: Instant,
        arrived: Instant,
        datagram: Datagram<'_>,
        station: Station,
    ) {
        let family = Family::of(datagram.from.address);
        if let Some(instance) = &mut self.instances[family] {
            instance
                .door
                .open(now, datagram, station, self.membership.as_mut());
            self.dispatch_opened(now, arrived, family);
            self.serve_membership(now);
        }
    }

    fn dispatch_opened(&mut self, now: Instant, arrived: Instant, family: Family) {
        while let Some(instance) = &mut self.instances[family]
            && let Some(message) =
                instance.next_opened(now, self.membership.as_ref(), &mut self.out)
        {
            let protocol = Protocol::of(&message.bytes);
            let outcome = self.dispatch(now, arrived, protocol, &message);
            if outcome.is_ok() {
                self.diagnostics.note_neighbor(now, message.from.address);
            }
            self.out.push(match outcome {
                Ok(()) => Output::Accepted(protocol, message.from, message.via),
                Err(why) => Output::Rejected(message.from, message.via, why),
            });
            self.collect(now);
        }
    }

    fn dispatch(
        &mut self,
        now: Instant,
        arrived: Instant,
        protocol: Protocol,
        message: &Opened<Station>,
    ) -> Result<(), Rejection> {
        let (from, ttl, bytes) = (message.from, message.ttl, &message.bytes);
        let family = Family::of(from.address);
        let Some(instance) = &mut self.instances[family] else {
            return Ok(());
        };
        instance
            .gossip
            .iter_mut()
            .for_each(|it| it.note_company(now));
        match protocol {
            Protocol::Routing => {
                instance
                    .engine
                    .receive_late(now, arrived, Datagram { from, ttl, bytes })?
            }
            Protocol::Announcements => {
                if instance.hear_bulletin(now, Bulletin::decode(bytes, family)?) {
                    self.out.push(Output::NetworksChanged);
                }
            }
            Protocol::Multicast => self.multicast.receive(now, from, bytes)?,
            Protocol::Diagnostics => {
                self.describe_if_stale(now);
                let membership = &mut self.membership;
                let is_true = |it: &_| {
                    membership
                        .as_mut()
                        .is_none_or(|all| all.vouches_for(it, now))
                };
                self.diagnostics.receive(now, from, bytes, is_true)?;
            }
            Protocol::Authentication | Protocol::Revocations => {}
        }
        Ok(())
    }

    /// When [`Self::on_timer`] is due. A node in an idle mesh has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let each = self.instances.iter().map(Instance::deadline);
        let shared = [
            self.multicast.deadline(),
            self.diagnostics.deadline(),
            self.membership.as_ref().and_then(Membership::deadline),
        ];
        each.chain(shared).flatten().min()
    }

    /// Does what is due. The host first passes on all traffic and messages that wait, so that an
    /// unread answer is never taken for none.
    pub fn on_timer(&mut self, now: Instant) {
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|due| due <= now);
        for family in Family::ALL {
            self.dispatch_opened(now, now, family);
        }
        self.serve_membership(now);
        for instance in self.instances.iter_mut() {
            instance.handle(now, Event::Timer);
            instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
            instance.announcements_due(now, &mut self.out);
        }
        if is_due(self.multicast.deadline()) {
            self.multicast.on_timer(now);
        }
        if is_due(self.diagnostics.deadline()) {
            self.diagnostics.on_timer(now);
        }
        self.collect(now);
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output<Asker>> {
        self.out.pop()
    }

    /// Moves all that the protocols have decided into the one queue.
    fn collect(&mut self, now: Instant) {
        for instance in self.instances.iter_mut() {
            instance.collect_actions(now, &mut self.diagnostics, &mut self.out);
        }
        while let Some(output) = self.multicast.poll() {
            match output {
                multicast::Output::Deliver(packet) => self.out.push(Output::Multicast(packet)),
                multicast::Output::Send { to, bytes } => {
                    let (Port { interface, family }, neighbor) = match to {
                        multicast::Recipient::Broadcast(port) => (port, None),
                        multicast::Recipient::Neighbor(Peer { port, address }) => {
                            (port, Some(address))
                        }
                    };
                    let to = match neighbor {
                        Some(address) => Recipient::Neighbor(Link { address, interface }),
                        None => Recipient::Broadcast(interface),
                    };
                    self.send(now, Message::new(Protocol::Multicast, family, to, bytes));
                }
            }
        }
        while let Some(output) = self.diagnostics.poll() {
            use diagnostics::Output::*;
            match output {
                Send { family, to, bytes } => {
                    self.send(now, Message::new(Protocol::Diagnostics, family, to, bytes));
                }
                Discover(node) => self.handle(now, Family::of(node), Event::Discover(node)),
                Answer(asker, answer) => self.out.push(Output::Answer(asker, answer)),
                DuplicateName(name, nodes) => self.out.push(Output::DuplicateName(name, nodes)),
                NamesChanged => self.out.push(Output::NamesChanged),
            }
        }
    }

    fn send(&mut self, now: Instant, message: Message) {
        if let Some(instance) = &mut self.instances[message.family] {
            instance.send(now, message, &mut self.out);
        }
    }

    /// Tells the protocols that serve both families which interfaces and addresses there are.
    fn follow_interfaces(&mut self, now: Instant) {
        let each = self.instances.iter().flat_map(|instance| {
            let (family, up) = (instance.family(), instance.interfaces_up().iter());
            up.map(move |&interface| Port { interface, family })
        });
        let mut ports: Vec<_> = each.collect();
        ports.sort();
        self.multicast.set_ports(ports);
        self.describe(now);
    }

    fn describe_if_stale(&mut self, now: Instant) {
        if !within(self.described, DESCRIBE_EVERY, now) {
            self.describe(now);
        }
    }

    fn describe(&mut self, now: Instant) {
        let status = self.engines().next().map(|engine| engine.status(now));
        self.diagnostics.set_local(Local {
            name: self.name.clone(),
            certificate: (self.membership.as_ref()).map(|it| it.identity().certificate.clone()),
            identities: self.instances.iter().map(|it| it.identity(now)).collect(),
            charge: status.as_ref().map(|it| it.charge).filter(|&it| it < 1.0),
            position: status.and_then(|it| it.position),
            rates: self.engines().flat_map(Engine::rates).collect(),
            losses: self.engines().flat_map(|it| it.data_losses(now)).collect(),
        });
        self.described = Some(now);
    }

    /// Asks the mesh. An [`Output::Answer`] follows, at once or in bounded time.
    pub fn ask(&mut self, now: Instant, question: Question, asker: Asker) {
        self.describe_if_stale(now);
        self.diagnostics.ask(now, question, asker);
        self.collect(now);
    }

    /// `rate` is in packets a second from one source to one group; `mtu` is the interfaces' least.
    pub fn limit_multicast(&mut self, rate: u32, mtu: usize) {
        self.multicast.set_limits(rate, mtu);
    }

    /// Sets the groups to which this host or its subnets listen.
    pub fn listen(&mut self, now: Instant, groups: impl IntoIterator<Item = IpAddr>) {
        self.multicast.listen(groups, now);
    }

    /// Puts a multicast packet into the mesh. `station` is the hardware address of its sender.
    pub fn originate(
        &mut self,
        now: Instant,
        flow: (Flow, Reach),
        station: [u8; 6],
        packet: &[u8],
    ) -> Admission {
        let admission = self.multicast.originate(now, flow, station, packet);
        self.collect(now);
        admission
    }

    /// Replaces what this node announces in one family. With the first call it begins to take part
    /// in announcements there, and `tunnel`, the identifier that its tunnel accepts, is fixed.
    pub fn announce(&mut self, now: Instant, family: Family, tunnel: u32, items: Vec<Item>) {
        if let Some(instance) = &mut self.instances[family] {
            let address = instance.address();
            let start = || Gossip::new(address, tunnel, self.rng.u64(..), now);
            let gossip = instance.gossip.get_or_insert_with(start);
            gossip.announce(items, now);
            instance.review_exits(now, &mut self.out);
        }
    }

    /// The host has had a packet of one family for which it had no route.
    pub fn note_need_of_gateway(&mut self, family: Family) {
        let instance = self.instances[family].as_mut();
        instance
            .and_then(|it| it.gossip.as_mut())
            .into_iter()
            .for_each(Gossip::note_need);
    }

    /// What the other nodes announce in one family.
    pub fn gossip(&self, family: Family) -> Option<&Gossip> {
        self.instances[family].as_ref()?.gossip.as_ref()
    }

    /// The same, to claim guests in.
    pub fn gossip_mut(&mut self, family: Family) -> Option<&mut Gossip> {
        self.instances[family].as_mut()?.gossip.as_mut()
    }

    /// Sets the names of the hosts on all nodes' subnets.
    pub fn set_guest_names(&mut self, now: Instant, names: Vec<(Name, IpAddr)>) {
        self.diagnostics.set_guest_names(names);
        self.collect(now);
    }

    /// The announcements, with the choice among them. The host makes that, since its own networks decide
    /// which announcements it can take.
    pub fn exits(&mut self, family: Family) -> Option<(&Gossip, &mut Exits)> {
        let instance = self.instances[family].as_mut()?;
        Some((instance.gossip.as_ref()?, &mut instance.exits))
    }

    pub fn engine(&self, family: Family) -> Option<&Engine> {
        Some(&self.instances[family].as_ref()?.engine)
    }

    /// IPv4's comes first.
    pub fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.instances.iter().map(|instance| &instance.engine)
    }

    /// One report for each of [`Self::engines`].
    pub fn authentication(&self, now: Instant) -> impl Iterator<Item = auth::Report> {
        self.instances.iter().map(move |it| auth::Report {
            identity: self.membership.as_ref().map(Membership::report),
            ..it.door.report(now)
        })
    }

    pub fn multicast(&self) -> &MulticastForwarder {
        &self.multicast
    }

    pub fn diagnostics(&self) -> &Diagnostics<Asker> {
        &self.diagnostics
    }

    /// Whether some interface is up in some family.
    pub fn is_attached(&self) -> bool {
        (self.instances.iter()).any(|it| !it.interfaces_up().is_empty())
    }

    /// The bytes of all messages sent but authentication's, without their seals.
    pub fn control_bytes(&self) -> u64 {
        self.out.control_bytes()
    }
}

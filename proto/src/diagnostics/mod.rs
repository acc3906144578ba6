//! Who is here, how they are linked, and how a path fares: asked of the mesh only when a user asks.
//!
//! Like the engine, [`Diagnostics`] does no I/O and reads no clock. It serves both address families, and
//! takes no part in routing. `docs/reference/services.md` is the specification.
//!
//! | File | Job |
//! |---|---|
//! | `relay` | A node's part in anyone's inquiry, which is a `survey` or a `trace` |
//! | `upstream` | Carrying records back to the inquiry's origin |
//! | `last_hops` | Where each node was last reached |
//! | `contacts` | Who has had traffic with this node, and when |
//! | `questions` | When the mesh is asked, and when the answer is complete |
//! | `roster`, `map`, `path` | What the answers add up to |

mod contacts;
mod last_hops;
mod map;
mod outbox;
mod path;
mod questions;
mod relay;
mod roster;
mod survey;
mod trace;
mod upstream;

use std::collections::VecDeque;
use std::net::IpAddr;

use ipnet::IpNet;

pub use self::contacts::Contact;
pub use self::map::{Graph, GraphLink, GraphNode, LinkProperties, NodeProperties};
pub use self::path::{HopReport, TraceEnd, TraceReport};
pub use self::questions::{Answer, Question};
pub use self::roster::NodeReport;

use self::outbox::Outbox;
use self::questions::Questions;
use self::relay::Relay;
use self::roster::Roster;
use crate::engine::{InterfaceId, Link, NextHop, Recipient};
use crate::time::Instant;
use crate::wire::closed::Certificate;
use crate::wire::diagnostics::{Message, NodeInfo};
use crate::wire::{Family, Malformed, Name};

/// This node, as its host knows it.
#[derive(Clone, Debug, Default)]
pub struct Local {
    pub name: Option<Name>,
    pub certificate: Option<Certificate>,
    /// One for each family in which the node has an address.
    pub identities: Vec<Identity>,
    /// From 0 to 1, unless it is on mains or full.
    pub charge: Option<f32>,
    pub position: Option<(f64, f64)>,
    /// Its links' rates in kbit/s, where they are known.
    pub rates: std::collections::BTreeMap<Link, u32>,
    /// The 255ths of data that its links lose, where that is much. Surveys' small frames may pass.
    pub losses: std::collections::BTreeMap<Link, u8>,
}

/// This node in one address family.
#[derive(Clone, Debug)]
pub struct Identity {
    pub address: IpAddr,
    /// Any further addresses at which the mesh reaches it.
    pub aliases: Vec<IpAddr>,
    /// The prefixes in which other nodes have their addresses.
    pub meshes: Vec<IpNet>,
    pub interfaces: Vec<InterfaceId>,
    /// The host is known to drop what it should forward.
    pub drops: bool,
}

impl Local {
    fn identity(&self, like: IpAddr) -> Option<&Identity> {
        let mut identities = self.identities.iter();
        identities.find(|identity| identity.address.is_ipv4() == like.is_ipv4())
    }

    fn is_other_node(&self, address: IpAddr) -> bool {
        self.identity(address).is_some_and(|identity| {
            identity.address != address
                && identity.meshes.iter().any(|mesh| mesh.contains(&address))
        })
    }

    /// This node's record in the family of `like`.
    fn record(&self, like: IpAddr, hops: u8) -> Option<NodeInfo> {
        let identity = self.identity(like)?;
        let mut addresses = self.identities.iter().map(|it| it.address);
        Some(NodeInfo {
            hops,
            name: self.name.clone(),
            certificate: self.certificate.clone(),
            other_address: addresses.find(|&it| it != identity.address),
            charge: self.charge.map(|share| (share * 100.0).round() as u8),
            position: self.position,
            drops: identity.drops,
            ..NodeInfo::bare(identity.address)
        })
    }
}

/// Something that the host must do.
#[derive(Debug)]
pub enum Output<Asker> {
    /// Seal a message, and send it.
    Send {
        family: Family,
        to: Recipient,
        bytes: Vec<u8>,
    },
    /// Have the engine search for a route.
    Discover(IpAddr),
    Answer(Asker, Answer),
    /// Two nodes are newly known to have one name.
    DuplicateName(Name, [IpAddr; 2]),
    /// [`Diagnostics::entries`] has changed.
    NamesChanged,
}

/// Why a message was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("it is of an inquiry that is over, or from outside the mesh")]
    Stray,
    #[error("there are too many inquiries")]
    TooMany,
}

/// One node's part in all this. An `Asker` is whatever the host needs to hand an answer on.
pub struct Diagnostics<Asker> {
    out: Outbox,
    relay: Relay,
    roster: Roster,
    questions: Questions<Asker>,
    outputs: VecDeque<Output<Asker>>,
}

impl<Asker> Diagnostics<Asker> {
    /// `seed` must differ at each start.
    pub fn new(seed: u64) -> Self {
        Self {
            out: Outbox::new(seed),
            relay: Relay::default(),
            roster: Roster::default(),
            questions: Questions::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn set_local(&mut self, local: Local) {
        let first = local.identities.first();
        (self.roster).set_own(first.and_then(|it| local.record(it.address, 0)));
        self.out.local = local;
    }

    /// Sets the names of the hosts on subnets. A node's name always comes first.
    pub fn set_guest_names(&mut self, names: Vec<(Name, IpAddr)>) {
        if self.roster.guests != names {
            self.roster.guests = names;
            self.outputs.push_back(Output::NamesChanged);
        }
    }

    /// Takes each of the engine's route changes. A trace follows them.
    pub fn note_route(&mut self, now: Instant, destination: IpAddr, next_hops: &[NextHop]) {
        let heaviest = next_hops.iter().rev().max_by_key(|hop| hop.weight);
        let link = heaviest.map(|hop| hop.link);
        self.out.last_hops.set_route(destination, link, now);
        if link.is_some() {
            self.questions.note_route(destination, now);
        }
    }

    /// Takes a sign of life from a node that this one has traffic with.
    pub fn note_contact(&mut self, node: IpAddr, contact: Contact) {
        if self.out.local.is_other_node(node) {
            self.roster.contacts.note(node, contact);
        }
    }

    /// This node has left the mesh of `family`, so silence from its addresses no longer says anything.
    pub fn forget_contacts(&mut self, family: Family) {
        self.roster.contacts.forget(family);
    }

    /// Takes any message from a neighbour. That alone doesn't put it on the roster, since anyone can
    /// invent an address.
    pub fn note_neighbor(&mut self, now: Instant, node: IpAddr) {
        if self.roster.lists(node) {
            self.note_contact(
                node,
                Contact {
                    heard: now,
                    hops: 1,
                },
            );
        }
    }

    /// The roster as it stands, without asking the mesh.
    pub fn roster(&self, now: Instant) -> Vec<NodeReport> {
        self.roster.report(now)
    }

    /// Takes the radio's reading of a neighbour's frames, in dBm.
    pub fn note_signal(&mut self, now: Instant, link: Link, signal: i8) {
        self.out.last_hops.set_signal(link, signal, now);
    }

    /// The answer comes out of [`Self::poll`], at once or in bounded time.
    pub fn ask(&mut self, now: Instant, question: Question, asker: Asker) {
        self.out.now = now;
        self.admit(question, asker);
        self.settle();
    }

    /// Takes a message that the guard has let through. Only records that are true count.
    pub fn receive(
        &mut self,
        now: Instant,
        from: Link,
        bytes: &[u8],
        mut is_true: impl FnMut(&NodeInfo) -> bool,
    ) -> Result<(), Refused> {
        self.out.now = now;
        let message = Message::decode(bytes, Family::of(from.address))?;
        let outcome = self.relay.receive(from, message, &mut self.out);
        self.out.arrivals.retain(|(_, record)| is_true(record));
        self.settle();
        outcome
    }

    /// When [`Self::on_timer`] is due. There is no deadline while nobody asks.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = self.relay.deadline().into_iter();
        deadlines.chain(self.questions.deadline()).min()
    }

    pub fn on_timer(&mut self, now: Instant) {
        self.out.now = now;
        self.relay.on_timer(&mut self.out);
        self.settle();
    }

    /// The next thing that the host must do.
    pub fn poll(&mut self) -> Option<Output<Asker>> {
        let send = self.out.sends.pop_front();
        let send = send.map(|(family, to, bytes)| Output::Send { family, to, bytes });
        send.or_else(|| self.outputs.pop_front())
    }

    /// Each name that is known, with each of the addresses that it resolves to.
    pub fn entries(&self) -> Vec<(Name, IpAddr)> {
        self.roster.entries()
    }

    /// The name that resolves to `address`, as far as is known.
    pub fn name_of(&self, address: IpAddr) -> Option<Name> {
        self.roster.name_of(address)
    }

    /// Files the records that have arrived, and answers whoever can be answered.
    fn settle(&mut self) {
        let (now, has_news) = (self.out.now, !self.out.arrivals.is_empty());
        let mut has_changed = false;
        for (inquiry, mut record) in std::mem::take(&mut self.out.arrivals) {
            let local = &self.out.local;
            record.other_address.take_if(|it| {
                !local.is_other_node(*it)
                    && local.identity(*it).is_none_or(|own| own.address != *it)
            });
            if record.hop.is_none() && local.is_other_node(record.address) {
                has_changed |= self.roster.learn(&record, now);
            }
            self.take_record(inquiry, record);
        }
        // Until a node survey ends, a name may still be listed under an address that it has left.
        if self.serve(has_news) || has_changed && !self.questions.is_surveying_nodes() {
            for (name, pair) in self.roster.new_duplicate_names(now) {
                self.outputs.push_back(Output::DuplicateName(name, pair));
            }
            self.outputs.push_back(Output::NamesChanged);
        }
    }
}

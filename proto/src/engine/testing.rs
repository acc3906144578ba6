//! What the parts' unit tests build on. The node under test is 10.0.0.1, on one interface.

use std::net::IpAddr;

use super::context::Context;
use super::core::Core;
use super::link::Links;
use super::rib::{Cause, Source};
use super::{Action, Fix, Interface, InterfaceId, Link, Packet, Settings, Setup};

use crate::time::{Instant, seconds};
use crate::wire::{
    BootId, Echo, Family, Frame, Label, Message, Offer, Rank, Request, Sender, SeqNo, Trail,
};

pub fn node(number: u8) -> IpAddr {
    IpAddr::from([10, 0, 0, number])
}

pub fn link(number: u8) -> Link {
    Link {
        interface: InterfaceId(0),
        address: node(number),
    }
}

pub fn context() -> Context {
    Core::with_neighbors(&[]).cx
}

pub fn sender(boot: u32) -> Sender {
    Sender {
        boot: BootId(boot),
        wants_receipts: true,
        leaving: false,
        broadcast: None,
        share: None,
        node: None,
        position: None,
        charge: None,
    }
}

/// A place at rest, so many metres north of the equator.
pub fn north(metres: f64) -> Fix {
    Fix {
        latitude: metres / 111_195.0,
        longitude: 0.0,
        north: 0.0,
        east: 0.0,
    }
}

pub fn packet(source: u8, destination: u8, fingerprint: u32) -> Packet {
    Packet {
        source: node(source),
        destination: node(destination),
        payload: 100,
        ttl: 64,
        fingerprint,
        bytes: vec![0; 128],
    }
}

pub fn label(sequence: u64, rank: u32) -> Label {
    Label {
        sequence: SeqNo(sequence),
        rank: Rank(rank),
    }
}

/// From a neighbour that is `hops` from the destination.
pub fn offer(hops: u8) -> Offer {
    Offer::of_hops(SeqNo(1), hops, seconds(8))
}

/// As its origin sends it.
pub fn request(origin: u8, destination: u8) -> Request {
    Request {
        destination_only: true,
        origin_sequence: 1,
        trail: Some(Trail::of_hops(SeqNo(0), 0)),
        ..Request::new(node(origin), 1, node(destination))
    }
}

pub fn actions(cx: &mut Context) -> Vec<Action> {
    std::iter::from_fn(|| cx.next_action()).collect()
}

/// Takes all actions, and returns the messages among them.
pub fn sent(cx: &mut Context) -> Vec<Message> {
    let message = |action| match action {
        Action::Send { bytes, .. } => Some(Frame::decode(&bytes, Family::V4).unwrap().message),
        _ => None,
    };
    actions(cx).into_iter().filter_map(message).collect()
}

/// Takes all actions, and returns the next hops of each route change among them.
pub fn installed(cx: &mut Context) -> Vec<Vec<Link>> {
    let links = |action| match action {
        Action::SetRoute { next_hops, .. } => Some(next_hops.iter().map(|it| it.link).collect()),
        _ => None,
    };
    actions(cx).into_iter().filter_map(links).collect()
}

/// A table of neighbours that have each answered a probe.
pub fn confirmed(cx: &mut Context, neighbors: &[u8]) -> Links {
    let mut links = Links::default();
    for link in neighbors.iter().copied().map(link) {
        links.begin_run(cx, link, Some(sender(1)));
        links.heard(cx, link, Some(sender(1)));
        links.confirm(cx, link);
        let [Message::Probe(crate::wire::Probe { nonce, .. })] = sent(cx)[..] else {
            panic!("no probe was sent")
        };
        assert!(
            links
                .on_echo(
                    cx,
                    link,
                    Echo {
                        nonce,
                        ..Echo::default()
                    }
                )
                .is_some()
        );
    }
    links
}

impl Core {
    pub fn with_neighbors(neighbors: &[u8]) -> Self {
        let interface = Interface {
            name: "mesh0".into(),
            network: "10.0.0.1/24".parse().unwrap(),
        };
        let setup = Setup {
            address: node(1),
            interfaces: vec![interface],
            settings: Settings::default(),
            seed: 1,
            sequence: 0,
        };
        let mut core = Self::new(Context::new(setup, Instant::default() + seconds(100)));
        actions(&mut core.cx);
        core.links = confirmed(&mut core.cx, neighbors);
        core
    }

    /// With a route in use, of paths given as a neighbour and its hops to the destination.
    pub fn with_paths(destination: u8, paths: &[(u8, u8)]) -> Self {
        let neighbors: Vec<_> = paths.iter().map(|&(next, _)| next).collect();
        let (mut core, destination) = (Self::with_neighbors(&neighbors), node(destination));
        let Self { cx, links, rib, .. } = &mut core;
        for &(next, hops) in paths {
            rib.learn(
                cx,
                links,
                destination,
                link(next),
                offer(hops),
                Source::Reply(None),
            );
        }
        rib.note_use(cx, destination, true);
        rib.choose(cx, links, destination, Cause::Reply);
        core
    }
}

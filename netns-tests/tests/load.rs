//! A call goes on while an outsider floods the mesh, or a local program scans it.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use manetd::wire::{Family, Frame, Message};
use netns_tests::{
    Flow, FlowSpec, Forger, KeyFile, Lab, Node, NodeId, RawUdp, Router, Sniffer, Topology,
    trial_length,
};

/// The call takes 0-1-2-3. Node 4 runs no daemon, and is in range of 0 and 1.
const SOURCE: NodeId = 0;
const SINK: NodeId = 3;
const OUTSIDER: NodeId = 4;
const FLOOD_RATE: f64 = 2000.0;
/// More senders than a neighbour table holds, and few enough for the host's ARP table, which all
/// namespaces share.
const INVENTED_SENDERS: u32 = 300;

/// The limits that `docs/reference/limits.md` states, for each daemon.
const MOST_RESIDENT_GROWTH: u64 = 8 << 20;
const MOST_FRAMES_A_SECOND: f64 = 300.0;
const MOST_LINES: (f64, f64) = (100.0, 5.0);

struct Scene {
    lab: Lab,
    call: Flow,
    /// Hears the mesh from before its first word.
    sniffer: Sniffer,
}

impl Scene {
    fn start(router: Router) -> Self {
        let topology = Topology::new(5, [(0, 1), (1, 2), (2, 3), (0, 4), (1, 4)]);
        let lab = Lab::builder(topology).build(router).unwrap();
        let sniffer = Sniffer::open(lab.node(1)).unwrap();
        let honest = || lab.nodes()[..OUTSIDER].iter();
        honest().for_each(|node| node.start(lab.router()).unwrap());
        let call = lab.flow(FlowSpec::new(SOURCE, SINK, 100.0)).unwrap();
        call.wait_for_delivery(50).unwrap();
        Self { lab, call, sniffer }
    }

    /// True messages, to be damaged, forged and replayed.
    fn recording(&self) -> Vec<RawUdp> {
        let heard = std::iter::from_fn(|| self.sniffer.receive().unwrap());
        let heard = heard.map(|(_, packet)| packet);
        heard.filter(RawUdp::is_control).collect()
    }

    /// Calls `strike` `count` times, evenly over the trial, and checks that the mesh bore it.
    fn endure(self, name: &str, count: u32, mut strike: impl FnMut(u32)) {
        let Self { lab, call, .. } = self;
        let honest = &lab.nodes()[..OUTSIDER];
        let measure = |node: &Node| (node.resident_bytes().unwrap(), node.log().lines().count());
        let before: Vec<_> = honest.iter().map(measure).collect();
        let (counters, start) = (lab.counters().unwrap(), Instant::now());
        for number in 0..count {
            let due = start + trial_length() * number / count;
            if let Some(wait) = due.checked_duration_since(Instant::now()) {
                sleep(wait.max(Duration::from_millis(2)));
            }
            strike(number);
        }
        let sent = lab.counters().unwrap().since(&counters).sent;
        let seconds = start.elapsed().as_secs_f64();
        let (mut resident, mut growth, mut lines, mut frames) = (0, 0, 0, 0.0f64);
        for ((node, before), sent) in honest.iter().zip(before).zip(sent) {
            let after = measure(node);
            resident = resident.max(after.0);
            growth = growth.max(after.0.saturating_sub(before.0));
            lines = lines.max(after.1 - before.1);
            frames = frames.max((sent.control() + sent.resolution).packets as f64 / seconds);
        }
        let report = call.finish().unwrap().since(start);
        let summary = format!(
            "{name}, {count} packets in {seconds:.1} s: {report}; the worst daemon grew by {} KiB \
             to {} KiB, sent {frames:.0} frames a second and logged {lines} lines",
            growth >> 10,
            resident >> 10,
        );
        println!("{summary}");
        assert!(report.delivery() >= 0.99, "{summary}");
        assert!(growth <= MOST_RESIDENT_GROWTH, "{summary}");
        let counters = || lab.node(1).status()["counters"].take();
        assert!(
            frames <= MOST_FRAMES_A_SECOND,
            "{summary}\nthe first relay: {}",
            counters()
        );
        assert!(
            lines as f64 <= MOST_LINES.0 + MOST_LINES.1 * seconds,
            "{summary}"
        );
        lab.check_daemons().unwrap();
        let afterwards = lab.flow(FlowSpec::new(SOURCE, 2, 20.0)).unwrap();
        afterwards.wait_for_delivery(2).unwrap();
    }

    fn flood(self, name: &str, mut packet: impl FnMut(&mut Rng, &RawUdp) -> RawUdp) {
        let forger = Forger::open(self.lab.node(OUTSIDER)).unwrap();
        let (recording, mut rng) = (self.recording(), Rng::with_seed(1));
        // Receipts are most of what is said, so pick the kind of message first.
        let kinds = (0..=u8::MAX).map(|kind| {
            let of_kind = recording.iter().filter(|it| it.payload()[0] == kind);
            of_kind.collect::<Vec<_>>()
        });
        let kinds: Vec<_> = kinds.filter(|kind| !kind.is_empty()).collect();
        assert!(
            kinds.len() >= 4,
            "only {} kinds of message were heard",
            kinds.len()
        );
        let count = (trial_length().as_secs_f64() * FLOOD_RATE) as u32;
        self.endure(name, count, |_| {
            let kind = rng.choice(&kinds).unwrap();
            let model = rng.choice(kind).unwrap();
            forger.send(&packet(&mut rng, model)).unwrap();
        });
    }
}

/// An address of the mesh that no node has.
fn invented(rng: &mut Rng, choices: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 77, 100, 1).to_bits() + rng.u32(..choices))
}

/// Noise, or a true message cut short or with some bytes changed.
fn damaged(rng: &mut Rng, model: &RawUdp) -> Vec<u8> {
    let mut bytes = model.payload().to_vec();
    let at = rng.usize(..bytes.len());
    match rng.u8(..3) {
        0 => bytes = (0..rng.usize(..1400)).map(|_| rng.u8(..)).collect(),
        1 => bytes.truncate(at),
        _ => bytes[at..]
            .iter_mut()
            .take(4)
            .for_each(|it| *it ^= rng.u8(1..)),
    }
    bytes
}

/// A well-formed message that is news: a search that nobody has seen, or a route to nowhere.
fn forged(rng: &mut Rng, model: &RawUdp) -> Vec<u8> {
    let Ok(mut frame) = Frame::decode(model.payload(), Family::V4) else {
        return model.payload().to_vec();
    };
    let [one, other] = [(); 2].map(|()| IpAddr::from(invented(rng, 30_000)));
    match &mut frame.message {
        Message::Request(request) | Message::Check(request) => {
            (request.id, request.origin) = (rng.u32(..), one);
            // Some are for the call's sink, which would answer each.
            if rng.bool() {
                request.destination = other;
            }
        }
        Message::Reply(reply) => (reply.destination, reply.origin) = (one, other),
        _ => {}
    }
    if rng.bool() {
        frame.sender = None;
    }
    frame.encode()
}

#[test]
fn an_open_mesh_bears_malformed_packets() {
    Scene::start(Router::manetd()).flood("open, malformed", |rng, model| {
        RawUdp::control(invented(rng, INVENTED_SENDERS), 64, &damaged(rng, model))
    });
}

/// With no key, nothing can stop a forger that uses a real neighbour's address.
#[test]
fn an_open_mesh_bears_forged_packets_from_invented_nodes() {
    Scene::start(Router::manetd()).flood("open, forged by many", |rng, model| {
        RawUdp::control(invented(rng, INVENTED_SENDERS), 64, &forged(rng, model))
    });
}

#[test]
fn an_open_mesh_bears_forged_packets_from_one_node() {
    let scene = Scene::start(Router::manetd());
    let outsider = scene.lab.address(OUTSIDER);
    scene.flood("open, forged by one", |rng, model| {
        RawUdp::control(outsider, 64, &forged(rng, model))
    });
}

#[test]
fn a_keyed_mesh_bears_malformed_forged_and_replayed_packets_in_any_name() {
    let key = KeyFile::generate().unwrap();
    Scene::start(key.router()).flood("keyed", |rng, model| {
        let names = [model.source(), invented(rng, 30_000)];
        let source = rng.choice(names).unwrap();
        match rng.u8(..3) {
            0 => RawUdp::control(source, model.ttl(), &damaged(rng, model)),
            1 => RawUdp::control(source, model.ttl(), &forged(rng, model)),
            _ => model.clone(),
        }
    });
}

#[test]
fn a_local_scan_of_the_whole_prefix_does_not_disturb_a_call() {
    let scene = Scene::start(Router::manetd());
    let open = || Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?);
    let scanner = scene.lab.node(SOURCE).netns().enter(open).unwrap();
    scanner.set_nonblocking(true).unwrap();
    let first = Ipv4Addr::new(10, 77, 0, 1).to_bits();
    scene.endure("scan", 65_534, |number| {
        match scanner.send_to(&[0; 32], (Ipv4Addr::from_bits(first + number), 9)) {
            Err(error) if error.kind() != std::io::ErrorKind::WouldBlock => panic!("{error}"),
            _ => {}
        }
    });
}

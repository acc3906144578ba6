//! Introductions, over a model of the kernel's WireGuard.

use std::collections::BTreeMap;

use manetd_proto::closed::tunnels::{Counters, Output, Tunnels};
use manetd_proto::closed::{Authority, Membership, new_secret, public_key};
use manetd_proto::time::Instant;
use manetd_proto::wire::closed::{Expelled, PublicKey};

use crate::invite;
use crate::sim::{address, ms, seeds};

struct End {
    key: PublicKey,
    tunnels: Tunnels,
    membership: Membership,
    kernel: BTreeMap<PublicKey, Counters>,
    released: usize,
    refused: usize,
    keepalives: usize,
}

impl End {
    fn start(membership: Membership) -> Self {
        let key = public_key(&new_secret());
        Self {
            key,
            tunnels: Tunnels::new(key),
            membership,
            kernel: BTreeMap::new(),
            released: 0,
            refused: 0,
            keepalives: 0,
        }
    }
}

struct Pair {
    authority: Authority,
    ends: [End; 2],
    now: Instant,
    loss: f64,
    rng: fastrand::Rng,
    datagrams: usize,
}

impl Pair {
    fn new(loss: f64, seed: u64) -> Self {
        let authority = Authority::generate();
        Self {
            ends: [0, 1]
                .map(|it| End::start(Membership::new(invite(&authority, it), Vec::new(), 1))),
            authority,
            now: Instant::from_origin(ms(1_000_000)),
            loss,
            rng: fastrand::Rng::with_seed(seed),
            datagrams: 0,
        }
    }

    fn send(&mut self, from: usize) {
        self.ends[from]
            .tunnels
            .hold(address(1 - from), vec![0; 100], self.now);
    }

    fn run(&mut self, span: u64) {
        for _ in 0..span {
            self.now = self.now + ms(1);
            let outputs = self.ends.each_mut().map(|end| {
                let first = end.tunnels.poll();
                if first.is_none() && end.tunnels.deadline().is_some_and(|due| due <= self.now) {
                    end.tunnels
                        .on_timer(&end.kernel, &mut end.membership, self.now);
                }
                Vec::from_iter(
                    first
                        .into_iter()
                        .chain(std::iter::from_fn(|| end.tunnels.poll())),
                )
            });
            for (from, all) in outputs.into_iter().enumerate() {
                all.into_iter().for_each(|it| self.carry_out(from, it));
            }
        }
    }

    fn carry_out(&mut self, from: usize, output: Output) {
        let [own, other] = self.ends.get_disjoint_mut([from, 1 - from]).unwrap();
        let (passes, now) = (self.rng.f64() >= self.loss, self.now);
        match output {
            Output::Send(_, bytes) => {
                self.datagrams += 1;
                passes.then(|| {
                    other
                        .tunnels
                        .receive(address(from), &bytes, &mut other.membership, now)
                });
            }
            Output::AddPeer { key, initiates, .. } => {
                let mut counters = Counters::default();
                if let Some(theirs) = other
                    .kernel
                    .get_mut(&own.key)
                    .filter(|_| initiates && passes)
                {
                    counters = Counters {
                        handshake: (1, self.rng.i64(..)),
                        received: theirs.received + 92,
                        sent: 0,
                    };
                    *theirs = counters;
                }
                own.kernel.insert(key, counters);
            }
            Output::RemovePeer(key) => drop(own.kernel.remove(&key)),
            Output::Keepalive(_) => {
                own.keepalives += 1;
                other
                    .kernel
                    .entry(own.key)
                    .and_modify(|it| it.received += 32);
            }
            Output::Release(_) => {
                assert_ne!(
                    own.kernel[&other.key].handshake,
                    (0, 0),
                    "released with no session"
                );
                own.released += 1;
            }
            Output::Refuse(_) => own.refused += 1,
            Output::PeersChanged | Output::Refused(..) => {}
        }
    }

    fn ready(&self) -> [bool; 2] {
        self.ends
            .each_ref()
            .map(|it| it.tunnels.peers().any(|it| it.2))
    }
}

#[test]
fn packets_wait_for_one_introduction_even_if_both_ends_begin_and_then_all_falls_silent() {
    for senders in [&[0][..], &[1], &[0, 1]] {
        let mut pair = Pair::new(0.0, 1);
        senders.iter().for_each(|&it| pair.send(it));
        pair.run(10);
        assert!(senders.iter().all(|&it| pair.ends[it].released == 1));
        assert_eq!(pair.ready(), [true; 2]);
        let datagrams = pair.datagrams;
        assert!(datagrams <= 3 * senders.len());
        pair.run(4500);
        assert!(pair.ends.iter().all(|it| it.keepalives == 1));
        pair.run(27_000);
        assert_eq!(pair.ready(), [false; 2]);
        pair.run(35_000);
        assert!(
            pair.ends
                .iter()
                .all(|it| it.kernel.is_empty() && it.tunnels.deadline().is_none())
        );
        assert_eq!(pair.datagrams, datagrams);
        assert!(pair.ends.iter().all(|it| it.keepalives == 1));
    }
}

#[test]
fn whatever_is_lost_is_tried_again() {
    for seed in seeds(30) {
        let mut pair = Pair::new(0.15, seed);
        pair.send(seed as usize % 2);
        pair.run(9000);
        assert_eq!(pair.ends[seed as usize % 2].released, 1, "seed {seed}");
    }
}

#[test]
fn a_node_that_has_restarted_introduces_itself_to_those_that_still_send() {
    let mut pair = Pair::new(0.0, 1);
    pair.send(0);
    pair.run(1000);
    let identity = pair.ends[1].membership.identity().clone();
    pair.ends[1] = End::start(Membership::new(identity, Vec::new(), 1));
    pair.ends[1].tunnels.note_packet(address(0), pair.now);
    pair.run(10);
    assert_eq!(pair.ready(), [true; 2]);
    assert_eq!(
        Vec::from_iter(pair.ends[0].kernel.keys()),
        [&pair.ends[1].key]
    );
}

#[test]
fn a_peer_that_makes_no_new_keys_is_introduced_again_before_its_old_ones_end() {
    let mut pair = Pair::new(0.0, 1);
    for _ in 0..170 {
        pair.send(0);
        (pair.ends.iter_mut().flat_map(|it| it.kernel.values_mut()))
            .for_each(|it| it.received += 1);
        pair.run(1000);
    }
    assert_eq!((pair.ends[0].released, pair.datagrams), (170, 6));
}

#[test]
fn a_revoked_or_absent_node_gets_nothing_and_senders_are_told() {
    let mut pair = Pair::new(0.0, 1);
    pair.send(0);
    pair.run(10);
    let member = pair.ends[1].membership.identity().member().clone();
    let revocation = pair.authority.sign(Expelled {
        key: member.key,
        name: member.name,
    });
    let first = &mut pair.ends[0];
    first.membership.learn(revocation, pair.now).unwrap();
    first.tunnels.enforce(&first.membership);
    pair.send(0);
    pair.run(30_000);
    pair.send(1);
    pair.run(13_000);
    assert!(pair.ends[0].kernel.is_empty());
    assert_eq!(
        pair.ends.each_ref().map(|it| (it.released, it.refused)),
        [(1, 1), (0, 1)]
    );

    let mut pair = Pair::new(1.0, 1);
    (0..1000).for_each(|_| pair.send(0));
    pair.ends[0].tunnels.note_unreachable(address(1));
    pair.run(1);
    assert_eq!(pair.ends[0].refused, 256);
}

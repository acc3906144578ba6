use std::net::Ipv6Addr;

use super::*;
use crate::engine::InterfaceId;
use crate::time::millis;

const EVERYONE: Recipient = Recipient::Broadcast(InterfaceId(0));

fn key(byte: u8) -> Key {
    Key::new([byte; 32])
}

fn link(address: IpAddr) -> Link {
    let interface = InterfaceId(0);
    Link { address, interface }
}

fn v4(host: u16) -> IpAddr {
    let [high, low] = host.to_be_bytes();
    [10, 77, high, low].into()
}

/// A probe, as a plain message of the engine's.
fn probe(number: u8) -> Vec<u8> {
    vec![64, 0, 0, 0, 0, number]
}

struct Station {
    address: IpAddr,
    guard: Guard<()>,
    now: Instant,
    /// The numbers of the probes that reached the engine.
    delivered: Vec<u8>,
    outgoing: Vec<Vec<u8>>,
}

impl Station {
    fn start(address: IpAddr, keys: &[Key], now: Instant) -> Self {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).unwrap();
        Self {
            address,
            guard: Guard::new(keys, vec![address], seed, now),
            now,
            delivered: Vec::new(),
            outgoing: Vec::new(),
        }
    }

    fn restart(&mut self) {
        *self = Self::start(self.address, &self.guard.keys.clone(), self.now);
    }

    fn say(&mut self, to: Recipient, number: u8) -> Vec<u8> {
        self.guard.seal(self.now, to, 1, probe(number))
    }

    fn hear(&mut self, source: IpAddr, bytes: &[u8]) {
        let (from, ttl) = (link(source), 1);
        self.guard.open(self.now, Datagram { from, ttl, bytes }, ());
        self.collect();
    }

    fn collect(&mut self) {
        while let Some(output) = self.guard.poll() {
            match output {
                Output::Deliver(message) => self.delivered.extend(message.bytes.last()),
                Output::Send { bytes, .. } => self.outgoing.push(bytes),
                Output::Refused(..) | Output::NeighborsChanged => {}
            }
        }
    }

    fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.guard.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.guard.on_timer(self.now);
            self.collect();
        }
        self.now = end;
    }

    fn reasons(&self) -> Vec<Reason> {
        let refused = self.guard.report(self.now).refused;
        refused.iter().map(|it| it.reason).collect()
    }
}

struct Pair {
    a: Station,
    b: Station,
}

impl Pair {
    fn with(addresses: [IpAddr; 2], keys: [&[Key]; 2]) -> Self {
        let [a, b] = [0, 1].map(|it| Station::start(addresses[it], keys[it], Instant::default()));
        let mut pair = Self { a, b };
        pair.wait(seconds(5));
        pair
    }

    fn new() -> Self {
        Self::with([v4(1), v4(2)], [&[key(1)], &[key(1)]])
    }

    fn wait(&mut self, span: Duration) {
        self.a.wait(span);
        self.b.wait(span);
    }

    fn to_b(&self) -> Recipient {
        Recipient::Neighbor(link(self.b.address))
    }

    /// Carries the layer's own messages until both are silent.
    fn settle(&mut self) {
        for _ in 0..4 {
            for bytes in std::mem::take(&mut self.b.outgoing) {
                self.a.hear(self.b.address, &bytes);
            }
            for bytes in std::mem::take(&mut self.a.outgoing) {
                self.b.hear(self.a.address, &bytes);
            }
        }
        assert!(
            self.b.outgoing.is_empty(),
            "the two answer each other for ever"
        );
    }

    fn play(&mut self, bytes: &[u8]) {
        self.b.hear(self.a.address, bytes);
        self.settle();
    }

    /// A broadcast from a to b. Returns what an eavesdropper would record.
    fn tell(&mut self, number: u8) -> Vec<u8> {
        let bytes = self.a.say(EVERYONE, number);
        self.play(&bytes);
        bytes
    }
}

/// The example of `docs/reference/wire.md`, computed by another implementation of BLAKE2s.
#[test]
fn a_seal_has_the_documented_bytes() {
    let key = Key::new(std::array::from_fn(|at| at as u8));
    let stamp = Stamp {
        session: [0xa0, 0xa1, 0xa2, 0xa3, 0xa4, 0xa5],
        cast: Cast::Unicast,
        counter: 7,
    };
    let addressing = Addressing {
        source: v4(1),
        recipient: v4(2),
        ttl: 1,
    };
    let mut bytes = vec![4, 0];
    assert_eq!(key.id(), "95b0f17f");
    seal::append(&mut bytes, stamp, addressing, &[key]);
    assert_eq!(
        hex::encode(bytes),
        "04006014a0a1a2a3a4a50000000793612808651ab1bb7f6c"
    );
}

#[test]
fn the_first_message_waits_for_one_round_trip_in_either_family() {
    let v6 = |host| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host).into();
    for addresses in [[v4(1), v4(2)], [v6(1), v6(2)]] {
        let mut pair = Pair::with(addresses, [&[key(1)], &[key(1)]]);
        let first = pair.a.say(pair.to_b(), 1);
        assert_eq!(first.len(), probe(1).len() + 22);
        pair.b.hear(pair.a.address, &first);
        assert_eq!(pair.b.delivered, [0; 0]);
        pair.settle();
        pair.tell(2);
        assert_eq!(pair.b.delivered, [1, 2]);
        pair.wait(seconds(3));
        assert_eq!(pair.b.guard.totals.challenges_sent, 1);
        assert_eq!(pair.b.guard.deadline(), None);
    }
}

#[test]
fn the_tag_covers_every_bit_and_the_addressing() {
    let mut pair = Pair::new();
    pair.tell(0);
    let bytes = pair.a.say(pair.to_b(), 1);
    for bit in 0..bytes.len() * 8 {
        let mut changed = bytes.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        pair.b.hear(v4(1), &changed);
    }
    pair.b.hear(v4(3), &bytes);
    let for_another = pair.a.say(Recipient::Neighbor(link(v4(3))), 2);
    pair.b.hear(v4(1), &for_another);
    let other_ttl = pair.a.guard.seal(pair.a.now, EVERYONE, 5, probe(3));
    pair.b.hear(v4(1), &other_ttl);
    let refused = pair.b.guard.totals.unauthenticated;
    assert_eq!(refused, bytes.len() as u64 * 8 + 3);
    pair.play(&bytes);
    assert_eq!(pair.b.delivered, [0, 1]);
}

#[test]
fn late_messages_are_taken_once_and_broadcasts_may_lag_far_behind() {
    let mut pair = Pair::new();
    pair.tell(0);
    let broadcast = pair.a.say(EVERYONE, 255);
    let unicasts: Vec<_> = (0..200).map(|it| pair.a.say(pair.to_b(), it)).collect();
    for _ in 0..2 {
        unicasts.iter().rev().for_each(|bytes| pair.play(bytes));
        pair.play(&broadcast);
    }
    let expected = [0].into_iter().chain((72..200).rev()).chain([255]);
    assert_eq!(pair.b.delivered, expected.collect::<Vec<_>>());
}

#[test]
fn a_restarted_receiver_refuses_what_its_last_run_took_a_moment_ago() {
    for pause in [millis(0), millis(1), millis(100), seconds(100)] {
        let mut pair = Pair::new();
        let recorded = pair.tell(1);
        pair.b.restart();
        pair.wait(pause);
        pair.play(&recorded);
        pair.tell(2);
        pair.play(&recorded);
        assert_eq!(pair.b.delivered, [2], "after {pause:?}");
    }
}

#[test]
fn a_flood_from_old_sessions_neither_disturbs_the_live_one_nor_keeps_out_the_next() {
    let mut pair = Pair::new();
    let mut recorded = Vec::new();
    for _ in 0..20 {
        recorded.push(pair.tell(1));
        pair.wait(seconds(1));
        pair.a.restart();
    }
    pair.tell(2);
    pair.b.delivered.clear();
    let before = pair.b.guard.totals.challenges_sent;
    for tick in 0..2000 {
        pair.play(&recorded[tick % 20]);
        pair.wait(millis(1));
        match tick {
            1000 => pair.a.restart(),
            _ if tick % 40 == 1 => drop(pair.tell(if tick < 1000 { 3 } else { 4 })),
            _ => {}
        }
    }
    let count = |number| pair.b.delivered.iter().filter(|&&it| it == number).count();
    assert_eq!((count(1), count(3)), (0, 25));
    assert!(count(4) >= 20, "{}", count(4));
    assert!(pair.b.guard.totals.challenges_sent - before <= 18);
}

#[test]
fn a_recorded_handshake_proves_nothing_and_gets_no_second_answer() {
    let mut pair = Pair::new();
    let message = pair.a.say(EVERYONE, 1);
    pair.b.hear(v4(1), &message);
    let challenge = pair.b.outgoing.remove(0);
    (0..100).for_each(|_| pair.a.hear(v4(2), &challenge));
    assert_eq!(pair.a.outgoing.len(), 1);

    pair.b.restart();
    pair.wait(seconds(1));
    pair.b.hear(v4(1), &message);
    pair.b.hear(v4(1), &pair.a.outgoing[0]);
    pair.wait(seconds(3));
    assert_eq!(pair.b.delivered, [0; 0]);
    assert_eq!(pair.b.reasons(), [Reason::Unanswered]);
    assert_eq!(pair.b.outgoing.len(), 5);
}

#[test]
fn a_withheld_message_is_refused_after_a_minute_and_a_busy_session_never_waits() {
    let mut pair = Pair::new();
    pair.tell(1);
    let withheld = [pair.a.say(EVERYONE, 2), pair.a.say(pair.to_b(), 3)];
    pair.wait(seconds(60));
    pair.play(&withheld[0]);
    pair.tell(4);
    pair.play(&withheld[1]);
    assert_eq!(pair.b.delivered, [1, 4]);
    for second in 0..200 {
        let message = pair.a.say(EVERYONE, second);
        pair.b.hear(v4(1), &message);
        assert_eq!(pair.b.delivered.last(), Some(&second));
        pair.b.wait(Duration::ZERO);
        pair.settle();
        pair.wait(seconds(1));
    }
    assert_eq!(pair.b.guard.totals.challenges_sent, 2 + 200 / 45);
}

#[test]
fn lost_challenges_are_repeated() {
    let mut pair = Pair::new();
    let message = pair.a.say(EVERYONE, 1);
    pair.b.hear(v4(1), &message);
    pair.wait(millis(50));
    pair.b.outgoing.drain(..2);
    pair.settle();
    assert_eq!(pair.b.delivered, [1]);
}

#[test]
fn both_sides_learn_why_a_node_without_the_key_is_ignored() {
    for (keys, inside, outside) in [
        (&[][..], Reason::NoKey, Reason::KeyRequired),
        (&[key(2)], Reason::WrongKey, Reason::WrongKey),
    ] {
        let mut pair = Pair::with([v4(1), v4(2)], [keys, &[key(1)]]);
        pair.tell(1);
        assert_eq!(pair.b.reasons(), [inside]);
        assert_eq!(pair.a.reasons(), [outside]);
        assert!(pair.a.delivered.is_empty() && pair.b.delivered.is_empty());

        pair.a.guard.set_keys(&[key(1)]);
        pair.tell(2);
        assert_eq!((pair.b.reasons(), pair.b.delivered), (vec![], vec![2]));
    }
}

#[test]
fn an_open_node_takes_a_message_that_only_looks_sealed() {
    let mut open = Station::start(v4(2), &[], Instant::default());
    let value = [&[96, 20][..], &[9; 20]].concat();
    open.hear(v4(1), &[&probe(1)[..], &[120, 22], &value].concat());
    assert_eq!(open.delivered, [9]);
}

#[test]
fn keys_rotate_with_no_message_lost_and_the_report_shows_who_lags() {
    let mut pair = Pair::new();
    pair.tell(0);
    pair.b.guard.set_keys(&[key(2), key(1)]);
    pair.tell(1);
    let lacking = |pair: &Pair| pair.b.guard.report(pair.b.now).keys.remove(0).lacked_by;
    assert_eq!(lacking(&pair), [v4(1)]);
    pair.a.guard.set_keys(&[key(1), key(2)]);
    pair.tell(2);
    assert!(lacking(&pair).is_empty());
    pair.b.guard.set_keys(&[key(2)]);
    pair.tell(3);
    pair.a.guard.set_keys(&[key(1)]);
    pair.tell(4);
    assert_eq!(pair.b.delivered, [0, 1, 2, 3]);
    assert_eq!(pair.b.guard.totals.challenges_sent, 1);
}

#[test]
fn a_spent_counter_starts_a_new_session() {
    let mut pair = Pair::new();
    pair.a.guard.sending.skip_to([0, seal::LAST_COUNTER - 2]);
    (1..=4).for_each(|number| drop(pair.tell(number)));
    assert_eq!(pair.b.delivered, [1, 2, 3, 4]);
    assert_eq!(pair.b.guard.totals.challenges_sent, 2);
}

#[test]
fn a_crowd_of_outsiders_and_recordings_stays_within_the_limits() {
    let mut pair = Pair::new();
    pair.tell(1);
    for host in 10..2010 {
        let mut absent = Station::start(v4(host), &[key(1)], pair.b.now);
        let bytes = absent.guard.seal(pair.b.now, EVERYONE, 1, vec![0; 1400]);
        pair.b.hear(v4(host), &bytes);
        pair.b.hear(v4(host + 5000), &probe(0));
        pair.wait(Duration::from_micros(500));
    }
    let guard = &pair.b.guard;
    assert_eq!(guard.peers.len(), MOST_PEERS);
    assert!(guard.held_bytes() <= MOST_HELD_BYTES && pair.b.reasons().len() == 32);
    assert!(pair.b.outgoing.len() <= 456 + 10);
    let bytes = pair.a.say(EVERYONE, 2);
    pair.b.hear(v4(1), &bytes);
    assert_eq!(pair.b.delivered, [1, 2]);
}

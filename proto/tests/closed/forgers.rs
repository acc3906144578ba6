//! Two members' gates, and others who send in their names from a station of their own.

use std::net::IpAddr;

use manetd_proto::auth::Output;
use manetd_proto::closed::{Authority, Gate, Identity, Membership};
use manetd_proto::engine::{Datagram, Link, Recipient};
use manetd_proto::time::Instant;
use manetd_proto::wire::closed::{Expelled, Revocation, UNICAST};

use crate::invite;
use crate::sim::{FIRST, address, link, ms};

/// A station is its node's place in the room, from 1.
struct Node {
    link: Link,
    membership: Membership,
    gate: Gate<usize>,
    delivered: usize,
}

struct Room {
    authority: Authority,
    nodes: Vec<Node>,
    now: Instant,
}

impl Room {
    /// With the members 0 and 1.
    fn new() -> Self {
        let mut room = Self {
            authority: Authority::generate(),
            nodes: Vec::new(),
            now: Instant::from_origin(ms(1_000_000)),
        };
        (0..2).for_each(|it| room.add(invite(&room.authority, it), it));
        room
    }

    fn add(&mut self, identity: Identity, posing_as: usize) {
        let membership = Membership::new(identity, Vec::new(), 1);
        self.nodes.push(Node {
            link: link(posing_as),
            gate: Gate::new(vec![address(posing_as)], &membership, self.now),
            membership,
            delivered: 0,
        });
    }

    fn revocation(&self, identity: &Identity) -> Revocation {
        let member = identity.member().clone();
        let (key, name) = (member.key, member.name);
        self.authority.sign(Expelled { key, name })
    }

    fn hand(&mut self, to: usize, (from, station): (Link, usize), bytes: &[u8]) {
        let (node, ttl) = (&mut self.nodes[to], 1);
        let datagram = Datagram { from, ttl, bytes };
        (node.gate).open(self.now, datagram, station, &mut node.membership);
    }

    fn sealed(&mut self, from: usize) -> Vec<u8> {
        let to = Recipient::Broadcast(FIRST);
        self.nodes[from].gate.seal(self.now, to, 1, &[64]).unwrap()
    }

    fn say(&mut self, from: usize, to: usize) {
        let bytes = self.sealed(from);
        self.hand(to, (self.nodes[from].link, from + 1), &bytes);
    }

    fn run(&mut self, span: u64) {
        for _ in 0..span {
            self.now = self.now + ms(1);
            for at in 0..self.nodes.len() {
                let node = &mut self.nodes[at];
                if node.membership.take_parting(self.now) {
                    node.gate.part(&node.membership, self.now);
                }
                node.gate.on_timer(self.now, &node.membership);
                while let Some(output) = self.nodes[at].gate.poll() {
                    match output {
                        Output::Deliver(_) => self.nodes[at].delivered += 1,
                        Output::Send { via, bytes, .. }
                            if (1..=self.nodes.len()).contains(&via) =>
                        {
                            self.hand(via - 1, (self.nodes[at].link, at + 1), &bytes);
                        }
                        _ => {}
                    }
                }
            }
        }
    }
}

#[test]
fn a_broadcast_key_that_a_revoked_node_may_have_is_worthless() {
    const THIEF: usize = 9;
    let mut room = Room::new();
    room.say(0, 1);
    room.run(100);
    let revocation = room.revocation(&invite(&room.authority, 2));
    room.nodes[1]
        .membership
        .learn(revocation, room.now)
        .unwrap();
    room.run(1100);
    // Node 0 is away, and whoever has its key can make this.
    let forged = room.sealed(0);
    room.hand(1, (link(0), THIEF), &forged);
    room.run(20);
    assert_eq!(room.nodes[1].delivered, 1);
    assert_eq!(Vec::from_iter(room.nodes[1].gate.neighbors()), [1]);

    // It is back, and is told. It counts again once it has a new key.
    room.run(3000);
    room.say(0, 1);
    room.run(100);
    assert_eq!(room.nodes[1].delivered, 2);
}

#[test]
fn a_revoked_node_that_poses_as_a_member_does_not_keep_it_out() {
    let mut room = Room::new();
    let stolen = invite(&room.authority, 0);
    let revocation = room.revocation(&stolen);
    for node in &mut room.nodes {
        node.membership.learn(revocation.clone(), room.now).unwrap();
    }
    room.add(stolen, 0);
    room.run(1100);
    room.say(2, 1);
    room.run(100);
    assert_eq!(room.nodes[1].gate.report(room.now).refused.len(), 1);
    room.say(0, 1);
    room.run(200);
    assert_eq!(room.nodes[1].delivered, 1);
}

#[test]
fn a_stranger_s_junk_does_not_keep_a_neighbor_s_new_key_from_being_fetched() {
    const STRANGER: usize = 9;
    let mut room = Room::new();
    room.say(0, 1);
    room.run(100);
    let sender = &mut room.nodes[0];
    sender.gate.part(&sender.membership, room.now);
    for step in 0..1200_u16 {
        let [high, low] = step.to_be_bytes();
        let address = IpAddr::from([10, 0, high, low]);
        room.hand(1, (Link { address, ..link(0) }, STRANGER), &[UNICAST]);
        if step == 1000 {
            room.say(0, 1);
            room.hand(1, (link(0), STRANGER), &[UNICAST]);
        }
        room.run(1);
    }
    assert_eq!(room.nodes[1].delivered, 2);
}

#[test]
fn a_message_whose_frame_was_missed_leaves_its_station_a_member_s() {
    let mut room = Room::new();
    room.say(0, 1);
    room.run(100);
    let bytes = room.sealed(0);
    room.hand(1, (link(0), usize::default()), &bytes);
    room.run(1);
    assert_eq!(room.nodes[1].delivered, 2);
    assert_eq!(Vec::from_iter(room.nodes[1].gate.neighbors()), [1]);
}

//! Messages that no honest node would send.

use manetd_proto::wire::multicast::{Ask, Body, Claim, Data, Entry, Message, Topic};

use crate::mesh::Mesh;
use crate::sim::ms;

fn nonsense(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut number = || match random.u8(..4) {
        0 => u32::MAX - random.u32(..3),
        1 => random.u32(..),
        _ => random.u32(..6),
    };
    let claim = Claim {
        origin: number(),
        newest: number(),
        behind: number() as u16,
        cost: number() as u16,
        followers: number() as u8,
    };
    let body = match number() % 3 {
        0 => Body::Data(Data {
            claim,
            age: ms(number().into()),
            part: number() as u8,
            parts: number() as u8,
            bytes: vec![0; number() as usize % 1000],
        }),
        1 => Body::Summary(vec![Entry {
            claim,
            follows: Some(number()),
        }]),
        _ => Body::Ask(Ask {
            origin: claim.origin,
            follow: number() % 2 == 0,
            direct: number() % 2 == 0,
            ranges: vec![claim.newest..=claim.newest.saturating_add(255)],
        }),
    };
    let (sender, broadcast) = (number(), Some(number() as u16));
    let mut bytes = Message {
        sender,
        broadcast,
        body,
        topics: Vec::from_iter((number() % 2 == 0).then(|| (claim.origin, Topic(number())))),
    }
    .encode();
    let at = random.usize(..4 * bytes.len());
    if let Some(byte) = bytes.get_mut(at) {
        *byte = random.u8(..);
    }
    bytes
}

#[test]
fn nonsense_draws_little_and_leaves_no_trace() {
    let mut mesh = Mesh::chain(2, 0.0, 1);
    // A thousand a second.
    for _ in 0..10_000 {
        let (from, bytes) = (mesh.rng.usize(2..250), nonsense(&mut mesh.rng));
        mesh.inject(0, from, 1, bytes);
        mesh.run(ms(1));
    }
    let answers = mesh.sniffed.iter().filter(|it| it.from == 0).count();
    assert!(answers < 4000, "{answers}");
    mesh.settle();
    mesh.settle();
    mesh.hosts[0].multicast.clear();
    mesh.talk(1, 10, 100);
    assert_eq!(mesh.least_delivery([0]), 1.0);
}

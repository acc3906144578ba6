//! Shutting a node out.

use manetd_proto::auth::Reason;
use manetd_proto::closed::{Authority, Unwelcome};
use manetd_proto::wire::closed::{Expelled, Revocation};

use crate::sim::shapes::{LADDER, chain, grid};
use crate::sim::{Air, Net, ms, secs, seeds};
use crate::{closed, reasons, settle};

fn revocation(net: &Net, authority: &Authority, node: usize) -> Revocation {
    let member = net.hosts[node].identity.as_ref().unwrap().member();
    authority.sign(Expelled {
        key: member.key,
        name: member.name.clone(),
    })
}

fn revoke(net: &mut Net, at: usize, revocation: Revocation) {
    net.call(at, |stack, now| stack.revoke(now, revocation))
        .unwrap();
}

fn known(net: &Net, node: usize) -> usize {
    net.stack(node).membership().unwrap().revocations().count()
}

#[test]
fn a_flow_through_a_revoked_relay_loses_nothing() {
    for seed in seeds(12) {
        let (mut net, authority) = closed(LADDER, Air::CLEAN, seed);
        let flow = net.flow(0, 5, 100, 800);
        net.run(secs(3));
        let relay = net.path_of(flow)[1 + seed as usize / 6 % 2];
        let revocation = revocation(&net, &authority, relay);
        revoke(&mut net, seed as usize % 6, revocation);
        net.run(secs(7));
        assert_eq!(net.flows[flow].lost(), 0, "seed {seed}");
        assert!(!net.path_of(flow).contains(&relay));
        assert!(net.stack(relay).membership().unwrap().is_expelled());
        let another = self::revocation(&net, &authority, 0);
        let outcome = net.call(relay, |stack, now| stack.revoke(now, another));
        assert_eq!(outcome, Err(Unwelcome::Expelled));
        settle(&mut net);
    }
}

#[test]
fn it_crosses_a_lossy_idle_mesh_within_five_seconds() {
    for seed in seeds(3) {
        let (mut net, authority) = closed(&grid(5), Air::lossy(0.3), seed);
        let revocation = revocation(&net, &authority, 12);
        revoke(&mut net, 0, revocation);
        let all_know = |net: &Net| (0..25).all(|it| known(net, it) == 1);
        net.run_until(secs(4), all_know)
            .expect("it spreads in time");
        settle(&mut net);
    }
}

#[test]
fn a_thief_that_ignores_it_is_shut_out_and_reads_no_more() {
    let (mut net, authority) = closed(&chain(3), Air::CLEAN, 1);
    let revocation = revocation(&net, &authority, 2);
    net.cut(1, 2);
    revoke(&mut net, 0, revocation);
    net.run(secs(3));
    net.join(1, 2, Air::CLEAN);
    for restarted in [None, Some(1), Some(2)] {
        restarted.inspect(|&it| net.start(it));
        let heard = net.counters(2).messages_received;
        let flows = [
            net.flow(2, 0, 10, 10),
            net.flow(0, 2, 10, 10),
            net.flow(0, 1, 10, 10),
        ];
        net.run(secs(1));
        settle(&mut net);
        assert_eq!(flows.map(|it| net.flows[it].arrived.len()), [0, 0, 10]);
        assert_eq!(reasons(&net, 1), [Reason::Revoked]);
        assert_eq!(net.counters(2).messages_received, heard);
    }
    assert_eq!(reasons(&net, 2), [Reason::Expelled]);
}

#[test]
fn nodes_that_were_off_or_away_learn_of_all_that_they_missed_and_tell_their_own() {
    let (mut net, authority) = closed(&chain(4), Air::CLEAN, 1);
    let absent = |number| {
        authority.sign(Expelled {
            key: [number; 32],
            name: "n".repeat(63).parse().unwrap(),
        })
    };
    net.power_off(0);
    net.cut(2, 3);
    (0..40).for_each(|it| revoke(&mut net, 1, absent(it)));
    revoke(&mut net, 3, absent(40));
    net.run(secs(5));
    assert_eq!([1, 2, 3].map(|it| known(&net, it)), [40, 40, 1]);
    assert!(net.sniffed.iter().all(|it| it.bytes.len() < 1232));
    settle(&mut net);

    net.start(0);
    net.run(ms(1000));
    assert_eq!(known(&net, 0), 40);
    settle(&mut net);
    net.join(2, 3, Air::CLEAN);
    // Its only traffic is with a node that isn't in this network, and wakes nobody else.
    net.call(3, |stack, now| stack.membership_mut().unwrap().remind(now));
    net.run(secs(2));
    assert_eq!([0, 1, 2, 3].map(|it| known(&net, it)), [41; 4]);
    settle(&mut net);
}

#[test]
fn only_the_authority_revokes_and_only_so_many() {
    let (mut net, authority) = closed(&chain(2), Air::CLEAN, 1);
    let forged = revocation(&net, &Authority::generate(), 1);
    let mut offer = |revocation| net.call(0, |stack, now| stack.revoke(now, revocation));
    assert_eq!(offer(forged), Err(Unwelcome::Unsigned));
    let numbered = |number: u16| {
        let mut key = [0; 32];
        key[..2].copy_from_slice(&number.to_be_bytes());
        authority.sign(Expelled {
            key,
            name: "a".parse().unwrap(),
        })
    };
    assert!((0..256).all(|it| offer(numbered(it)).is_ok()));
    assert_eq!(offer(numbered(256)), Err(Unwelcome::TooMany));
}

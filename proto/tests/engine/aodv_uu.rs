//! Routes through a relay that passes manetd's extensions on as its own.

use manetd_proto::engine::Profile;

use crate::sim::shapes::*;
use crate::sim::*;

fn chain_with(relays: &[usize], nodes: usize, profile: Profile, seed: u64) -> Net {
    let mut net = Net::new(&chain(nodes), profile.settings(), seed);
    relays.iter().for_each(|&node| net.start_aodv_uu(node));
    net.run(secs(3));
    net
}

#[test]
fn a_call_crosses_such_relays_wherever_they_are() {
    let layouts: [(&[usize], usize); 5] =
        [(&[1], 3), (&[1], 4), (&[2], 4), (&[2], 5), (&[1, 2], 4)];
    for (seed, &profile) in (0..).zip(Profile::ALL) {
        for (relays, nodes) in layouts {
            let mut net = chain_with(relays, nodes, profile, seed);
            net.flow(0, nodes - 1, 20, 600);
            net.flow(nodes - 1, 0, 20, 600);
            net.run(secs(31));
            let lost: Vec<_> = net.flows.iter().map(|flow| flow.lost()).collect();
            // AODV takes a way back for granted. Where there is none, the first packet finds out.
            assert!(
                lost[0] + lost[1] <= 1,
                "{lost:?}: {profile}, {relays:?} of {nodes}"
            );
            assert!(net.neighbor(relays[0] - 1, relays[0]).plain_aodv);
        }
    }
}

#[test]
fn the_route_is_found_again_though_the_relay_still_holds_it() {
    for nodes in [3, 4] {
        let mut net = chain_with(&[1], nodes, Profile::Default, 0);
        for _ in 0..4 {
            let flow = net.flow(0, nodes - 1, 20, 20);
            net.run(secs(20));
            assert_eq!(net.flows[flow].lost(), 0, "{nodes} nodes");
        }
        net.start(0);
        let flow = net.flow(0, nodes - 1, 20, 20);
        net.run(secs(3));
        assert_eq!(net.flows[flow].lost(), 0, "{nodes} nodes");
    }
}

//! Many searches at once share their floods.

use manetd_proto::engine::{Event, Profile, Settings};
use manetd_proto::wire::{Message, SeqNo};

use crate::sim::shapes::*;
use crate::sim::*;

fn unshared() -> Settings {
    tweak(Profile::Default, |it| it.shared_search = false)
}

/// Every node of an idle grid sends a packet to each of two corners.
fn rush(settings: Vec<Settings>, seed: u64) -> Net {
    let mut net = Net::mixed(&grid(6), settings, seed);
    net.run(secs(15));
    for (source, sink) in (1..35).flat_map(|it| [(it, 0), (it, 35)]) {
        net.flow(source, sink, 1, 1);
        net.run(ms(2));
    }
    net.run(secs(4));
    assert!(net.flows.iter().all(|it| it.lost() == 0), "seed {seed}");
    net
}

#[test]
fn many_sources_cost_far_less_together_and_then_the_mesh_is_silent() {
    let cost = |net: &Net| net.total(|it| it.requests_sent + it.replies_sent + it.updates_sent);
    for seed in seeds(3) {
        let mut shared = rush(vec![Settings::default(); 36], seed);
        let (few, many) = (cost(&shared), cost(&rush(vec![unshared(); 36], seed)));
        assert!(few * 3 < many * 2, "{few} against {many}, seed {seed}");
        assert!(shared.run_until(secs(15), Net::is_idle).is_some());
        assert!(shared.hosts.iter().all(|it| it.kernel.is_empty()));
    }
}

#[test]
fn a_row_of_nodes_that_share_nothing_is_crossed_by_requests() {
    let of = |node: usize| match node / 6 {
        3 => unshared(),
        _ => Settings::default(),
    };
    for seed in seeds(3) {
        let net = rush((0..36).map(of).collect(), seed);
        assert!(net.total(|it| it.updates_sent) > 0);
    }
}

/// Makes demand heavy, and has `source` search for `sink`.
fn search_in_a_rush(net: &mut Net, source: usize, sink: usize) {
    (100..112).for_each(|absent| net.tell(source, Event::Discover(address(absent))));
    net.tell(source, Event::Discover(address(sink)));
}

#[test]
fn a_wave_leaves_a_flow_to_its_destination_alone() {
    for seed in seeds(10) {
        let mut net = Net::idle(&grid(5), Settings::default(), seed);
        let flow = net.flow(0, 4, 100, 600);
        net.run(secs(3));
        let path = net.path_of(flow);
        assert_eq!(net.next_hops(24, 4), []);
        search_in_a_rush(&mut net, 20, 4);
        net.run(secs(2));
        assert!(!net.next_hops(24, 4).is_empty(), "no wave, seed {seed}");
        assert_eq!(net.path_of(flow), path, "seed {seed}");
        net.run(secs(2));
        let flow = &net.flows[flow];
        assert!(flow.lost() == 0 && flow.gap() < ms(20), "seed {seed}");
    }
}

#[test]
fn a_wave_carries_no_number_that_its_destination_could_not_overtake() {
    let mut net = Net::idle(&chain(5), Settings::default(), 0);
    net.tamper = Some(Box::new(|from, frame| {
        if let (3, Message::Update(update)) = (from, &mut frame.message) {
            (update.routes.iter_mut()).for_each(|(_, it)| it.label.sequence = SeqNo(1 << 50));
        }
        true
    }));
    search_in_a_rush(&mut net, 0, 4);
    net.run(ms(500));
    assert_eq!(
        (net.next_hops(3, 4), net.next_hops(2, 4)),
        (vec![4], vec![])
    );
    net.run(secs(3));
    assert_eq!(net.next_hops(0, 4), [1]);
}

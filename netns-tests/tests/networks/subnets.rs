//! Hosts behind a node, which run nothing.

use netns_tests::{FlowSpec, Router, Signal, Topology, Transfer, wait_until};

use crate::{
    exists, has_two_next_hops, loses_nothing, put_behind, route, start, wait_for_route, with_hosts,
};

#[test]
fn hosts_behind_two_nodes_reach_the_mesh_and_each_other() {
    let lab = with_hosts(Topology::chain(4), 2);
    let _cables = [put_behind(&lab, 0, 4, 78), put_behind(&lab, 3, 5, 79)];
    for node in lab.nodes() {
        let strict = [("net/ipv4/conf/all/rp_filter", "1")];
        node.netns().set_sysctls(&strict).unwrap();
    }
    let before = [0, 1].map(|id| lab.node(id).snapshot().unwrap());
    let announce = |number| format!("--announce 10.{number}.0.0/24 --announce fd{number}::/64");
    start(
        &lab,
        &[(0, &announce(78)), (1, ""), (2, ""), (3, &announce(79))],
    );
    for (id, prefix) in (0..4).flat_map(|id| {
        ["10.78.0.0/24", "10.79.0.0/24", "fd78::/64", "fd79::/64"].map(|it| (id, it))
    }) {
        wait_for_route(lab.node(id), prefix, exists);
    }

    for address in ["10.77.0.3", "10.79.0.2", "fd77::3", "fd79::2"] {
        lab.node(4).ping(address).unwrap();
    }
    lab.node(1).ping("-s 3000 10.79.0.2").unwrap();
    for address in ["10.79.0.2", "fd79::2"] {
        let transfer =
            Transfer::start(lab.node(4), lab.node(5), address.parse().unwrap(), None).unwrap();
        transfer.wait_for_delivery(2_000_000).unwrap();
        transfer.finish().unwrap();
    }
    let networks = lab.node(1).manetctl("networks").unwrap();
    assert_eq!(networks.matches("in-use").count(), 4, "{networks}");

    lab.node(0).stop_daemon(Signal::SIGKILL).unwrap();
    start(&lab, &[(0, "")]);
    wait_for_route(lab.node(2), "10.78.0.0/24", str::is_empty);
    for id in [0, 1] {
        lab.node(id).stop_daemon(Signal::SIGTERM).unwrap();
        assert_eq!(lab.node(id).snapshot().unwrap(), before[id]);
    }
}

#[test]
fn a_cut_loses_nothing_that_comes_from_a_subnet() {
    let lab = with_hosts(Topology::ladder(), 1);
    let _cable = put_behind(&lab, 0, 6, 78);
    start(
        &lab,
        &[
            (0, "--announce 10.78.0.0/24"),
            (1, ""),
            (2, ""),
            (3, ""),
            (4, ""),
            (5, ""),
        ],
    );
    (1..6).for_each(|id| wait_for_route(lab.node(id), "10.78.0.0/24", exists));
    let flow = lab.flow(FlowSpec::new(6, 5, 100.0)).unwrap();
    wait_for_route(lab.node(0), lab.address(5), has_two_next_hops);
    loses_nothing(flow, || {
        let path = lab.data_path(0, 5)?;
        lab.cut(path[1], path[2])
    });
}

#[test]
fn a_node_refuses_its_own_network_and_what_it_is_told_to_and_still_relays() {
    let lab = with_hosts(Topology::chain(4), 2);
    let _cables = [put_behind(&lab, 0, 4, 78), put_behind(&lab, 1, 5, 78)];
    let own = route(lab.node(1), "10.78.0.0/24");
    start(
        &lab,
        &[
            (0, "--announce 10.78.0.0/24,10.80.0.0/24"),
            (1, ""),
            (2, "--accept 10.80.0.0/16"),
            (3, ""),
        ],
    );
    for id in 1..4 {
        wait_for_route(lab.node(id), "10.80.0.0/24", exists);
    }
    assert_eq!(route(lab.node(1), "10.78.0.0/24"), own);
    assert_eq!(route(lab.node(2), "10.78.0.0/24"), "");
    assert!(lab.node(1).log().contains("this host is on that network"));
    lab.node(3).ping("10.78.0.2").unwrap();

    let routes = lab.node(3).manetctl_json("routes 10.78.0.2").unwrap();
    assert_eq!(routes[0]["destination"], "10.77.0.1");

    // Something else removes the route, and then the device.
    for line in ["ip route del 10.78.0.0/24", "ip link del manet-tunnel"] {
        lab.node(3).run(line).unwrap();
        wait_for_route(lab.node(3), "10.78.0.0/24", exists);
        lab.node(3).ping("10.78.0.2").unwrap();
    }
}

#[test]
fn a_prefix_that_overlaps_the_mesh_is_an_error() {
    let lab = with_hosts(Topology::chain(2), 0);
    let router = Router::manetd_with(["--announce", "10.77.5.0/24"]);
    lab.node(0).start_daemon(&router).unwrap();
    wait_until("the daemon to end", || {
        Ok(lab.node(0).check_daemon().is_err())
    })
    .unwrap();
    let log = lab.node(0).log();
    assert!(
        log.contains("10.77.5.0/24 overlaps the mesh's own, 10.77.0.0/16"),
        "{log}"
    );
}

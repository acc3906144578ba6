//! Hardware addresses, and two nodes with one IP address.

use super::*;

#[test]
fn traffic_needs_no_arp() {
    let lab = unstarted(3);
    for node in lab.nodes() {
        node.nft(
            "table arp deaf { chain input { type filter hook input priority 0; policy drop; }; }",
        )
        .unwrap();
        node.start(&Router::manetd()).unwrap();
    }
    let call = Call::on(lab);
    call.relay()
        .run("ip neighbour replace 10.77.0.3 dev wlan0 nud failed")
        .unwrap();
    call.heals("a failed neighbour entry");
}

#[test]
fn a_permanent_neighbour_entry_is_left_alone() {
    let lab = chain(2);
    let entry = format!("10.77.0.2 dev wlan0 lladdr {}", lab.node(1).mac());
    lab.node(0)
        .run(&format!("ip neighbour replace {entry} nud permanent"))
        .unwrap();
    lab.node(0).run("ping -c1 -w30 10.77.0.2").unwrap();
    assert!(
        lab.node(0)
            .run("ip neighbour")
            .unwrap()
            .contains("PERMANENT")
    );
}

fn with_clone(topology: Topology, clone: usize) -> Lab {
    let lab = Lab::builder(topology).build(Router::manetd()).unwrap();
    lab.node(clone)
        .ip_batch("address flush dev wlan0\naddress add 10.77.0.1/16 dev wlan0")
        .unwrap();
    lab.nodes()
        .iter()
        .for_each(|node| node.start(&Router::manetd()).unwrap());
    lab
}

fn assert_reports_duplicate(node: &Node) {
    node.wait_for_log("duplicate address").unwrap();
    assert_eq!(
        node.status()["duplicate_addresses"][0]["address"],
        "10.77.0.1"
    );
    assert!(
        node.manetctl("status")
            .unwrap()
            .contains("duplicate address 10.77.0.1")
    );
}

#[test]
fn two_neighbours_with_one_address_both_report_it() {
    with_clone(Topology::chain(2), 1)
        .nodes()
        .iter()
        .for_each(assert_reports_duplicate);
}

#[test]
fn a_new_address_is_checked_for_a_duplicate_although_the_ipv6_port_is_taken() {
    let builder = Lab::builder(Topology::chain(2)).ipv6();
    let lab = builder.build(Router::manetd()).unwrap();
    let node = lab.node(1);
    node.run("ip -6 address flush dev wlan0 scope global")
        .unwrap();
    node.start(&Router::manetd()).unwrap();
    let take_port = || Ok(UdpSocket::bind("[::1]:654")?);
    let _taken = node.netns().enter(take_port).unwrap();
    node.ip_batch(&format!("address add {}/64 dev wlan0", node.address6()))
        .unwrap();
    node.wait_for_log("port 654").unwrap();
    node.run("ip -4 address flush dev wlan0").unwrap();
    node.run("ip address add 10.77.0.1/16 dev wlan0").unwrap();
    assert_reports_duplicate(node);
}

#[test]
fn a_node_between_two_with_one_address_reports_it() {
    let lab = with_clone(Topology::chain(3), 2);
    let _flows = [0, 2].map(|id| {
        let mut ping = lab.node(id).command("ping");
        ping.args(["-i0.2", "-w60", "10.77.0.2"]);
        lab.node(id).spawn(ping).unwrap()
    });
    assert_reports_duplicate(lab.node(1));
}

#[test]
fn a_clone_is_reported_although_none_of_its_messages_is_accepted() {
    let lab = unstarted(3);
    (0..2).for_each(|id| lab.node(id).start(&Router::manetd()).unwrap());
    let flow = lab.flow(netns_tests::FlowSpec::new(1, 0, 20.0)).unwrap();
    flow.wait_for_delivery(10).unwrap();
    // It answers no probe, which is what would have it accepted.
    let clone = lab.node(2);
    for command in [
        "ip address flush dev wlan0",
        "ip address add 10.77.0.1/16 dev wlan0",
        "nft add table ip deaf",
        "nft add chain ip deaf in { type filter hook input priority 0 ; policy drop ; }",
    ] {
        clone.run(command).unwrap();
    }
    clone.start(&Router::manetd()).unwrap();
    let mut ping = clone.command("ping");
    ping.args(["-i0.2", "-c200", "10.77.0.2"]);
    let _ping = clone.spawn(ping).unwrap();
    assert_reports_duplicate(lab.node(1));
}

#[test]
fn of_addresses_in_two_networks_the_choice_is_named_with_the_option_that_changes_it() {
    let lab = unstarted(2);
    let node = lab.node(0);
    let script = "address flush dev wlan0\naddress add 192.168.1.7/24 dev wlan0\n\
                  address add 10.77.0.1/16 dev wlan0\n";
    node.ip_batch(script).unwrap();
    lab.start_routers().unwrap();
    node.wait_for_log(
        "192.168.1.7/24. If it should use 10.77.0.1/16, add `--address 10.77.0.1/16`",
    )
    .unwrap();
    node.stop_daemon(Signal::SIGTERM).unwrap();
    node.start(&Router::manetd_with(["--address", "10.77.0.1/16"]))
        .unwrap();
    lab.ping(0, 1).unwrap();
}

#[test]
fn two_far_nodes_with_one_address_that_talk_to_the_node_between_them_are_reported() {
    let lab = unstarted(5);
    lab.node(4)
        .ip_batch("address flush dev wlan0\naddress add 10.77.0.1/16 dev wlan0\n")
        .unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    let _flows = [0, 4].map(|id| {
        let mut ping = lab.node(id).command("ping");
        ping.args(["-c", "200", "-i", "0.2", "10.77.0.3"]);
        lab.node(id).spawn(ping).unwrap()
    });
    let is_reported = |node: &Node| node.log().contains("two nodes in the mesh use 10.77.0.1");
    wait_until("a report", || Ok(lab.nodes().iter().any(is_reported))).unwrap();
}

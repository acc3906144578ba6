//! What the daemon sees of the traffic, and what it sends.

use super::*;

#[test]
fn a_download_is_sampled_and_the_capture_recovers_after_it() {
    let lab = chain(3);
    let sampling = |wanted: bool| {
        let reached = || Ok(lab.node(1).status()["interfaces"][0]["sampling"] == wanted);
        wait_until(&format!("sampling to be {wanted}"), reached).unwrap();
    };
    let transfer = lab.transfer(0, 2, None).unwrap();
    sampling(true);
    transfer.finish().unwrap();
    sampling(false);
}

#[test]
fn the_capture_sees_all_of_five_thousand_packets_a_second() {
    let lab = chain(3);
    lab.node(0).run("ping -c1 -w30 10.77.0.3").unwrap();
    let relay = lab.node(1);
    let before = host_counter(relay, "packets_seen");
    let report = lab
        .flow(FlowSpec::new(0, 2, 5000.0).count(1500))
        .unwrap()
        .finish()
        .unwrap();
    let all_seen =
        || Ok(host_counter(relay, "packets_seen") - before >= 2 * report.delivered() as u64);
    wait_until("the capture to see each packet in and out", all_seen).unwrap();
    assert_eq!((report.lost(), host_counter(relay, "overruns")), (0, 0));
}

fn kernel_counter(node: &Node, name: &str) -> u64 {
    let table = node.run(&format!("nstat -asz {name}")).unwrap();
    table.split_whitespace().nth(2).unwrap().parse().unwrap()
}

/// Cuts the first link of the ladder that data from 0 to 5 takes, and waits for the source's cache.
fn cut_under_source(lab: &Lab) {
    lab.cut(0, lab.data_path(0, 5).unwrap()[1]).unwrap();
    let resent = || Ok(lab.node(0).status()["counters"]["packets_resent"].as_u64() > Some(0));
    wait_until("packets to be sent again", resent).unwrap();
}

#[test]
fn offloaded_tcp_is_sent_again_as_valid_segments() {
    // The flow goes on by the other path before the link is given up, and would push what was
    // lost out of a cache of the usual size.
    let router = Router::manetd_configured("cache_bytes = 16777216\ncache_age = \"5s\"");
    let lab = Lab::start(Topology::ladder(), router).unwrap();
    let transfer = lab.transfer(0, 5, Some(2_000_000)).unwrap();
    transfer.wait_for_delivery(1_000_000).unwrap();
    cut_under_source(&lab);
    transfer.wait_for_delivery(1_000_000).unwrap();
    transfer.finish().unwrap();
    for node in lab.nodes() {
        for counter in ["TcpInCsumErrors", "IpInHdrErrors", "IpFragFails"] {
            assert_eq!(kernel_counter(node, counter), 0, "{counter} of {node}");
        }
    }
}

#[test]
fn connection_tracking_harms_neither_waiting_fragments_nor_cached_ones() {
    let lab = Lab::start(Topology::ladder(), Router::manetd()).unwrap();
    let rules = "table ip strict { chain output { type filter hook output priority 0; \
                 ct state invalid drop; }; }";
    lab.nodes().iter().for_each(|node| node.nft(rules).unwrap());
    let flow = lab
        .flow(FlowSpec {
            bytes: 2000,
            ..FlowSpec::new(0, 5, 100.0)
        })
        .unwrap();
    flow.wait_for_delivery(50).unwrap();
    cut_under_source(&lab);
    flow.wait_for_delivery(50).unwrap();
    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{:?}", report.losses());
}

#[test]
fn control_messages_are_marked_as_network_control() {
    let lab = unstarted(3);
    let rules = "table ip strict { chain output { type filter hook output priority 0; \
                 udp dport 654 ip dscp cs6 meta priority 0:106 accept; udp dport 654 drop; }; }";
    for node in lab.nodes() {
        node.nft(rules).unwrap();
        node.start(&Router::manetd()).unwrap();
    }
    Call::on(lab);
}

#[test]
fn a_relay_routes_between_two_interfaces() {
    let lab = Lab::builder(Topology::new(3, [(0, 1)]))
        .build(Router::manetd())
        .unwrap();
    let [near, relay, far] = [0, 1, 2].map(|id| lab.node(id));
    let peer = format!("peer name eth0 netns {}", far.netns().path().display());
    relay
        .ip_batch(&format!("link add eth0 index 70 type veth {peer}"))
        .unwrap();
    far.run("ip address flush dev wlan0").unwrap();
    for node in [relay, far] {
        let address = node.address();
        node.ip_batch(&format!(
            "address add {address}/16 dev eth0\nlink set eth0 up"
        ))
        .unwrap();
    }
    near.start(&Router::manetd()).unwrap();
    relay.start(&Router::manetd_with(["eth0"])).unwrap();
    far.start(&Router::manetd_with(["--wait", "eth0"])).unwrap();
    let call = Call::on(lab);
    assert!(
        call.relay()
            .run("ip route show 10.77.0.3")
            .unwrap()
            .contains("dev eth0")
    );
}

//! What goes on the wire, as tshark reads it.

use std::path::PathBuf;

use netns_tests::{KeyFile, Lab, Node, Process, Router, Signal, Topology, run, wait_until};

use crate::{SINK, SOURCE, call, dissector};

const UNDECODED: &str = "!manetd || manetd.undecoded || manetd.truncated || _ws.lua.error";

fn file(node: &Node) -> PathBuf {
    node.folder().join("aodv.pcap")
}

fn capture(node: &Node) -> Process {
    let mut tcpdump = node.command("tcpdump");
    // Some systems confine tcpdump to files named *.pcap.
    tcpdump.args(["-i", "wlan0", "-Z", "root", "--immediate-mode", "-Uw"]);
    tcpdump.arg(file(node)).arg("udp port 654");
    let tcpdump = node.spawn(tcpdump).unwrap();
    tcpdump.wait_for_log("listening").unwrap();
    tcpdump
}

/// What the relay before the break saw. The file lasts as long as the lab.
fn discovery_and_break(router: Router) -> (Lab, PathBuf) {
    let lab = Lab::builder(Topology::ladder()).build(router).unwrap();
    let relays = [lab.node(1), lab.node(3)];
    let captures = relays.map(capture);
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    let flow = call(&lab, 100.0);
    let path = lab.data_path(SOURCE, SINK).unwrap();
    lab.cut(path[1], path[2]).unwrap();
    flow.wait_for_delivery(200).unwrap();
    for mut tcpdump in captures {
        tcpdump.stop(Signal::SIGINT).unwrap();
    }
    let capture = file(lab.node(path[1]));
    (lab, capture)
}

#[test]
fn the_dissector_leaves_nothing_of_a_keyed_mesh_undecoded() {
    let key = KeyFile::generate().unwrap();
    let (_lab, capture) = discovery_and_break(key.router());
    let summaries = run(&mut dissector::tshark(&capture)).unwrap();
    for words in [
        "Hello from 10.77.0.",
        " of 10.77.0.1 for 10.77.0.6",
        "Reply to 10.77.0.1 for 10.77.0.6",
        "Route error for 10.77.0.",
        "Probe",
        "Receipt: ",
        "Challenge",
        "Answer to a challenge",
    ] {
        assert!(summaries.contains(words), "no {words} in:\n{summaries}");
    }
    let faulty = format!("!manetd.seal.tag || {UNDECODED}");
    let faults = run(dissector::tshark(&capture).args(["-V", "-Y", &faulty]));
    assert_eq!(faults.unwrap(), "");
}

#[test]
fn the_dissector_reads_ipv6_and_announcements() {
    let lab = Lab::builder(Topology::chain(3)).ipv6().without_addresses();
    let lab = lab.build(Router::manetd()).unwrap();
    let mut tcpdump = capture(lab.node(1));
    let announcer = Router::manetd_with(["--announce", "fd00:5::/64"]);
    for (node, router) in lab
        .nodes()
        .iter()
        .zip([lab.router(), lab.router(), &announcer])
    {
        node.start_daemon(router).unwrap();
    }
    lab.wait_for_routers().unwrap();
    let source = lab.node(0);
    wait_until("the announcement", || {
        Ok(source.manetctl("networks")?.contains("fd00:5::"))
    })
    .unwrap();
    source.run("ping -c1 -W30 fd77::3").unwrap();
    let matching = |filter| run(dissector::tshark(&file(lab.node(1))).args(["-Y", filter]));
    for filter in [
        "manetd.type == 2 && manetd.hops == 1 && manetd.offer.rank && manetd.node6 == fd77::2",
        "manetd.origin6 == fd77::3 && manetd.item.prefix6 == fd00:5:: && manetd.item.bits == 64",
    ] {
        wait_until(filter, || {
            Ok(matching(filter).is_ok_and(|it| !it.is_empty()))
        })
        .unwrap();
    }
    tcpdump.stop(Signal::SIGINT).unwrap();
    assert_eq!(matching(UNDECODED).unwrap(), "");
}

#[test]
fn tshark_decodes_a_discovery_and_a_break_as_aodv() {
    let (_lab, capture) = discovery_and_break(Router::manetd());
    let tshark = |filter: &str, fields: &[&str]| {
        let mut tshark = dissector::plain_tshark(&capture);
        tshark.args(["-Y", filter, "-T", "fields"]);
        run(tshark.args(fields.iter().flat_map(|field| ["-e", field]))).unwrap()
    };
    let fields = [
        "aodv.type",
        "aodv.orig_ip",
        "aodv.dest_ip",
        "aodv.unreach_dest_ip",
    ];
    let decoded = tshark("aodv", &fields);
    for (name, line) in [
        ("request", "1\t10.77.0.1\t10.77.0.6\t"),
        ("reply", "2\t10.77.0.1\t10.77.0.6\t"),
        ("error", "3\t\t\t10.77.0.6"),
    ] {
        assert!(
            decoded.lines().any(|l| l == line),
            "no route {name} in:\n{decoded}"
        );
    }
    let faulty = "_ws.malformed || _ws.expert.severity >= warning";
    assert_eq!(
        tshark(
            faulty,
            &["frame.number", "_ws.expert.message", "udp.payload"]
        ),
        ""
    );
}

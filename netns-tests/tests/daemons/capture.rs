//! What goes on the wire, as tshark reads it.

use std::path::PathBuf;

use netns_tests::{KeyFile, Lab, Node, Router, Signal, Topology, run, wait_until};

use crate::{SINK, SOURCE, call, dissector};

/// Captures a discovery and a break at the relay before the break. The file lasts as long as the lab.
fn discovery_and_break(router: Router) -> (Lab, PathBuf) {
    let lab = Lab::builder(Topology::ladder()).build(router).unwrap();
    let file = |node: &Node| node.folder().join("aodv.pcap");
    let capture = |node: &Node| {
        let mut tcpdump = node.command("tcpdump");
        // Some systems confine tcpdump to files named *.pcap.
        tcpdump.args(["-i", "wlan0", "-Z", "root", "--immediate-mode", "-w"]);
        tcpdump.arg(file(node)).arg("udp port 654");
        let tcpdump = node.spawn(tcpdump).unwrap();
        wait_until("tcpdump to listen", || {
            Ok(tcpdump.log().contains("listening"))
        })
        .unwrap();
        tcpdump
    };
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
    let faulty = "!manetd.seal.tag || manetd.undecoded || manetd.truncated || _ws.lua.error";
    let faults = run(dissector::tshark(&capture).args(["-V", "-Y", faulty]));
    assert_eq!(faults.unwrap(), "");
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

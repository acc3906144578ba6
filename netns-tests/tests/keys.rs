//! A mesh with a key, and outsiders, who don't have it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use netns_tests::{
    FlowSpec, Forger, KeyFile, Lab, Link, Node, Router, Signal, Sniffer, Topology, program, run,
    wait_until,
};

fn empty_lab(topology: Topology) -> Lab {
    Lab::builder(topology).build(Router::None).unwrap()
}

#[test]
fn the_first_packet_crosses_five_hops_of_nodes_that_have_never_met() {
    let key = KeyFile::generate().unwrap();
    let lab = Lab::start(Topology::new(6, []), key.router()).unwrap();
    wait_until("the mesh to fall silent", || {
        let mut nodes = lab.nodes().iter();
        Ok(nodes.all(|node| node.status()["hello_interval_ms"].is_null()))
    })
    .unwrap();
    (0..5).for_each(|id| lab.set_link(id, id + 1, Link::CLEAN).unwrap());
    let flow = lab.flow(FlowSpec::new(0, 5, 1.0).count(1)).unwrap();
    let first = flow.finish().unwrap().packets[0];
    assert_eq!(first.hops, Some(5));
    println!("the first packet took {:?}", first.delay());
    for node in lab.nodes() {
        let challenges = &node.status()["authentication"]["counters"]["challenges_sent"];
        assert!(challenges.as_u64().unwrap() > 0);
        assert!(!node.log().contains("mesh is open"));
    }
}

#[test]
fn a_keyed_mesh_works_over_lossy_links_and_after_a_relay_is_killed() {
    let key = KeyFile::generate().unwrap();
    let chain = Topology::chain(4).with_every_link(Link::lossy(0.3));
    let lab = Lab::start(chain, key.router()).unwrap();
    let flow = lab.flow(FlowSpec::new(0, 3, 100.0)).unwrap();
    flow.wait_for_delivery(100).unwrap();
    lab.node(1).stop_daemon(Signal::SIGKILL).unwrap();
    lab.node(1).start(lab.router()).unwrap();
    flow.wait_for_delivery(100).unwrap();
}

#[test]
fn a_node_with_no_key_or_the_wrong_one_gets_nothing_and_both_sides_say_why() {
    let [ours, theirs] = [(); 2].map(|()| KeyFile::generate().unwrap());
    // Each outsider offers a short cut from 0 to 3.
    let edges = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 3), (0, 5), (5, 3)];
    let lab = empty_lab(Topology::new(6, edges));
    (0..4).for_each(|id| lab.node(id).start(&ours.router()).unwrap());
    lab.node(4).start(&Router::manetd()).unwrap();
    lab.node(5).start(&theirs.router()).unwrap();
    let flow = lab.flow(FlowSpec::new(0, 3, 50.0)).unwrap();
    let _attempts = [4, 5].map(|id| lab.flow(FlowSpec::new(id, 3, 10.0)).unwrap());

    for (node, other, reason, words) in [
        (0, 4, "no-key", "10.77.0.5 has no key"),
        (4, 0, "key-required", "--key-file"),
        (0, 5, "wrong-key", "10.77.0.6 has a different key"),
        (5, 0, "wrong-key", "10.77.0.1 has a different key"),
    ] {
        let (node, other) = (lab.node(node), lab.address(other).to_string());
        wait_until(&format!("{node} to report {other}"), || {
            let status = node.status();
            let mut refused = status["authentication"]["refused"]
                .as_array()
                .unwrap()
                .iter();
            Ok(refused.any(|it| it["address"] == other && it["reason"] == reason))
        })
        .unwrap();
        assert!(node.manetctl("status").unwrap().contains(words));
        assert!(node.log().contains(words));
    }
    flow.wait_for_delivery(100).unwrap();
    let report = flow.finish().unwrap();
    assert!(
        report.packets.iter().all(|it| it.hops == Some(3)),
        "{report}"
    );
    assert_eq!(lab.node(0).status()["neighbors"], 1);
    for outsider in [4, 5].map(|id| lab.node(id)) {
        assert_eq!(outsider.status()["neighbors"], 0);
        assert_eq!(outsider.next_hops(lab.address(3)).unwrap().len(), 0);
    }
    assert_eq!(lab.node(4).log().matches("the mesh is open").count(), 1);
}

#[test]
fn a_recording_is_refused_after_either_side_restarts() {
    let key = KeyFile::generate().unwrap();
    let lab = empty_lab(Topology::room(3));
    let (speaker, listener) = (lab.node(0), lab.node(1));
    let sniffer = Sniffer::open(listener).unwrap();
    speaker.start(&key.router()).unwrap();
    listener.start(&key.router()).unwrap();
    lab.ping(0, 1).unwrap();
    // Among it is a goodbye, which would take the route away.
    speaker.stop_daemon(Signal::SIGTERM).unwrap();
    speaker.start(&key.router()).unwrap();
    lab.ping(0, 1).unwrap();
    let heard = std::iter::from_fn(|| sniffer.receive().unwrap());
    let recording: Vec<_> = heard.map(|it| it.1).filter(|it| it.is_control()).collect();
    assert!(recording.len() >= 5, "{} packets", recording.len());

    let forger = Forger::open(lab.node(2)).unwrap();
    let replay = || recording.iter().for_each(|it| forger.send(it).unwrap());
    let flow = lab.flow(FlowSpec::new(1, 0, 100.0)).unwrap();
    flow.wait_for_delivery(20).unwrap();
    let log_before = listener.log().len();
    for _ in 0..10 {
        replay();
        flow.wait_for_delivery(10).unwrap();
    }
    assert_eq!(flow.finish().unwrap().lost(), 0);
    assert_eq!(&listener.log()[log_before..], "");
    assert!(listener.status()["authentication"]["counters"]["replays"].as_u64() > Some(0));

    // Now only the recording speaks.
    speaker.stop_daemon(Signal::SIGKILL).unwrap();
    listener.stop_daemon(Signal::SIGKILL).unwrap();
    listener.start(&key.router()).unwrap();
    replay();
    wait_until("the challenge to go unanswered", || {
        Ok(listener.status()["authentication"]["refused"][0]["reason"] == "unanswered")
    })
    .unwrap();
    assert_eq!(listener.status()["counters"]["messages_received"], 0);
}

#[test]
fn keys_rotate_under_a_call_with_no_loss() {
    let [old, new] = [(); 2].map(|()| KeyFile::generate().unwrap());
    let files = [(); 4].map(|()| KeyFile::generate().unwrap());
    let lab = empty_lab(Topology::chain(4));
    for (node, file) in lab.nodes().iter().zip(&files) {
        file.copy_from(&[&old]).unwrap();
        node.start(&file.router()).unwrap();
    }
    let flow = lab.flow(FlowSpec::new(0, 3, 100.0)).unwrap();
    flow.wait_for_delivery(50).unwrap();
    let keys = |node: &Node| node.status()["authentication"]["keys"].clone();
    let first = keys(lab.node(0))[0]["id"].clone();
    for step in [&[&old, &new][..], &[&new]] {
        for (node, file) in lab.nodes().iter().zip(&files) {
            file.copy_from(step).unwrap();
            node.signal_daemon(Signal::SIGHUP).unwrap();
            wait_until("the keys to change", || {
                Ok(keys(node).as_array().unwrap().len() == step.len())
            })
            .unwrap();
            flow.wait_for_delivery(25).unwrap();
        }
    }
    // A damaged file must not open the mesh, or cut the node off.
    files[1].copy_from(&[]).unwrap();
    lab.node(1).signal_daemon(Signal::SIGHUP).unwrap();
    lab.node(1).wait_for_log("holds no key").unwrap();
    flow.wait_for_delivery(25).unwrap();

    assert_eq!(flow.finish().unwrap().lost(), 0);
    for node in lab.nodes() {
        let report = &node.status()["authentication"];
        assert!(report["keys"][0]["id"].is_string() && report["keys"][0]["id"] != first);
        assert_eq!(report["counters"]["unauthenticated"], 0);
    }
}

#[test]
fn a_key_file_that_others_can_read_is_refused() {
    let key = KeyFile::generate().unwrap();
    let config = key.path().with_file_name("manetd.toml");
    fs::write(&config, "key_file = \"mesh.key\"\n").unwrap();
    let check = || {
        let mut manetd = Command::new(program("manetd").unwrap());
        run(manetd.args(["--check", "--config"]).arg(&config))
    };
    let secret = fs::read_to_string(key.path()).unwrap();
    let printed = check().unwrap();
    assert!(printed.contains("/mesh.key") && !printed.contains(secret.trim()));
    fs::set_permissions(key.path(), Permissions::from_mode(0o644)).unwrap();
    assert!(check().unwrap_err().to_string().contains("chmod 600"));
}

#[test]
fn anyone_may_read_status_and_only_root_may_start_a_search() {
    let key = KeyFile::generate().unwrap();
    let lab = Lab::start(Topology::chain(2), key.router()).unwrap();
    // The build folder may be closed to other users; an open descriptor is not.
    let manetctl = || fs::File::open(program("manetctl").unwrap()).unwrap();
    let as_nobody = |arguments: &str| {
        let mut command = Command::new("/proc/self/fd/0");
        command.stdin(manetctl()).uid(65534).gid(65534);
        command.args(arguments.split(' '));
        lab.node(0).netns().enter(|| Ok(command.output()?)).unwrap()
    };
    let secret = fs::read_to_string(key.path()).unwrap();
    for request in ["status", "--json status", "neighbors", "routes"] {
        let output = as_nobody(request);
        assert!(output.status.success(), "{output:?}");
        assert!(!String::from_utf8_lossy(&output.stdout).contains(&secret[14..30]));
    }
    let output = as_nobody("discover 10.77.0.2");
    assert!(String::from_utf8_lossy(&output.stderr).contains("only root"));
    assert_eq!(lab.searches().unwrap(), 0);
}

#[test]
fn tshark_decodes_sealed_messages() {
    let key = KeyFile::generate().unwrap();
    let lab = Lab::builder(Topology::chain(3))
        .build(key.router())
        .unwrap();
    let file = lab.folder().join("sealed.pcap");
    let mut tcpdump = lab.node(1).command("tcpdump");
    tcpdump.args(["-i", "wlan0", "-Z", "root", "--immediate-mode", "-w"]);
    tcpdump.arg(&file).arg("udp port 654");
    let mut tcpdump = lab.node(1).spawn(tcpdump).unwrap();
    tcpdump.wait_for_log("listening").unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    let flow = lab.flow(FlowSpec::new(0, 2, 100.0)).unwrap();
    flow.wait_for_delivery(50).unwrap();
    lab.cut(1, 2).unwrap();
    wait_until("the route to go", || {
        Ok(lab.node(0).next_hops(lab.address(2))?.is_empty())
    })
    .unwrap();
    tcpdump.stop(Signal::SIGINT).unwrap();

    let count = |filter: &str| {
        let mut tshark = Command::new("tshark");
        let lines = run(tshark.arg("-nr").arg(&file).args(["-Y", filter]));
        lines.unwrap().lines().count()
    };
    assert!(count("aodv.type == 1 && aodv.dest_ip == 10.77.0.3 && aodv.ext_type == 96") > 0);
    assert!(count("aodv.type == 2 && aodv.orig_ip == 10.77.0.1 && aodv.ext_type == 96") > 0);
    assert!(count("aodv.unreach_dest_ip == 10.77.0.3") > 0);
    assert_eq!(count("_ws.malformed || _ws.expert.severity >= warning"), 0);
}

//! The default log: a line for each thing that happens, and no other.

use netns_tests::{FlowSpec, Lab, Link, Node, Router, Topology, program, wait_until};

use crate::mesh;

fn wait_for_lines(node: &Node, words: &str, count: usize) {
    wait_until(words, || Ok(node.log().matches(words).count() >= count)).unwrap();
}

fn counter(node: &Node, name: &str) -> u64 {
    let status = node.status();
    status["counters"][name].as_u64().unwrap()
}

#[test]
fn a_mesh_that_falls_idle_logs_nothing() {
    let lab = mesh(Topology::chain(2));
    let node = lab.node(0);
    node.manetctl("discover 10.77.0.2").unwrap();
    wait_until("the mesh to fall idle", || {
        let status = node.manetctl_json("status")?;
        Ok(status["routes"] == 0 && status["hello_interval_ms"].is_null())
    })
    .unwrap();
    let log = node.log();
    let expected = ["the mesh is open", "routing on wlan0", "found 10.77.0.2"];
    // The resolver has a thread of its own, so its line has no fixed place.
    let (resolver, lines): (Vec<_>, Vec<_>) =
        log.lines().partition(|it| it.contains("names under .mesh"));
    assert_eq!((resolver.len(), lines.len()), (1, expected.len()), "{log}");
    assert!(
        lines
            .iter()
            .zip(expected)
            .all(|(line, it)| line.contains(it))
    );
}

#[test]
fn a_trouble_that_lasts_is_named_once() {
    let lab = mesh(Topology::chain(1));
    let node = lab.node(0);
    for rule in [
        "table inet f",
        "chain inet f out { type filter hook output priority 0 ; }",
        "rule inet f out udp dport 654 drop",
    ] {
        node.run(&format!("nft add {rule}")).unwrap();
    }
    for _ in 0..2 {
        node.manetctl("discover 10.77.0.9").unwrap_err();
    }
    assert_eq!(counter(node, "searches_failed"), 2);
    let log = node.log();
    for words in ["firewall drops control messages", "no route to 10.77.0.9"] {
        assert_eq!(log.matches(words).count(), 1, "{log}");
    }
}

#[test]
fn a_link_that_was_called_lost_is_called_back_however_late() {
    let lab = mesh(Topology::chain(2));
    let node = lab.node(0);
    let flow = lab.flow(FlowSpec::new(0, 1, 50.0)).unwrap();
    flow.wait_for_delivery(10).unwrap();
    lab.cut(0, 1).unwrap();
    wait_for_lines(node, "no route to 10.77.0.2 was found", 1);
    let (lost, back) = ("10.77.0.2 has stopped answering", "10.77.0.2 works again");
    let losses = node.log().matches(lost).count();
    assert_ne!(losses, 0);
    lab.set_link(0, 1, Link::CLEAN).unwrap();
    wait_for_lines(node, back, losses);
}

#[test]
fn events_are_kept_whatever_the_log_s_level() {
    let quiet = Router::manetd_with(["--log-level", "warning"]);
    let lab = Lab::start(Topology::chain(1), quiet).unwrap();
    let node = lab.node(0);
    let events = node.manetctl_json("events").unwrap();
    assert_eq!(events[0]["level"], "warning");
    assert_eq!(events[1]["number"], 2);
    assert!(
        node.manetctl("events")
            .unwrap()
            .contains("routing on wlan0")
    );
    assert!(!node.log().contains("routing on"));
}

#[test]
fn only_the_journal_gets_priorities_in_place_of_times() {
    let lab = Lab::start(Topology::chain(1), Router::None).unwrap();
    let node = lab.node(0);
    for (stream, is_journal) in [("$(stat -Lc %d:%i /proc/$$/fd/2)", true), ("1:1", false)] {
        let mut shell = node.command("sh");
        let script = format!("JOURNAL_STREAM={stream} exec \"$0\" wlan0");
        shell.args(["-c", &script]).arg(program("manetd").unwrap());
        let daemon = node.spawn(shell).unwrap();
        daemon.wait_for_log("routing on").unwrap();
        let log = daemon.log();
        assert_eq!(
            log.contains("<4>WARN  the mesh is open"),
            is_journal,
            "{log}"
        );
        assert_eq!(log.contains("Z INFO  routing on"), !is_journal, "{log}");
    }
}

#[test]
fn a_log_that_nobody_reads_does_not_stop_the_daemon() {
    let lab = Lab::start(Topology::chain(1), Router::None).unwrap();
    let node = lab.node(0);
    // `dd` fills the pipe, and gives up once it is full.
    let script = "{ dd if=/dev/zero of=/dev/stdout oflag=nonblock; exec \"$0\" wlan0 2>&1; } \
                  | sleep infinity";
    let mut shell = node.command("sh");
    shell.args(["-c", script]).arg(program("manetd").unwrap());
    let _daemon = node.spawn(shell).unwrap();
    wait_until("an answer", || Ok(node.manetctl("status").is_ok())).unwrap();
}

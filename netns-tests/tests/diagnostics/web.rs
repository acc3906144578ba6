//! `manetctl web`, in a real browser and under many readers.

use std::time::{Duration, Instant};

use netns_tests::{Node, Process, Signal, Topology, program, run, wait_until};

use crate::{mesh, restart};

const PAGE: &str = "http://127.0.0.1:8654/";

fn serve(node: &Node) -> Process {
    let mut command = node.command(program("manetctl").unwrap());
    command.args(["web", "--listen", "127.0.0.1:8654"]);
    let server = node.spawn(command).unwrap();
    server.wait_for_log("Serving").unwrap();
    server
}

fn wait_for_words(node: &Node, words: &str) {
    wait_until(words, || {
        Ok(node.run(&format!("curl -fsS {PAGE}"))?.contains(words))
    })
    .unwrap();
}

fn control_bytes(node: &Node) -> u64 {
    node.status()["counters"]["control_bytes_sent"]
        .as_u64()
        .unwrap()
}

#[test]
fn a_browser_that_loads_the_page_once_comes_to_show_the_mesh() {
    let lab = mesh(Topology::chain(3));
    let node = lab.node(0);
    lab.node(2).set_charge(0.1).unwrap();
    restart(lab.node(1), Signal::SIGTERM, "--position 51,12");
    restart(lab.node(2), Signal::SIGTERM, "--position 51.002,12");
    // A new server's first page is empty, so all else is the script's work.
    wait_until("the browser to show the map", || {
        let _server = serve(node);
        let mut browser = node.command("chromium");
        browser.args([
            "--headless",
            "--no-sandbox",
            "--no-proxy-server",
            "--dump-dom",
        ]);
        browser.arg(format!(
            "--user-data-dir={}/browser",
            node.folder().display()
        ));
        let page = run(browser.args(["--virtual-time-budget=1500000", PAGE]))?;
        let has = |words, times| page.matches(words).count() == times;
        Ok(has("3 nodes here, 0 missing", 1)
            && has("Battery low: n3", 1)
            && has("<g class=\"link\">", 2)
            && has("100 m, north up", 1))
    })
    .unwrap();
}

#[test]
fn it_has_no_privilege_and_tells_who_is_missing_and_when_the_daemon_is() {
    let lab = mesh(Topology::chain(3));
    let (node, server) = (lab.node(0), serve(lab.node(0)));
    let process = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    assert!(process.contains("Uid:\t65534\t65534\t65534"), "{process}");
    assert!(process.contains("CapEff:\t0000000000000000"), "{process}");
    let code = |options| {
        node.run(&format!("curl -so /dev/null -w %{{http_code}} {options}"))
            .unwrap()
    };
    assert_eq!(code(format!("-d x {PAGE}")), "405");
    assert_eq!(code(format!("--path-as-is {PAGE}../etc/passwd")), "404");
    wait_until("the hellos of the start to end", || {
        Ok(node.status()["hello_interval_ms"].is_null())
    })
    .unwrap();
    let status = node.manetctl("status").unwrap();
    assert!(
        !status.contains("others known"),
        "it has asked though nobody looks: {status}"
    );

    wait_for_words(node, "n2 to n3");
    lab.power_off(2).unwrap();
    wait_for_words(node, " s ago, near n2");
    node.stop_daemon(Signal::SIGTERM).unwrap();
    wait_for_words(node, "nothing here is current");
}

#[test]
fn many_readers_cause_one_survey_of_each_kind() {
    let lab = mesh(Topology::chain(2));
    let (node, other) = (lab.node(0), lab.node(1));
    other.manetctl("nodes").unwrap();
    other.manetctl("topology").unwrap();
    let (once, before) = (control_bytes(other), control_bytes(node));

    let (_server, began) = (serve(node), Instant::now());
    node.run(&format!("curl -fsS --parallel {PAGE}?[1-600]"))
        .unwrap();
    wait_for_words(node, "n1 to n2");
    let rounds = 1 + began.elapsed().div_duration_f64(Duration::from_secs(15)) as u64;
    let spent = control_bytes(node) - before;
    assert!(
        spent < once * rounds * 3 / 2,
        "{spent} bytes, and {once} for one reader"
    );
}

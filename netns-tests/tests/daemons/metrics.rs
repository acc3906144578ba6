//! Metrics from `manetctl` and over HTTP, as Prometheus's own checker reads them.

use std::fs;
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use anyhow::Result;
use netns_tests::{Lab, Node, Router, Signal, TIMEOUT, Topology, run_with_input, wait_until};

use crate::{SOURCE, call, mesh};

fn scrape(node: &Node, port: u16) -> Result<String> {
    node.run(&format!(
        "curl -qfsS --noproxy * --max-time 30 http://127.0.0.1:{port}/metrics"
    ))
}

fn listeners(node: &Node) -> usize {
    node.run("ss -Htln").unwrap().lines().count()
}

#[test]
fn promtool_accepts_both_sources_during_a_call() {
    let router = Router::manetd_with(["--metrics-listen", "127.0.0.1:9654"]);
    let lab = Lab::start(Topology::ladder(), router).unwrap();
    let (node, _flow) = (lab.node(SOURCE), call(&lab, 50.0));
    for text in [node.manetctl("metrics"), scrape(node, 9654)].map(Result::unwrap) {
        run_with_input(Command::new("promtool").args(["check", "metrics"]), &text).unwrap();
        for start in [
            r#"manetd_route_hops{destination="10.77.0.6",family="ipv4"} 3"#,
            r#"manetd_neighbor_cost{neighbor="10.77.0.4",node="10.77.0.4",interface="wlan0","#,
            "manetd_searches_total ",
        ] {
            assert!(text.lines().any(|it| it.starts_with(start)), "{text}");
        }
    }
    let info = &node.manetctl_json("metrics").unwrap()[0];
    assert_eq!(info["name"], "manetd_info");
    assert_eq!(info["samples"][0]["labels"]["address"], "10.77.0.1");
}

#[test]
fn no_port_is_open_by_default() {
    assert_eq!(listeners(mesh(Topology::chain(1)).node(0)), 0);
}

#[test]
fn the_listener_waits_for_its_port_and_follows_a_reload() {
    let setting = |port| format!("metrics_listen = \"127.0.0.1:{port}\"");
    let router = Router::manetd_configured(&setting(9654));
    let lab = Lab::builder(Topology::chain(2)).build(router).unwrap();
    let node = lab.node(0);
    let squat = || Ok(TcpListener::bind("127.0.0.1:9654")?);
    let squatter = node.netns().enter(squat).unwrap();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    lab.ping(0, 1).unwrap();
    drop(squatter);
    wait_until("metrics", || Ok(scrape(node, 9654).is_ok())).unwrap();
    assert_eq!(node.log().matches("can't serve metrics").count(), 1);

    let reload = |text: &str| {
        fs::write(node.folder().join("manetd.toml"), text).unwrap();
        node.signal_daemon(Signal::SIGHUP).unwrap();
    };
    reload(&setting(9655));
    wait_until("the new port", || Ok(scrape(node, 9655).is_ok())).unwrap();
    assert_eq!(listeners(node), 1);
    reload("");
    wait_until("the port to close", || Ok(listeners(node) == 0)).unwrap();
}

#[test]
fn clients_that_say_nothing_are_dropped_and_others_are_served() {
    let router = Router::manetd_configured("metrics_listen = \"127.0.0.1:9654\"");
    let lab = Lab::start(Topology::chain(1), router).unwrap();
    let node = lab.node(0);
    wait_until("the listener", || Ok(listeners(node) == 1)).unwrap();
    let connect = || Ok(TcpStream::connect("127.0.0.1:9654")?);
    let silent = [(); 6].map(|()| node.netns().enter(connect).unwrap());
    assert!(scrape(node, 9654).unwrap().contains("manetd_info"));
    for mut client in silent {
        client.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    }
}

//! The DNS server that a gateway names, on a node that has none of its own.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use netns_tests::{Internet, Lab, Process, Router, Signal, Topology, wait_until};

use crate::resolved::Host;
use crate::{resolves, start};

const FETCH: &str = "curl --noproxy * --silent --show-error --max-time 5 http://page.example/";
const PAGE: &str = "a page";

/// A chain of four whose last node is a gateway. No daemon runs on the first yet.
struct World {
    _dns: Process,
    internet: Internet,
    lab: Lab,
}

impl World {
    fn new() -> Self {
        let lab = Lab::builder(Topology::new(5, [(0, 1), (1, 2), (2, 3)])).ipv6();
        let lab = lab.build(Router::manetd()).unwrap();
        let (internet, server) = (Internet::new(&lab, 4, &[3]).unwrap(), lab.node(4));
        let mut dnsmasq = server.command("dnsmasq");
        dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv"]);
        dnsmasq
            .arg("--local=/example/")
            .arg(format!("--host-record=page.example,{}", Internet::SERVER));
        // More than UDP carries.
        dnsmasq.args((0..9).map(|it| format!("--txt-record=long.example,{it:0250}")));
        let _dns = server.spawn(dnsmasq).unwrap();

        let listener = server
            .netns()
            .enter(|| Ok(TcpListener::bind("0.0.0.0:80")?))
            .unwrap();
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let request = BufReader::new(&client).lines().map_while(Result::ok);
                request.take_while(|line| !line.is_empty()).for_each(drop);
                let _ = write!(client, "HTTP/1.0 200 OK\r\n\r\n{PAGE}");
            }
        });
        let own_server = format!("nameserver {}\n", Internet::SERVER);
        fs::write(lab.node(3).folder().join("resolv.conf"), own_server).unwrap();
        for (node, arguments) in [(1, ""), (2, ""), (3, "--gateway")] {
            start(lab.node(node), arguments);
        }
        Self {
            _dns,
            internet,
            lab,
        }
    }
}

#[test]
fn a_fresh_node_three_hops_from_a_gateway_fetches_a_page_by_name() {
    let world = World::new();
    let node = world.lab.node(0);
    let file = || fs::read_to_string(node.folder().join("resolv.conf")).unwrap();
    let has_server = || node.run("getent ahostsv4 page.example").is_ok();
    start(node, "");
    wait_until("the page", || {
        Ok(node.run(FETCH).is_ok_and(|it| it == PAGE))
    })
    .unwrap();
    resolves(node, "n4.mesh", world.lab.address(3));

    world.internet.uplink(0).unplug().unwrap();
    wait_until("the server to go", || Ok(!has_server())).unwrap();
    world.internet.uplink(0).mend().unwrap();
    wait_until("the server to come back", || Ok(has_server())).unwrap();
    node.stop_daemon(Signal::SIGTERM).unwrap();
    assert_eq!(file(), "");
}

#[test]
fn so_does_one_with_systemd_resolved() {
    let world = World::new();
    let host = Host::start(world.lab.node(0));
    let _daemon = host.daemon(world.lab.node(0), "wlan0");
    let gives = |line: &str, words| host.run(line).is_ok_and(|it| it.contains(words));
    host.wait_until("the page", || gives(&format!("set -f; {FETCH}"), PAGE));
    host.wait_until("a long answer", || {
        gives("resolvectl query -t TXT long.example", "0008")
    });

    world.internet.uplink(0).unplug().unwrap();
    host.wait_until("only the mesh's domain", || {
        gives("resolvectl domain wlan0", ": ~mesh\n")
    });
}

//! Debian's Avahi, unchanged, at both ends of a mesh.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use netns_tests::{Lab, Node, Process, Router, Topology, wait_until};

/// Starts Avahi with `server` among its settings, and with a `/run` that no other has.
fn avahi(node: &Node, server: &str) -> Process {
    let config = node.folder().join("avahi.conf");
    let text = format!("[server]\nenable-dbus=no\nallow-interfaces=wlan0\n{server}\n");
    fs::write(&config, text).unwrap();
    let script = "exec 3<\"$0\" && mount -t tmpfs none /run && cat <&3 >/run/avahi.conf && \
                  exec avahi-daemon --no-drop-root --no-chroot --no-rlimits -f /run/avahi.conf";
    let mut command = node.command("sh");
    command.args(["-c", script]).arg(config);
    let process = node.spawn(command).unwrap();
    process.wait_for_log("startup complete").unwrap();
    process
}

/// Asks a node's Avahi, by the socket that nss-mdns uses.
fn resolve(avahi: &Process, request: &str) -> String {
    let path = format!("/proc/{}/root/run/avahi-daemon/socket", avahi.id());
    let mut socket = UnixStream::connect(path).unwrap();
    socket.write_all(format!("{request}\n").as_bytes()).unwrap();
    BufReader::new(socket).lines().next().unwrap().unwrap()
}

#[test]
fn avahi_finds_a_name_three_hops_away() {
    ["224.0.0.251,ff02::fb", "all"]
        .into_iter()
        .for_each(find_names);
}

fn find_names(groups: &str) {
    let router = Router::manetd_with(["--multicast", groups]);
    let lab = Lab::builder(Topology::chain(4))
        .ipv6()
        .start(router)
        .unwrap();
    let _old = avahi(lab.node(3), "host-name=van\nuse-ipv6=no");
    let _new = avahi(lab.node(2), "host-name=roof\nuse-ipv4=no");
    let asker = avahi(lab.node(0), "host-name=base");
    for (request, address) in [
        ("RESOLVE-HOSTNAME-IPV4 van.local", "10.77.0.4"),
        ("RESOLVE-HOSTNAME-IPV6 roof.local", "fd77::3"),
    ] {
        wait_until(request, || Ok(resolve(&asker, request).ends_with(address))).unwrap();
    }
}

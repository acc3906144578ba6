//! The daemon and its host: what it changes, what it puts back, and what it survives.

use std::fs;
use std::io::Read;
use std::net::UdpSocket;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::Command;
use std::time::{Duration, Instant};

use netns_tests::{
    Flow, FlowSpec, Lab, Node, Router, Signal, Topology, program, run_with_input, wait_until,
};
use serde_json::Value;

/// Three nodes in a line, with traffic both ways through the middle one.
struct Call {
    flows: [Flow; 2],
    lab: Lab,
}

impl Call {
    fn start() -> Self {
        Self::on(chain(3))
    }

    fn on(lab: Lab) -> Self {
        let flows = [(0, 2), (2, 0)].map(|(a, b)| lab.flow(FlowSpec::new(a, b, 100.0)).unwrap());
        let call = Self { flows, lab };
        call.goes_on();
        call
    }

    fn relay(&self) -> &Node {
        self.lab.node(1)
    }

    fn goes_on(&self) {
        for flow in &self.flows {
            flow.wait_for_delivery(20).unwrap();
        }
        self.lab.check_daemons().unwrap();
    }

    /// For use as a fault ends. `--nocapture` shows how long the healing took.
    fn heals(&self, fault: &str) {
        let ended = Instant::now();
        self.goes_on();
        let first_arrival = |flow: &Flow| {
            let report = flow.report().since(ended);
            let first = report.packets.iter().filter_map(|it| it.arrived).min();
            report.started + first.unwrap() - ended
        };
        let took = self.flows.iter().map(first_arrival).max().unwrap();
        println!("{fault}: healed in {} ms", took.as_millis());
    }

    fn lost(self) -> usize {
        self.flows
            .map(|flow| flow.finish().unwrap().lost())
            .iter()
            .sum()
    }
}

fn chain(count: usize) -> Lab {
    Lab::start(Topology::chain(count), Router::manetd()).unwrap()
}

fn unstarted(count: usize) -> Lab {
    Lab::builder(Topology::chain(count))
        .build(Router::manetd())
        .unwrap()
}

fn start(node: &Node, router: &Router) {
    node.start_daemon(router).unwrap();
    node.wait_for_daemon(router).unwrap();
}

fn status(node: &Node) -> Value {
    node.manetctl_json("status").unwrap()
}

fn host_counter(node: &Node, name: &str) -> u64 {
    status(node)["host_counters"][name].as_u64().unwrap()
}

fn wait_for_state(node: &Node, state: &str) {
    let reached = || Ok(status(node)["interfaces"][0]["state"] == state);
    wait_until(&format!("the interface to be {state}"), reached).unwrap();
}

fn wait_for_log(node: &Node, text: &str) {
    wait_until(&format!("{node} to log {text:?}"), || {
        Ok(node.log().contains(text))
    })
    .unwrap();
}

fn nft(node: &Node, rules: &str) {
    run_with_input(node.command("nft").args(["-f", "-"]), rules).unwrap();
}

/// All that the daemon could have changed and must put back.
fn snapshot(node: &Node) -> String {
    let sysctls = "sysctl -a -r ^net.ipv4.(conf|fib_multipath|ip_forward)";
    ["ip route", "ip -brief link", sysctls]
        .map(|line| node.run(line).unwrap())
        .concat()
}

/// Runs a command that must fail with one line, and returns the line.
fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && text.lines().count() == 1,
        "{text}"
    );
    text
}

/// A command that runs one of our programs as an ordinary user, who may not reach its folder.
fn as_nobody(node: &Node, name: &str) -> Command {
    let mut command = node.command("setpriv");
    command.stdin(fs::File::open(program(name).unwrap()).unwrap());
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "/proc/self/fd/0",
    ]);
    command
}

#[test]
fn a_stop_leaves_the_host_as_it_was_even_after_a_kill() {
    let lab = unstarted(3);
    for node in lab.nodes() {
        node.netns()
            .set_sysctls(&[("net/ipv4/conf/all/rp_filter", "1")])
            .unwrap();
    }
    lab.node(1)
        .run("ip route add 10.77.0.3/32 dev wlan0 proto static")
        .unwrap();
    let before: Vec<_> = lab.nodes().iter().map(snapshot).collect();
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();
    let call = Call::on(lab);
    let strictness = call
        .relay()
        .run("sysctl -n net.ipv4.conf.all.rp_filter")
        .unwrap();
    assert_eq!(
        strictness.trim(),
        "1",
        "other interfaces keep their strict filter"
    );

    call.relay().stop_daemon(Signal::SIGKILL).unwrap();
    assert!(call.relay().run("ip route").unwrap().contains("metric 654"));
    start(call.relay(), &Router::manetd());
    call.goes_on();

    let signals = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGTERM];
    for ((node, before), signal) in call.lab.nodes().iter().zip(before).zip(signals) {
        assert!(node.stop_daemon(signal).unwrap().success());
        assert_eq!(snapshot(node), before);
    }
}

#[test]
fn a_start_removes_the_routes_of_a_killed_daemon() {
    let lab = unstarted(1);
    let node = lab.node(0);
    node.run("ip route add 10.77.0.9 via 10.77.0.8 dev wlan0 onlink proto 77 metric 654")
        .unwrap();
    start(node, &Router::manetd());
    assert_eq!(node.run("ip route show 10.77.0.9").unwrap(), "");
}

#[test]
fn a_start_that_cannot_work_says_why_in_one_line_and_changes_nothing() {
    let lab = unstarted(1);
    let node = lab.node(0);
    node.ip_batch("link add bare type veth peer name lone\naddress add 10.9.0.1/32 dev lone")
        .unwrap();
    let before = snapshot(node);
    let manetd = |interface| complaint(node.command(program("manetd").unwrap()).arg(interface));
    assert!(manetd("wlan9").contains("there is no interface wlan9"));
    assert!(manetd("bare").contains("bare has no IPv4 address"));
    assert!(manetd("lone").contains("no room for other nodes"));
    assert!(manetd("lo").contains("not an Ethernet-like"));
    assert!(complaint(as_nobody(node, "manetd").arg("wlan0")).contains("run manetd as root"));
    let holder = node
        .netns()
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:654")?))
        .unwrap();
    assert!(manetd("wlan0").contains("UDP port 654 is in use"));
    drop(holder);
    assert_eq!(snapshot(node), before);
    assert!(
        node.manetctl("status")
            .unwrap_err()
            .to_string()
            .contains("isn't running")
    );

    start(node, &Router::manetd());
    let running = snapshot(node);
    assert!(manetd("wlan0").contains("another manetd is running"));
    assert_eq!(snapshot(node), running);
}

#[test]
fn a_sender_hears_that_its_destination_is_unreachable() {
    let lab = chain(2);
    let ping = lab
        .node(0)
        .command("ping")
        .args(["-c1", "-W30", "10.77.9.8"])
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&ping.stdout).contains("Destination Host Unreachable"));
}

#[test]
fn a_restart_heals_whatever_has_become_of_the_state_file() {
    let call = Call::start();
    for node in [call.relay(), call.lab.node(2)] {
        let folder = node.state_directory();
        for damage in ["kept", "truncated", "lost", "unwritable"] {
            node.stop_daemon(Signal::SIGKILL).unwrap();
            match damage {
                "truncated" => {
                    let file = fs::read_dir(&folder)
                        .unwrap()
                        .next()
                        .expect("state was stored");
                    fs::write(file.unwrap().path(), "{\"vers").unwrap();
                }
                "lost" => fs::remove_dir_all(&folder).unwrap(),
                "unwritable" => {
                    let _ = fs::remove_dir_all(&folder);
                    fs::write(&folder, "not a folder").unwrap();
                }
                _ => {}
            }
            start(node, &Router::manetd());
            call.heals(&format!("kill -9 of {node}, state {damage}"));
        }
        assert!(node.log().contains("Starting without it"));
    }
}

#[test]
fn an_interface_that_goes_down_and_up_heals() {
    let call = Call::start();
    for node in [call.relay(), call.lab.node(0)] {
        node.run("ip link set wlan0 down").unwrap();
        wait_for_state(node, "down");
        node.run("ip link set wlan0 up").unwrap();
        call.heals("down, then up");
        node.ip_batch("link set wlan0 down\nlink set wlan0 up")
            .unwrap();
        call.heals("down and up at once");
    }
}

#[test]
fn an_address_that_is_removed_and_put_back_heals() {
    let call = Call::start();
    for node in [call.relay(), call.lab.node(0)] {
        let add = format!("address add {}/16 dev wlan0", node.address());
        node.run("ip address flush dev wlan0").unwrap();
        wait_for_state(node, "no-address");
        node.ip_batch(&add).unwrap();
        call.heals("address removed, then put back");
        node.ip_batch(&format!("address flush dev wlan0\n{add}"))
            .unwrap();
        call.heals("address removed and put back at once");
    }
}

#[test]
fn a_node_that_is_given_another_address_is_found_under_it() {
    let lab = chain(3);
    let node = lab.node(2);
    node.ip_batch("address flush dev wlan0\naddress add 10.77.5.5/16 dev wlan0")
        .unwrap();
    wait_for_log(node, "10.77.5.5/16");
    lab.node(0).run("ping -c1 -w30 10.77.5.5").unwrap();
    assert_eq!(status(node)["address"], "10.77.5.5");
}

#[test]
fn what_someone_else_removes_is_put_back() {
    let call = Call::start();
    for command in [
        "ip route flush proto 77",
        "ip neighbour flush dev wlan0",
        "ip link set manet0 down",
        "ip link delete manet0",
        "sysctl -w net.ipv4.conf.wlan0.forwarding=0",
    ] {
        call.relay().run(command).unwrap();
        call.heals(command);
        let traps = || Ok(call.relay().run("ip route")?.matches("dev manet0").count() == 2);
        wait_until("the trap's routes", traps).unwrap();
    }
}

#[test]
fn routes_flushed_while_netlink_overflows_are_put_back() {
    let lab = unstarted(3);
    for node in lab.nodes() {
        start(node, &Router::manetd_with(["--log-level", "debug"]));
    }
    let call = Call::on(lab);
    call.relay().signal_daemon(Signal::SIGSTOP).unwrap();
    let noise = (0..5000).map(|n| format!("route add blackhole 10.9.{}.{}\n", n / 250, n % 250));
    call.relay()
        .ip_batch(&(noise.collect::<String>() + "route flush proto 77"))
        .unwrap();
    call.relay().signal_daemon(Signal::SIGCONT).unwrap();
    call.heals("netlink overflow");
    assert!(call.relay().log().contains("netlink events were lost"));
}

#[test]
fn a_stopped_daemon_goes_on_and_has_missed_no_packet() {
    let lab = chain(3);
    lab.node(0).run("ping -c1 -w30 10.77.0.3").unwrap();
    let (relay, sink) = (lab.node(1), lab.node(2));
    let before = host_counter(sink, "packets_seen");
    let flow = lab.flow(FlowSpec::new(0, 2, 500.0).count(1000)).unwrap();
    flow.wait_for_delivery(50).unwrap();
    for node in [relay, sink] {
        node.signal_daemon(Signal::SIGSTOP).unwrap();
        let until = (flow.delivered() + 100).min(1000);
        wait_until("200 ms of traffic", || Ok(flow.delivered() >= until)).unwrap();
        node.signal_daemon(Signal::SIGCONT).unwrap();
    }
    assert_eq!(flow.finish().unwrap().lost(), 0);
    let all_seen = || Ok(host_counter(sink, "packets_seen") - before >= 1000);
    wait_until("the tap to see every packet", all_seen).unwrap();
    assert_eq!(
        [relay, sink].map(|node| host_counter(node, "overruns")),
        [0, 0]
    );
}

#[test]
fn a_daemon_that_was_stopped_until_the_mesh_gave_it_up_heals() {
    let call = Call::start();
    call.relay().signal_daemon(Signal::SIGSTOP).unwrap();
    let stopped = Instant::now();
    // The length of the fault: longer than a route lives without news.
    wait_until("the stop to last", || {
        Ok(stopped.elapsed() > Duration::from_secs(5))
    })
    .unwrap();
    call.relay().signal_daemon(Signal::SIGCONT).unwrap();
    call.heals("stop and continue");
}

#[test]
fn an_interface_that_comes_late_or_comes_back_is_picked_up() {
    let lab = unstarted(2);
    let (a, b) = (lab.node(0), lab.node(1));
    let plug = || {
        let far = b.netns().path();
        a.ip_batch(&format!(
            "link add usb0 index 70 type veth peer name usb0 netns {}",
            far.display()
        ))
        .unwrap();
        for (node, address) in [(a, "10.88.0.1"), (b, "10.88.0.2")] {
            node.ip_batch(&format!(
                "address add {address}/16 dev usb0\nlink set usb0 up"
            ))
            .unwrap();
        }
    };
    let _daemons = [a, b].map(|node| {
        let mut command = node.command(program("manetd").unwrap());
        command.args(["--wait", "usb0"]);
        let daemon = node.spawn(command).unwrap();
        wait_until("the daemon to wait", || {
            Ok(daemon.log().contains("waiting for usb0"))
        })
        .unwrap();
        daemon
    });
    for _ in 0..2 {
        plug();
        let plugged = Instant::now();
        let routed = || {
            a.command("ping")
                .args(["-c1", "-W0.1", "10.88.0.2"])
                .output()?;
            Ok(a.run("ip route show 10.88.0.2")?
                .contains("via 10.88.0.2 dev usb0"))
        };
        wait_until("a route over the new device", routed).unwrap();
        a.run("ping -c1 -w30 10.88.0.2").unwrap();
        println!("plugged in: healed in {} ms", plugged.elapsed().as_millis());
        a.run("ip link delete usb0").unwrap();
        [a, b]
            .into_iter()
            .for_each(|node| wait_for_state(node, "missing"));
    }
}

#[test]
fn traffic_needs_no_arp() {
    let lab = unstarted(3);
    for node in lab.nodes() {
        nft(
            node,
            "table arp deaf { chain input { type filter hook input priority 0; policy drop; }; }",
        );
        start(node, &Router::manetd());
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
        .for_each(|node| start(node, &Router::manetd()));
    lab
}

fn assert_reports_duplicate(node: &Node) {
    wait_for_log(node, "duplicate address");
    assert_eq!(
        status(node)["duplicate_addresses"][0]["address"],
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
fn a_node_between_two_with_one_address_reports_it() {
    let lab = with_clone(Topology::chain(3), 2);
    let _flows = [0, 2].map(|twin| {
        let mut ping = lab.node(twin).command("ping");
        ping.args(["-i0.2", "-w60", "10.77.0.2"]);
        lab.node(twin).spawn(ping).unwrap()
    });
    assert_reports_duplicate(lab.node(1));
}

#[test]
fn a_reload_loses_nothing_and_a_bad_file_changes_nothing() {
    let lab = Lab::start(Topology::chain(3), Router::manetd_configured("")).unwrap();
    let call = Call::on(lab);
    let reload = |text: &str, logged: &str| {
        fs::write(call.relay().folder().join("manetd.toml"), text).unwrap();
        call.relay().signal_daemon(Signal::SIGHUP).unwrap();
        wait_for_log(call.relay(), logged);
        call.goes_on();
        status(call.relay())["metric"].clone()
    };
    assert_eq!(
        reload("metric = \"latency\"\ndata_cache = false", "reloaded"),
        "latency"
    );
    assert_eq!(
        reload("metric = \"hops\"\nmax_path = 2", "manetd.toml:2: "),
        "latency"
    );
    assert_eq!(call.lost(), 0);
}

#[test]
fn anyone_may_read_and_only_root_may_search() {
    let lab = chain(3);
    let node = lab.node(0);
    assert!(
        as_nobody(node, "manetctl")
            .arg("status")
            .output()
            .unwrap()
            .status
            .success()
    );
    let search = complaint(as_nobody(node, "manetctl").args(["discover", "10.77.0.3"]));
    assert!(search.contains("only root"), "{search}");

    assert_eq!(
        node.manetctl_json("discover 10.77.0.3").unwrap()["paths"][0]["hops"],
        2
    );
    assert!(
        node.manetctl("routes 10.77.0.3")
            .unwrap()
            .contains("10.77.0.2 on wlan0")
    );
    assert_eq!(
        node.manetctl_json("neighbors").unwrap()[0]["address"],
        "10.77.0.2"
    );
    for (address, why) in [
        ("10.77.0.1", "this host"),
        ("10.78.0.1", "outside"),
        ("10.77.9.9", "no route"),
    ] {
        let error = node.manetctl(&format!("discover {address}")).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    }
}

#[test]
fn a_client_that_says_nothing_is_dropped() {
    let lab = chain(1);
    let connect = || {
        Ok(UnixStream::connect_addr(&SocketAddr::from_abstract_name(
            "manetd",
        )?)?)
    };
    let mut silent = lab.node(0).netns().enter(connect).unwrap();
    assert_eq!(status(lab.node(0))["address"], "10.77.0.1");
    silent
        .set_read_timeout(Some(netns_tests::PATIENCE))
        .unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_user_who_holds_the_control_socket_s_name_is_not_believed_and_stops_nothing() {
    let lab = unstarted(1);
    let node = lab.node(0);
    let listen = || {
        // SAFETY: the call takes no pointers. Unlike the C library's wrapper, it changes only this
        // thread, which ends with the closure.
        let changed = unsafe { nix::libc::syscall(nix::libc::SYS_setresuid, -1, 65534, -1) };
        assert_eq!(changed, 0);
        Ok(UnixListener::bind_addr(&SocketAddr::from_abstract_name(
            "manetd",
        )?)?)
    };
    let _holder = node.netns().enter(listen).unwrap();
    assert!(
        node.manetctl("status")
            .unwrap_err()
            .to_string()
            .contains("user 65534")
    );
    start(node, &Router::manetd());
    assert_eq!(status(node)["address"], "10.77.0.1");
}

#[test]
fn a_download_is_sampled_and_the_tap_recovers_after_it() {
    let lab = chain(3);
    let sampling = |wanted: bool| {
        let reached = || Ok(status(lab.node(1))["interfaces"][0]["sampling"] == wanted);
        wait_until(&format!("sampling to be {wanted}"), reached).unwrap();
    };
    let transfer = lab.transfer(0, 2, None).unwrap();
    sampling(true);
    transfer.finish().unwrap();
    sampling(false);
}

#[test]
fn the_tap_sees_all_of_five_thousand_packets_a_second() {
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
    wait_until("the tap to see each packet in and out", all_seen).unwrap();
    assert_eq!((report.lost(), host_counter(relay, "overruns")), (0, 0));
}

fn kernel_counter(node: &Node, name: &str) -> u64 {
    let table = node.run(&format!("nstat -asz {name}")).unwrap();
    table.split_whitespace().nth(2).unwrap().parse().unwrap()
}

/// Cuts the first link of the ladder that data from 0 to 5 takes, and waits for the source's cache.
fn cut_under_source(lab: &Lab) {
    lab.cut(0, lab.data_path(0, 5).unwrap()[1]).unwrap();
    let resent = || Ok(status(lab.node(0))["counters"]["packets_resent"].as_u64() > Some(0));
    wait_until("packets to be sent again", resent).unwrap();
}

#[test]
fn offloaded_tcp_is_sent_again_as_valid_segments() {
    let lab = Lab::start(Topology::ladder(), Router::manetd()).unwrap();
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
    lab.nodes().iter().for_each(|node| nft(node, rules));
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
        nft(node, rules);
        start(node, &Router::manetd());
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
    start(near, &Router::manetd());
    start(relay, &Router::manetd_with(["eth0"]));
    start(far, &Router::manetd_with(["--wait", "eth0"]));
    let call = Call::on(lab);
    assert!(
        call.relay()
            .run("ip route show 10.77.0.3")
            .unwrap()
            .contains("dev eth0")
    );
}

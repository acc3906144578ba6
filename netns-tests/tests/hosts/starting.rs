//! Starting and stopping.

use super::*;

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
    let before: Vec<_> = lab
        .nodes()
        .iter()
        .map(|it| it.snapshot().unwrap())
        .collect();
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
    call.relay().start(&Router::manetd()).unwrap();
    call.goes_on();

    let signals = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGTERM];
    for ((node, before), signal) in call.lab.nodes().iter().zip(before).zip(signals) {
        assert!(node.stop_daemon(signal).unwrap().success());
        assert_eq!(node.snapshot().unwrap(), before);
    }
}

#[test]
fn a_start_removes_the_routes_of_a_killed_daemon() {
    let lab = unstarted(1);
    let node = lab.node(0);
    node.run("ip route add 10.77.0.9 via 10.77.0.8 dev wlan0 onlink proto 77 metric 654")
        .unwrap();
    node.start(&Router::manetd()).unwrap();
    assert_eq!(node.run("ip route show 10.77.0.9").unwrap(), "");
}

#[test]
fn a_start_that_cannot_work_says_why_in_one_line_and_changes_nothing() {
    let lab = unstarted(1);
    let node = lab.node(0);
    node.ip_batch("link add bare type veth peer name lone\naddress add 10.9.0.1/32 dev lone")
        .unwrap();
    let before = node.snapshot().unwrap();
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
    assert_eq!(node.snapshot().unwrap(), before);
    assert!(
        node.manetctl("status")
            .unwrap_err()
            .to_string()
            .contains("isn't running")
    );

    node.start(&Router::manetd()).unwrap();
    let running = node.snapshot().unwrap();
    assert!(manetd("wlan0").contains("another manetd is running"));
    assert_eq!(node.snapshot().unwrap(), running);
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

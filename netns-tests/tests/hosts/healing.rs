//! Faults of the host, each of which heals by itself.

use super::*;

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
            node.start(&Router::manetd()).unwrap();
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
    node.wait_for_log("10.77.5.5/16").unwrap();
    lab.node(0).run("ping -c1 -w30 10.77.5.5").unwrap();
    assert_eq!(node.status()["address"], "10.77.5.5");
}

#[test]
fn what_someone_else_removes_is_put_back() {
    let call = Call::start();
    for command in [
        "ip route flush proto 77",
        "ip neighbour flush dev wlan0",
        "ip neighbour flush dev wlan0 nud all",
        "ip link set manet0 down",
        "ip link delete manet0",
        "sysctl -w net.ipv4.conf.wlan0.forwarding=0",
    ] {
        call.relay().run(command).unwrap();
        call.heals(command);
        let are_back = || {
            let count =
                |line, text| Ok::<_, anyhow::Error>(call.relay().run(line)?.matches(text).count());
            let routes = [
                count("ip route", "via 169.254.0.77")?,
                count("ip route", "dev manet0")?,
            ];
            let rules = count("nft list ruleset", "fwd to \"manet0\"")?;
            Ok(routes == [2, 1] && rules == 1 && count("ip neighbour", "PERMANENT")? == 1)
        };
        wait_until("the way to the no-route device", are_back).unwrap();
    }
}

#[test]
fn routes_flushed_while_netlink_overflows_are_put_back() {
    let lab = unstarted(3);
    for node in lab.nodes() {
        node.start(&Router::manetd_with(["--log-level", "debug"]))
            .unwrap();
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
    wait_until("the capture to see every packet", all_seen).unwrap();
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
        daemon.wait_for_log("waiting for usb0").unwrap();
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

//! A closed mesh. These tests need no radio, but they do need the guest's WireGuard.

mod listener;
mod outsiders;

use std::fs;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use netns_tests::radio::{self, Setup};
use netns_tests::{
    FlowSpec, Internet, Lab, Node, Phone, Router, Signal, Topology, Transfer, wait_until,
};

use self::listener::Listener;
use crate::tests;

const SECRET: &str = "attack at dawn";

pub fn tests() -> Vec<libtest_mimic::Trial> {
    let mut tests = tests![
        one_file_takes_a_fresh_radio_into_the_mesh,
        everything_works_and_the_air_shows_nothing,
        a_cut_and_a_revocation_lose_nothing_and_then_all_is_silent,
        nothing_is_in_the_clear_after_a_kill_and_a_stop_leaves_the_host_as_it_was,
    ];
    tests.extend(outsiders::tests());
    // These change the whole machine.
    let whole = tests![
        without_wireguard_it_says_so_and_changes_nothing,
        a_clock_that_is_set_back_stops_nothing
    ];
    tests.extend(
        whole
            .into_iter()
            .map(|it| it.with_ignored_flag(radio::is_on_host())),
    );
    tests
}

fn closed(options: &str) -> Router {
    Router::manetd_with(options.split_whitespace()).closed()
}

fn socket(node: &Node, address: impl Into<IpAddr> + Send) -> Result<UdpSocket> {
    let socket = node
        .netns()
        .enter(|| Ok(UdpSocket::bind((address.into(), 6969))?))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Sends the secret until it arrives.
fn tell(from: &UdpSocket, address: impl Into<IpAddr>, to: &UdpSocket) -> Result<()> {
    let (address, mut buffer) = (address.into(), [0; 100]);
    wait_until(&format!("a datagram for {address}"), || {
        let _ = from.send_to(SECRET.as_bytes(), (address, 6969));
        sleep(Duration::from_millis(100));
        Ok(to.recv(&mut buffer).is_ok())
    })?;
    while to.recv(&mut buffer).is_ok() {}
    Ok(())
}

fn one_file_takes_a_fresh_radio_into_the_mesh() -> Result<()> {
    let (lab, _) = crate::join::fresh(3, Setup::Fresh)?;
    let manetctl = |words: &str| {
        let mut shell = lab.node(0).command("sh");
        netns_tests::run(shell.current_dir(lab.folder()).args([
            "-c",
            &format!("{} {words}", netns_tests::program("manetctl")?.display()),
        ]))
    };
    manetctl("init team.authority --join field --freq 2437")?;
    for (node, name) in lab.nodes().iter().zip(["base", "roof", "pi3"]) {
        manetctl(&format!(
            "invite --authority team.authority {name} > {name}.identity"
        ))?;
        let file = lab.folder().join(format!("{name}.identity"));
        crate::join::start(node, &format!("--identity {}", file.display()))?;
    }
    let base = lab.node(0);
    wait_until("the far node to answer", || {
        Ok(base.manetctl("nodes")?.contains("pi3"))
    })?;
    base.ping("10.77.0.3")?;
    assert_eq!(base.next_hops(lab.address(2))?, [lab.address(1)]);
    assert!(base.manetctl("status")?.contains("the mesh is closed"));
    assert!(
        base.manetctl("doctor wlan0")?
            .contains("a neighbor answers pings")
    );
    let file = fs::read_to_string(lab.folder().join("base.identity"))?;
    let secret = file
        .lines()
        .find_map(|it| it.strip_prefix("secret_key = "))
        .unwrap();
    assert!(!base.log().contains(&secret[1..20]));
    let error = base.ping("10.77.0.99").unwrap_err().to_string();
    assert!(error.contains("Destination Host Unreachable"), "{error}");

    // With no daemon there is no firewall, so the card mustn't stay on the air.
    let is_in_cell = || anyhow::Ok(base.run("iw dev wlan0 link")?.contains("field"));
    assert!(is_in_cell()?);
    base.stop_daemon(Signal::SIGTERM)?;
    assert!(!is_in_cell()?);
    Ok(())
}

fn everything_works_and_the_air_shows_nothing() -> Result<()> {
    let mut topology = Topology::chain(4);
    let [phone, server] = ["annas-phone", "internet"].map(|it| topology.add_host(it));
    let lab = Lab::builder(topology).ipv6().build(closed(""))?;
    let _internet = Internet::new(&lab, server, &[0])?;
    let phone = Phone::new(&lab, phone, 3)?;
    Phone::add_hotspot(lab.node(2))?;
    let hotspot = |node| {
        format!(
            "--announce {} --leases {}",
            Phone::PREFIX,
            Phone::lease_file(lab.node(node))
        )
    };
    for (node, more) in ["--gateway".into(), String::new(), hotspot(2), hotspot(3)]
        .iter()
        .enumerate()
    {
        lab.node(node).identity(&format!("secret-name-{node}"))?;
        lab.node(node)
            .start(&closed(&format!("--multicast all {more}")))?;
    }
    let listener = Listener::open(lab.node(1))?;
    let [base, far, handset, server] = [0, 3, phone.host, server].map(|it| lab.node(it));

    let any = Ipv4Addr::UNSPECIFIED;
    let sockets = [
        socket(base, any)?,
        socket(far, any)?,
        socket(handset, any)?,
        socket(server, any)?,
    ];
    let group = Ipv4Addr::new(239, 2, 3, 1);
    sockets[2].join_multicast_v4(&group, &any)?;
    tell(&sockets[0], far.address(), &sockets[1])?;
    tell(&sockets[0], group, &sockets[2])?;
    tell(&sockets[2], base.address(), &sockets[0])?;
    tell(&sockets[2], Internet::SERVER, &sockets[3])?;
    // A sender hears its own group, as on any link.
    sockets[0].join_multicast_v4(&group, &any)?;
    tell(&sockets[0], group, &sockets[0])?;
    for address in [
        base.address().into(),
        base.address6().into(),
        Internet::SERVERS[0],
        Internet::SERVERS[1],
    ] {
        far.run(&format!("ping -c1 -w20 -s4000 {address}"))?;
    }
    let transfers = [
        Transfer::start(far, base, base.address6().into(), Some(100_000))?,
        Transfer::start(handset, server, Internet::SERVER.into(), Some(100_000))?,
    ];
    transfers[1].wait_for_delivery(100_000)?;
    phone.move_to(&lab, 2)?;
    for transfer in transfers {
        transfer.wait_for_delivery(200_000)?;
        transfer.finish()?;
    }
    assert!(base.manetctl("nodes")?.contains("secret-name-3"));
    let answer = base.run("busybox nslookup -type=a annas-phone-guest.mesh 127.0.6.54")?;
    assert!(answer.contains(&phone.address.to_string()), "{answer}");
    assert!(listener.expect_nothing_clear(&[SECRET, "secret-name", "annas"]) > 400);
    assert!(
        !lab.node(1)
            .run("wg show manet-tunnel endpoints")?
            .contains("10.77"),
        "the relay has no keys"
    );
    lab.check_daemons()
}

fn revoke(at: &Node, name: &str) -> Result<String> {
    at.manetctl(&format!(
        "revoke --authority {} {name}",
        at.authority().display()
    ))
}

fn knows_of_revocation(node: &Node) -> bool {
    node.status()["authentication"]["identity"]["revoked"][0].is_string()
}

fn a_cut_and_a_revocation_lose_nothing_and_then_all_is_silent() -> Result<()> {
    let lab = Lab::start(Topology::ladder(), closed(""))?;
    let flow = lab.flow(FlowSpec::new(0, 5, 100.0))?;
    flow.wait_for_delivery(300)?;
    let path = lab.data_path(0, 5)?;
    lab.cut(path[1], path[2])?;
    flow.wait_for_delivery(200)?;
    lab.set_link(path[1], path[2], netns_tests::Link::CLEAN)?;
    flow.wait_for_delivery(500)?;

    let thief = lab.node(lab.data_path(0, 5)?[2]);
    thief.ping(lab.address(0))?;
    let revoked = Instant::now();
    revoke(lab.node(0), thief.name())?;
    wait_until("all to know", || {
        Ok(lab.nodes().iter().all(knows_of_revocation))
    })?;
    assert!(revoked.elapsed() < Duration::from_secs(5));
    flow.wait_for_delivery(300)?;
    let report = flow.finish()?;
    assert_eq!((report.lost(), report.duplicates()), (0, 0), "{report:#}");
    assert!(
        thief
            .manetctl("status")?
            .contains("this node has been revoked")
    );

    // Its holder makes it forget, and its neighbour is alone when it starts again.
    thief.stop_daemon(Signal::SIGKILL)?;
    fs::remove_dir_all(thief.state_directory())?;
    let neighbor = lab.node(5);
    neighbor.stop_daemon(Signal::SIGKILL)?;
    lab.cut(5, 6 - thief.id())?;
    neighbor.start(lab.router())?;
    thief.start(lab.router())?;
    for target in [0, 5] {
        assert!(
            thief
                .run(&format!("ping -c1 -W5 {}", lab.address(target)))
                .is_err()
        );
    }
    let status = neighbor.manetctl("status")?;
    assert!(
        status.contains(&format!(
            "with the identity of {}, has been revoked",
            thief.name()
        )),
        "{status}"
    );
    assert!(
        thief
            .manetctl("status")?
            .contains("says that this node has been revoked")
    );
    assert!(format!("{:?}", neighbor.manetctl("doctor wlan0")).contains("has been revoked"));

    sleep(Duration::from_secs(30));
    wait_until("a silent minute", || {
        let before = lab.counters()?;
        sleep(Duration::from_secs(30));
        let since = lab.counters()?.since(&before);
        Ok(since.control().packets == 0 && since.data.is_empty())
    })?;
    lab.check_daemons()
}

fn nothing_is_in_the_clear_after_a_kill_and_a_stop_leaves_the_host_as_it_was() -> Result<()> {
    let lab = Lab::builder(Topology::chain(3))
        .without_addresses()
        .build(closed(""))?;
    let (node, before) = (lab.node(0), lab.node(0).snapshot()?);
    lab.start_routers()?;
    lab.wait_for_routers()?;
    let listener = Listener::open(lab.node(1))?;
    let sender = socket(node, Ipv4Addr::UNSPECIFIED)?;
    sender.set_broadcast(true)?;
    let receiver = socket(lab.node(2), Ipv4Addr::UNSPECIFIED)?;
    let send_secrets = |devices: &[Option<&[u8]>]| {
        for &device in devices {
            socket2::SockRef::from(&sender).bind_device(device).unwrap();
            for to in [
                [10, 77, 0, 2],
                [10, 77, 0, 3],
                [10, 77, 0, 9],
                [10, 77, 255, 255],
                [224, 0, 0, 251],
            ] {
                for length in [1, 300] {
                    let _ = sender
                        .send_to(SECRET.repeat(length).as_bytes(), (Ipv4Addr::from(to), 6540));
                }
            }
        }
        socket2::SockRef::from(&sender).bind_device(None).unwrap();
        sleep(Duration::from_secs(2));
    };
    let try_to_leak = || send_secrets(&[None, Some(b"wlan0")]);
    tell(&sender, lab.address(2), &receiver)?;
    try_to_leak();
    node.run("nft flush ruleset")?;
    try_to_leak();
    node.ip_batch("link delete manet-tunnel")?;
    try_to_leak();
    tell(&sender, lab.address(2), &receiver)?;
    node.stop_daemon(Signal::SIGKILL)?;
    try_to_leak();
    node.ip_batch("link delete manet-tunnel")?;
    try_to_leak();

    // Each end restarts while the other still has its old keys.
    node.start(lab.router())?;
    tell(&sender, lab.address(2), &receiver)?;
    lab.node(2).stop_daemon(Signal::SIGKILL)?;
    lab.node(2).start(lab.router())?;
    let restarted = Instant::now();
    tell(&sender, lab.address(2), &receiver)?;
    assert!(restarted.elapsed() < Duration::from_secs(3));
    node.stop_daemon(Signal::SIGTERM)?;
    // An interface that manetd hasn't taken into a cell is given back, for programs that name it.
    send_secrets(&[None]);
    assert!(listener.expect_nothing_clear(&[SECRET]) > 0);
    assert_eq!(node.snapshot()?, before);
    Ok(())
}

fn without_wireguard_it_says_so_and_changes_nothing() -> Result<()> {
    let lab = Lab::builder(Topology::chain(2)).build(closed(""))?;
    let (node, before) = (lab.node(0), lab.node(0).snapshot()?);
    node.run("modprobe -r wireguard")?;
    fs::rename("/sbin/modprobe", "/sbin/hidden")?;
    let outcome = node.start(lab.router());
    fs::rename("/sbin/hidden", "/sbin/modprobe")?;
    node.run("modprobe wireguard")?;
    assert!(
        outcome
            .unwrap_err()
            .to_string()
            .contains("this kernel doesn't have it")
    );
    assert_eq!(node.snapshot()?, before);
    Ok(())
}

/// WireGuard refuses a handshake whose time stamp is older than the last, and makes one every 2 minutes.
fn a_clock_that_is_set_back_stops_nothing() -> Result<()> {
    let lab = Lab::start(Topology::chain(2), closed(""))?;
    let ping = |count: u32| {
        lab.node(0)
            .run(&format!("ping -q -c{count} -i2 -W2 10.77.0.2"))
    };
    ping(1)?;
    let now = std::time::UNIX_EPOCH.elapsed()?.as_secs();
    lab.node(0).run(&format!("date -s @{}", now - 86_400))?;
    let report = ping(100)?;
    assert!(report.contains(" 0% packet loss"), "{report}");
    Ok(())
}

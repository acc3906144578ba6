//! The hotspots of `config/hotspot`, with real hostapd and dnsmasq, and phones that move.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Context, Result};
use netns_tests::radio::{OpenAir, Setup};
use netns_tests::{FlowSpec, Internet, Node, Process, Router, Topology, Transfer, wait_until};

use crate::{on_radios, tests};

pub fn tests() -> Vec<libtest_mimic::Trial> {
    tests![a_phone_keeps_its_address_its_name_and_its_connections]
}

/// The value of a key in one of systemd-networkd's files.
fn value<'a>(file: &'a str, key: &str) -> &'a str {
    file.lines().find_map(|it| it.strip_prefix(key)).expect(key)
}

fn serve(node: &Node, program: &str, file: &str, text: &str, arguments: &str) -> Result<Process> {
    let path = node.folder().join(file);
    fs::write(&path, text)?;
    let mut command = node.command(program);
    let words = arguments
        .split(' ')
        .map(|it| it.replace("FILE", &path.to_string_lossy()));
    command.args(words);
    node.spawn(command)
}

/// Only the country is left out, which is the whole kernel's.
fn hotspot(node: &Node) -> Result<[Process; 2]> {
    let mac = value(
        include_str!("../../../config/hotspot/hotspot.netdev"),
        "MACAddress=",
    );
    let address = value(
        include_str!("../../../config/hotspot/hotspot.network"),
        "Address=",
    );
    node.ip_batch(&format!(
        "link add hotspot address {mac} up type bridge mcast_snooping 0\naddress add {address} dev hotspot\n"
    ))?;
    let radio = include_str!("../../../config/hotspot/hostapd.conf").replace("country_code", "#");
    let hostapd = serve(node, "hostapd", "hostapd.conf", &radio, "FILE")?;
    let range = format!("tag:new,10.78.{0}.1,10.78.{0}.254", node.id() + 1);
    let dhcp = include_str!("../../../config/hotspot/dnsmasq.conf");
    let dhcp = dhcp.replace("tag:new,10.78.1.1,10.78.1.254", &range);
    let options = format!(
        "--no-daemon --user=root --conf-file=FILE --dhcp-leasefile={}",
        leases(node)
    );
    let dnsmasq = serve(node, "dnsmasq", "dnsmasq.conf", &dhcp, &options)?;
    hostapd.wait_for_log("AP-ENABLED")?;
    dnsmasq.wait_for_log("IP range")?;
    Ok([hostapd, dnsmasq])
}

fn leases(node: &Node) -> String {
    node.folder().join("leases").display().to_string()
}

/// A host with nothing but a supplicant and a DHCP client.
struct Handset<'a> {
    node: &'a Node,
    _supplicant: Process,
}

impl<'a> Handset<'a> {
    fn new(node: &'a Node) -> Result<Self> {
        let text = format!(
            "ctrl_interface={}/wpa\nnetwork={{\nssid=\"team\"\npsk=\"change this passphrase\"\nscan_freq=2462\n}}",
            node.folder().display()
        );
        node.ip_batch("address flush dev wlan0\nlink set wlan0 down")?;
        let _supplicant = serve(
            node,
            "wpa_supplicant",
            "wpa.conf",
            &text,
            "-i wlan1 -c FILE",
        )?;
        _supplicant.wait_for_log("CTRL-EVENT-CONNECTED")?;
        Ok(Self { node, _supplicant })
    }

    fn tell(&self, words: &str) -> Result<String> {
        let folder = self.node.folder().display();
        self.node
            .run(&format!("wpa_cli -p {folder}/wpa -i wlan1 {words}"))
    }

    fn roam(&self, hotspot: &str) -> Result<()> {
        let is_there = || -> Result<bool> {
            let status = self.tell("status")?;
            Ok(status.contains(hotspot) && status.contains("COMPLETED"))
        };
        if !is_there()? {
            wait_until("the hotspot to be in sight", || {
                let moves = self.tell(&format!("roam {hotspot}"))?.contains("OK");
                Ok(moves || self.tell("scan freq=2462").map(|_| false)?)
            })?;
        }
        wait_until("the phone to associate", is_there)
    }

    /// Starts its DHCP client, and returns that with the address that it is given.
    fn lease(&self) -> Result<(Process, Ipv4Addr)> {
        let script = self.node.folder().join("lease");
        let text = "#!/bin/busybox sh\n[ $1 = bound ] || exit 0\n\
                    ip address add $ip/$mask dev wlan1 && ip route add default via $router && echo has $ip.\n";
        fs::write(&script, text)?;
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755))?;
        let mut command = self.node.command("busybox");
        command
            .args(["udhcpc", "-f", "-i", "wlan1", "-x"])
            .arg(format!("hostname:{}", self.node.name()));
        // It remembers an address from elsewhere, which is no node's to give.
        command.args(["-r", "10.78.9.9", "-s"]).arg(script);
        let client = self.node.spawn(command)?;
        client.wait_for_log("has 10.78.")?;
        let log = client.log();
        let address = log
            .lines()
            .find_map(|it| it.strip_prefix("has ")?.strip_suffix('.'));
        let address = address.context("no address")?.parse()?;
        Ok((client, address))
    }
}

fn a_phone_keeps_its_address_its_name_and_its_connections() -> Result<()> {
    let mut topology = Topology::chain(4);
    let hosts = ["anna", "ben", "internet"].map(|it| topology.add_host(it));
    let lab = on_radios(topology, Setup::Ibss)?
        .0
        .ipv6()
        .build(Router::manetd())?;
    let [anna, ben, server] = hosts.map(|it| lab.node(it));
    let _internet = Internet::new(&lab, server.id(), &[0, 3])?;
    let mut air = OpenAir::new()?;
    let (mut hotspots, mut servers) = (Vec::new(), Vec::new());
    for node in &lab.nodes()[..4] {
        let mut options = "--gateway".to_owned();
        if [1, 2].contains(&node.id()) {
            hotspots.push(air.plug_in(node)?);
            servers.push(hotspot(node)?);
            options = format!("--announce 10.78.0.0/16 --leases {}", leases(node));
        }
        node.start(&Router::manetd_with(options.split(' ')))?;
    }
    air.plug_in(anna)?;
    air.plug_in(ben)?;
    let phones = [Handset::new(anna)?, Handset::new(ben)?];
    phones[0].roam(&hotspots[0])?;
    phones[1].roam(&hotspots[1])?;
    let ((mut client, address), (_client, other)) = (phones[0].lease()?, phones[1].lease()?);
    assert_eq!([address.octets()[2], other.octets()[2]], [2, 3]);
    anna.ping(Internet::SERVER)?;
    ben.ping(Internet::SERVER)?;
    let resolves = || {
        wait_until("ben to find anna by name", || {
            let answer = ben.run("busybox nslookup -type=a anna.mesh 10.78.0.1");
            Ok(answer.is_ok_and(|it| it.contains(&address.to_string())))
        })
    };
    resolves()?;

    // Here the phone sends nothing, so only its association tells of its move.
    let flow = lab.flow(FlowSpec::new(0, anna.id(), 50.0).to(address))?;
    for hotspot in [&hotspots[1], &hotspots[0]] {
        flow.wait_for_delivery(100)?;
        phones[0].roam(hotspot)?;
    }
    flow.wait_for_delivery(100)?;
    let mut gaps = vec![flow.finish()?.longest_gap()];

    let transfers = [
        Transfer::start(anna, server, Internet::SERVER.into(), Some(20_000))?,
        Transfer::start(lab.node(3), anna, address.into(), Some(20_000))?,
        Transfer::start(ben, anna, address.into(), Some(20_000))?,
    ];
    for hotspot in [&hotspots[1], &hotspots[0], &hotspots[1]] {
        transfers
            .iter()
            .try_for_each(|it| it.wait_for_delivery(40_000))?;
        phones[0].roam(hotspot)?;
    }
    client.signal(netns_tests::Signal::SIGUSR1)?;
    servers[1][1].wait_for_log(&format!("DHCPACK(hotspot) {address} "))?;
    for transfer in transfers {
        transfer.wait_for_delivery(40_000)?;
        gaps.push(transfer.finish()?.longest_gap);
    }
    println!("longest gaps: {gaps:.2?}");
    assert!(gaps.iter().all(|&it| it < Duration::from_secs(2)));
    resolves()?;
    lab.check_daemons()
}

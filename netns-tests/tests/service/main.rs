//! The Debian package and its service, under a real systemd.

mod system;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::Result;
use netns_tests::{FlowSpec, Lab, Router, Topology, program, run, wait_until};

use self::system::System;

const CONFIG: &str = "/etc/manetd/manetd.toml";
const ON_WLAN0: &str = "interfaces = [\"wlan0\"]\n";
const INSTALL: &str = "dpkg --install /root/manetd.deb";
const COMPLAINTS: &str = r#"journalctl -u manetd | grep -E "WARN.*(can't|denied|permitted)" || :"#;
/// All that the daemon could have changed and must put back.
const SNAPSHOT: &str = "ip route show table all; ip rule; ip -brief link; nft list ruleset
    sysctl -a -r '^net.ipv[46].(conf|fib_multipath|ip_forward)' -e; cat /etc/hosts /etc/resolv.conf
    getfacl -p /etc/hosts /etc/resolv.conf";

/// The package of the programs under test.
static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| assemble().unwrap());

fn assemble() -> Result<PathBuf> {
    let manetd = program("manetd")?;
    let architecture = run(Command::new("dpkg").arg("--print-architecture"))?;
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging/assemble");
    let path = run(Command::new(script)
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none")
        .arg(architecture.trim())
        .args(manetd.parent())
        .arg(program("examples/manuals")?)
        .arg(env!("CARGO_TARGET_TMPDIR")))?;
    Ok(path.trim().into())
}

/// Three nodes in a line. The middle one has no daemon yet.
fn chain() -> Result<Lab> {
    let lab = Lab::builder(Topology::chain(3))
        .ipv6()
        .build(Router::manetd())?;
    for node in [0, 2].map(|id| lab.node(id)) {
        node.start(lab.router())?;
    }
    Ok(lab)
}

/// The middle node, with the package freshly installed.
fn installed(lab: &Lab) -> Result<System<'_>> {
    let relay = System::start(lab.node(1))?;
    fs::copy(&*PACKAGE, relay.path("/root/manetd.deb"))?;
    relay.run(INSTALL)?;
    Ok(relay)
}

fn enable(relay: &System, config: &str) -> Result<()> {
    fs::write(relay.path(CONFIG), config)?;
    relay.run("systemctl enable --now manetd").map(drop)
}

fn property(relay: &System, name: &str) -> Result<String> {
    let value = relay.run(&format!("systemctl show --value -p {name} manetd"))?;
    Ok(value.trim().to_owned())
}

fn wait_for_property(relay: &System, name: &str, value: &str) -> Result<()> {
    wait_until(&format!("{name} to be {value}"), || {
        Ok(property(relay, name)? == value)
    })
}

fn wait_for_log(relay: &System, text: &str) -> Result<()> {
    relay.wait_until(&format!("journalctl -u manetd | grep -F '{text}'"))
}

fn relays(lab: &Lab) -> Result<()> {
    lab.flow(FlowSpec::new(0, 2, 100.0))?.wait_for_delivery(20)
}

#[test]
fn from_installation_to_purge() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    let before = relay.run(SNAPSHOT)?;
    assert_eq!(property(&relay, "UnitFileState")?, "disabled");
    assert_eq!(property(&relay, "ActiveState")?, "inactive");

    // Started too early, it says what is missing and doesn't try again.
    assert!(relay.run("systemctl start manetd").is_err());
    wait_for_log(&relay, "no interface is given")?;
    assert_eq!(property(&relay, "ActiveState")?, "failed");

    enable(&relay, ON_WLAN0)?;
    // Ready means ready: there is no wait here.
    relay.run("setpriv --reuid 65534 --regid 65534 --clear-groups manetctl status")?;
    relays(&lab)?;
    assert!(relay.run("ip route")?.contains("proto manet"));
    assert_ne!(relay.run(SNAPSHOT)?, before);
    assert_eq!(relay.run(COMPLAINTS)?, "");

    let old = property(&relay, "MainPID")?;
    relay.run(INSTALL)?;
    assert_ne!(property(&relay, "MainPID")?, old);
    assert_eq!(fs::read_to_string(relay.path(CONFIG))?, ON_WLAN0);
    relays(&lab)?;

    relay.run("dpkg --remove manetd")?;
    assert_eq!(relay.run(SNAPSHOT)?, before);
    relay.run("dpkg --purge manetd")?;
    assert_eq!(relay.run("find /etc /run /var -name 'manet*'")?, "");
    Ok(())
}

#[test]
fn the_page_is_served_from_its_sandbox() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    assert!(relay.run("systemctl is-active manetd-web").is_err());
    enable(&relay, ON_WLAN0)?;
    relay.run("systemctl enable --now manetd-web")?;
    wait_until("the page", || {
        let page = lab.node(0).run("curl -fsS http://10.77.0.2:8654/");
        Ok(page.is_ok_and(|it| it.contains("3 nodes here")))
    })
}

#[test]
fn a_reload_loses_nothing_and_fails_on_a_bad_file() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    enable(&relay, ON_WLAN0)?;
    let flow = lab.flow(FlowSpec::new(0, 2, 100.0))?;
    flow.wait_for_delivery(20)?;
    let metric = || anyhow::Ok(lab.node(1).manetctl_json("status")?["metric"].clone());

    fs::write(relay.path(CONFIG), format!("{ON_WLAN0}metric = \"hops\""))?;
    relay.run("systemctl reload manetd")?;
    wait_until("the new metric", || Ok(metric()? == "hops"))?;
    wait_for_property(&relay, "ActiveState", "active")?;

    fs::write(relay.path(CONFIG), format!("{ON_WLAN0}max_path = 2"))?;
    assert!(relay.run("systemctl reload manetd").is_err());
    wait_for_log(&relay, "manetd.toml:2: there is no setting")?;
    assert_eq!(metric()?, "hops");
    assert_eq!(property(&relay, "NRestarts")?, "0");
    flow.wait_for_delivery(20)?;
    assert_eq!(flow.finish()?.lost(), 0);
    Ok(())
}

#[test]
fn a_key_is_read_once_it_is_the_service_s() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    relay.run("manetctl keygen >/etc/manetd/mesh.key")?;
    assert!(enable(&relay, &format!("{ON_WLAN0}key_file = \"mesh.key\"")).is_err());
    let cure = "chown manetd /etc/manetd/mesh.key";
    wait_for_log(&relay, cure)?;
    relay.run(&format!("{cure}; systemctl start manetd"))?;

    relay.run("manetctl keygen >>/etc/manetd/mesh.key; systemctl reload manetd")?;
    wait_until("the second key", || {
        let status = lab.node(1).manetctl_json("status")?;
        Ok(status["authentication"]["keys"].as_array().map(Vec::len) == Some(2))
    })
}

#[test]
fn it_comes_back_after_a_crash_a_hang_and_a_power_cut() -> Result<()> {
    let lab = chain()?;
    let mut relay = installed(&lab)?;
    let before = relay.run(SNAPSHOT)?;
    relay.run(
        "mkdir -p /run/systemd/system/manetd.service.d; cd /run/systemd/system/manetd.service.d
        printf '[Service]\nWatchdogSec=6s\nTimeoutAbortSec=1s\n' >haste.conf
        systemctl daemon-reload",
    )?;
    enable(&relay, ON_WLAN0)?;
    let fed = || property(&relay, "WatchdogTimestampMonotonic");
    for _ in 0..2 {
        let last = fed()?;
        wait_until("the watchdog to be fed", || Ok(fed()? != last))?;
    }

    for (signal, restarts) in [("KILL", "1"), ("STOP", "2")] {
        relay.run(&format!("kill -{signal} {}", property(&relay, "MainPID")?))?;
        wait_for_property(&relay, "NRestarts", restarts)?;
        wait_for_property(&relay, "ActiveState", "active")?;
        relays(&lab)?;
    }
    wait_for_log(&relay, "Watchdog timeout")?;
    relay.run("systemctl stop manetd")?;
    assert_eq!(relay.run(SNAPSHOT)?, before);

    relay.run("systemctl start manetd")?;
    relays(&lab)?;
    relay.cut_power()?;
    relay.boot()?;
    assert_eq!(property(&relay, "ActiveState")?, "active");
    relays(&lab)
}

#[test]
fn the_sandbox_admits_a_gateway_and_ipv6() -> Result<()> {
    let lab = chain()?;
    lab.node(1).ip_batch(
        "link add eth0 type veth peer name far
        link set eth0 addrgenmode none up
        link set far addrgenmode none up
        address add 192.0.2.1/24 dev eth0
        route add default via 192.0.2.2\n",
    )?;
    let relay = installed(&lab)?;
    let before = relay.run(SNAPSHOT)?;
    enable(&relay, &format!("{ON_WLAN0}gateway = true"))?;
    for address in ["fd77::3", "192.0.2.1"] {
        let ping = format!("ping -c 1 -W 1 {address}");
        wait_until(&ping, || Ok(lab.node(0).run(&ping).is_ok()))?;
    }
    assert!(relay.run("nft list ruleset")?.contains("masquerade"));
    assert_eq!(relay.run(COMPLAINTS)?, "");
    relay.run("systemctl stop manetd")?;
    assert_eq!(relay.run(SNAPSHOT)?, before);
    Ok(())
}

#[test]
fn the_sandbox_admits_multicast_and_the_metrics_listener() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    let before = relay.run(SNAPSHOT)?;
    let settings = "multicast = [\"239.2.3.1\"]\nmetrics_listen = \"0.0.0.0:9654\"";
    enable(&relay, &format!("{ON_WLAN0}{settings}"))?;
    let (own, other) = (lab.node(1), lab.node(0));
    wait_until("a packet to be carried", || {
        // Nobody answers it.
        own.run("ping -c 1 -W 0.1 239.2.3.1").ok();
        let status = other.manetctl_json("status")?;
        Ok(status["multicast"]["counters"]["received"].as_u64() > Some(0))
    })?;
    let scrape = format!("curl -sf --noproxy * http://{}:9654/metrics", own.address());
    assert!(other.run(&scrape)?.contains("manetd_info"));
    assert_eq!(relay.run(COMPLAINTS)?, "");
    relay.run("systemctl stop manetd")?;
    assert_eq!(relay.run(SNAPSHOT)?, before);
    Ok(())
}

#[test]
fn it_may_write_the_resolver_s_files_even_once_they_are_replaced() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    enable(&relay, ON_WLAN0)?;
    let id = property(&relay, "MainPID")?;
    let open = |path: &str| {
        let user = "setpriv --reuid manetd --regid manetd --clear-groups";
        format!("nsenter --mount --target {id} {user} sh -c ': >>{path}'")
    };
    relay.run(&open("/etc/hosts"))?;
    relay.run(&open("/etc/resolv.conf"))?;
    for path in ["/etc/passwd", "/etc/new", CONFIG, "/run/new"] {
        assert!(relay.run(&open(path)).is_err(), "{path}");
    }

    for make in [
        "echo >/etc/draft",
        "echo >/etc/draft",
        "echo >/run/linked; ln -s /run/linked /etc/draft",
    ] {
        // systemd misses a change that comes just as it has dealt with the last, so this tries again.
        let open = open("/etc/resolv.conf");
        relay.wait_until(&format!(
            "{make}; mv /etc/draft /etc/resolv.conf
            for _ in $(seq 50); do {open} && exit; sleep 0.1; done; false"
        ))?;
    }
    relay.run("systemctl stop manetd")?;
    assert_eq!(
        relay.run("getfacl --skip-base /etc/hosts /etc/resolv.conf")?,
        ""
    );
    assert_eq!(relay.run("systemctl --failed --no-legend")?, "");
    Ok(())
}

#[test]
fn the_sandbox_is_tight() -> Result<()> {
    let lab = chain()?;
    let relay = installed(&lab)?;
    assert_eq!(
        relay.run("systemd-analyze verify --man=no /lib/systemd/system/manetd* 2>&1")?,
        ""
    );
    relay.run(
        "systemd-analyze security --offline=true --threshold=30 /lib/systemd/system/manetd.service",
    )?;
    enable(&relay, ON_WLAN0)?;

    let id = property(&relay, "MainPID")?;
    assert_eq!(
        relay.run(&format!("ps -o user=,nice= {id} | xargs"))?,
        "manetd -10\n"
    );
    let status = relay.run(&format!("cat /proc/{id}/status"))?;
    for line in ["CapBnd:\t0000000000003400", "Seccomp:\t2"] {
        assert!(status.contains(line), "{status}");
    }
    Ok(())
}

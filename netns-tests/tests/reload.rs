//! SIGHUP on every node of a mesh that carries traffic.

use std::fs;

use anyhow::Result;
use netns_tests::{FlowSpec, Lab, Router, Signal, Topology, wait_until};

const PROFILES: [&str; 8] = [
    "AODV",
    "aomdv",
    "Enhanced-AOMDV",
    "aomdv-ber",
    "fail-safe",
    "rfta",
    "re-aodv",
    "default",
];

#[test]
fn a_mesh_goes_through_every_profile_and_loses_no_packet() -> Result<()> {
    let lab = Lab::start(Topology::ladder(), Router::manetd_configured(""))?;
    let flows = [(0, 5), (5, 0)].map(|(a, b)| lab.flow(FlowSpec::new(a, b, 100.0)).unwrap());
    let goes_on = || flows.iter().try_for_each(|it| it.wait_for_delivery(30));
    let reload = |bytes: &[u8], logged: &str| {
        for node in lab.nodes() {
            let seen = node.log().matches(logged).count();
            fs::write(node.folder().join("manetd.toml"), bytes)?;
            node.signal_daemon(Signal::SIGHUP)?;
            wait_until(logged, || Ok(node.log().matches(logged).count() > seen))?;
        }
        goes_on()
    };

    goes_on()?;
    for profile in PROFILES {
        let from_windows = format!("\u{feff}# Ours.\r\nprofile = \"{profile}\"\r\n");
        reload(from_windows.as_bytes(), "reloaded")?;
        reload(b"profile = \"aodv\"\nfreq = 6", "manetd.toml:2: ")?;
        let status = lab.node(2).manetctl_json("status")?;
        assert_eq!(status["profile"], profile.to_lowercase());
    }
    for flow in flows {
        assert_eq!(flow.finish()?.lost(), 0);
    }
    lab.check_daemons()
}

#[test]
fn manetctl_reload_says_what_has_come_of_it() -> Result<()> {
    let lab = Lab::start(Topology::chain(1), Router::manetd_configured(""))?;
    let node = lab.node(0);
    let reload = |text: &str| {
        fs::write(node.folder().join("manetd.toml"), text)?;
        node.manetctl("reload")
    };
    assert_eq!(
        reload("profile = \"aodv\"")?,
        "manetd has reloaded its configuration.\n"
    );
    let error = reload("profile = \"rfta\"\nfreq = 6")
        .unwrap_err()
        .to_string();
    assert!(error.contains("manetd.toml:2: "), "{error}");
    assert_eq!(node.status()["profile"], "aodv");
    assert!(reload("log_level = \"debug\"")?.contains("only when manetd is restarted"));
    Ok(())
}

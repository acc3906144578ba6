//! systemd-resolved, which is told to ask the stub on behalf of one mesh interface.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use super::STUB;
use super::ownership::is_ours;
use crate::wire::DOMAIN;

pub(super) const FOLDER: &str = "/run/systemd/resolve";
pub(super) const SOCKET: &str = "/run/systemd/resolve/io.systemd.Resolve";
/// Where it listens for programs that read /etc/resolv.conf.
pub(super) const ADDRESS: &str = "127.0.0.53";
const BUS: &str = "/run/dbus/system_bus_socket";

/// Whether it runs in this network namespace, and `resolvectl` would reach that one.
pub(super) fn is_here() -> bool {
    // This lists the sockets of one network namespace, whoever can see their files.
    let has_socket = || {
        let sockets = fs::read("/proc/net/unix").unwrap_or_default();
        let sockets = String::from_utf8_lossy(&sockets);
        sockets.lines().any(|line| line.ends_with(SOCKET))
    };
    Path::new(SOCKET).exists()
        && has_socket()
        && (is_ours(Path::new(BUS)) || env::var_os("DBUS_SYSTEM_BUS_ADDRESS").is_some())
}

/// Has it ask the stub about the mesh's domain, or about `everything`. The first of `interfaces`
/// that has no DNS settings of its own carries these.
pub(super) fn attach(interfaces: &[String], everything: bool) -> Result<(), String> {
    let (stub, domain) = (STUB.to_string(), format!("~{DOMAIN}"));
    let mut domains = vec![&*domain];
    domains.extend(everything.then_some("~."));
    let mut obstacle = String::new();
    for interface in interfaces {
        let found = read("dns", interface).and_then(|it| Ok((it, read("domain", interface)?)));
        match found {
            Ok((servers, routed)) if servers == [&*stub] || servers.len() + routed.len() == 0 => {
                if servers.is_empty() {
                    // In this order, a kill in between leaves what the next run knows for its own.
                    resolvectl("dns", interface, &[&stub])?;
                }
                let is_wanted = |it: &String| domains.contains(&it.as_str());
                if routed.len() != domains.len() || !routed.iter().all(is_wanted) {
                    resolvectl("domain", interface, &domains)?;
                }
                return Ok(());
            }
            Ok(_) => obstacle = format!("{interface} has DNS settings of its own"),
            Err(why) => obstacle = why,
        }
    }
    Err(obstacle)
}

/// Undoes [`attach`], whichever run did it.
pub(super) fn detach(interfaces: &[String]) -> Result<(), String> {
    for interface in interfaces {
        if read("dns", interface).is_ok_and(|servers| servers == [STUB.to_string()]) {
            resolvectl("domain", interface, &[""])?;
            resolvectl("dns", interface, &[""])?;
        }
    }
    Ok(())
}

/// The words after the colon in `Link 3 (wlan0): 192.0.2.1 192.0.2.2`.
fn read(setting: &str, interface: &str) -> Result<Vec<String>, String> {
    let text = resolvectl(setting, interface, &[])?;
    let (_, values) = text.split_once("):").unwrap_or_default();
    Ok(values.split_whitespace().map(str::to_owned).collect())
}

fn resolvectl(setting: &str, interface: &str, values: &[&str]) -> Result<String, String> {
    let output = Command::new("resolvectl")
        .args(["--", setting, interface])
        .args(values)
        // The daemon's exit waits for this.
        .env("SYSTEMD_BUS_TIMEOUT", "3")
        // Newer ones would tell systemd of their exit, as if they were the service.
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .output()
        .map_err(|error| format!("can't run resolvectl: {error}"))?;
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        let why = String::from_utf8_lossy(&output.stderr);
        Err(format!("resolvectl says: {}", why.trim()))
    }
}

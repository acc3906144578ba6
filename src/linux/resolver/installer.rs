//! Pointing the host at the stub, by whichever way it has, and keeping it so.
//!
//! | The host | What is changed |
//! |---|---|
//! | Runs systemd-resolved | A mesh interface's DNS settings |
//! | Has a resolv.conf that doesn't lead to systemd-resolved | Lines at the top of that |
//! | Can be given neither | Lines at the top of /etc/hosts, for the names that are known |

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::ownership::is_ours;
use super::servers::names_in;
use super::stub::Stub;
use super::{Need, STUB, SharedState, block, resolved, servers};
use crate::time::seconds;
use crate::wire::DOMAIN;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const HOSTS: &str = "/etc/hosts";
/// DHCP clients write resolv.conf anew whenever they like.
const CHECK_EVERY: Duration = seconds(5);
/// Each check of systemd-resolved starts a program or two.
const ASK_RESOLVED_EVERY: Duration = seconds(30);

/// The last try at setting up systemd-resolved, whose outcome stands for a while.
struct Attempt {
    at: Instant,
    pause: Duration,
    /// There were upstream servers.
    everything: bool,
    outcome: Result<(), String>,
}

pub(super) struct Installer {
    interfaces: Vec<String>,
    state: SharedState,
    needs: mpsc::Sender<Need>,
    stub: Stub,
    attempt: Option<Attempt>,
    /// The daemon has yet to be told that the host has other servers.
    has_news: bool,
    /// The last line of the log, which is not repeated.
    last_logged: String,
}

impl Installer {
    pub fn new(
        interfaces: &[String],
        state: SharedState,
        needs: mpsc::Sender<Need>,
        runtime: Handle,
    ) -> Self {
        Self {
            interfaces: interfaces.to_vec(),
            stub: Stub::new(state.clone(), needs.clone(), runtime),
            state,
            needs,
            attempt: None,
            has_news: false,
            last_logged: String::new(),
        }
    }

    pub fn run(mut self, enabled: bool) {
        // Nothing else would remove the names that a killed daemon listed.
        let _ = edit(HOSTS, "");
        if !enabled {
            self.undo();
        }
        while !self.state.lock().is_stopping {
            let own = servers::own();
            self.has_news |=
                std::mem::replace(&mut self.state.lock().own_servers, own.clone()) != own;
            self.has_news = self.has_news && self.needs.try_send(Need::NewServers).is_err();
            self.stub.follow_relay();
            if enabled && self.state.lock().is_served {
                self.check();
            }
            thread::park_timeout(CHECK_EVERY);
        }
        if enabled {
            self.undo();
        }
    }

    fn undo(&self) {
        let files = [RESOLV_CONF, HOSTS].into_iter();
        let files = files.filter(|path| is_ours(Path::new(path)));
        let mut outcomes: Vec<_> = files.map(|path| edit(path, "")).collect();
        outcomes.extend(resolved::is_here().then(|| resolved::detach(&self.interfaces)));
        for why in outcomes.into_iter().filter_map(Result::err) {
            warn!("can't put the host's resolver back: {why}");
        }
    }

    fn check(&mut self) {
        let upstream = self.state.lock().upstream.clone();
        let outcome = self.lead_to_stub(&upstream);
        self.state.lock().fault = outcome.clone().err();
        let was_listing = self.state.lock().is_listing;
        let is_listing = outcome.is_err() && is_ours(Path::new(HOSTS));
        self.state.lock().is_listing = is_listing;
        if is_listing && !was_listing {
            let _ = self.needs.try_send(Need::AllNames);
        }
        let listed = match (is_listing, was_listing) {
            (true, _) => edit(HOSTS, &self.host_lines()),
            (false, true) => edit(HOSTS, ""),
            (false, false) => Ok(()),
        };
        let is_fault = outcome.is_err() && is_listing;
        let line = match (outcome, listed) {
            (Ok(way), _) => format!("names under .{DOMAIN} resolve through {way}"),
            (Err(why), Ok(())) if is_listing => format!(
                "names under .{DOMAIN} resolve only once they are known, through {HOSTS}: {why}"
            ),
            (Err(why), Ok(())) => format!("names under .{DOMAIN} work only in manetctl: {why}"),
            (Err(why), Err(also)) => {
                format!("names under .{DOMAIN} work only in manetctl: {why}, and {also}")
            }
        };
        match std::mem::replace(&mut self.last_logged, line) == self.last_logged {
            true => {}
            false if is_fault => warn!("{}", self.last_logged),
            false => info!("{}", self.last_logged),
        }
    }

    /// Returns the way by which programs reach the stub, or why they don't.
    fn lead_to_stub(&mut self, upstream: &[IpAddr]) -> Result<&'static str, String> {
        let theirs = block::theirs(Path::new(RESOLV_CONF));
        let mut servers = names_in(&theirs);
        // For a daemon that may not write the file, its administrator can add the line.
        let names_stub = servers.first() == Some(&&*STUB.to_string());
        servers.drain(..usize::from(names_stub));
        let switch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
        let bypasses_file = asks_resolved(&switch) && Path::new(resolved::SOCKET).exists();
        let is_here = resolved::is_here();
        let attached = if is_here {
            self.attach(upstream)
        } else {
            self.attempt = None;
            Err("systemd-resolved belongs to another network namespace".to_owned())
        };
        let is_generated =
            fs::canonicalize(RESOLV_CONF).is_ok_and(|it| it.starts_with(resolved::FOLDER));
        let leads_to_resolved = !names_stub && servers.first() == Some(&resolved::ADDRESS);
        if is_here && (is_generated || leads_to_resolved && attached.is_ok()) {
            self.state.lock().forwarders = upstream.to_vec();
            let _ = edit(RESOLV_CONF, "");
            attached?;
            return (leads_to_resolved || bypasses_file)
                .then_some("systemd-resolved")
                .ok_or_else(|| format!("{RESOLV_CONF} goes round systemd-resolved"));
        }

        // A server on this host may itself read resolv.conf, and send the question back.
        let own = servers.first().and_then(|it| it.parse::<IpAddr>().ok());
        self.state.lock().forwarders = match upstream {
            [] => own.filter(|it| !it.is_loopback()).into_iter().collect(),
            _ => upstream.to_vec(),
        };
        let edited = if names_stub {
            // With no server after it, long answers come through the stub as well.
            self.stub.listen(servers.is_empty())
        } else {
            ensure_ours(RESOLV_CONF).and_then(|()| {
                let listening = self.stub.listen(false);
                let lines = server_lines(listening.is_ok(), upstream, !servers.is_empty());
                edit(RESOLV_CONF, &lines).and(listening)
            })
        };
        if bypasses_file {
            attached.map(|()| "systemd-resolved")
        } else {
            edited.map(|()| RESOLV_CONF)
        }
    }

    fn attach(&mut self, upstream: &[IpAddr]) -> Result<(), String> {
        let everything = !upstream.is_empty();
        let last = self
            .attempt
            .as_ref()
            .filter(|it| it.everything == everything);
        if let Some(last) = last.filter(|it| it.at.elapsed() < it.pause) {
            return last.outcome.clone();
        }
        if everything {
            self.state.lock().forwarders = upstream.to_vec();
        }
        let listening = self.stub.listen(true);
        let outcome = listening.and_then(|()| resolved::attach(&self.interfaces, everything));
        let pause = match (&outcome, last.filter(|it| it.outcome.is_err())) {
            (Ok(()), _) => ASK_RESOLVED_EVERY,
            (Err(_), None) => CHECK_EVERY,
            (Err(_), Some(last)) => ASK_RESOLVED_EVERY.min(last.pause * 2),
        };
        self.attempt = Some(Attempt {
            at: Instant::now(),
            pause,
            everything,
            outcome: outcome.clone(),
        });
        outcome
    }

    fn host_lines(&self) -> String {
        let entries = self.state.lock().entries.clone();
        let lines = entries.iter();
        lines
            .map(|(name, address)| format!("{address} {}\n", name.in_full()))
            .collect()
    }
}

fn ensure_ours(path: &str) -> Result<(), String> {
    is_ours(Path::new(path)).then_some(()).ok_or_else(|| {
        format!(
            "{path} is the machine's, not this network namespace's; `ip netns exec NAME` mounts \
             /etc/netns/NAME/resolv.conf in its place"
        )
    })
}

/// The only way by which a file is changed.
fn edit(path: &str, lines: &str) -> Result<(), String> {
    ensure_ours(path)?;
    block::set(Path::new(path), lines).map_err(|error| format!("can't write {path}: {error}"))
}

/// Whether the C library asks systemd-resolved directly, whatever resolv.conf says.
fn asks_resolved(nsswitch_conf: &str) -> bool {
    let hosts = nsswitch_conf
        .lines()
        .filter_map(|line| line.strip_prefix("hosts:"));
    hosts
        .flat_map(str::split_whitespace)
        .any(|it| it == "resolve")
}

/// The C library reads three servers, and the host's first must stay among them. Beside the stub no
/// gateway's server is listed, or a program that asks the quickest would send it the mesh's names.
fn server_lines(with_stub: bool, upstream: &[IpAddr], has_own: bool) -> String {
    let servers = match (with_stub, has_own) {
        (true, true) => vec![STUB.into()],
        // The second is what a file with no server means.
        (true, false) => vec![STUB.into(), [127, 0, 0, 1].into()],
        (false, _) => upstream.to_vec(),
    };
    let lines = servers.iter();
    lines.map(|it| format!("nameserver {it}\n")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_s_own_server_is_never_crowded_out() {
        let upstream = [[192, 0, 2, 1].into(), [192, 0, 2, 2].into()];
        for (with_stub, upstream, has_own, expected) in [
            (true, &[][..], true, "127.0.6.54"),
            (true, &[], false, "127.0.6.54 127.0.0.1"),
            (true, &upstream, true, "127.0.6.54"),
            (true, &upstream, false, "127.0.6.54 127.0.0.1"),
            (false, &upstream, true, "192.0.2.1 192.0.2.2"),
            (false, &[], false, ""),
        ] {
            let lines = server_lines(with_stub, upstream, has_own);
            assert_eq!(names_in(&lines).join(" "), expected);
        }
    }

    #[test]
    fn comments_are_not_settings() {
        assert!(names_in("#nameserver 192.0.2.1\nsearch lan\n").is_empty());
        assert!(asks_resolved("hosts: files resolve [!UNAVAIL=return] dns"));
        assert!(!asks_resolved("# hosts: resolve\nhosts: files dns"));
    }
}

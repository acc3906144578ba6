//! A gateway's uplink: whether it leads anywhere, and which DNS servers lie beyond it.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use crate::linux::files;
use crate::linux::ping::Pinger;
use crate::networks::policy;
use crate::time::{Instant, millis, within};

const PING_EVERY: Duration = millis(300);
/// Five pings go unanswered, and the gateway's users have still moved within two seconds.
const SILENCE: Duration = millis(1400);
/// The second counts where the first names only the stub of systemd-resolved.
const RESOLVER_FILES: [&str; 2] = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"];

/// Pings hosts beyond the uplink. One that answers is enough.
pub struct Check {
    targets: Vec<IpAddr>,
    device: u32,
    /// None where a socket couldn't be connected; it is tried again.
    pingers: Vec<Option<Pinger>>,
    next: Instant,
    started: Instant,
    answered: Option<Instant>,
    /// None until the first answer, or the first silence.
    passes: Option<bool>,
}

impl Check {
    pub fn new(targets: Vec<IpAddr>, device: u32, now: Instant) -> Self {
        Self {
            pingers: targets.iter().map(|_| None).collect(),
            targets,
            device,
            next: now,
            started: now,
            answered: None,
            passes: None,
        }
    }

    pub fn is_of(&self, targets: &[IpAddr], device: u32) -> bool {
        (&self.targets[..], self.device) == (targets, device)
    }

    pub fn passes(&self) -> Option<bool> {
        self.passes
    }

    pub fn deadline(&self) -> Instant {
        self.next
    }

    /// Returns whether the result has changed.
    pub fn run(&mut self, now: Instant) -> bool {
        if now < self.next {
            return false;
        }
        self.next = now + PING_EVERY;
        for (pinger, &target) in self.pingers.iter_mut().zip(&self.targets) {
            if pinger.as_ref().is_some_and(Pinger::take_reply) {
                // It came at some time since the last ping.
                self.answered = Some(now - PING_EVERY);
            }
            let open = || Pinger::open(target, self.device, std::process::id() as u16).ok();
            // A socket keeps its source address, which the uplink may have lost.
            *pinger = (pinger.take().or_else(open)).and_then(|mut it| it.send().ok().map(|()| it));
        }
        let passes = within(self.answered, SILENCE, now);
        let result = (passes || now - self.started >= SILENCE).then_some(passes);
        std::mem::replace(&mut self.passes, result) != result
    }
}

/// The DNS servers of this host that others can reach too.
pub(super) fn own_dns_servers() -> Vec<IpAddr> {
    let read = |path| files::read_bounded(Path::new(path), 1 << 16).unwrap_or_default();
    let mut lists = RESOLVER_FILES.iter().map(|path| servers_in(&read(path)));
    lists.find(|it| !it.is_empty()).unwrap_or_default()
}

fn servers_in(resolv_conf: &[u8]) -> Vec<IpAddr> {
    let text = String::from_utf8_lossy(resolv_conf);
    let named = text.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == "nameserver").then(|| words.next()?.parse().ok())?
    });
    named.filter(|&it| policy::is_routable(it)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn servers_that_only_this_host_can_reach_are_left_out() {
        let text = b"# nameserver 10.0.0.1\nnameserver 127.0.0.53\nnameserver fe80::1%eth0\n\
                     nameserver\t192.168.1.1 # the router\r\nnameserver\nsearch lan\n";
        assert_eq!(
            super::servers_in(text),
            [std::net::IpAddr::from([192, 168, 1, 1])]
        );
    }
}

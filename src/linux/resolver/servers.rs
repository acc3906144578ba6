//! The DNS servers that this host has of its own.

use std::net::IpAddr;
use std::path::Path;

use super::{STUB, block};
use crate::networks::policy::is_routable;

/// The second counts where the first names only the stub of systemd-resolved.
const FILES: [&str; 2] = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"];

pub(super) fn own() -> Vec<IpAddr> {
    let [usual, resolveds] = FILES.map(|path| in_text(&block::theirs(Path::new(path))));
    let reaches_out = |servers: &[IpAddr]| servers.iter().any(|&it| is_routable(it));
    match !reaches_out(&usual) && reaches_out(&resolveds) {
        true => resolveds,
        false => usual,
    }
}

pub(super) fn names_in(resolv_conf: &str) -> Vec<&str> {
    let settings = resolv_conf.lines();
    settings
        .filter_map(|line| line.strip_prefix("nameserver")?.split_whitespace().next())
        .collect()
}

fn in_text(resolv_conf: &str) -> Vec<IpAddr> {
    let servers = names_in(resolv_conf)
        .into_iter()
        .filter_map(|it| it.parse().ok());
    servers.filter(|&it| it != STUB).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_and_the_daemon_s_own_server_are_left_out() {
        let text = "# nameserver 10.0.0.1\nnameserver 127.0.6.54\nnameserver fe80::1%eth0\n\
                    nameserver\t192.168.1.1 # the router\r\nnameserver\nsearch lan\n";
        assert_eq!(
            super::in_text(text),
            [std::net::IpAddr::from([192, 168, 1, 1])]
        );
    }
}

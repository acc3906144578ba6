//! Membership of groups: the daemon's own on its subnets, and that of the host's other programs.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;
use std::{fs, io};

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::linux::netlink::links::Device;
use crate::time::{Instant, millis, within};

/// The kernel sends no event when a program joins a group.
const TRUSTED_FOR: Duration = millis(100);

/// Joins `group` on a device for as long as the socket lives, so that its card and the switches
/// pass the group. The socket has no port, and receives nothing.
pub(super) fn join(group: IpAddr, device: u32) -> io::Result<Socket> {
    let domain = Domain::for_address((group, 0).into());
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    match group {
        IpAddr::V4(it) => socket.join_multicast_v4_n(&it, &InterfaceIndexOrAddress::Index(device)),
        IpAddr::V6(it) => socket.join_multicast_v6(&it, device),
    }?;
    Ok(socket)
}

/// How many sockets have joined each group on each device.
#[derive(Default)]
pub(super) struct Members {
    counts: BTreeMap<(IpAddr, u32), usize>,
    read: Option<Instant>,
}

impl Members {
    /// The first of `devices` on which more sockets have joined `group` than the daemon's `own`.
    pub fn first<'a>(
        &mut self,
        group: IpAddr,
        devices: impl Iterator<Item = &'a Device> + Clone,
        own: impl Fn(&Device) -> usize,
        now: Instant,
    ) -> Option<&'a Device> {
        let find = |counts: &BTreeMap<_, usize>| {
            let count = |device: &Device| counts.get(&(group, device.index)).copied();
            devices.clone().find(|it| count(it) > Some(own(it)))
        };
        // That there are none is never trusted: a program may join and expect an answer at once.
        let known = find(&self.counts).filter(|_| within(self.read, TRUSTED_FOR, now));
        known.or_else(|| {
            self.refresh(now);
            find(&self.counts)
        })
    }

    pub fn refresh(&mut self, now: Instant) {
        let read = |name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
        (self.counts, self.read) = (parse(&read("igmp"), &read("igmp6")), Some(now));
    }

    /// Each group with each device on which it was joined at the last reading.
    pub fn all(&self) -> impl Iterator<Item = (IpAddr, u32)> {
        self.counts.keys().copied()
    }
}

fn parse(igmp: &str, igmp6: &str) -> BTreeMap<(IpAddr, u32), usize> {
    // A line for each device, and after it an indented one for each of its groups.
    let mut device = None;
    let old = igmp.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        if !line.starts_with('\t') {
            device = words.next()?.parse().ok();
            return None;
        }
        let group = u32::from_str_radix(words.next()?, 16).ok()?.to_ne_bytes();
        Some(((group.into(), device?), words.next()?.parse().ok()?))
    });
    let new = igmp6.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let device = words.next()?.parse().ok()?;
        let group = Ipv6Addr::from_bits(u128::from_str_radix(words.nth(1)?, 16).ok()?);
        Some(((group.into(), device), words.next()?.parse().ok()?))
    });
    old.chain(new).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_of_the_kernels_lists_are_read() {
        let group = u32::from_ne_bytes([224, 0, 0, 251]);
        let igmp = format!(
            "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
             1\tlo        :     0      V3\n\
             12\twlan0     :     1      V3\n\t\t\t\t{group:08X}     2 0:00000000\t\t0\n"
        );
        let igmp6 = "3    eth0            ff0200000000000000000000000000fb     1 00000004 0\n";
        let counts: Vec<_> = super::parse(&igmp, igmp6).into_iter().collect();
        let address = |text: &str| text.parse().unwrap();
        let expected = [
            ((address("224.0.0.251"), 12), 2),
            ((address("ff02::fb"), 3), 1),
        ];
        assert_eq!(counts, expected);
    }
}

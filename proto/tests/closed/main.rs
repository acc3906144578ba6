//! A closed mesh in memory. Its data isn't encrypted here: that is the kernel's work.

mod forgers;
mod neighbors;
mod revocation;
#[path = "../sim/mod.rs"]
mod sim;
mod tunnels;

use ipnet::IpNet;
use manetd_proto::auth::Reason;
use manetd_proto::closed::{Authority, Identity};
use manetd_proto::wire::Family;

use self::sim::{Air, FIRST, Hardware, Net, secs};

fn invite(authority: &Authority, node: usize) -> Identity {
    let address = |family| Hardware::USUAL.in_family(family).address(node, FIRST);
    let addresses = Family::ALL.map(|it| IpNet::new(address(it), 16).unwrap());
    authority.invite(format!("n{node}").parse().unwrap(), addresses.into())
}

/// An idle mesh whose nodes have all been invited.
fn closed(links: &[(usize, usize)], air: Air, seed: u64) -> (Net, Authority) {
    let (mut net, authority) = (
        Net::new(links, Default::default(), seed),
        Authority::generate(),
    );
    for node in 0..net.hosts.len() {
        net.hosts[node].identity = Some(invite(&authority, node));
        net.power_off(node);
    }
    net.set_all(air);
    (0..net.hosts.len()).for_each(|node| net.start(node));
    settle(&mut net);
    (net, authority)
}

fn settle(net: &mut Net) {
    let is_silent = net.run_until(secs(90), Net::is_idle).is_some();
    let last = net.sniffed.iter().rev().take(12);
    let last = Vec::from_iter(last.map(|it| (it.at, it.from, &it.bytes[..2])));
    assert!(is_silent, "{last:?}");
    net.sniffed.clear();
}

fn reasons(net: &Net, node: usize) -> Vec<Reason> {
    let reports = net.stack(node).authentication(net.now);
    reports
        .flat_map(|it| it.refused)
        .map(|it| it.reason)
        .collect()
}

//! Two members of a closed mesh talk through an attacker who records everything, and replays, damages
//! and invents. Either may also encrypt any bytes for the other, as a stolen node could.
//!
//! Whatever reaches an engine was sent by the other node, and never arrives twice. A peer for
//! WireGuard has that node's key, and nobody is revoked unless the authority says so.

#![no_main]

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use manetd::auth::Output;
use manetd::closed::tunnels::{self, Tunnels};
use manetd::closed::{Authority, Gate, Identity, Membership};
use manetd::engine::{Datagram, InterfaceId, Link, Recipient};
use manetd::time::Instant;

static IDENTITIES: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    let authority = Authority::generate();
    [1, 2].map(|it| {
        let address = format!("10.77.0.{it}/16").parse().unwrap();
        authority.invite(format!("n{it}").parse().unwrap(), vec![address])
    })
});

fn link(node: usize) -> Link {
    Link {
        address: IpAddr::from([10, 77, 0, node as u8 + 1]),
        interface: InterfaceId(0),
    }
}

fn tunnel_key(node: usize) -> [u8; 32] {
    [node as u8 + 1; 32]
}

struct Node {
    membership: Membership,
    gate: Gate<()>,
    tunnels: Tunnels,
}

fn start(node: usize, now: Instant) -> Node {
    let membership = Membership::new(IDENTITIES[node].clone(), Vec::new(), 0);
    Node {
        gate: Gate::new(vec![link(node).address], &membership, now),
        tunnels: Tunnels::new(tunnel_key(node)),
        membership,
    }
}

fn run(input: &mut Unstructured) -> Result<()> {
    let mut now = Instant::from_origin(Duration::from_secs(1000));
    let mut nodes = [0, 1].map(|node| start(node, now));
    // For each node: all that was ever sent to it, and the messages that it has yet to get.
    let mut recorded: [Vec<Vec<u8>>; 2] = Default::default();
    let mut owed: [Vec<Vec<u8>>; 2] = Default::default();
    // A restart forgets which broadcasts have come, so they may come again for a few seconds.
    let mut has_restarted = [false; 2];
    while !input.is_empty() {
        let choice: u8 = input.arbitrary()?;
        let (id, other) = (usize::from(choice >> 7), usize::from(!choice >> 7));
        let node = &mut nodes[id];
        let mut arrival = None;
        match choice & 7 {
            0 => {
                let length = input.int_in_range(0..=200)?;
                let message = input.bytes(length)?;
                let to = match choice & 8 {
                    0 => Recipient::Neighbor(link(other)),
                    _ => Recipient::Broadcast(InterfaceId(0)),
                };
                recorded[other].extend(node.gate.seal(now, to, 1, message));
                owed[other].push(message.to_vec());
            }
            1 => {
                arrival = recorded[id]
                    .iter()
                    .nth_back((choice >> 3 & 3).into())
                    .cloned()
            }
            2 | 3 if !recorded[id].is_empty() => {
                let mut bytes = input.choose(&recorded[id])?.clone();
                if choice & 7 == 3 {
                    let at = input.choose_index(bytes.len())?;
                    bytes[at] ^= input.arbitrary::<u8>()?;
                }
                arrival = Some(bytes);
            }
            4 => {
                let length = input.int_in_range(0..=100)?;
                arrival = Some(input.bytes(length)?.to_vec());
            }
            5 => {
                now = now + Duration::from_micros(250 << (choice >> 3 & 15));
                node.gate.on_timer(now, &node.membership);
                assert!(node.gate.deadline().is_none_or(|due| due > now));
                (node.tunnels).on_timer(&BTreeMap::new(), &mut node.membership, now);
            }
            6 => (*node, has_restarted[id]) = (start(id, now), true),
            _ => node.tunnels.hold(link(other).address, vec![0], now),
        }
        if let Some(bytes) = &arrival {
            let (from, ttl, membership) = (link(other), 1, &mut node.membership);
            node.gate
                .open(now, Datagram { from, ttl, bytes }, (), membership);
            node.tunnels.receive(from.address, bytes, membership, now);
        }
        while let Some(output) = node.gate.poll() {
            match output {
                Output::Deliver(it) => {
                    let at = owed[id].iter().position(|sent| *sent == it.bytes);
                    let at = at.expect("forged or replayed");
                    if !has_restarted[id] {
                        owed[id].swap_remove(at);
                    }
                }
                Output::Send { bytes, .. } => recorded[other].push(bytes),
                Output::Refused(..) | Output::NeighborsChanged => {}
            }
        }
        while let Some(output) = node.tunnels.poll() {
            match output {
                tunnels::Output::Send(_, bytes) => recorded[other].push(bytes),
                tunnels::Output::AddPeer { key, .. } => assert_eq!(key, tunnel_key(other)),
                _ => {}
            }
        }
        assert_eq!(node.membership.revocations().count(), 0);
    }
    Ok(())
}

fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

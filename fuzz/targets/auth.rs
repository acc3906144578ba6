//! Two nodes talk through an attacker who records everything, and replays, damages and invents.
//!
//! Whatever reaches an engine was sent by the other node, and never arrives twice, however often
//! either restarts.

#![no_main]

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use manetd::auth::{Guard, Key, Output};
use manetd::engine::{Datagram, InterfaceId, Link, Recipient};
use manetd::time::Instant;

fn link(node: usize) -> Link {
    Link {
        address: IpAddr::from([10, 77, 0, node as u8 + 1]),
        interface: InterfaceId(0),
    }
}

fn keys() -> [Key; 3] {
    [1, 2, 3].map(|byte| Key::new([byte; 32]))
}

fn start(node: usize, keys: &[Key], run: usize, now: Instant) -> Guard<()> {
    let mut seed = [node as u8; 32];
    seed[..size_of::<usize>()].copy_from_slice(&run.to_be_bytes());
    Guard::new(keys, vec![link(node).address], seed, now)
}

fn run(input: &mut Unstructured) -> Result<()> {
    let mut now = Instant::from_origin(Duration::from_secs(1000));
    let mut guards = [0, 1].map(|node| start(node, &keys()[..1], 0, now));
    let mut open = start(2, &[], 0, now);
    // For each node: all that was ever sent to it, and the messages that it has yet to get.
    let mut recorded: [Vec<Vec<u8>>; 2] = Default::default();
    let mut owed: [BTreeSet<Vec<u8>>; 2] = Default::default();
    let mut step = 0;
    while !input.is_empty() {
        step += 1;
        let choice: u8 = input.arbitrary()?;
        let (node, other) = (usize::from(choice >> 7), usize::from(!choice >> 7));
        let mut arrival = None;
        match choice & 7 {
            0 => {
                let message = [&[64, 0][..], &(step as u32).to_be_bytes()].concat();
                let to = match choice & 8 {
                    0 => Recipient::Neighbor(link(other)),
                    _ => Recipient::Broadcast(InterfaceId(0)),
                };
                recorded[other].push(guards[node].seal(now, to, 1, message.clone()));
                owed[other].insert(message);
            }
            1 => arrival = recorded[node].last().cloned(),
            2 | 3 if !recorded[node].is_empty() => {
                let mut bytes = input.choose(&recorded[node])?.clone();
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
                guards[node].on_timer(now);
                assert!(guards[node].deadline().is_none_or(|due| due > now));
            }
            6 => guards[node] = start(node, &keys()[..1], step, now),
            _ => {
                guards[node].set_keys(&keys()[usize::from(choice >> 3 & 1)..]);
                guards[node].report(now);
            }
        }
        if let Some(bytes) = &arrival {
            let (from, ttl) = (link(other), 1);
            guards[node].open(now, Datagram { from, ttl, bytes }, ());
            open.open(now, Datagram { from, ttl, bytes }, ());
            while let Some(output) = open.poll() {
                assert!(!matches!(output, Output::Send { .. }), "an open node spoke");
            }
            let _ = Key::parse_all(&String::from_utf8_lossy(bytes));
        }
        while let Some(output) = guards[node].poll() {
            match output {
                Output::Deliver(it) => assert!(owed[node].remove(&it.bytes), "forged or replayed"),
                Output::Send { bytes, .. } => recorded[other].push(bytes),
                Output::Refused(..) | Output::NeighborsChanged => {}
            }
        }
    }
    Ok(())
}

fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

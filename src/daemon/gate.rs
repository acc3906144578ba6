//! The authentication layer joined to the host: every control message passes here.

use std::net::IpAddr;

use tracing::{debug, info, warn};

use super::log::shrug;
use super::node::Node;
use crate::auth::{self, HANDSHAKE_TTL, Key, Opened, Output};
use crate::engine::{Datagram, Link, Recipient};
use crate::linux::{Mac, clock};
use crate::wire::multicast::Message;
use crate::wire::{Bulletin, Family, diagnostics};

/// A message is known by the station that sent it, where its frame was seen.
pub(super) type Guard = auth::Guard<Option<Mac>>;

pub(super) fn new_guard(keys: &[Key], sources: Vec<IpAddr>) -> Guard {
    let mut seed = [0; 32];
    // This waits until the kernel's generator is seeded, so no two boots share a session.
    getrandom::fill(&mut seed).expect("Linux has had getrandom since 3.17");
    Guard::new(keys, sources, seed, clock::now())
}

/// For the start, and for each change of keys.
pub(super) fn log_keys(keys: &[Key]) {
    if keys.is_empty() {
        warn!(
            "the mesh is open: anyone in range can join it and change its routes. \
             `manetctl keygen` and --key-file close it"
        );
    } else {
        let ids: Vec<_> = keys.iter().map(Key::id).collect();
        info!("authenticating with the key {}", ids.join(" and "));
    }
}

impl Node {
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        if keys != self.config.keys {
            log_keys(&keys);
            for running in self.running.iter_mut() {
                running.guard.set_keys(&keys);
            }
            self.config.keys = keys;
        }
    }

    /// Seals a control message, and sends it.
    pub fn send(&mut self, family: Family, to: Recipient, ttl: u8, bytes: Vec<u8>) {
        if let Some(running) = &mut self.running[family] {
            self.control_bytes += bytes.len() as u64;
            // The seal covers the time to live, and the kernel sends none below 1.
            let (now, ttl) = (clock::now(), ttl.max(1));
            let bytes = running.guard.seal(now, to, ttl, bytes);
            self.host.send(family, to, ttl, &bytes, now);
        }
    }

    /// Does all that a guard has decided, and what is due by its deadline.
    pub fn follow_guard(&mut self, family: Family) {
        while let Some(running) = &mut self.running[family] {
            let (guard, now) = (&mut running.guard, clock::now());
            if guard.deadline().is_some_and(|due| due <= now) {
                guard.on_timer(now);
            }
            match guard.poll() {
                Some(Output::Deliver(message)) => self.deliver(&message),
                Some(Output::Send { to, via, bytes }) => self.send_back(to, via, &bytes),
                Some(Output::Refused(link, reason)) => warn!("{link} {reason}"),
                None => break,
            }
        }
    }

    fn deliver(&mut self, message: &Opened<Option<Mac>>) {
        let Opened { from, via, ttl, .. } = *message;
        if Message::has_type(&message.bytes) {
            return self.receive_multicast(from, via, &message.bytes);
        }
        if Bulletin::is_one(&message.bytes) {
            return self.hear_bulletin(from, &message.bytes);
        }
        if diagnostics::is_ours(&message.bytes) {
            return self.deliver_to_team(from, via, &message.bytes);
        }
        let interface = self.host.interfaces.get_mut(usize::from(from.interface.0));
        let running = &mut self.running[Family::of(from.address)];
        let (Some(running), Some(interface)) = (running, interface) else {
            return;
        };
        let (bytes, now) = (&message.bytes, clock::now());
        match running.engine.receive(now, Datagram { from, ttl, bytes }) {
            Ok(()) => {
                via.inspect(|&mac| interface.learn(from.address, mac, now));
                self.host.spare_arp(from, now);
            }
            Err(why) => debug!("refused a message from {from}: {why}"),
        }
        self.act();
    }

    /// Straight to the station: a sender that is not yet proved must get into no table, and a lost
    /// ARP request would cost a second.
    fn send_back(&self, to: Link, station: Option<Mac>, message: &[u8]) {
        if let Some(interface) = self.host.interface(to.interface)
            && let Some((attachment, own)) = interface.usable(Family::of(to.address))
        {
            let result = match station {
                Some(mac) => {
                    (attachment.sniffer).tell(own, (mac, to.address), HANDSHAKE_TTL, message)
                }
                None => attachment.send(own, Some(to.address), HANDSHAKE_TTL, message),
            };
            shrug("send a control message", result);
        }
    }
}

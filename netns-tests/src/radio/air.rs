//! The air between hwsim's radios: it is handed each frame, and decides who receives it.
//!
//! Frames take no time and never collide. A unicast is tried as often as the sender's rate
//! control asks, and each try is lost with the link's chance.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use manetd::genl::{Attributes, Family, View};

use super::frame;
use crate::medium::Counters;
use crate::topology::{Link, NodeId};

// From the kernel's mac80211_hwsim.h.
const CMD_FRAME: u8 = 2;
const CMD_TX_INFO_FRAME: u8 = 3;
const ATTR_RECEIVER: u16 = 1;
const ATTR_TRANSMITTER: u16 = 2;
const ATTR_FRAME: u16 = 3;
const ATTR_FLAGS: u16 = 4;
const ATTR_RX_RATE: u16 = 5;
const ATTR_SIGNAL: u16 = 6;
const ATTR_TX_INFO: u16 = 7;
const ATTR_COOKIE: u16 = 8;
const ATTR_FREQ: u16 = 19;
const FLAG_NO_ACK: u32 = 2;
const FLAG_ACKED: u32 = 4;
/// A rate and a number of tries that end a frame's table of four.
const NO_RATE: [u8; 2] = [0xff, 0];

/// The signal of a link that was given none.
const DEFAULT_SIGNAL: i8 = -50;
const ETHERNET_HEADER: usize = 14;

/// One node's radio.
#[derive(Clone, Debug)]
pub(super) struct Radio {
    /// The address by which hwsim knows it.
    pub hardware: [u8; 6],
    /// The address of its interface, which frames are sent to.
    pub interface: [u8; 6],
    /// It calls every frame acknowledged at the first try.
    pub lies: bool,
}

/// All that the air knows. Tests change it while frames pass.
#[derive(Debug, Default)]
pub(super) struct Air {
    pub radios: Vec<Radio>,
    pub links: BTreeMap<(NodeId, NodeId), Link>,
    pub counters: Counters,
    /// The nodes whose frames have come through here.
    pub heard: BTreeSet<NodeId>,
    /// Broadcasts cross every link that there is, whatever its loss.
    pub spares_broadcasts: bool,
    pub stop: bool,
    /// Why the air no longer carries frames.
    pub failure: Option<String>,
}

pub(super) fn lock(air: &Mutex<Air>) -> MutexGuard<'_, Air> {
    air.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Carries frames until told to stop.
pub(super) fn serve(socket: &mut Family, air: &Mutex<Air>) -> Result<()> {
    let mut random = fastrand::Rng::new();
    while !lock(air).stop {
        let answers = match socket.listen() {
            Ok(Some((CMD_FRAME, sent))) => lock(air).carry(sent, &mut random),
            Ok(_) => continue,
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                continue;
            }
            Err(error) => return Err(error).context("the medium lost frames"),
        };
        for (command, attributes) in answers.context("hwsim sent a frame of unknown form")? {
            socket.tell(command, &attributes)?;
        }
    }
    Ok(())
}

impl Air {
    /// What to tell hwsim about one frame: who receives it, and then how it went for the sender.
    fn carry(&mut self, sent: View, random: &mut fastrand::Rng) -> Option<Vec<(u8, Attributes)>> {
        let (hardware, bytes) = (sent.array(ATTR_TRANSMITTER)?, sent.bytes(ATTR_FRAME)?);
        let from = self.radios.iter().position(|r| r.hardware == hardware)?;
        let (to, packet) = (frame::receiver(bytes)?, frame::packet(bytes));
        let (mut flags, mut rates) = (sent.u32(ATTR_FLAGS)?, sent.array::<8>(ATTR_TX_INFO)?);
        self.heard.insert(from);

        let mut receivers = Vec::new();
        let onward = self.links.range((from, 0)..(from + 1, 0));
        let mut onward = onward.map(|(&(_, to), &link)| (to, link));
        let too_large = |link: &Link, random: &mut fastrand::Rng| {
            let length = packet.map_or(0, |(_, length)| length + ETHERNET_HEADER);
            let large = link.large.filter(|large| length > large.over_bytes.into());
            large.is_some_and(|large| random.f64() < large.loss)
        };
        let mut echo = DEFAULT_SIGNAL;
        if to[0] & 1 != 0 || flags & FLAG_NO_ACK != 0 {
            onward
                .filter(|(_, link)| {
                    self.spares_broadcasts
                        || (!too_large(link, random) && random.f64() >= link.loss)
                })
                .for_each(|receiver| receivers.push(receiver));
        } else {
            let target = onward.find(|&(node, _)| self.radios[node].interface == to);
            let target = target.filter(|(_, link)| !too_large(link, random));
            let tries = rates.chunks(2).take_while(|rate| rate[0] != NO_RATE[0]);
            let tries: u32 = tries.map(|rate| u32::from(rate[1])).sum();
            let passed = target.and_then(|(_, l)| (1..=tries).find(|_| random.f64() >= l.loss));
            receivers.extend(passed.and(target));
            // An acknowledgement is short and slow: it is lost only where nothing gets through.
            let back = target.and_then(|(node, _)| self.links.get(&(node, from)));
            let back = back.filter(|back| back.loss < 1.0);
            echo = back.and_then(|back| back.signal_dbm).unwrap_or(echo);
            let lie = self.radios[from].lies.then_some(1);
            if let Some(tries) = lie.or(back.and(passed)) {
                flags |= FLAG_ACKED;
                keep_tries(&mut rates, tries);
            }
        }

        let dbm = |signal: i8| i32::from(signal).cast_unsigned();
        let mut answers = Vec::new();
        for &(node, link) in &receivers {
            let mut delivery = Attributes::new()
                .bytes(ATTR_RECEIVER, &self.radios[node].hardware)
                .bytes(ATTR_FRAME, bytes)
                .u32(ATTR_RX_RATE, 0)
                .u32(ATTR_SIGNAL, dbm(link.signal_dbm.unwrap_or(DEFAULT_SIGNAL)));
            if let Some(frequency) = sent.u32(ATTR_FREQ) {
                delivery = delivery.u32(ATTR_FREQ, frequency);
            }
            answers.push((CMD_FRAME, delivery));
        }
        let outcome = Attributes::new()
            .bytes(ATTR_TRANSMITTER, &hardware)
            .u32(ATTR_FLAGS, flags)
            .u32(ATTR_SIGNAL, dbm(echo))
            .bytes(ATTR_TX_INFO, &rates)
            .bytes(ATTR_COOKIE, sent.bytes(ATTR_COOKIE)?);
        answers.push((CMD_TX_INFO_FRAME, outcome));
        if let Some((kind, length)) = packet {
            self.counters.count_sent(from, kind, length);
            for &(to, _) in &receivers {
                self.counters.count_received(from, to, kind, length);
            }
        }
        Some(answers)
    }
}

/// Cuts a table of rates and tries down to the `tries` that were used.
fn keep_tries(rates: &mut [u8; 8], mut tries: u32) {
    for rate in rates.chunks_mut(2) {
        rate[1] = tries.min(rate[1].into()) as u8;
        tries -= u32::from(rate[1]);
        if rate[1] == 0 {
            rate.copy_from_slice(&NO_RATE);
        }
    }
}

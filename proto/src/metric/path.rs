//! The measures of a path, which add up link by link.

use std::time::Duration;

use super::{Outlook, signal};

/// Expected airtime and penalties, in 32nds of a clean hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost(pub u16);

impl Cost {
    const HOP: f64 = 32.0;

    pub(crate) fn from_hops(hops: f64) -> Self {
        Self((hops * Self::HOP).round() as u16)
    }

    pub(crate) fn plus(self, more: Self) -> Self {
        Self(self.0.saturating_add(more.0))
    }

    pub(crate) fn hops(self) -> f64 {
        f64::from(self.0) / Self::HOP
    }
}

/// Everything that any metric needs to know about a path, in the units of the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measures {
    pub hops: u8,
    pub cost: Cost,
    /// The sum of bit error rates, in units of 1e-9.
    pub nano_ber: u32,
    /// The sum of round trips, in units of 100 µs.
    pub round_trips: u16,
    /// Packets a second that the relays handle for other destinations.
    pub occupancy: u16,
    pub least_rssi: u8,
    pub rssi_sum: u16,
    /// Some node on the path should relay only if no other can.
    pub last_resort: bool,
    /// A queue stands somewhere on the path.
    pub congested: bool,
    pub outlook: Outlook,
}

/// A relay that handles this many packets a second costs a fifth of a hop more, and never more than
/// that: load must not make flows chase each other.
const BUSY: f64 = 500.0;

impl Measures {
    /// The path from a node to itself.
    pub const EMPTY: Self = Self {
        hops: 0,
        cost: Cost(0),
        nano_ber: 0,
        round_trips: 0,
        occupancy: 0,
        least_rssi: signal::BEST,
        rssi_sum: 0,
        last_resort: false,
        congested: false,
        outlook: Outlook::EMPTY,
    };

    /// A path of which only the length is known, as from a legacy AODV node.
    pub(crate) fn of_hops(hops: u8) -> Self {
        let rssi = signal::index_from_loss(0.0);
        Self {
            hops,
            cost: Cost::from_hops(f64::from(hops)),
            least_rssi: if hops == 0 { signal::BEST } else { rssi },
            rssi_sum: u16::from(rssi) * u16::from(hops),
            outlook: Outlook::unknown(hops),
            ..Self::EMPTY
        }
    }

    /// What passing through a relay adds.
    pub(crate) fn of_relay(packets_a_second: f64, last_resort: bool) -> Self {
        Self {
            cost: Cost::from_hops((packets_a_second / BUSY).min(1.0) / 5.0),
            occupancy: packets_a_second as u16,
            last_resort,
            ..Self::EMPTY
        }
    }

    /// This path followed by another.
    pub(crate) fn then(&self, next: &Self) -> Self {
        Self {
            hops: self.hops.saturating_add(next.hops),
            cost: self.cost.plus(next.cost),
            nano_ber: self.nano_ber.saturating_add(next.nano_ber),
            round_trips: self.round_trips.saturating_add(next.round_trips),
            occupancy: self.occupancy.saturating_add(next.occupancy),
            least_rssi: self.least_rssi.min(next.least_rssi),
            rssi_sum: self.rssi_sum.saturating_add(next.rssi_sum),
            last_resort: self.last_resort || next.last_resort,
            congested: self.congested || next.congested,
            outlook: self.outlook.then(&next.outlook),
        }
    }

    pub(crate) fn ber(&self) -> f64 {
        f64::from(self.nano_ber) * 1e-9
    }

    pub(crate) fn latency(&self) -> Duration {
        Duration::from_micros(u64::from(self.round_trips) * 100)
    }

    pub(crate) fn mean_rssi(&self) -> f64 {
        (f64::from(self.rssi_sum) / f64::from(self.hops.max(1))).min(f64::from(signal::BEST))
    }
}

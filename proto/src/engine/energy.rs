//! RE-AODV's energy threshold: a node that is nearly flat relays no new routes.

use super::Engine;
use crate::metric::Cost;

/// What an empty battery adds to the cost of passing through a node, in hops.
const EMPTY: f64 = 1.0;

impl Engine {
    pub(super) fn on_charge(&mut self, charge: f32) {
        self.out.charge = if charge.is_nan() {
            1.0
        } else {
            f64::from(charge).clamp(0.0, 1.0)
        };
    }

    pub(super) fn is_low(&self) -> bool {
        self.out.charge < self.settings.energy_threshold
    }

    /// Its own traffic, and routes that it already carries, are never refused.
    pub(super) fn takes_new_routes(&self) -> bool {
        !self.is_low() || self.settings.low_energy_relays
    }

    pub(super) fn battery_penalty(&self) -> Cost {
        let spent = if self.settings.foresight {
            1.0 - self.out.charge
        } else {
            0.0
        };
        Cost::from_hops(EMPTY * spent.powi(3))
    }
}

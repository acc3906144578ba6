//! RE-AODV's energy threshold: a node whose battery is nearly flat relays no new routes.

use super::Context;
use crate::metric::Cost;

/// What an empty battery adds to the cost of passing through a node, in hops.
const EMPTY: f64 = 1.0;

impl Context {
    pub fn charge(&self) -> f64 {
        self.charge
    }

    pub fn set_charge(&mut self, charge: f32) {
        self.charge = f64::from(if charge.is_nan() { 1.0 } else { charge }).clamp(0.0, 1.0);
    }

    pub fn is_low(&self) -> bool {
        self.charge < self.settings.energy_threshold
    }

    /// The node's own traffic, and routes that it already carries, are never refused.
    pub fn takes_new_routes(&self) -> bool {
        !self.is_low() || self.settings.low_energy_relays
    }

    pub fn battery_penalty(&self) -> Cost {
        let spent = f64::from(self.settings.foresight) * (1.0 - self.charge);
        Cost::from_hops(EMPTY * spent.powi(3))
    }
}

//! What one antenna picks up.

use crate::phy::{NOISE_DBM, milliwatts};

/// A weaker frame is only noise: it is not decoded, and nobody defers to it.
pub(crate) const SENSITIVITY_DBM: f64 = -90.0;
/// What a preamble needs to be detected.
const PREAMBLE_SINR_DB: f64 = 3.99;

/// Powers are in milliwatts.
#[derive(Debug, Default)]
pub(crate) struct Receiver {
    /// Of all the transmissions under way.
    power: f64,
    lock: Option<Lock>,
}

/// The frame that is being decoded. No stronger one takes its place.
#[derive(Debug)]
struct Lock {
    sender: usize,
    signal: f64,
    worst_interference: f64,
}

impl Receiver {
    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// The station begins to send, and so loses what it was decoding.
    pub fn unlock(&mut self) {
        self.lock = None;
    }

    /// A transmission begins. Returns whether the receiver locks on to it.
    pub fn rise(&mut self, sender: usize, signal: f64, is_listening: bool) -> bool {
        let others = self.power;
        self.power += signal;
        if let Some(lock) = &mut self.lock {
            lock.worst_interference = lock.worst_interference.max(self.power - lock.signal);
            return false;
        }
        let is_detected =
            signal >= milliwatts(SENSITIVITY_DBM) && sinr_db(signal, others) >= PREAMBLE_SINR_DB;
        self.lock = (is_listening && is_detected).then_some(Lock {
            sender,
            signal,
            worst_interference: others,
        });
        self.is_locked()
    }

    /// A transmission ends. If it was the one being decoded, returns its lowest SINR in dB.
    pub fn fall(&mut self, sender: usize, signal: f64) -> Option<f64> {
        self.power = (self.power - signal).max(0.0);
        let lock = self.lock.take_if(|lock| lock.sender == sender)?;
        Some(sinr_db(lock.signal, lock.worst_interference))
    }
}

fn sinr_db(signal: f64, interference: f64) -> f64 {
    10.0 * (signal / (milliwatts(NOISE_DBM) + interference)).log10()
}

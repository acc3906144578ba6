//! 802.11g's rates: how long a frame takes, and whether it can be decoded.

use std::time::Duration;

pub(crate) const NOISE_DBM: f64 = -94.0;
/// The 802.11 header with QoS, LLC and the checksum.
pub(crate) const FRAMING: usize = 38;
pub(crate) const ACK: usize = 14;

/// Rate control keeps this far from a rate's threshold.
const MARGIN_DB: f64 = 2.0;

/// Each rate in Mb/s, and the SINR in dB at which half of all 1,000-byte frames are decoded.
const RATES: [(u64, f64); 9] = [
    (1, -2.0),
    (2, 1.0),
    (6, 3.0),
    (12, 6.0),
    (18, 8.0),
    (24, 11.0),
    (36, 14.5),
    (48, 18.5),
    (54, 20.0),
];

pub(crate) fn milliwatts(dbm: f64) -> f64 {
    10f64.powf(dbm / 10.0)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate(usize);

impl Rate {
    /// That of broadcasts.
    pub const LOWEST: Self = Self(0);

    /// The rate on which rate control settles, for a signal that varies by `fading_db`.
    pub fn for_signal(dbm: f64, fading_db: f64) -> Self {
        let usable = dbm - NOISE_DBM - MARGIN_DB - fading_db / 2.0;
        let fastest = RATES.iter().rposition(|&(_, needs)| needs <= usable);
        fastest.map_or(Self::LOWEST, Self)
    }

    /// Every second failure of a frame costs one step.
    pub fn after(self, failures: u8) -> Self {
        Self(self.0.saturating_sub(usize::from(failures / 2)))
    }

    /// The basic rate at which a frame of this rate is acknowledged.
    pub fn of_ack(self) -> Self {
        let is_basic = |&(mbps, _): &(u64, f64)| matches!(mbps, 1 | 6 | 12 | 24);
        let basic = RATES[..=self.0].iter().rposition(is_basic);
        basic.map_or(Self::LOWEST, Self)
    }

    pub fn airtime(self, bytes: usize) -> Duration {
        let (mbps, bits) = (RATES[self.0].0, 8 * bytes as u64);
        Duration::from_micros(match mbps {
            // DSSS with a long preamble.
            1 | 2 => 192 + bits / mbps,
            // OFDM: preamble, header and signal extension, then symbols of 4 µs that also hold
            // 16 service bits and 6 tail bits.
            _ => 26 + 4 * (bits + 22).div_ceil(4 * mbps),
        })
    }

    /// The chance that a frame is decoded.
    pub fn success(self, sinr_db: f64, bytes: usize) -> f64 {
        let odds_against = (3.0 * (RATES[self.0].1 - sinr_db)).exp();
        (1.0 + odds_against).powf(-(bytes as f64) / 1000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_take_the_time_that_the_standard_gives() {
        let micros = |dbm, bytes| Rate::for_signal(dbm, 0.0).airtime(bytes).as_micros();
        assert_eq!(micros(-95.0, ACK), 304);
        assert_eq!(micros(-79.0, ACK), 34);
        assert_eq!(micros(-50.0, 1538), 258);
    }

    #[test]
    fn weaker_and_less_steady_signals_get_lower_rates() {
        let mbps = |rate: Rate| RATES[rate.0].0;
        let settled = [-62.0, -79.0, -85.0, -88.0, -90.0].map(|it| Rate::for_signal(it, 0.0));
        assert_eq!(settled.map(mbps), [54, 24, 12, 6, 2]);
        assert_eq!(settled.map(|it| mbps(it.of_ack())), [24, 24, 12, 6, 1]);
        assert_eq!(settled.map(|it| mbps(it.after(5))), [36, 12, 2, 1, 1]);
        assert_eq!(mbps(Rate::for_signal(-85.0, 4.0)), 6);
    }
}

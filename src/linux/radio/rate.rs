//! The rates at which a card can send broadcasts.

use super::card::Mhz;
use super::width::Width;

/// 802.11b's, which only 2.4 GHz has, and only at the full width.
const DSSS: [u32; 4] = [10, 20, 55, 110];
const OFDM: [u32; 8] = [60, 90, 120, 180, 240, 360, 480, 540];

/// A rate of 802.11a, b or g, in nl80211's unit of 100 kb/s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
#[display("{} Mb/s", self.mbps())]
pub(super) struct Rate(pub u32);

impl Rate {
    /// The rates of a channel, lowest first.
    pub fn all(frequency: Mhz, width: Width) -> Vec<Self> {
        let has_dsss = frequency < Mhz(2500) && width.mhz() >= 20;
        let dsss = DSSS.into_iter().filter(|_| has_dsss);
        let mut all: Vec<_> = dsss.chain(OFDM).map(Self).collect();
        all.sort();
        all
    }

    pub fn mbps(self) -> f64 {
        f64::from(self.0) / 10.0
    }

    /// As a user types them.
    pub fn list(rates: &[Self]) -> String {
        let words: Vec<_> = rates.iter().map(|rate| rate.mbps().to_string()).collect();
        words.join(" ")
    }
}

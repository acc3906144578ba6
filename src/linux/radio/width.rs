//! How wide a channel is, and which widths the kernel grants a card.

use super::abilities::{Abilities, Channel};
use super::card::{Mhz, Mode};
use super::nl80211::*;

/// From here on, a card has wide channels without saying so.
const SIX_GHZ: Mhz = Mhz(5935);

/// How wide a channel is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, derive_more::Display)]
#[display("{_0} MHz")]
pub(crate) struct Width(u32);

impl Width {
    /// The usual width.
    pub const NORMAL: Self = Self(20);
    pub(super) const ALL: [Self; 5] = [Self(5), Self(10), Self(20), Self(40), Self(80)];

    /// One of 5, 10, 20, 40 and 80 MHz.
    pub fn new(mhz: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|width| width.0 == mhz)
    }

    /// The width that the kernel means by `code`.
    pub(super) fn of(code: u32) -> Option<Self> {
        let is_it = |width: &Self| [true, false].map(|ht| width.code(ht)).contains(&code);
        Self::ALL.into_iter().find(is_it)
    }

    /// As a user types it.
    pub fn mhz(self) -> u32 {
        self.0
    }

    /// The centre of a channel this wide that holds `primary`. It depends on nothing else, so
    /// that all nodes agree.
    pub(super) fn centre(self, Mhz(primary): Mhz) -> Option<Mhz> {
        let lowest = match primary {
            _ if self.0 <= 20 => return Some(Mhz(primary)),
            2412..=2442 if self.0 == 40 => primary,
            2443..=2472 if self.0 == 40 => primary - 20,
            5180..=5320 => 5180,
            5500..=5720 => 5500,
            5745..=5885 => 5745,
            5955..=7095 => 5955,
            _ => return None,
        };
        let block = lowest + (primary - lowest) / self.0 * self.0;
        Some(Mhz(block - 10 + self.0 / 2))
    }

    /// The code by which a card may ask for this width on `channel`, or why it may not. These
    /// are the tests of cfg80211, which makes them only once the card has left its network.
    pub(super) fn granted(
        self,
        abilities: &Abilities,
        channel: Channel,
        mode: Mode,
    ) -> Result<u32, &'static str> {
        let (band, primary) = (abilities.band(channel), channel.frequency);
        let centre = self.centre(primary).ok_or("there is no such channel")?;
        let ht = mode == Mode::Mesh || abilities.ht_ibss;
        let vht = mode == Mode::Mesh || (abilities.ht_ibss && abilities.vht_ibss);
        match self.0 {
            5 | 10 if !abilities.narrow => return Err("its driver has no narrow channels"),
            40 if !band.ht40 && primary < SIX_GHZ => return Err("it has no 40 MHz in that band"),
            40 if !ht => return Err("its driver has no 802.11n in IBSS mode"),
            80 if !band.vht && primary < SIX_GHZ => return Err("it has no 802.11ac in that band"),
            80 if !vht => return Err("its driver has no 802.11ac in IBSS mode"),
            _ => {}
        }
        let is_banned = |part: Channel| match self.0 {
            10 => part.has(NL80211_FREQUENCY_ATTR_NO_10MHZ),
            20 => part.has(NL80211_FREQUENCY_ATTR_NO_20MHZ),
            40 if part == channel && centre < primary => {
                part.has(NL80211_FREQUENCY_ATTR_NO_HT40_MINUS)
            }
            40 if part == channel => part.has(NL80211_FREQUENCY_ATTR_NO_HT40_PLUS),
            80 => part.has(NL80211_FREQUENCY_ATTR_NO_80MHZ),
            _ => false,
        };
        let reach = self.0.saturating_sub(20) / 2;
        let parts = (centre.0 - reach..=centre.0 + reach).step_by(20);
        let mut parts = parts.map(|part| abilities.channel(Mhz(part)));
        if !parts.all(|part| part.is_some_and(|part| part.usable && !is_banned(part))) {
            return Err("the regulatory domain forbids it");
        }
        Ok(self.code(band.ht && ht))
    }

    fn code(self, high_throughput: bool) -> u32 {
        let code = match self.0 {
            5 => NL80211_CHAN_WIDTH_5,
            10 => NL80211_CHAN_WIDTH_10,
            40 => NL80211_CHAN_WIDTH_40,
            80 => NL80211_CHAN_WIDTH_80,
            _ if high_throughput => NL80211_CHAN_WIDTH_20,
            _ => NL80211_CHAN_WIDTH_20_NOHT,
        };
        code as u32
    }
}

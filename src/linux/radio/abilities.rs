//! What a card can do: its modes, its channels and how wide they may be, and its rates.

use std::collections::BTreeMap;
use std::io;

use super::card::{Card, Mhz, Mode, Stack};
use super::nl80211::*;
use super::rate::Rate;
use crate::linux::Mac;
use crate::linux::netlink::generic::{Attributes, Kind, Scope, View};

/// Bits of a band's HT capabilities, from `linux/ieee80211.h`.
pub(super) const HT_40: u16 = 0x0002;
const HT_40_INTOLERANT: u16 = 0x4000;

/// A channel that a card has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Channel {
    /// Its centre.
    pub frequency: Mhz,
    /// The regulatory domain lets the card start a cell on it.
    pub usable: bool,
    band: u16,
    /// One bit for each of the `NL80211_FREQUENCY_ATTR_` flags that it has.
    flags: u32,
}

impl Channel {
    fn read(band: u16, view: View<'_>) -> Option<Self> {
        let bans = [
            NL80211_FREQUENCY_ATTR_DISABLED,
            NL80211_FREQUENCY_ATTR_NO_IR,
            NL80211_FREQUENCY_ATTR_RADAR,
        ];
        let bits = view.iter().filter_map(|it| 1u32.checked_shl(it.0.into()));
        Some(Self {
            frequency: Mhz(view.u32(NL80211_FREQUENCY_ATTR_FREQ)?),
            usable: !bans.into_iter().any(|ban| view.has(ban)),
            band,
            flags: bits.fold(0, |all, bit| all | bit),
        })
    }

    /// Whether it has one of those flags.
    pub(super) fn has(self, flag: impl Kind) -> bool {
        self.flags >> flag.number() & 1 != 0
    }
}

/// What a card can do on all channels of a band.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Band {
    /// It speaks 802.11n.
    pub ht: bool,
    /// It does so on 40 MHz.
    pub ht40: bool,
    /// It speaks 802.11ac.
    pub vht: bool,
    /// Its rates of 802.11a, b and g.
    pub rates: Vec<Rate>,
}

/// What a card can do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Abilities {
    /// The modes that its driver offers.
    pub modes: Vec<Mode>,
    /// Its channels.
    pub channels: Vec<Channel>,
    /// The address that it was made with, whatever the interface's is now.
    pub permanent_mac: Option<Mac>,
    /// It may use 802.11n in IBSS mode. A card that has 802.11n need not: brcmfmac doesn't.
    pub(super) ht_ibss: bool,
    /// The same for 802.11ac.
    pub(super) vht_ibss: bool,
    /// It has channels of 5 and 10 MHz.
    pub(super) narrow: bool,
    sets_broadcast_rate: bool,
    bands: BTreeMap<u16, Band>,
}

impl Abilities {
    /// The channel at `frequency`.
    pub fn channel(&self, frequency: Mhz) -> Option<Channel> {
        let mut channels = self.channels.iter().copied();
        channels.find(|channel| channel.frequency == frequency)
    }

    /// Whether firmware runs the cell, and not mac80211, which always offers to set the rate of
    /// broadcasts. Such a card may choose its BSSID, and change it without telling the kernel.
    pub fn has_own_mac_layer(&self) -> bool {
        !self.sets_broadcast_rate
    }

    pub(super) fn band(&self, channel: Channel) -> Band {
        self.bands.get(&channel.band).cloned().unwrap_or_default()
    }

    /// Takes in one message of the many that describe a card.
    fn learn(&mut self, view: View<'_>) {
        let modes = view.nested(NL80211_ATTR_SUPPORTED_IFTYPES).iter();
        let modes = modes.filter_map(|(iftype, _)| Mode::of(iftype.into()));
        self.modes.extend(modes);
        let mac = view.array(NL80211_ATTR_MAC).filter(|mac| *mac != [0; 6]);
        self.permanent_mac = self.permanent_mac.or(mac.map(Mac));
        let features = view.u32(NL80211_ATTR_FEATURE_FLAGS).unwrap_or(0);
        self.ht_ibss |= features & NL80211_FEATURE_HT_IBSS as u32 != 0;
        if let Some([first, ..]) = view.bytes(NL80211_ATTR_EXT_FEATURES) {
            self.vht_ibss |= first & (1 << NL80211_EXT_FEATURE_VHT_IBSS as u8) != 0;
        }
        self.narrow |= view.has(NL80211_ATTR_SUPPORT_5_MHZ);
        let wanted = (NL80211_CMD_SET_MCAST_RATE as u32).to_ne_bytes();
        let mut commands = view.nested(NL80211_ATTR_SUPPORTED_COMMANDS).iter();
        self.sets_broadcast_rate |= commands.any(|(_, command)| command == wanted);
        for (number, view) in view.nested(NL80211_ATTR_WIPHY_BANDS).iter() {
            let (known, view) = (self.bands.entry(number).or_default(), View(view));
            if let Some(bits) = view.u16(NL80211_BAND_ATTR_HT_CAPA) {
                known.ht = true;
                known.ht40 = bits & (HT_40 | HT_40_INTOLERANT) == HT_40;
            }
            known.vht |= view.has(NL80211_BAND_ATTR_VHT_CAPA);
            let rates = view.nested(NL80211_BAND_ATTR_RATES).members();
            let rates = rates.filter_map(|it| it.u32(NL80211_BITRATE_ATTR_RATE));
            known.rates.extend(rates.map(Rate));
            let channels = view.nested(NL80211_BAND_ATTR_FREQS).members();
            (self.channels).extend(channels.filter_map(|it| Channel::read(number, it)));
        }
    }
}

impl Card {
    /// Asks what the card can do.
    pub fn abilities(&self, stack: &mut dyn Stack) -> io::Result<Abilities> {
        let request = Attributes::new().u32(NL80211_ATTR_WIPHY, self.wiphy);
        let request = request.flag(NL80211_ATTR_SPLIT_WIPHY_DUMP);
        let mut abilities = Abilities::default();
        for reply in stack.ask(NL80211_CMD_GET_WIPHY, Scope::All, request)? {
            abilities.learn(reply.view());
        }
        abilities.permanent_mac = abilities.permanent_mac.or(self.mac);
        Ok(abilities)
    }
}

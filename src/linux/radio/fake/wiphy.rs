//! What cfg80211 tells of a made-up card, and the joins that it refuses.

use super::Driver;
use crate::linux::netlink::generic::{Attributes, View};
use crate::linux::radio::Mode;
use crate::linux::radio::abilities::HT_40;
use crate::linux::radio::nl80211::*;

const OFDM: &[u32] = &[60, 90, 120, 180, 240, 360, 480, 540];

fn list<T>(
    members: impl IntoIterator<Item = T>,
    add: impl Fn(Attributes, u16, T) -> Attributes,
) -> Attributes {
    let members = (0..).zip(members);
    members.fold(Attributes::new(), |list, (at, it)| add(list, at, it))
}

impl Driver {
    /// Each band's channels and rates.
    fn bands(&self) -> Vec<(Vec<u32>, &'static [u32])> {
        let mut bands = vec![((2412..=2472).step_by(5).collect(), self.personality.rates)];
        if self.personality.dual_band {
            bands.push(((5180..=5240).step_by(20).collect(), OFDM));
        }
        bands
    }

    /// As a split dump, in which each channel comes after its band, in a message of its own.
    pub(super) fn wiphy(&self) -> Vec<Attributes> {
        let (it, new) = (self.personality, Attributes::new);
        let modes = list(it.modes, |list, _, mode| list.flag(mode.iftype() as u16));
        let mut replies = vec![new().nested(NL80211_ATTR_SUPPORTED_IFTYPES, modes)];
        for (number, (channels, rates)) in (0..).zip(self.bands()) {
            let wrap = |band| new().nested(NL80211_ATTR_WIPHY_BANDS, new().nested(number, band));
            let rates = list(rates, |list, at, &rate| {
                list.nested(at, new().u32(NL80211_BITRATE_ATTR_RATE, rate))
            });
            let mut about = new()
                .bytes(NL80211_BAND_ATTR_HT_CAPA, &HT_40.to_ne_bytes())
                .nested(NL80211_BAND_ATTR_RATES, rates);
            if number == 1 {
                about = about.u32(NL80211_BAND_ATTR_VHT_CAPA, 0);
            }
            replies.push(wrap(about));
            for (at, mhz) in (0..).zip(channels) {
                let mut channel = new().u32(NL80211_FREQUENCY_ATTR_FREQ, mhz);
                if self.banned.contains(&mhz) {
                    channel = channel.flag(NL80211_FREQUENCY_ATTR_NO_IR);
                }
                replies.push(wrap(
                    new().nested(NL80211_BAND_ATTR_FREQS, new().nested(at, channel)),
                ));
            }
        }
        let commands = [NL80211_CMD_JOIN_IBSS]
            .into_iter()
            .chain(it.mac80211.then_some(NL80211_CMD_SET_MCAST_RATE));
        let commands = list(commands, |list, at, command| list.u32(at, command as u32));
        replies.extend([
            new().nested(NL80211_ATTR_SUPPORTED_COMMANDS, commands),
            new().u32(
                NL80211_ATTR_FEATURE_FLAGS,
                u32::from(it.mac80211) * NL80211_FEATURE_HT_IBSS as u32,
            ),
            new().bytes(NL80211_ATTR_EXT_FEATURES, &[u8::from(it.vht_ibss), 0, 0]),
            new().bytes(NL80211_ATTR_MAC, &[0xb8, 0x27, 0xeb, 1, 2, 3]),
        ]);
        replies.extend(it.narrow.then(|| new().flag(NL80211_ATTR_SUPPORT_5_MHZ)));
        replies
    }

    /// `nl80211_parse_mcast_rate`: any band will do.
    pub(super) fn has_rate(&self, rate: u32) -> bool {
        self.bands().iter().any(|band| band.1.contains(&rate))
    }

    /// Whether `nl80211_join_ibss` or `nl80211_join_mesh` would take `request`.
    pub(super) fn allows(&self, mode: Mode, request: View<'_>) -> bool {
        let (it, number) = (self.personality, |kind| request.u32(kind).unwrap_or(0));
        let (primary, centre) = (
            number(NL80211_ATTR_WIPHY_FREQ),
            number(NL80211_ATTR_CENTER_FREQ1),
        );
        let ht = mode == Mode::Mesh || it.mac80211;
        let vht = primary > 5000 && (mode == Mode::Mesh || (ht && it.vht_ibss));
        let widths = [
            NL80211_CHAN_WIDTH_5,
            NL80211_CHAN_WIDTH_10,
            NL80211_CHAN_WIDTH_20_NOHT,
            NL80211_CHAN_WIDTH_20,
            NL80211_CHAN_WIDTH_40,
            NL80211_CHAN_WIDTH_80,
        ];
        let asked = number(NL80211_ATTR_CHANNEL_WIDTH);
        let Some(width) = widths.into_iter().find(|&it| it as u32 == asked) else {
            return false;
        };
        let (has_width, offsets): (_, &[i32]) = match width {
            NL80211_CHAN_WIDTH_5 | NL80211_CHAN_WIDTH_10 => (it.narrow, &[0]),
            NL80211_CHAN_WIDTH_20_NOHT => (true, &[0]),
            NL80211_CHAN_WIDTH_20 => (ht, &[0]),
            NL80211_CHAN_WIDTH_40 => (ht, &[-10, 10]),
            NL80211_CHAN_WIDTH_80 => (vht, &[-30, -10, 10, 30]),
            _ => (false, &[]),
        };
        let parts: Vec<_> = offsets
            .iter()
            .map(|&by| centre.wrapping_add_signed(by))
            .collect();
        let may_beacon = |part| {
            !self.banned.contains(part) && self.bands().iter().any(|band| band.0.contains(part))
        };
        let name = request.bytes(if mode == Mode::Ibss {
            NL80211_ATTR_SSID
        } else {
            NL80211_ATTR_MESH_ID
        });
        let timers = [
            NL80211_MESHCONF_HWMP_RANN_INTERVAL,
            NL80211_MESHCONF_HWMP_ROOT_INTERVAL,
        ];
        has_width
            && parts.contains(&primary)
            && parts.iter().all(may_beacon)
            && name.is_some_and(|name| (1..=32).contains(&name.len()))
            && request
                .array::<6>(NL80211_ATTR_MAC)
                .is_none_or(|mac| mac[0] & 1 == 0 && mac != [0; 6])
            && request
                .u32(NL80211_ATTR_MCAST_RATE)
                .is_none_or(|rate| self.has_rate(rate))
            && request
                .u32(NL80211_ATTR_BEACON_INTERVAL)
                .is_none_or(|it| (10..=10_000).contains(&it))
            && timers
                .iter()
                .all(|&it| request.nested(NL80211_ATTR_MESH_CONFIG).u16(it) != Some(0))
    }
}

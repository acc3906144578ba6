//! A made-up driver and a made-up host, for tests. The driver keeps to cfg80211's rules.

mod files;
mod personality;
mod wiphy;

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

pub(crate) use files::Files;
pub(crate) use personality::{Firmware, Personality};

use super::card::{Card, Mode, Stack};
use super::nl80211::*;
use crate::linux::Mac;
use crate::linux::netlink::generic::{Attributes, Kind, Scope};

const IFTYPE_STATION: u32 = 2;
/// How long the kernel keeps a cell that it no longer hears.
const SCAN_EXPIRES: Duration = Duration::from_secs(30);

/// A cell's name, BSSID and frequency.
type Bss = (Vec<u8>, Mac, u32);

/// A request to join that the kernel has accepted.
struct Joined {
    request: Attributes,
    /// When there is carrier, if ever.
    from: Option<Instant>,
    /// None for 802.11s.
    bss: Option<Bss>,
}

/// One card, `wlan0`, which starts as a client that is up and saves power.
pub(crate) struct Driver {
    pub personality: Personality,
    pub firmware: Firmware,
    /// None if it fails without a word.
    pub join_takes: Option<Duration>,
    pub present: bool,
    pub index: u32,
    pub up: bool,
    pub country: &'static str,
    /// Channels on which it may only listen.
    pub banned: Vec<u32>,
    pub power_save: u32,
    /// The rate that broadcasts really have, if it isn't the card's own choice.
    pub broadcast_rate: Option<u32>,
    pub stations: Vec<(Mac, Attributes)>,
    pub answers_for_anyone: bool,
    /// Other cards' cells in range: name, BSSID and frequency.
    pub cells: Vec<(&'static str, Mac, u32)>,
    /// Commands that fail, each with its errno.
    pub refuses: Vec<(Command, i32)>,
    pub asked: Vec<Command>,
    iftype: u32,
    joined: Option<Joined>,
    /// The kernel's table of cells, with when each was last heard.
    heard: BTreeMap<Bss, Instant>,
    made_up: u8,
    now: Instant,
}

impl Driver {
    pub fn new() -> Self {
        Self::of(Personality::HWSIM)
    }

    pub fn of(personality: Personality) -> Self {
        let (firmware, join_takes) = match personality.mac80211 {
            true => (Firmware::Obeys, Duration::from_millis(20)),
            false => (Firmware::TakesAny, Duration::from_secs(2)),
        };
        Self {
            personality,
            firmware,
            join_takes: Some(join_takes),
            present: true,
            index: 3,
            up: true,
            country: "00",
            banned: vec![2467, 2472],
            power_save: 1,
            broadcast_rate: None,
            stations: Vec::new(),
            answers_for_anyone: false,
            cells: Vec::new(),
            refuses: Vec::new(),
            asked: Vec::new(),
            iftype: IFTYPE_STATION,
            joined: None,
            heard: BTreeMap::new(),
            made_up: 0,
            now: Instant::now(),
        }
    }

    pub fn card(&mut self) -> Card {
        let asked = self.asked.len();
        let card = Card::named(self, "wlan0").unwrap().unwrap();
        self.asked.truncate(asked);
        card
    }

    /// A number in the request by which it joined.
    pub fn request(&self, kind: impl Kind) -> Option<u32> {
        self.joined.as_ref()?.request.view().u32(kind)
    }

    /// The BSSID that the kernel shows.
    pub fn bssid(&self) -> Option<Mac> {
        Some(self.inside()?.bss.as_ref()?.1)
    }

    /// Takes the card out of its cell.
    pub fn suspend(&mut self) {
        (self.joined, self.broadcast_rate) = (None, None);
    }

    pub fn lose_carrier(&mut self) {
        self.joined.as_mut().unwrap().from = None;
    }

    /// Lists a neighbour, with as much of the truth as the driver tells.
    pub fn send(&mut self, to: Mac, frames: u32, retries: u32, failures: u32) {
        let it = self.personality;
        let info = Attributes::new()
            .bytes(NL80211_STA_INFO_SIGNAL, &(-60i8).to_ne_bytes())
            .nested(
                NL80211_STA_INFO_TX_BITRATE,
                Attributes::new().u32(NL80211_RATE_INFO_BITRATE32, 540),
            )
            .u32(NL80211_STA_INFO_TX_PACKETS, frames)
            .u32(
                NL80211_STA_INFO_TX_RETRIES,
                retries * u32::from(it.counts_retries),
            )
            .u32(
                NL80211_STA_INFO_TX_FAILED,
                failures * u32::from(it.counts_failures),
            );
        self.stations = vec![(to, info)];
    }

    fn inside(&self) -> Option<&Joined> {
        let has_carrier = |it: &&Joined| it.from.is_some_and(|from| from <= self.now);
        self.joined.as_ref().filter(has_carrier)
    }

    fn interface(&self) -> Attributes {
        let mut reply = Attributes::new()
            .u32(NL80211_ATTR_IFINDEX, self.index)
            .text(NL80211_ATTR_IFNAME, "wlan0")
            .u32(NL80211_ATTR_WIPHY, 0)
            .u32(NL80211_ATTR_IFTYPE, self.iftype);
        let firmware = !self.personality.mac80211;
        let is_tuned = firmware || self.inside().is_some();
        for (kind, value) in self.joined.iter().flat_map(|it| it.request.view().iter()) {
            let is = |wanted: linux_raw_sys::netlink::nl80211_attrs| kind == wanted.number();
            let is_channel = is(NL80211_ATTR_WIPHY_FREQ) || is(NL80211_ATTR_CHANNEL_WIDTH);
            if is(NL80211_ATTR_CHANNEL_WIDTH) && firmware {
                // `brcmf_cfg80211_get_channel` knows no width without 802.11n.
                reply = reply.u32(kind, NL80211_CHAN_WIDTH_20 as u32);
            } else if is(NL80211_ATTR_SSID) || (is_channel && is_tuned) {
                reply = reply.bytes(kind, value);
            }
        }
        reply
    }

    fn hear(&mut self, frequencies: &[u32]) {
        for &(ssid, bssid, mhz) in self.cells.iter().filter(|it| frequencies.contains(&it.2)) {
            self.heard.insert((ssid.into(), bssid, mhz), self.now);
        }
    }

    fn scan_table(&self) -> Vec<Attributes> {
        let own = self.inside().and_then(|it| it.bss.as_ref());
        let entries = self
            .heard
            .iter()
            .filter_map(|(entry @ (ssid, bssid, mhz), &at)| {
                let (age, is_own) = (self.now - at, own == Some(entry));
                let elements = [&[1, 1, 0x82, 0, ssid.len() as u8], &ssid[..]].concat();
                let mut cell = Attributes::new()
                    .bytes(NL80211_BSS_BSSID, &bssid.0)
                    .u32(NL80211_BSS_FREQUENCY, *mhz)
                    .u32(NL80211_BSS_SEEN_MS_AGO, age.as_millis() as u32)
                    .bytes(NL80211_BSS_CAPABILITY, &2u16.to_ne_bytes())
                    .bytes(NL80211_BSS_INFORMATION_ELEMENTS, &elements);
                if is_own {
                    cell = cell.u32(NL80211_BSS_STATUS, 2);
                }
                (is_own || age < SCAN_EXPIRES)
                    .then(|| Attributes::new().nested(NL80211_ATTR_BSS, cell))
            });
        entries.collect()
    }

    fn join(&mut self, mode: Mode, request: Attributes) -> Result<(), i32> {
        let view = request.view();
        match () {
            () if self.iftype != mode.iftype() => return Err(libc::EOPNOTSUPP),
            () if !self.allows(mode, view) => return Err(libc::EINVAL),
            () if self.joined.is_some() => return Err(libc::EALREADY),
            () => {}
        }
        let bss = view.bytes(NL80211_ATTR_SSID).map(|ssid| {
            let mhz = view.u32(NL80211_ATTR_WIPHY_FREQ).unwrap();
            let mut alike = self
                .cells
                .iter()
                .filter(|it| it.0.as_bytes() == ssid && it.2 == mhz);
            let bssid = match self.firmware {
                Firmware::Obeys => view.array(NL80211_ATTR_MAC).map(Mac),
                Firmware::TakesAny => alike.next().map(|it| it.1),
                Firmware::BeginsItsOwn => None,
            };
            self.made_up += 1;
            (
                ssid.to_vec(),
                bssid.unwrap_or(Mac([0x12, 0, 0, 0, 0, self.made_up])),
                mhz,
            )
        });
        self.heard.extend(bss.clone().map(|bss| (bss, self.now)));
        self.set_rate(view.u32(NL80211_ATTR_MCAST_RATE));
        let from = self.join_takes.map(|takes| self.now + takes);
        self.joined = Some(Joined { request, from, bss });
        Ok(())
    }

    fn set_rate(&mut self, rate: Option<u32>) {
        self.broadcast_rate = rate.filter(|_| self.personality.heeds_rate);
    }

    /// Carries out a command that has no reply, or gives its errno.
    fn change(&mut self, command: Command, with: Attributes) -> Result<(), i32> {
        let (mac80211, number) = (self.personality.mac80211, |kind| {
            with.view().u32(kind).unwrap()
        });
        match command {
            NL80211_CMD_SET_INTERFACE => {
                let iftype = number(NL80211_ATTR_IFTYPE);
                if !self
                    .personality
                    .modes
                    .iter()
                    .any(|it| it.iftype() == iftype)
                {
                    return Err(libc::EOPNOTSUPP);
                }
                if self.up && mac80211 {
                    return Err(libc::EBUSY);
                }
                self.iftype = iftype;
            }
            NL80211_CMD_SET_POWER_SAVE if mac80211 && self.iftype != IFTYPE_STATION => {
                return Err(libc::EOPNOTSUPP);
            }
            NL80211_CMD_SET_POWER_SAVE => self.power_save = number(NL80211_ATTR_PS_STATE),
            _ if !self.up => return Err(libc::ENETDOWN),
            NL80211_CMD_SET_MCAST_RATE if mac80211 && Mode::of(self.iftype).is_some() => {
                if !self.has_rate(number(NL80211_ATTR_MCAST_RATE)) {
                    return Err(libc::EINVAL);
                }
                self.set_rate(Some(number(NL80211_ATTR_MCAST_RATE)));
            }
            NL80211_CMD_TRIGGER_SCAN
                if !mac80211 && self.joined.is_some() && self.inside().is_none() =>
            {
                return Err(libc::EAGAIN);
            }
            NL80211_CMD_TRIGGER_SCAN => {
                let list = with.view().nested(NL80211_ATTR_SCAN_FREQUENCIES).iter();
                let list = list.map(|it| u32::from_ne_bytes(it.1.try_into().unwrap()));
                self.hear(&list.collect::<Vec<_>>());
            }
            NL80211_CMD_LEAVE_IBSS | NL80211_CMD_LEAVE_MESH => {
                let left = self.joined.take().ok_or(libc::ENOLINK)?;
                // mac80211 drops the cell's entry, and firmware's stays until it expires.
                self.heard
                    .retain(|bss, _| !mac80211 || Some(bss) != left.bss.as_ref());
            }
            NL80211_CMD_JOIN_IBSS => self.join(Mode::Ibss, with)?,
            NL80211_CMD_JOIN_MESH => self.join(Mode::Mesh, with)?,
            _ => return Err(libc::EOPNOTSUPP),
        }
        Ok(())
    }
}

impl Stack for Driver {
    fn ask(
        &mut self,
        command: Command,
        scope: Scope,
        with: Attributes,
    ) -> io::Result<Vec<Attributes>> {
        self.asked.push(command);
        let fail = |errno| Err(io::Error::from_raw_os_error(errno));
        let one = |reply| Ok(vec![reply]);
        let new = Attributes::new();
        if let Some(&(_, errno)) = self.refuses.iter().find(|each| each.0 == command) {
            return fail(errno);
        }
        if with
            .view()
            .u32(NL80211_ATTR_IFINDEX)
            .is_some_and(|i| i != self.index)
        {
            return fail(libc::ENODEV);
        }
        // `brcmf_cfg80211_get_station_ibss` is never given the address.
        let is_blind = !self.personality.mac80211 && self.iftype == Mode::Ibss.iftype();
        match command {
            NL80211_CMD_GET_INTERFACE if !self.present => Ok(Vec::new()),
            NL80211_CMD_GET_INTERFACE => one(self.interface()),
            NL80211_CMD_GET_WIPHY => Ok(self.wiphy()),
            NL80211_CMD_GET_SCAN => Ok(self.scan_table()),
            NL80211_CMD_GET_REG => one(new.text(NL80211_ATTR_REG_ALPHA2, self.country)),
            NL80211_CMD_GET_POWER_SAVE => one(new.u32(NL80211_ATTR_PS_STATE, self.power_save)),
            NL80211_CMD_GET_STATION if scope == Scope::All => {
                let stations = self.stations.iter().cloned().map(|(mac, info)| {
                    let reply = new.clone().bytes(NL80211_ATTR_MAC, &mac.0);
                    reply.nested(NL80211_ATTR_STA_INFO, info)
                });
                Ok(stations.collect())
            }
            NL80211_CMD_GET_STATION if self.answers_for_anyone || is_blind => one(with),
            NL80211_CMD_GET_STATION => fail(libc::ENOENT),
            NL80211_CMD_GET_MESH_CONFIG => {
                let defaults = Attributes::new().bytes(NL80211_MESHCONF_FORWARDING, &[1]);
                let defaults = new.nested(NL80211_ATTR_MESH_CONFIG, defaults);
                one(self
                    .joined
                    .as_ref()
                    .map_or(defaults, |it| it.request.clone()))
            }
            _ => self
                .change(command, with)
                .map_or_else(fail, |()| Ok(Vec::new())),
        }
    }

    fn set_up(&mut self, _: &str, up: bool) -> io::Result<()> {
        self.up = up;
        self.joined = self.joined.take().filter(|_| up);
        Ok(())
    }

    fn has_carrier(&mut self, _: &str) -> bool {
        self.inside().is_some()
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn pause(&mut self, time: Duration) {
        self.now += time;
        if let Some(own) = self
            .request(NL80211_ATTR_WIPHY_FREQ)
            .filter(|_| self.personality.overhears)
        {
            self.hear(&[own]);
        }
    }
}

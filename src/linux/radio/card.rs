//! What the kernel knows of a Wi-Fi card: its state and the cells it hears.

use std::io;
use std::time::{Duration, Instant};

use derive_more::Display;
use serde::{Deserialize, Serialize};

use super::nl80211::*;
use super::width::Width;
use crate::linux::Mac;
use crate::linux::netlink::Netlink;
use crate::linux::netlink::generic::{Attributes, Family, Scope, View};

const CAPABILITY_IBSS: u16 = 0x0002;
const CAPABILITY_PRIVACY: u16 = 0x0010;
const ELEMENT_SSID: u8 = 0;

/// A frequency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display)]
#[display("{_0} MHz")]
pub(crate) struct Mhz(pub u32);

/// The kernel's Wi-Fi stack, or a made-up one.
pub(crate) trait Stack {
    /// Sends a command and returns the attributes of each reply.
    fn ask(&mut self, cmd: Command, scope: Scope, with: Attributes) -> io::Result<Vec<Attributes>>;
    /// The answer to a question about one thing; empty if there is none.
    fn get(&mut self, cmd: Command, with: Attributes) -> Attributes {
        let replies = self.ask(cmd, Scope::One, with).unwrap_or_default();
        replies.into_iter().next().unwrap_or_default()
    }
    /// Brings an interface up or takes it down.
    fn set_up(&mut self, interface: &str, up: bool) -> io::Result<()>;
    /// Whether an interface has carrier, which a card has only in a cell.
    fn has_carrier(&mut self, interface: &str) -> bool;
    /// The time, which a made-up stack keeps for itself.
    fn now(&self) -> Instant;
    /// Gives the card time.
    fn pause(&mut self, time: Duration);
}

impl Stack for Family {
    fn ask(&mut self, cmd: Command, scope: Scope, with: Attributes) -> io::Result<Vec<Attributes>> {
        Family::ask(self, cmd as u8, scope, with)
    }

    fn set_up(&mut self, interface: &str, up: bool) -> io::Result<()> {
        Netlink::open()?.set_state(interface, up)
    }

    fn has_carrier(&mut self, interface: &str) -> bool {
        let devices = Netlink::open().and_then(|mut netlink| netlink.devices());
        (devices.iter().flatten()).any(|it| it.name == interface && it.carrier)
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn pause(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}

/// Opens nl80211. A kernel without it has no Wi-Fi cards.
pub(crate) fn open() -> io::Result<Option<Family>> {
    match Family::open("nl80211") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// A way for cards to reach each other without an access point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, Serialize, Deserialize)]
pub(crate) enum Mode {
    /// Ad-hoc.
    #[default]
    #[serde(rename = "ibss")]
    #[display("IBSS")]
    Ibss,
    /// 802.11s, used for single hops only.
    #[serde(rename = "802.11s")]
    #[display("802.11s")]
    Mesh,
}

impl Mode {
    pub(super) fn iftype(self) -> u32 {
        match self {
            Self::Ibss => NL80211_IFTYPE_ADHOC as u32,
            Self::Mesh => NL80211_IFTYPE_MESH_POINT as u32,
        }
    }

    pub(super) fn of(iftype: u32) -> Option<Self> {
        [Self::Ibss, Self::Mesh]
            .into_iter()
            .find(|mode| mode.iftype() == iftype)
    }
}

impl std::str::FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "ibss" => Ok(Self::Ibss),
            "802.11s" => Ok(Self::Mesh),
            _ => Err("the modes are ibss and 802.11s"),
        }
    }
}

/// A Wi-Fi interface as it is at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Card {
    /// The interface's name.
    pub name: String,
    /// The interface's index, which changes when a driver is loaded again.
    pub index: u32,
    pub(super) wiphy: u32,
    pub(super) mac: Option<Mac>,
    /// `None` for a client, an access point and the like.
    pub mode: Option<Mode>,
    /// The name of its network. The kernel doesn't tell it for 802.11s.
    pub ssid: Option<Vec<u8>>,
    /// Where it is tuned.
    pub frequency: Option<Mhz>,
    pub(super) width: Option<Width>,
}

/// An IBSS cell whose beacons a card has heard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HeardCell {
    /// Its name.
    pub ssid: Vec<u8>,
    /// What tells it from other cells of that name.
    pub bssid: Mac,
    /// Its channel.
    pub frequency: Mhz,
    /// It isn't encrypted.
    pub is_open: bool,
    /// How long ago it was last heard. A card doesn't hear its own beacons.
    pub age: Duration,
    /// The driver says that the card is in it.
    pub joined: bool,
}

impl Card {
    /// Every Wi-Fi interface of this network namespace.
    pub fn all(stack: &mut dyn Stack) -> io::Result<Vec<Self>> {
        let replies = stack.ask(NL80211_CMD_GET_INTERFACE, Scope::All, Attributes::new())?;
        let cards = replies.iter().filter_map(|reply| Self::read(reply.view()));
        Ok(cards.collect())
    }

    /// The interface called `name`, if there is one and it is Wi-Fi.
    pub fn named(stack: &mut dyn Stack, name: &str) -> io::Result<Option<Self>> {
        Ok(Self::all(stack)?.into_iter().find(|card| card.name == name))
    }

    fn read(view: View<'_>) -> Option<Self> {
        let ssid = view
            .bytes(NL80211_ATTR_SSID)
            .filter(|ssid| !ssid.is_empty());
        Some(Self {
            name: view.text(NL80211_ATTR_IFNAME)?.to_owned(),
            index: view.u32(NL80211_ATTR_IFINDEX)?,
            wiphy: view.u32(NL80211_ATTR_WIPHY)?,
            mac: view.array(NL80211_ATTR_MAC).map(Mac),
            mode: view.u32(NL80211_ATTR_IFTYPE).and_then(Mode::of),
            ssid: ssid.map(<[u8]>::to_vec),
            frequency: view.u32(NL80211_ATTR_WIPHY_FREQ).map(Mhz),
            width: view.u32(NL80211_ATTR_CHANNEL_WIDTH).and_then(Width::of),
        })
    }

    /// The start of a request about this card.
    pub(super) fn about(&self) -> Attributes {
        Attributes::new().u32(NL80211_ATTR_IFINDEX, self.index)
    }

    /// The country whose rules the card follows, if one is set.
    pub fn country(&self, stack: &mut dyn Stack) -> Option<String> {
        // A card with rules of its own may call them "99" and still obey the host's country.
        let own = Attributes::new().u32(NL80211_ATTR_WIPHY, self.wiphy);
        [own, Attributes::new()].into_iter().find_map(|request| {
            let reply = stack.get(NL80211_CMD_GET_REG, request);
            let code = reply.view().text(NL80211_ATTR_REG_ALPHA2)?;
            let is_country = code.len() == 2 && code.bytes().all(|b| b.is_ascii_uppercase());
            is_country.then(|| code.to_owned())
        })
    }

    /// Whether the card sleeps to save power, if its driver tells.
    pub fn saves_power(&self, stack: &mut dyn Stack) -> Option<bool> {
        let reply = stack.get(NL80211_CMD_GET_POWER_SAVE, self.about());
        Some(reply.view().u32(NL80211_ATTR_PS_STATE)? != 0)
    }

    /// Starts to look for cells called `ssid` on `frequencies`.
    pub fn scan(&self, stack: &mut dyn Stack, ssid: &[u8], frequencies: &[Mhz]) -> io::Result<()> {
        let add = |list: Attributes, (place, frequency): (u16, &Mhz)| list.u32(place, frequency.0);
        let list = (1..).zip(frequencies).fold(Attributes::new(), add);
        let request = self.about().nested(NL80211_ATTR_SCAN_FREQUENCIES, list);
        let request = request.nested(NL80211_ATTR_SCAN_SSIDS, Attributes::new().bytes(1, ssid));
        stack.ask(NL80211_CMD_TRIGGER_SCAN, Scope::One, request)?;
        Ok(())
    }

    /// The IBSS cells that the card has heard in the last half minute, and its own.
    pub fn heard_cells(&self, stack: &mut dyn Stack) -> io::Result<Vec<HeardCell>> {
        let replies = stack.ask(NL80211_CMD_GET_SCAN, Scope::All, self.about())?;
        let cells = replies.iter().filter_map(|reply| {
            let view = reply.view().nested(NL80211_ATTR_BSS);
            let capability = view.u16(NL80211_BSS_CAPABILITY)?;
            let cell = HeardCell {
                ssid: ssid_element(view.bytes(NL80211_BSS_INFORMATION_ELEMENTS)?)?.to_vec(),
                bssid: Mac(view.array(NL80211_BSS_BSSID)?),
                frequency: Mhz(view.u32(NL80211_BSS_FREQUENCY)?),
                is_open: capability & CAPABILITY_PRIVACY == 0,
                age: Duration::from_millis(view.u32(NL80211_BSS_SEEN_MS_AGO).unwrap_or(0).into()),
                joined: view.has(NL80211_BSS_STATUS),
            };
            // The kernel lists a group address, and refuses to join it.
            (capability & CAPABILITY_IBSS != 0 && cell.bssid.0[0] & 1 == 0).then_some(cell)
        });
        Ok(cells.collect())
    }
}

fn ssid_element(mut elements: &[u8]) -> Option<&[u8]> {
    loop {
        let (&[kind, length], rest) = elements.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(length.into())?;
        if kind == ELEMENT_SSID {
            return Some(value);
        }
        elements = rest;
    }
}

//! A made-up driver and a made-up host, for tests.

use std::fs;
use std::io;

use super::card::{Card, Mode, Stack};
use super::genl::{Answers, Attributes, Scope};
use super::host::Host;
use super::nl80211::{attr, band, bss, cmd, frequency, iftype, meshconf};
use crate::linux::Mac;

const IFTYPE_STATION: u32 = 2;

/// One card, `wlan0`, which starts as a client that is up and saves power.
pub(crate) struct Driver {
    pub present: bool,
    pub index: u32,
    pub up: bool,
    pub features: u32,
    pub modes: Vec<Mode>,
    pub country: &'static str,
    pub power_save: u32,
    /// The request by which it joined.
    pub joined: Option<Attributes>,
    pub stations: Vec<(Mac, Attributes)>,
    pub answers_for_anyone: bool,
    /// Other cells in range: name, BSSID and frequency.
    pub cells: Vec<(&'static str, Mac, u32)>,
    /// Commands that fail, each with its errno.
    pub refuses: Vec<(u8, i32)>,
    pub asked: Vec<u8>,
    iftype: u32,
}

impl Driver {
    pub fn new() -> Self {
        Self {
            present: true,
            index: 3,
            up: true,
            features: super::nl80211::feature::HT_IBSS,
            modes: vec![Mode::Ibss, Mode::Mesh],
            country: "00",
            power_save: 1,
            joined: None,
            stations: Vec::new(),
            answers_for_anyone: false,
            cells: Vec::new(),
            refuses: Vec::new(),
            asked: Vec::new(),
            iftype: IFTYPE_STATION,
        }
    }

    pub fn card(&mut self) -> Card {
        let asked = self.asked.len();
        let card = Card::named(self, "wlan0").unwrap().unwrap();
        self.asked.truncate(asked);
        card
    }

    fn interface(&self) -> Attributes {
        let mut reply = Attributes::new()
            .u32(attr::IFINDEX, self.index)
            .text(attr::IFNAME, "wlan0")
            .u32(attr::WIPHY, 0)
            .u32(attr::IFTYPE, self.iftype);
        for (kind, value) in self.joined.iter().flat_map(|request| request.view().iter()) {
            if let attr::SSID | attr::WIPHY_FREQ | attr::CHANNEL_WIDTH = kind {
                reply = reply.bytes(kind, value);
            }
        }
        reply
    }

    fn wiphy(&self) -> Vec<Attributes> {
        let add = |list: Attributes, mode: &Mode| list.flag(mode.iftype() as u16);
        let modes = self.modes.iter().fold(Attributes::new(), add);
        let band = |band| {
            let bands = Attributes::new().nested(0, band);
            Attributes::new().nested(attr::WIPHY_BANDS, bands)
        };
        let mut replies = vec![
            Attributes::new().nested(attr::SUPPORTED_IFTYPES, modes),
            band(Attributes::new().bytes(band::HT_CAPA, &band::HT_40.to_ne_bytes())),
            Attributes::new().u32(attr::FEATURE_FLAGS, self.features),
        ];
        for (place, mhz) in (0..).zip([2412, 2432, 2437, 2462, 2472]) {
            let mut channel = Attributes::new().u32(frequency::FREQ, mhz);
            if mhz == 2472 {
                channel = channel.flag(frequency::NO_IR);
            }
            let channels = Attributes::new().nested(place, channel);
            replies.push(band(Attributes::new().nested(band::FREQS, channels)));
        }
        replies.push(Attributes::new().bytes(attr::MAC, &[0xb8, 0x27, 0xeb, 1, 2, 3]));
        replies
    }

    fn scan(&self) -> Vec<Attributes> {
        let cell = |ssid: &[u8], bssid: &[u8], mhz| {
            let elements = [&[1, 1, 0x82, 0, ssid.len() as u8], ssid].concat();
            Attributes::new()
                .bytes(bss::BSSID, bssid)
                .u32(bss::FREQUENCY, mhz)
                .bytes(bss::CAPABILITY, &2u16.to_ne_bytes())
                .bytes(bss::INFORMATION_ELEMENTS, &elements)
        };
        let own = self.joined.as_ref().and_then(|request| {
            let view = request.view();
            let (ssid, bssid) = (view.bytes(attr::SSID)?, view.bytes(attr::MAC)?);
            Some(cell(ssid, bssid, view.u32(attr::WIPHY_FREQ)?).u32(bss::STATUS, 2))
        });
        let others = self.cells.iter();
        let others = others.map(|(ssid, bssid, mhz)| cell(ssid.as_bytes(), &bssid.0, *mhz));
        let wrap = |cell| Attributes::new().nested(attr::BSS, cell);
        others.chain(own).map(wrap).collect()
    }
}

impl Answers for Driver {
    fn ask(&mut self, command: u8, scope: Scope, with: Attributes) -> io::Result<Vec<Attributes>> {
        self.asked.push(command);
        let fail = |errno| Err(io::Error::from_raw_os_error(errno));
        let one = |reply| Ok(vec![reply]);
        let new = Attributes::new();
        if let Some(&(_, errno)) = self.refuses.iter().find(|each| each.0 == command) {
            return fail(errno);
        }
        if with
            .view()
            .u32(attr::IFINDEX)
            .is_some_and(|i| i != self.index)
        {
            return fail(libc::ENODEV);
        }
        match command {
            cmd::GET_INTERFACE if !self.present => {}
            cmd::GET_INTERFACE => return one(self.interface()),
            cmd::GET_WIPHY => return Ok(self.wiphy()),
            cmd::GET_SCAN => return Ok(self.scan()),
            cmd::GET_REG => return one(new.text(attr::REG_ALPHA2, self.country)),
            cmd::GET_POWER_SAVE => return one(new.u32(attr::PS_STATE, self.power_save)),
            cmd::GET_STATION if scope == Scope::All => {
                let stations = self.stations.iter().cloned().map(|(mac, info)| {
                    let reply = new.clone().bytes(attr::MAC, &mac.0);
                    reply.nested(attr::STA_INFO, info)
                });
                return Ok(stations.collect());
            }
            cmd::GET_STATION if self.answers_for_anyone => return one(with),
            cmd::GET_STATION => return fail(libc::ENOENT),
            cmd::GET_MESH_CONFIG => {
                let defaults = Attributes::new().bytes(meshconf::FORWARDING, &[1]);
                let defaults = new.nested(attr::MESH_CONFIG, defaults);
                return one(self.joined.clone().unwrap_or(defaults));
            }
            cmd::SET_INTERFACE if self.up => return fail(libc::EBUSY),
            cmd::SET_INTERFACE => self.iftype = with.view().u32(attr::IFTYPE).unwrap(),
            cmd::SET_POWER_SAVE => self.power_save = with.view().u32(attr::PS_STATE).unwrap(),
            cmd::LEAVE_IBSS | cmd::LEAVE_MESH if self.joined.take().is_some() => {}
            cmd::LEAVE_IBSS | cmd::LEAVE_MESH => return fail(libc::ENOLINK),
            cmd::JOIN_IBSS | cmd::JOIN_MESH if !self.up => return fail(libc::ENETDOWN),
            cmd::JOIN_IBSS | cmd::JOIN_MESH if self.joined.is_some() => {
                return fail(libc::EALREADY);
            }
            cmd::JOIN_IBSS if self.iftype == iftype::ADHOC => self.joined = Some(with),
            cmd::JOIN_MESH if self.iftype == iftype::MESH_POINT => self.joined = Some(with),
            _ => return fail(libc::EOPNOTSUPP),
        }
        Ok(Vec::new())
    }
}

impl Stack for Driver {
    fn set_up(&mut self, _: &str, up: bool) -> io::Result<()> {
        self.up = up;
        self.joined = self.joined.take().filter(|_| up);
        Ok(())
    }
}

/// A folder that stands for `/`.
pub(crate) struct Files(tempfile::TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn host(&self) -> Host {
        Host::under(self.0.path())
    }

    fn place(&self, path: &str) -> std::path::PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(self.place(path), text).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        std::os::unix::fs::symlink(target, self.place(path)).unwrap();
    }

    /// Makes it seem that process `id` runs `line`.
    pub fn run(&self, id: u32, line: &str) {
        let name = line.split(' ').next().unwrap();
        self.write(&format!("proc/{id}/comm"), &format!("{name}\n"));
        self.write(&format!("proc/{id}/cmdline"), &line.replace(' ', "\0"));
    }
}

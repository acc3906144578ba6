//! Taking a card into a cell: IBSS, or 802.11s with its own forwarding off.

use std::fmt;
use std::io;

use blake2::{Blake2s256, Digest};

use super::card::{Card, Mhz, Mode, Stack};
use super::genl::{Attributes, Scope};
use super::host::Host;
use super::nl80211::{attr, cmd, meshconf};
use super::obstacle::Obstacle;
use super::width::Width;
use crate::linux::Mac;

const MAX_SSID: usize = 32;

/// A cell that cards can join. All nodes must agree on all of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    ssid: String,
    frequency: Mhz,
    centre: Mhz,
    width: Width,
    mode: Mode,
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} cell {:?} ", self.mode, self.ssid)?;
        if self.mode == Mode::Ibss {
            write!(f, "({}) ", self.bssid())?;
        }
        write!(f, "on {}, {} wide", self.frequency, self.width)
    }
}

impl Cell {
    /// Checks what can be checked without a card. The error names the cause and the cure.
    pub fn new(ssid: &str, frequency: Mhz, width: Width, mode: Mode) -> Result<Self, String> {
        if !(1..=MAX_SSID).contains(&ssid.len()) {
            let length = ssid.len();
            return Err(format!(
                "a cell's name has 1 to {MAX_SSID} bytes, not {length}"
            ));
        }
        if !(2400..=7200).contains(&frequency.0) {
            return Err(format!(
                "{frequency} is no Wi-Fi channel: give the frequency, such as 2412 for channel 1"
            ));
        }
        let centre = width.centre(frequency).ok_or_else(|| {
            format!("there is no channel {width} wide at {frequency}: use a width of 20")
        })?;
        let ssid = ssid.to_owned();
        Ok(Self {
            ssid,
            frequency,
            centre,
            width,
            mode,
        })
    }

    /// Cards that each make up a BSSID form separate cells, which merge slowly or never. So it
    /// comes from the name. Nodes of all versions must agree on it.
    pub fn bssid(&self) -> Mac {
        let hash = Blake2s256::digest(format!("manetd bssid {}", self.ssid));
        Mac([0x02, hash[0], hash[1], hash[2], hash[3], hash[4]])
    }

    /// Whether a card that has joined is still in. Suspend and driver resets take it out.
    pub(super) fn still_has(&self, stack: &mut dyn Stack, card: &Card) -> bool {
        if card.mode != Some(self.mode) {
            return false;
        }
        match self.mode {
            Mode::Ibss => card.ssid.as_deref() == Some(self.ssid.as_bytes()),
            // A card that has left reports the kernel's defaults, in which it forwards.
            Mode::Mesh => mesh_forwards(stack, card) == Some(false),
        }
    }

    /// Takes `card` into the cell, from whatever state it is in.
    pub(super) fn join(
        &self,
        stack: &mut dyn Stack,
        host: &Host,
        card: &Card,
    ) -> Result<(), Obstacle> {
        let name = card.name.as_str();
        let refused = |step| move |error: io::Error| Obstacle::refused(name, step, &error);
        // Nothing is touched until it is known that the card can join: it may carry a login.
        let abilities = card.abilities(stack).map_err(refused("query"))?;
        let unsupported = Obstacle::unsupported(name, self.mode, &abilities);
        let on_host = Obstacle::on_host(host, name, card.index);
        if let Some(obstacle) = unsupported.into_iter().chain(on_host).next() {
            return Err(obstacle);
        }
        let Some(channel) = abilities.channel(self.frequency).filter(|c| c.usable) else {
            let country = card.country(stack);
            let frequency = self.frequency;
            return Err(Obstacle::forbidden(name, frequency, &abilities, country));
        };
        let width = self.width.granted(&abilities, channel, self.mode);
        let width = width.map_err(|why| {
            Obstacle::width(name, &abilities, channel, self.mode, self.width, why)
        })?;

        if card.mode != Some(self.mode) {
            stack.set_up(name, false).map_err(refused("take down"))?;
            let request = card.about().u32(attr::IFTYPE, self.mode.iftype());
            let changed = stack.ask(cmd::SET_INTERFACE, Scope::One, request);
            changed.map_err(refused("change the mode of"))?;
        }
        stack.set_up(name, true).map_err(refused("bring up"))?;
        if !self.has_exactly(stack, card) {
            self.enter(stack, card, width)
                .map_err(refused("join a cell with"))?;
        }
        // mac80211 refuses this outside client mode, where it never sleeps anyway.
        let awake = card.about().u32(attr::PS_STATE, 0);
        stack.ask(cmd::SET_POWER_SAVE, Scope::One, awake).ok();
        Ok(())
    }

    /// A daemon that restarts need not leave the cell, and lose its neighbours meanwhile.
    fn has_exactly(&self, stack: &mut dyn Stack, card: &Card) -> bool {
        let has_bssid = |stack: &mut dyn Stack| {
            let cells = card.heard_cells(stack).unwrap_or_default();
            cells.iter().any(|c| c.joined && c.bssid == self.bssid())
        };
        self.mode == Mode::Ibss
            && self.still_has(stack, card)
            && (card.frequency, card.width) == (Some(self.frequency), Some(self.width))
            && has_bssid(stack)
    }

    fn enter(&self, stack: &mut dyn Stack, card: &Card, width: u32) -> io::Result<()> {
        let tuned = card.about().u32(attr::WIPHY_FREQ, self.frequency.0);
        let tuned = tuned.u32(attr::CHANNEL_WIDTH, width);
        let tuned = tuned.u32(attr::CENTER_FREQ1, self.centre.0);
        let (leave, join, request) = match self.mode {
            Mode::Ibss => {
                let request = tuned.bytes(attr::SSID, self.ssid.as_bytes());
                let request = request.bytes(attr::MAC, &self.bssid().0);
                let request = request.flag(attr::FREQ_FIXED);
                (cmd::LEAVE_IBSS, cmd::JOIN_IBSS, request)
            }
            Mode::Mesh => {
                let request = tuned.bytes(attr::MESH_ID, self.ssid.as_bytes());
                let request = request.nested(attr::MESH_CONFIG, single_hops());
                (cmd::LEAVE_MESH, cmd::JOIN_MESH, request)
            }
        };
        // It fails if the card is in no cell, which is what we want.
        stack.ask(leave, Scope::One, card.about()).ok();
        stack.ask(join, Scope::One, request).map(drop)
    }
}

/// 802.11s as a plain link: no forwarding, no search for paths to neighbours, no sleep, and not
/// the default limit of 32 peers.
fn single_hops() -> Attributes {
    Attributes::new()
        .bytes(meshconf::FORWARDING, &[0])
        .bytes(meshconf::TTL, &[1])
        .bytes(meshconf::ELEMENT_TTL, &[1])
        .bytes(meshconf::NOLEARN, &[1])
        .bytes(meshconf::MAX_PEER_LINKS, &255u16.to_ne_bytes())
        .u32(meshconf::POWER_MODE, meshconf::POWER_ACTIVE)
}

/// Whether an 802.11s card forwards frames by itself.
pub(crate) fn mesh_forwards(stack: &mut dyn Stack, card: &Card) -> Option<bool> {
    let replies = stack.ask(cmd::GET_MESH_CONFIG, Scope::One, card.about());
    let replies = replies.ok()?;
    let config = replies.first()?.view().nested(attr::MESH_CONFIG);
    Some(config.array(meshconf::FORWARDING)? != [0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::fake::{Driver, Files};

    fn cell(frequency: u32, width: u32, mode: Mode) -> Cell {
        Cell::new("field", Mhz(frequency), Width::new(width).unwrap(), mode).unwrap()
    }

    fn join(cell: &Cell, driver: &mut Driver, files: &Files) -> Result<(), Obstacle> {
        let card = driver.card();
        cell.join(driver, &files.host(), &card)
    }

    #[test]
    fn wide_channels_have_the_standard_centres() {
        for (primary, width, centre) in [
            (2412, 20, 2412),
            (2412, 5, 2412),
            (2412, 40, 2422),
            (2462, 40, 2452),
            (5180, 40, 5190),
            (5200, 40, 5190),
            (5240, 80, 5210),
            (5765, 40, 5755),
            (5805, 80, 5775),
        ] {
            assert_eq!(cell(primary, width, Mode::Ibss).centre, Mhz(centre));
        }
    }

    #[test]
    fn impossible_cells_are_refused_without_a_card() {
        let error = |ssid: &str, frequency, width| {
            Cell::new(ssid, Mhz(frequency), Width::new(width).unwrap(), Mode::Ibss).unwrap_err()
        };
        assert!(error("", 2412, 20).contains("1 to 32 bytes"));
        assert!(error(&"x".repeat(33), 2412, 20).contains("not 33"));
        assert!(error("field", 6, 20).contains("such as 2412"));
        assert!(error("field", 2412, 80).contains("no channel 80 MHz wide"));
    }

    #[test]
    fn the_bssid_never_changes() {
        assert_eq!(
            cell(2412, 20, Mode::Ibss).bssid().to_string(),
            "02:a8:5c:e8:36:63"
        );
    }

    #[test]
    fn a_client_card_joins_with_power_saving_off_and_a_restart_leaves_it_in() {
        let (mut driver, files, cell) = (Driver::new(), Files::new(), cell(2412, 40, Mode::Ibss));
        join(&cell, &mut driver, &files).unwrap();
        let card = driver.card();
        assert!(cell.still_has(&mut driver, &card));
        assert_eq!(card.saves_power(&mut driver), Some(false));
        let request = driver.joined.clone().unwrap();
        assert_eq!(request.view().u32(attr::CENTER_FREQ1), Some(2422));
        assert!(request.view().has(attr::FREQ_FIXED));

        driver.asked.clear();
        join(&cell, &mut driver, &files).unwrap();
        assert!(!driver.asked.contains(&cmd::LEAVE_IBSS));
        join(&self::cell(2412, 20, Mode::Ibss), &mut driver, &files).unwrap();
        assert_eq!(driver.card().width, Some(Width::NORMAL));
    }

    #[test]
    fn a_card_without_ibss_is_pointed_to_802_11s_but_not_moved_there() {
        let (mut driver, files) = (Driver::new(), Files::new());
        driver.modes = vec![Mode::Mesh];
        let obstacle = join(&cell(2412, 20, Mode::Ibss), &mut driver, &files).unwrap_err();
        assert!(obstacle.cure.contains("--join-mode 802.11s"), "{obstacle}");
        assert_eq!(driver.card().mode, None);

        join(&cell(2412, 20, Mode::Mesh), &mut driver, &files).unwrap();
        let card = driver.card();
        assert_eq!(mesh_forwards(&mut driver, &card), Some(false));
    }

    #[test]
    fn a_card_that_cannot_join_is_left_as_it_was() {
        let (mut driver, files) = (Driver::new(), Files::new());
        let attempt = |frequency, driver: &mut Driver| {
            let obstacle = join(&cell(frequency, 20, Mode::Ibss), driver, &files).unwrap_err();
            assert!(driver.up && driver.card().mode.is_none());
            obstacle.to_string()
        };
        assert!(attempt(2413, &mut driver).ends_with("choose a --freq from: 2412 2432 2437 2462"));
        assert!(attempt(2472, &mut driver).contains("iw reg set"));
        driver.country = "US";
        assert!(attempt(2472, &mut driver).contains("on 2472 MHz in US"));
        files.run(9, "wpa_supplicant -iwlan0");
        assert!(attempt(2412, &mut driver).starts_with("wlan0 is managed by wpa_supplicant: run"));
    }

    #[test]
    fn a_card_without_ht_in_ibss_is_not_asked_for_it() {
        let (mut driver, files) = (Driver::new(), Files::new());
        driver.features = 0;
        let obstacle = join(&cell(2412, 40, Mode::Ibss), &mut driver, &files).unwrap_err();
        assert!(obstacle.cure.contains("--width 20"), "{obstacle}");
        assert_eq!(driver.card().mode, None);
        join(&cell(2412, 20, Mode::Ibss), &mut driver, &files).unwrap();
        assert_eq!(
            driver.joined.unwrap().view().u32(attr::CHANNEL_WIDTH),
            Some(0)
        );
    }

    #[test]
    fn the_kernels_refusals_come_with_cures() {
        for (errno, cure) in [
            (libc::EBUSY, "stop the program that uses the card"),
            (libc::EPERM, "run as root"),
            (libc::ERFKILL, "rfkill unblock"),
            (libc::EIO, "manetctl doctor wlan0"),
        ] {
            let mut driver = Driver::new();
            driver.refuses = vec![(cmd::JOIN_IBSS, errno)];
            let result = join(&cell(2412, 40, Mode::Ibss), &mut driver, &Files::new());
            let obstacle = result.unwrap_err();
            assert!(obstacle.cure.contains(cure), "{obstacle}");
        }
    }
}

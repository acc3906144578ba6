//! The requests that take a card into a cell.

use std::io;

use super::card::{Card, Mode, Stack};
use super::cell::Cell;
use super::host::Host;
use super::mesh;
use super::nl80211::*;
use super::obstacle::Obstacle;
use super::rate::Rate;
use super::width::Width;
use crate::linux::Mac;
use crate::linux::netlink::generic::Scope;

/// Whether the kernel has accepted a request for `cell`, and still holds it. Suspend and driver
/// resets end that. It doesn't follow that the card has got in.
pub(super) fn is_asked(cell: &Cell, stack: &mut dyn Stack, card: &Card) -> bool {
    card.mode == Some(cell.mode)
        && match cell.mode {
            Mode::Ibss => card.ssid.as_deref() == Some(cell.ssid.as_bytes()),
            Mode::Mesh => mesh::is_in(stack, card, &cell.ssid),
        }
}

/// It fails if the card is in no cell, which is what we want.
pub(super) fn leave(mode: Mode, stack: &mut dyn Stack, card: &Card) {
    let command = match mode {
        Mode::Ibss => NL80211_CMD_LEAVE_IBSS,
        Mode::Mesh => NL80211_CMD_LEAVE_MESH,
    };
    stack.get(command, card.about());
}

/// A join that nothing is known to stand in the way of. Someone may be logged in over the card, so
/// it is touched only through one of these.
pub(super) struct Join<'a> {
    cell: &'a Cell,
    card: &'a Card,
    width: u32,
    /// The rate of broadcasts, unless another is asked for.
    lowest_rate: Option<Rate>,
    /// See [`super::Abilities::has_own_mac_layer`].
    pub has_own_mac_layer: bool,
}

impl<'a> Join<'a> {
    /// Checks `cell` against what the card and the host allow.
    pub fn plan(
        cell: &'a Cell,
        stack: &mut dyn Stack,
        host: &Host,
        card: &'a Card,
    ) -> Result<Self, Obstacle> {
        let (name, at) = (card.name.as_str(), cell.frequency);
        let abilities = card.abilities(stack).map_err(refused(card, "query"))?;
        let unsupported = Obstacle::unsupported(name, cell.mode, &abilities);
        let on_host = Obstacle::on_host(host, name, card.index);
        if let Some(obstacle) = unsupported.into_iter().chain(on_host).next() {
            return Err(obstacle);
        }
        let Some(channel) = abilities.channel(at).filter(|it| it.usable) else {
            let country = card.country(stack);
            return Err(Obstacle::forbidden(name, at, &abilities, country));
        };
        let granted = |width: Width| width.granted(&abilities, channel, cell.mode);
        let width = granted(cell.width).map_err(|why| {
            let width = cell.width;
            let problem = format!("{name} can't use a channel {width} wide at {at}, as {why}");
            let others = Width::ALL.into_iter().filter(|&it| granted(it).is_ok());
            let others = others.map(|it| format!("`--width {}` or ", it.mhz()));
            let cure = format!(
                "give every node {}another --freq",
                String::from_iter(others)
            );
            Obstacle::new("channel", problem, cure)
        })?;
        // The kernel is content if any band has the rate, and then ignores it in the others.
        let (mut rates, band) = (Rate::all(at, cell.width), abilities.band(channel));
        rates.retain(|rate| band.rates.contains(rate));
        if let Some(rate) = cell.broadcast_rate.filter(|rate| !rates.contains(rate)) {
            let problem = format!("{name} has no rate of {rate} at {at}");
            let cure = format!("choose a --broadcast-rate from: {}", Rate::list(&rates));
            return Err(Obstacle::new("rate", problem, cure));
        }
        Ok(Self {
            cell,
            card,
            width,
            lowest_rate: rates.first().copied(),
            has_own_mac_layer: abilities.has_own_mac_layer(),
        })
    }

    /// Brings the card up in the cell's mode, and in no cell.
    pub fn clear(&self, stack: &mut dyn Stack) -> Result<(), Obstacle> {
        let (card, mode) = (self.card, self.cell.mode);
        if card.mode != Some(mode) {
            (stack.set_up(&card.name, false)).map_err(refused(card, "take down"))?;
            let request = card.about().u32(NL80211_ATTR_IFTYPE, mode.iftype());
            let changed = stack.ask(NL80211_CMD_SET_INTERFACE, Scope::One, request);
            changed.map_err(refused(card, "change the mode of"))?;
        }
        (stack.set_up(&card.name, true)).map_err(refused(card, "bring up"))?;
        leave(mode, stack, card);
        Ok(())
    }

    /// Asks for the cell, after [`Join::clear`]. 802.11s has no use for `bssid`.
    pub fn enter(&self, stack: &mut dyn Stack, bssid: Mac) -> Result<(), Obstacle> {
        let Self { cell, card, .. } = self;
        let mut request = card
            .about()
            .u32(NL80211_ATTR_WIPHY_FREQ, cell.frequency.0)
            .u32(NL80211_ATTR_CHANNEL_WIDTH, self.width)
            .u32(NL80211_ATTR_CENTER_FREQ1, cell.centre.0);
        if let Some(rate) = cell.broadcast_rate {
            request = request.u32(NL80211_ATTR_MCAST_RATE, rate.0);
        }
        let (command, request) = match cell.mode {
            Mode::Ibss => {
                let request = request.bytes(NL80211_ATTR_SSID, cell.ssid.as_bytes());
                let request = request.bytes(NL80211_ATTR_MAC, &bssid.0);
                (NL80211_CMD_JOIN_IBSS, request.flag(NL80211_ATTR_FREQ_FIXED))
            }
            Mode::Mesh => (
                NL80211_CMD_JOIN_MESH,
                mesh::single_hops(request, &cell.ssid),
            ),
        };
        let joined = stack.ask(command, Scope::One, request);
        joined.map_err(refused(card, "join a cell with"))?;
        self.stay_awake(stack);
        Ok(())
    }

    /// Takes over a card that is in the cell already, perhaps with another broadcast rate.
    pub fn adopt(&self, stack: &mut dyn Stack) -> Result<(), Obstacle> {
        let rate = self.cell.broadcast_rate.or(self.lowest_rate);
        if let Some(rate) = rate.filter(|_| !self.has_own_mac_layer) {
            let request = self.card.about().u32(NL80211_ATTR_MCAST_RATE, rate.0);
            let set = stack.ask(NL80211_CMD_SET_MCAST_RATE, Scope::One, request);
            set.map_err(refused(self.card, "set the broadcast rate of"))?;
        }
        self.stay_awake(stack);
        Ok(())
    }

    fn stay_awake(&self, stack: &mut dyn Stack) {
        // mac80211 refuses this outside client mode, where it never sleeps anyway.
        let awake = self.card.about().u32(NL80211_ATTR_PS_STATE, 0);
        stack.get(NL80211_CMD_SET_POWER_SAVE, awake);
    }
}

fn refused(card: &Card, step: &str) -> impl FnOnce(io::Error) -> Obstacle {
    move |error| Obstacle::refused(&card.name, step, &error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::cell::tests::cell;
    use crate::linux::radio::fake::{Driver, Files, Personality};
    use crate::linux::radio::mesh_forwards;

    fn join(cell: &Cell, driver: &mut Driver, files: &Files) -> Result<(), Obstacle> {
        let card = driver.card();
        let join = Join::plan(cell, driver, &files.host(), &card)?;
        join.clear(driver)?;
        join.enter(driver, cell.bssid())
    }

    #[test]
    fn each_card_gets_the_widths_that_its_driver_allows_and_is_untouched_by_the_others() {
        use Mode::{Ibss, Mesh};
        let everything = [
            (2412, 5),
            (2412, 10),
            (2412, 20),
            (2412, 40),
            (5180, 20),
            (5180, 40),
            (5180, 80),
        ];
        for (personality, mode, expected) in [
            (
                Personality::BRCMFMAC,
                Ibss,
                &[
                    NL80211_CHAN_WIDTH_20_NOHT as u32,
                    NL80211_CHAN_WIDTH_20_NOHT as u32,
                ][..],
            ),
            (Personality::BRCMFMAC, Mesh, &[]),
            (
                Personality::ATH9K_HTC,
                Ibss,
                &[NL80211_CHAN_WIDTH_20 as u32, NL80211_CHAN_WIDTH_40 as u32],
            ),
            (
                Personality::ATH9K_HTC,
                Mesh,
                &[NL80211_CHAN_WIDTH_20 as u32, NL80211_CHAN_WIDTH_40 as u32],
            ),
            (
                Personality::RTW88,
                Ibss,
                &[
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                ],
            ),
            (
                Personality::RTW88,
                Mesh,
                &[
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                    NL80211_CHAN_WIDTH_80 as u32,
                ],
            ),
            (
                Personality::HWSIM,
                Ibss,
                &[
                    NL80211_CHAN_WIDTH_5 as u32,
                    NL80211_CHAN_WIDTH_10 as u32,
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                    NL80211_CHAN_WIDTH_20 as u32,
                    NL80211_CHAN_WIDTH_40 as u32,
                    NL80211_CHAN_WIDTH_80 as u32,
                ],
            ),
        ] {
            let granted = everything.iter().filter_map(|&(frequency, width)| {
                let mut driver = Driver::of(personality);
                let outcome = join(&cell(frequency, width, mode), &mut driver, &Files::new());
                assert_eq!(outcome.is_ok(), driver.card().mode.is_some(), "{outcome:?}");
                driver.request(NL80211_ATTR_CHANNEL_WIDTH)
            });
            assert_eq!(
                granted.collect::<Vec<_>>(),
                expected,
                "{personality:?} {mode}"
            );
        }
    }

    #[test]
    fn a_refused_width_comes_with_its_cause_and_the_widths_that_work() {
        let refusal = |personality, frequency, width| {
            let cell = cell(frequency, width, Mode::Ibss);
            join(&cell, &mut Driver::of(personality), &Files::new())
                .unwrap_err()
                .to_string()
        };
        assert_eq!(
            refusal(Personality::BRCMFMAC, 5180, 40),
            "wlan0 can't use a channel 40 MHz wide at 5180 MHz, as its driver has no 802.11n in \
             IBSS mode: give every node `--width 20` or another --freq"
        );
        assert!(refusal(Personality::RTW88, 5180, 80).contains("`--width 20` or `--width 40`"));
        // Its upper half would be on a forbidden channel.
        let mut driver = Driver::new();
        driver.banned = vec![2457];
        let obstacle = join(&cell(2437, 40, Mode::Ibss), &mut driver, &Files::new()).unwrap_err();
        assert!(obstacle.problem.contains("regulatory domain"), "{obstacle}");
    }

    #[test]
    fn a_rate_that_the_card_lacks_is_refused_before_it_is_touched() {
        let mut driver = Driver::new();
        driver.personality.rates = &[10, 20, 55, 110];
        let cell = cell(2412, 20, Mode::Ibss)
            .with_broadcast_rate(12.0)
            .unwrap();
        let obstacle = join(&cell, &mut driver, &Files::new()).unwrap_err();
        assert!(obstacle.cure.ends_with("from: 1 2 5.5 11"), "{obstacle}");
        assert_eq!(driver.card().mode, None);
    }

    #[test]
    fn a_card_without_ibss_is_pointed_to_802_11s_but_not_moved_there() {
        let (mut driver, files) = (Driver::new(), Files::new());
        driver.personality.modes = &[Mode::Mesh];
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
        assert!(attempt(2413, &mut driver).contains("choose a --freq from: 2412 2417"));
        assert!(attempt(2472, &mut driver).contains("iw reg set"));
        driver.country = "US";
        assert!(attempt(2472, &mut driver).contains("on 2472 MHz in US"));
        files.run(9, "wpa_supplicant -iwlan0");
        assert!(attempt(2412, &mut driver).starts_with("wlan0 is managed by wpa_supplicant: run"));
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
            driver.refuses = vec![(NL80211_CMD_JOIN_IBSS, errno)];
            let result = join(&cell(2412, 40, Mode::Ibss), &mut driver, &Files::new());
            let obstacle = result.unwrap_err();
            assert!(obstacle.cure.contains(cure), "{obstacle}");
        }
    }
}

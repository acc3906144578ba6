//! Getting a card into its cell, seeing that it got there, and moving it when cells merge.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::card::{Card, HeardCell, Mode, Stack};
use super::cell::Cell;
use super::host::Host;
use super::join::{Join, is_asked};
use super::merge::Merger;
use super::obstacle::Obstacle;
use crate::linux::Mac;
use crate::time::millis;

/// How long a card first has to get carrier. Firmware scans before it joins, and doesn't say
/// when it has failed.
const JOIN_TIMEOUT: Duration = Duration::from_secs(15);
/// That doubles with each try, up to this.
const LONGEST_JOIN_TIMEOUT: Duration = Duration::from_secs(120);
/// mac80211 gives carrier in moments. It is awaited in so many steps of this length.
const MOMENTS: (u32, Duration) = (25, millis(10));
/// How long a card listens for its cell before it joins: a scan of one channel.
const LISTEN: Duration = millis(250);
/// brcmfmac and rtw88 hear other cells only while they scan, which can hold up their traffic.
const SCAN_BUSY: Duration = Duration::from_secs(60);
const SCAN_QUIET: Duration = Duration::from_secs(10);
const SCAN_RIVAL: Duration = Duration::from_secs(2);
/// A card that has received nothing for this long is quiet.
const QUIET: Duration = Duration::from_secs(10);
/// A BSSID that was last heard this much before another has no members in range.
const OUTDATED: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Out,
    /// The kernel has accepted the request, which is made again if it hasn't worked by then.
    Waiting(Instant),
    In,
}

/// One card's place in one cell.
#[derive(Debug)]
pub(super) struct Membership {
    cell: Cell,
    state: State,
    timeout: Duration,
    has_own_mac_layer: bool,
    merger: Merger,
    /// As the driver shows it.
    bssid: Option<Mac>,
    scanned: Option<Instant>,
    /// The card's count of received packets, and when that last changed.
    received: Option<(u64, Option<Instant>)>,
}

impl Membership {
    pub fn new(cell: Cell) -> Self {
        Self {
            state: State::Out,
            timeout: JOIN_TIMEOUT,
            has_own_mac_layer: false,
            merger: Merger::new(cell.bssid()),
            bssid: None,
            scanned: None,
            received: None,
            cell,
        }
    }

    /// Forgets the card, since the name is now another's.
    pub fn start_over(&mut self) {
        *self = Self::new(self.cell.clone());
    }

    pub fn mode(&self) -> Mode {
        self.cell.mode
    }

    /// The cell in words.
    pub fn describe(&self) -> String {
        self.cell.describe(self.bssid)
    }

    /// Whether the card has been asked to join, and hasn't yet.
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting(_))
    }

    /// Does what `card` needs next, and says whether it has just got in.
    pub fn tend(
        &mut self,
        stack: &mut dyn Stack,
        host: &Host,
        card: &Card,
    ) -> Result<bool, Obstacle> {
        let (name, now) = (&card.name, stack.now());
        let is_asked = is_asked(&self.cell, stack, card);
        let works = self.works(stack, card);
        let is_tuned =
            (card.frequency, card.width) == (Some(self.cell.frequency), Some(self.cell.width));
        let step = match self.state {
            // A daemon that restarts need not leave the cell, and lose its neighbours meanwhile.
            State::Out if is_asked && is_tuned => Step::Adopt,
            State::Out => Step::Join,
            _ if !is_asked => Step::Join,
            State::Waiting(_) if works => return Ok(self.arrive(stack, card)),
            State::Waiting(until) if now < until => return Ok(false),
            State::Waiting(_) => {
                let waited = self.timeout.as_secs();
                warn!("{name} isn't in its cell after {waited} s: asking again");
                self.timeout = LONGEST_JOIN_TIMEOUT.min(self.timeout * 2);
                Step::Join
            }
            State::In if !works => {
                self.state = State::Waiting(now + self.timeout);
                return Ok(false);
            }
            State::In => match self.rival(stack, host, card) {
                Some(bssid) => Step::Move(bssid),
                None => return Ok(false),
            },
        };
        self.state = State::Out;
        self.take(step, stack, host, card)?;
        self.state = State::Waiting(stack.now() + self.timeout);
        for _ in 0..MOMENTS.0 {
            if stack.has_carrier(name) {
                break;
            }
            stack.pause(MOMENTS.1);
        }
        let card = Card::named(stack, name).ok().flatten();
        let card = card.filter(|card| self.works(stack, card));
        Ok(card.is_some_and(|card| self.arrive(stack, &card)))
    }

    /// Firmware may take a cell of the right name on the wrong channel.
    fn works(&self, stack: &mut dyn Stack, card: &Card) -> bool {
        card.frequency == Some(self.cell.frequency) && stack.has_carrier(&card.name)
    }

    fn take(
        &mut self,
        step: Step,
        stack: &mut dyn Stack,
        host: &Host,
        card: &Card,
    ) -> Result<(), Obstacle> {
        let (cell, name) = (&self.cell, &card.name);
        let join = Join::plan(cell, stack, host, card)?;
        if join.has_own_mac_layer && !self.has_own_mac_layer && cell.broadcast_rate.is_some() {
            warn!("the driver of {name} can't set the rate of broadcasts: its firmware chooses");
        }
        self.has_own_mac_layer = join.has_own_mac_layer;
        match step {
            Step::Adopt => join.adopt(stack),
            Step::Move(bssid) => {
                info!("{name} hears its cell under another BSSID, and moves to {bssid}");
                join.clear(stack)?;
                join.enter(stack, bssid)
            }
            Step::Join => {
                join.clear(stack)?;
                // A stream of newcomers that each began a cell would look like one that lasts.
                if self.scan(stack, card) {
                    stack.pause(LISTEN);
                }
                let heard = ages(&self.heard(stack, card));
                let bssid = self.merger.first(stack.now(), &heard);
                join.enter(stack, bssid)
            }
        }
    }

    fn arrive(&mut self, stack: &mut dyn Stack, card: &Card) -> bool {
        (self.state, self.timeout) = (State::In, JOIN_TIMEOUT);
        self.bssid = joined(&self.heard(stack, card)).map(|it| it.bssid);
        true
    }

    /// Starts to look for the cell on its own channel, and says whether the card does.
    fn scan(&self, stack: &mut dyn Stack, card: &Card) -> bool {
        let (ssid, channels) = (self.cell.ssid.as_bytes(), [self.cell.frequency]);
        self.cell.mode == Mode::Ibss && card.scan(stack, ssid, &channels).is_ok()
    }

    /// The cell under each BSSID that the kernel knows.
    fn heard(&self, stack: &mut dyn Stack, card: &Card) -> Vec<HeardCell> {
        if self.cell.mode == Mode::Mesh {
            return Vec::new();
        }
        let mut cells = card.heard_cells(stack).unwrap_or_default();
        cells.retain(|it| self.cell.matches(it));
        cells
    }

    /// The BSSID that the card should move to, if any.
    fn rival(&mut self, stack: &mut dyn Stack, host: &Host, card: &Card) -> Option<Mac> {
        let (now, cells) = (stack.now(), self.heard(stack, card));
        let shown = joined(&cells)?;
        self.bssid = Some(shown.bssid);
        let receives = self.receives(host, card, now);
        // Firmware merges by itself, and the kernel goes on showing the BSSID that it left. If
        // packets arrive though nobody is heard there, it is in the cell that is heard.
        let newest = cells.iter().min_by_key(|it| it.age)?;
        let has_merged = self.has_own_mac_layer && receives && shown.age > newest.age + OUTDATED;
        let own = if has_merged { newest } else { shown };
        let target = self.merger.next(now, own.bssid, &ages(&cells));

        let every = match () {
            () if self.merger.has_rival() => SCAN_RIVAL,
            () if receives => SCAN_BUSY,
            () => SCAN_QUIET,
        };
        if target.is_none() && *self.scanned.get_or_insert(now) + every <= now {
            self.scan(stack, card);
            self.scanned = Some(now);
        }
        target
    }

    /// Whether packets have arrived lately, which only those of the card's own cell do.
    fn receives(&mut self, host: &Host, card: &Card, now: Instant) -> bool {
        let count = host.received(&card.name);
        let (last, changed) = self.received.get_or_insert((count, None));
        if std::mem::replace(last, count) != count {
            *changed = Some(now);
        }
        changed.is_some_and(|at| now < at + QUIET)
    }
}

#[derive(Clone, Copy)]
enum Step {
    Adopt,
    Join,
    Move(Mac),
}

fn joined(cells: &[HeardCell]) -> Option<&HeardCell> {
    cells.iter().find(|cell| cell.joined)
}

fn ages(cells: &[HeardCell]) -> Vec<(Mac, Duration)> {
    cells.iter().map(|cell| (cell.bssid, cell.age)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::cell::tests::cell;
    use crate::linux::radio::fake::{Driver, Files, Firmware, Personality};
    use crate::linux::radio::nl80211::*;

    const FOREIGN: Mac = Mac([0x3a, 1, 2, 3, 4, 5]);
    const REAL: [Personality; 3] = [
        Personality::BRCMFMAC,
        Personality::ATH9K_HTC,
        Personality::RTW88,
    ];

    struct Rig {
        driver: Driver,
        files: Files,
        member: Membership,
        /// Packets arrive.
        traffic: bool,
        packets: u32,
    }

    impl Rig {
        fn new(personality: Personality, cell: Cell) -> Self {
            let (driver, files, member) =
                (Driver::of(personality), Files::new(), Membership::new(cell));
            Self {
                driver,
                files,
                member,
                traffic: false,
                packets: 0,
            }
        }

        fn ibss(personality: Personality) -> Self {
            Self::new(personality, cell(2412, 20, Mode::Ibss))
        }

        /// Tends the card each second, and returns how often it got in and was asked to join.
        fn run(&mut self, seconds: u32) -> (usize, usize) {
            self.driver.asked.clear();
            let mut arrivals = 0;
            for _ in 0..seconds {
                if self.traffic {
                    self.packets += 1;
                    self.files.write(
                        "proc/self/net/dev",
                        &format!(" wlan0: 90 {} 0", self.packets),
                    );
                }
                let card = self.driver.card();
                arrivals += usize::from(
                    self.member
                        .tend(&mut self.driver, &self.files.host(), &card)
                        .unwrap(),
                );
                self.driver.pause(Duration::from_secs(1));
            }
            (
                arrivals,
                self.count(NL80211_CMD_JOIN_IBSS) + self.count(NL80211_CMD_JOIN_MESH),
            )
        }

        fn count(&self, command: Command) -> usize {
            self.driver
                .asked
                .iter()
                .filter(|it| **it == command)
                .count()
        }

        fn home(&self) -> Mac {
            self.member.cell.bssid()
        }
    }

    #[test]
    fn slow_firmware_counts_as_joined_only_with_carrier_and_is_not_hurried() {
        let mut rig = Rig::ibss(Personality::BRCMFMAC);
        rig.driver.join_takes = Some(Duration::from_secs(12));
        assert_eq!(rig.run(10), (0, 1));
        assert!(rig.member.is_waiting());
        assert_eq!(rig.run(60), (1, 0));
        assert_eq!(rig.driver.power_save, 0);
    }

    #[test]
    fn a_join_that_fails_in_silence_is_tried_again_ever_more_slowly() {
        let mut rig = Rig::ibss(Personality::BRCMFMAC);
        rig.driver.join_takes = None;
        // At 0, 15, 45, 105 and 225 s, and then each two minutes.
        assert_eq!(rig.run(240), (0, 5));
        assert_eq!(rig.run(1200), (0, 10));
        rig.driver.join_takes = Some(Duration::from_secs(40));
        assert_eq!(rig.run(180), (1, 1));
    }

    #[test]
    fn a_card_that_loses_carrier_for_good_joins_again() {
        let mut rig = Rig::ibss(Personality::ATH9K_HTC);
        rig.run(2);
        rig.driver.lose_carrier();
        assert_eq!(rig.run(10), (0, 0));
        assert_eq!(rig.run(10), (1, 1));
    }

    #[test]
    fn a_restart_stays_in_the_cell_whatever_its_bssid() {
        for personality in REAL {
            let mut rig = Rig::ibss(personality);
            rig.driver.cells = vec![("field", FOREIGN, 2412)];
            assert_eq!(rig.run(10), (1, 1));
            assert_eq!(rig.driver.bssid(), Some(FOREIGN));
            rig.member.start_over();
            assert_eq!(rig.run(100), (1, 0));
            assert_eq!(rig.count(NL80211_CMD_LEAVE_IBSS), 0);
            rig.member = Membership::new(cell(2437, 20, Mode::Ibss));
            assert_eq!(rig.run(10), (1, 1));
        }
    }

    #[test]
    fn a_restart_stays_in_a_mesh_of_the_same_name_and_width_only() {
        let mut rig = Rig::new(Personality::ATH9K_HTC, cell(2412, 20, Mode::Mesh));
        rig.run(2);
        assert_eq!(rig.driver.request(NL80211_ATTR_BEACON_INTERVAL), Some(100));
        rig.member.start_over();
        assert_eq!(rig.run(2), (1, 0));
        rig.member = Membership::new(cell(2412, 40, Mode::Mesh));
        assert_eq!(rig.run(2), (1, 1));
        rig.member.cell.ssid = "other".into();
        rig.member.start_over();
        assert_eq!(rig.run(2), (1, 1));
    }

    #[test]
    fn the_broadcast_rate_is_set_at_each_join_and_changed_by_a_restart() {
        for mode in [Mode::Ibss, Mode::Mesh] {
            let at = |mbps| cell(2412, 20, mode).with_broadcast_rate(mbps).unwrap();
            let mut rig = Rig::new(Personality::HWSIM, at(12.0));
            rig.run(1);
            rig.driver.suspend();
            assert_eq!((rig.run(1), rig.driver.broadcast_rate), ((1, 1), Some(120)));
            rig.member = Membership::new(at(5.5));
            assert_eq!((rig.run(1), rig.driver.broadcast_rate), ((1, 0), Some(55)));
            rig.member = Membership::new(cell(2412, 20, mode));
            assert_eq!((rig.run(1), rig.driver.broadcast_rate), ((1, 0), Some(10)));
        }
    }

    #[test]
    fn a_card_that_cannot_set_the_rate_joins_and_restarts_all_the_same() {
        let cell = cell(2412, 20, Mode::Ibss)
            .with_broadcast_rate(12.0)
            .unwrap();
        let mut rig = Rig::new(Personality::BRCMFMAC, cell);
        assert_eq!(rig.run(5), (1, 1));
        rig.member.start_over();
        assert_eq!((rig.run(5), rig.driver.broadcast_rate), ((1, 0), None));
    }

    #[test]
    fn each_card_finds_a_cell_that_comes_into_range_and_only_its_own() {
        for personality in REAL {
            let mut rig = Rig::ibss(personality);
            rig.traffic = true;
            rig.driver.firmware = Firmware::Obeys;
            rig.driver.cells = vec![
                ("field", rig.home(), 2412),
                ("cafe", FOREIGN, 2412),
                ("field", FOREIGN, 2437),
                ("field", Mac([0xff; 6]), 2412),
            ];
            assert_eq!(rig.run(600), (1, 1));
            assert!(rig.count(NL80211_CMD_TRIGGER_SCAN) <= 11);
            assert_eq!(rig.driver.bssid(), Some(rig.home()));
            rig.driver.cells.push(("field", FOREIGN, 2412));
            let moved = (0..70).any(|_| rig.run(1).0 == 1);
            assert!(moved, "{personality:?}");
            // Its old neighbour follows.
            rig.driver.cells.remove(0);
            assert_eq!(rig.run(100), (0, 0));
            assert!(rig.member.describe().contains(&FOREIGN.to_string()));
        }
    }

    #[test]
    fn a_pi_that_began_its_own_cell_goes_to_an_old_node() {
        let mut rig = Rig::ibss(Personality::BRCMFMAC);
        rig.run(5);
        assert!(rig.driver.bssid().is_some_and(|it| it != rig.home()));
        rig.driver.cells = vec![("field", rig.home(), 2412)];
        assert_eq!(rig.run(40), (1, 1));
        assert_eq!(rig.driver.bssid(), Some(rig.home()));
    }

    #[test]
    fn a_pi_that_has_merged_by_itself_is_left_there() {
        let mut rig = Rig::ibss(Personality::BRCMFMAC);
        rig.run(10);
        // The kernel still shows the first BSSID.
        (rig.driver.cells, rig.traffic) = (vec![("field", FOREIGN, 2412)], true);
        rig.member.start_over();
        assert_eq!(rig.run(600), (1, 0));
    }

    #[test]
    fn firmware_that_never_goes_where_it_is_sent_is_asked_ever_more_rarely() {
        let mut rig = Rig::ibss(Personality::BRCMFMAC);
        rig.driver.firmware = Firmware::BeginsItsOwn;
        rig.driver.cells = vec![("field", FOREIGN, 2412)];
        // The first join, a move at once, and others after 1, 4 and 16 minutes.
        assert_eq!(rig.run(3600), (5, 5));
    }
}

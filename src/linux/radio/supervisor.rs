//! Keeping one card in its cell, and reading its stations.
//!
//! nl80211 has no event for every way out of a cell, and events can be lost. So the supervisor
//! looks at the card again and again, and mends what it finds.

use serde::{Deserialize, Serialize};

use super::card::{Card, Stack};
use super::cell::Cell;
use super::host::Host;
use super::join;
use super::membership::Membership;
use super::obstacle::Obstacle;
use super::station::{Reports, Station, Stations};
use crate::linux::Mac;

/// A radio's state, for `manetctl status`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RadioStatus {
    /// The interface's name.
    pub interface: String,
    /// The driver's name.
    pub driver: Option<String>,
    /// The cell that the daemon keeps the card in, in words.
    pub cell: Option<String>,
    /// Why the card is out of that cell, with the cure.
    pub problem: Option<String>,
    /// What the driver reports.
    #[serde(flatten)]
    pub reports: Reports,
}

/// Looks after one interface, which may come and go.
#[derive(Debug)]
pub(crate) struct Supervisor {
    host: Host,
    member: Option<Membership>,
    card: Option<Card>,
    permanent_mac: Option<Mac>,
    stations: Stations,
    status: RadioStatus,
}

impl Supervisor {
    /// With no `cell`, the card is only read.
    pub fn new(interface: &str, cell: Option<Cell>, host: Host) -> Self {
        let member = cell.map(Membership::new);
        let status = RadioStatus {
            interface: interface.to_owned(),
            cell: member.as_ref().map(Membership::describe),
            ..RadioStatus::default()
        };
        Self {
            host,
            member,
            card: None,
            permanent_mac: None,
            stations: Stations::default(),
            status,
        }
    }

    /// Looks at the card and, if it is out of its cell, joins. Says whether it has just got in.
    pub fn check(&mut self, stack: &mut dyn Stack) -> Result<bool, Obstacle> {
        let outcome = self.mend(stack);
        let member = self.member.as_ref();
        let waiting = member
            .filter(|it| it.is_waiting())
            .map(|_| Obstacle::no_carrier(&self.status.interface));
        let problem = outcome.as_ref().err().or(waiting.as_ref());
        self.status.problem = problem.map(Obstacle::to_string);
        self.status.cell = member.map(Membership::describe);
        outcome
    }

    fn mend(&mut self, stack: &mut dyn Stack) -> Result<bool, Obstacle> {
        let name = &self.status.interface;
        let card = Card::named(stack, name).map_err(|e| Obstacle::refused(name, "query", &e))?;
        let identity = |card: &Option<Card>| card.as_ref().map(|card| (card.index, card.mode));
        let is_new = identity(&card) != identity(&self.card);
        if is_new {
            // What a driver reports depends on the mode, and the name may now be another card's.
            self.stations = Stations::default();
            self.status.driver = self.host.driver(name);
        }
        self.card = card;
        let Some(member) = &mut self.member else {
            return Ok(false);
        };
        if is_new {
            member.start_over();
        }
        let card = self.card.as_ref().ok_or_else(|| Obstacle::no_card(name))?;
        if is_new || self.permanent_mac.is_none() {
            self.permanent_mac = card.abilities(stack).ok().and_then(|it| it.permanent_mac);
        }
        let outcome = member.tend(stack, &self.host, card);
        // The change of mode that a join makes is no new card.
        if card.mode != Some(member.mode())
            && let Ok(Some(changed)) = Card::named(stack, name)
            && changed.index == card.index
            && changed.mode != card.mode
        {
            (self.card, self.stations) = (Some(changed), Stations::default());
        }
        outcome
    }

    /// Takes the card out of its cell. One that is on a network of another kind stays there.
    pub fn leave(&self, stack: &mut dyn Stack) {
        if let (Some(member), Some(card)) = (&self.member, &self.card) {
            join::leave(member.mode(), stack, card);
        }
    }

    /// The address that the card was made with, if there is a cell to join.
    pub fn permanent_mac(&self) -> Option<Mac> {
        self.permanent_mac
    }

    /// Whether the interface was a Wi-Fi card at the last check.
    pub fn has_card(&self) -> bool {
        self.card.is_some()
    }

    /// Whether [`Supervisor::stations`] may have something to tell.
    pub fn is_informative(&self) -> bool {
        self.has_card() && self.status.reports != Reports::Nothing
    }

    /// The card's neighbours. A reading that fails is skipped: the next is moments away.
    pub fn stations(&mut self, stack: &mut dyn Stack) -> Vec<Station> {
        let Some(card) = &self.card else {
            return Vec::new();
        };
        let stations = self.stations.read(stack, card).unwrap_or_default();
        self.status.reports = self.stations.reports();
        stations
    }

    /// The state as last seen.
    pub fn status(&self) -> &RadioStatus {
        &self.status
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::fake::{Driver, Files, Personality};
    use crate::linux::radio::{Mhz, Mode, Width};

    fn supervisor(mode: Mode, files: &Files) -> Supervisor {
        let cell = Cell::new("field", Mhz(2412), Width::NORMAL, mode).unwrap();
        Supervisor::new("wlan0", Some(cell), files.host())
    }

    #[test]
    fn it_joins_again_after_a_suspend_and_only_then() {
        for mode in [Mode::Ibss, Mode::Mesh] {
            let (mut driver, files) = (Driver::new(), Files::new());
            let mut supervisor = supervisor(mode, &files);
            assert_eq!(supervisor.check(&mut driver), Ok(true));
            assert_eq!(supervisor.check(&mut driver), Ok(false));
            driver.suspend();
            assert_eq!(supervisor.check(&mut driver), Ok(true));
            assert!(driver.has_carrier("wlan0"));
            assert_eq!(supervisor.check(&mut driver), Ok(false));
        }
    }

    #[test]
    fn it_waits_for_a_card_whose_driver_is_loaded_again() {
        let (mut driver, files) = (Driver::new(), Files::new());
        let mut supervisor = supervisor(Mode::Ibss, &files);
        supervisor.check(&mut driver).unwrap();
        driver.present = false;
        assert_eq!(supervisor.check(&mut driver).unwrap_err().id, "interface");
        assert!(supervisor.status().problem.is_some());
        driver = Driver::new();
        (driver.index, driver.up) = (8, false);
        assert_eq!(supervisor.check(&mut driver), Ok(true));
        assert!(driver.has_carrier("wlan0") && supervisor.status().problem.is_none());
    }

    #[test]
    fn the_status_says_that_a_pi_is_out_until_it_has_carrier() {
        let (mut driver, files) = (Driver::of(Personality::BRCMFMAC), Files::new());
        let mut supervisor = supervisor(Mode::Ibss, &files);
        assert_eq!(supervisor.check(&mut driver), Ok(false));
        assert!(
            supervisor
                .status()
                .problem
                .as_ref()
                .unwrap()
                .contains("isn't in it yet")
        );
        driver.pause(std::time::Duration::from_secs(2));
        assert_eq!(supervisor.check(&mut driver), Ok(true));
        let RadioStatus { cell, problem, .. } = supervisor.status().clone();
        assert!(problem.is_none() && cell.unwrap().contains(&driver.bssid().unwrap().to_string()));
    }

    #[test]
    fn a_card_that_the_user_set_up_is_only_read() {
        let (mut driver, files) = (Driver::new(), Files::new());
        driver.answers_for_anyone = true;
        files.link("sys/class/net/wlan0/device/driver", "../drivers/brcmfmac");
        let mut supervisor = Supervisor::new("wlan0", None, files.host());
        assert_eq!(supervisor.check(&mut driver), Ok(false));
        assert_eq!(supervisor.stations(&mut driver), []);
        assert_eq!(supervisor.status().reports, Reports::Nothing);
        assert_eq!(supervisor.status().driver.as_deref(), Some("brcmfmac"));
        assert!(!supervisor.is_informative() && driver.card().mode.is_none());
    }
}

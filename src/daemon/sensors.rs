//! The node's position and charge, on their way from the host to the engine.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::{info, warn};

use super::lock;
use crate::config;
use crate::engine::{Event, Fix};
use crate::linux::gpsd::{self, FIX_LIFE, Located};
use crate::linux::{battery, blocking};
use crate::time::{Instant, seconds};

/// Not every driver announces a change of charge, so it has to be asked for.
const CHARGE_EVERY: Duration = seconds(30);

/// What the tasks share with the node. Only the newest reading from each source waits.
#[derive(Default)]
struct Board {
    located: Mutex<Option<Located>>,
    charge: Mutex<Option<f32>>,
    changed: Notify,
    read_charge: Notify,
}

impl Board {
    fn post<T>(&self, place: &Mutex<T>, reading: T) {
        *lock(place) = reading;
        self.changed.notify_one();
    }

    fn charge(&self) -> f32 {
        lock(&self.charge).unwrap_or(battery::FULL)
    }
}

#[derive(Default)]
pub struct Sensors {
    settings: config::Sensors,
    board: Arc<Board>,
    /// A task ends when its set is dropped.
    gpsd: JoinSet<()>,
    battery: JoinSet<()>,
    /// As the engine has been told. One that has just started knows no fix, and a full charge.
    fix: Option<Fix>,
    charge: Option<f32>,
    /// When gpsd's fix will be too old.
    expires: Option<Instant>,
}

impl Sensors {
    pub fn start(settings: &config::Sensors) -> Self {
        let mut sensors = Self {
            settings: settings.clone(),
            ..Self::default()
        };
        sensors.follow_gpsd();
        sensors.follow_battery();
        sensors
    }

    fn follow_gpsd(&mut self) {
        let board = self.board.clone();
        let post = move |located| board.post(&board.located, located);
        post(None);
        let follow = |endpoint| gpsd::follow(endpoint, post);
        self.gpsd = JoinSet::from_iter(self.settings.gpsd.clone().map(follow));
    }

    fn follow_battery(&mut self) {
        let task = poll_charge(self.settings.power_supply.clone(), self.board.clone());
        self.battery = JoinSet::from_iter([task]);
    }

    /// Waits for a new reading.
    pub async fn changed(&self) {
        self.board.changed.notified().await;
    }

    /// When [`Self::take_events`] is due without a new reading. It is the daemon's alarm that keeps
    /// this time, so that a fix doesn't outlive a suspend.
    pub fn deadline(&self) -> Option<Instant> {
        self.expires
    }

    /// What has changed since the last call.
    pub fn take_events(&mut self, now: Instant) -> Vec<Event> {
        let (located, charge) = (*lock(&self.board.located), self.board.charge());
        let fresh = located.filter(|it| now < it.until);
        let expires = fresh.map(|it| it.until);
        let expired = std::mem::replace(&mut self.expires, expires);
        match (expired, expires) {
            (None, Some(_)) => info!("gpsd has a fix"),
            (Some(_), None) if located.is_some() => {
                warn!("the position is unknown: gpsd has had no new fix for {FIX_LIFE:?}");
            }
            (Some(_), None) if self.settings.gpsd.is_some() => {
                warn!("the position is unknown until gpsd has a fix again");
            }
            _ => {}
        }

        let fixed = self.settings.position.map(|place| Fix {
            latitude: place.latitude,
            longitude: place.longitude,
            ..Fix::default()
        });
        let fix = fixed.or(fresh.map(|it| it.fix));
        let mut events = Vec::new();
        // The same fix at a later time is news too: the engine would have moved on from it.
        if std::mem::replace(&mut self.fix, fix) != fix || expires != expired {
            events.push(Event::Position(fix));
        }
        if self.charge.replace(charge).unwrap_or(battery::FULL) != charge {
            events.push(Event::Charge(charge));
        }
        events
    }

    /// For an engine that has just started: the next events tell all.
    pub fn repeat(&mut self) {
        (self.fix, self.charge) = (None, None);
    }

    /// A source that stays as it was is not interrupted. The charge is read again at once.
    pub fn reconfigure(&mut self, settings: &config::Sensors) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        if settings.gpsd != old.gpsd {
            self.follow_gpsd();
        }
        if settings.power_supply == old.power_supply {
            self.board.read_charge.notify_one();
        } else {
            self.follow_battery();
        }
    }
}

async fn poll_charge(folder: PathBuf, board: Arc<Board>) {
    let mut failing = false;
    loop {
        let path = folder.clone();
        let reading = blocking::run(move || battery::charge(&path)).await;
        match reading {
            Ok(charge) => board.post(&board.charge, Some(charge)),
            Err(_) if failing => {}
            Err(ref error) => warn!(
                "can't read the charge in {} ({error}): check `power_supply`; it counts as \
                 {:.0}% until then",
                folder.display(),
                board.charge() * 100.0
            ),
        }
        failing = reading.is_err();
        let _ = timeout(CHARGE_EVERY, board.read_charge.notified()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_fix_is_told_once_again_after_a_start_and_withdrawn_when_it_is_old() {
        let mut sensors = Sensors::start(&config::Sensors::default());
        let fix = Fix {
            latitude: 52.5,
            longitude: 13.4,
            north: 0.0,
            east: 0.0,
        };
        let (now, until) = (Instant::default(), Instant::from_origin(FIX_LIFE));
        *lock(&sensors.board.located) = Some(Located { fix, until });
        assert!(matches!(
            sensors.take_events(now)[..],
            [Event::Position(Some(_))]
        ));
        assert!(sensors.take_events(now).is_empty() && sensors.deadline() == Some(until));
        sensors.repeat();
        assert!(matches!(
            sensors.take_events(now)[..],
            [Event::Position(Some(_))]
        ));
        assert!(matches!(
            sensors.take_events(until)[..],
            [Event::Position(None)]
        ));
    }
}

//! The node's position and charge, on their way from the host to the engine.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::config;
use crate::engine::{Event, Fix};
use crate::linux::gpsd::{self, FIX_LIFE, Located};
use crate::linux::{battery, blocking};
use crate::time::{Instant, seconds};

/// Not every driver announces a change of charge, so it has to be asked for.
const CHARGE_EVERY: Duration = seconds(30);

/// The latest word from each source.
#[derive(Clone, Copy)]
struct Readings {
    located: Option<Located>,
    charge: f32,
}

/// Ends with its handle.
struct Task(JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub struct Sensors {
    settings: config::Sensors,
    /// Tasks write here, and only the newest reading waits.
    board: watch::Sender<Readings>,
    readings: watch::Receiver<Readings>,
    read_charge: Arc<Notify>,
    gpsd: Option<Task>,
    battery: Option<Task>,
    /// As the engine has them. One that has just started knows no fix, and a full charge.
    fix: Option<Fix>,
    charge: f32,
    /// When gpsd's fix will be too old.
    expires: Option<Instant>,
}

impl Sensors {
    pub fn start(settings: &config::Sensors) -> Self {
        let (board, readings) = watch::channel(Readings {
            located: None,
            charge: battery::FULL,
        });
        let mut sensors = Self {
            settings: settings.clone(),
            board,
            readings,
            read_charge: Arc::default(),
            gpsd: None,
            battery: None,
            fix: None,
            charge: battery::FULL,
            expires: None,
        };
        sensors.follow_gpsd();
        sensors.follow_battery();
        sensors
    }

    fn follow_gpsd(&mut self) {
        let board = self.board.clone();
        let post = move |located| board.send_modify(|it| it.located = located);
        post(None);
        let follow = |endpoint| Task(tokio::spawn(gpsd::follow(endpoint, post)));
        self.gpsd = self.settings.gpsd.clone().map(follow);
    }

    fn follow_battery(&mut self) {
        let (folder, board) = (self.settings.power_supply.clone(), self.board.clone());
        let task = poll_charge(folder, board, self.read_charge.clone());
        self.battery = Some(Task(tokio::spawn(task)));
    }

    /// Waits for a reading that [`Self::take_events`] has not seen.
    pub async fn changed(&mut self) {
        // It can't fail, since `self` holds a sender.
        let _ = self.readings.changed().await;
    }

    /// When [`Self::take_events`] is due without a new reading. It is the daemon's alarm that keeps
    /// this time, so that a fix doesn't outlive a suspend.
    pub fn deadline(&self) -> Option<Instant> {
        self.expires
    }

    /// What has changed since the last call.
    pub fn take_events(&mut self, now: Instant) -> Vec<Event> {
        let Readings { located, charge } = *self.readings.borrow_and_update();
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
            north: 0.0,
            east: 0.0,
        });
        let fix = fixed.or(fresh.map(|it| it.fix));
        let mut events = Vec::new();
        // The same fix at a later time is news too: the engine would have moved on from it.
        if std::mem::replace(&mut self.fix, fix) != fix || expires != expired {
            events.push(Event::Position(fix));
        }
        if std::mem::replace(&mut self.charge, charge) != charge {
            events.push(Event::Charge(charge));
        }
        events
    }

    /// For an engine that has just started: the next events tell all.
    pub fn repeat(&mut self) {
        (self.fix, self.charge) = (None, battery::FULL);
    }

    /// A source that stays as it was is not interrupted. The charge is read again at once.
    pub fn reconfigure(&mut self, settings: &config::Sensors) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        if settings.gpsd != old.gpsd {
            self.follow_gpsd();
        }
        if settings.power_supply == old.power_supply {
            self.read_charge.notify_one();
        } else {
            self.follow_battery();
        }
    }
}

async fn poll_charge(folder: PathBuf, board: watch::Sender<Readings>, at_once: Arc<Notify>) {
    let mut failing = false;
    loop {
        let path = folder.clone();
        let reading = blocking::run(move || battery::charge(&path)).await;
        match reading {
            Ok(charge) => board.send_modify(|it| it.charge = charge),
            Err(_) if failing => {}
            Err(ref error) => warn!(
                "can't read the charge in {} ({error}): check `power_supply`; it counts as \
                 {:.0}% until then",
                folder.display(),
                board.borrow().charge * 100.0
            ),
        }
        failing = reading.is_err();
        let _ = timeout(CHARGE_EVERY, at_once.notified()).await;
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
        sensors
            .board
            .send_modify(|it| it.located = Some(Located { fix, until }));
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

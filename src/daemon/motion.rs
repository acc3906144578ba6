//! The node's position and charge, on their way from the host to the engine.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{info, warn};

use super::node::Node;
use crate::config::Sensors;
use crate::engine::{Event, Fix};
use crate::linux::gpsd::{self, FIX_LIFE, Located};
use crate::linux::{battery, blocking, clock};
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

pub(super) struct Motion {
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

impl Motion {
    pub fn start(sensors: &Sensors) -> Self {
        let (board, readings) = watch::channel(Readings {
            located: None,
            charge: battery::FULL,
        });
        let mut motion = Self {
            board,
            readings,
            read_charge: Arc::default(),
            gpsd: None,
            battery: None,
            fix: None,
            charge: battery::FULL,
            expires: None,
        };
        motion.follow_gpsd(sensors);
        motion.follow_battery(sensors);
        motion
    }

    fn follow_gpsd(&mut self, sensors: &Sensors) {
        let board = self.board.clone();
        let post = move |located| board.send_modify(|it| it.located = located);
        post(None);
        let follow = |endpoint| Task(tokio::spawn(gpsd::follow(endpoint, post)));
        self.gpsd = sensors.gpsd.clone().map(follow);
    }

    fn follow_battery(&mut self, sensors: &Sensors) {
        let (folder, board) = (sensors.power_supply.clone(), self.board.clone());
        let task = poll_charge(folder, board, self.read_charge.clone());
        self.battery = Some(Task(tokio::spawn(task)));
    }

    /// Waits for a reading that [`Node::sense`] has not seen.
    pub async fn changed(&mut self) {
        // It can't fail, since `self` holds a sender.
        let _ = self.readings.changed().await;
    }

    /// When [`Node::sense`] is due without a new reading. It is the daemon's alarm that keeps
    /// this time, so that a fix doesn't outlive a suspend.
    pub fn deadline(&self) -> Option<Instant> {
        self.expires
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

impl Node {
    /// Tells the engine what has changed.
    pub fn sense(&mut self) {
        let Readings { located, charge } = *self.motion.readings.borrow_and_update();
        let fresh = located.filter(|it| clock::now() < it.until);
        let expires = fresh.map(|it| it.until);
        let expired = std::mem::replace(&mut self.motion.expires, expires);
        match (expired, expires) {
            (None, Some(_)) => info!("gpsd has a fix"),
            (Some(_), None) if located.is_some() => {
                warn!("the position is unknown: gpsd has had no new fix for {FIX_LIFE:?}");
            }
            (Some(_), None) if self.config.sensors.gpsd.is_some() => {
                warn!("the position is unknown until gpsd has a fix again");
            }
            _ => {}
        }

        let fixed = self.config.sensors.position.map(|place| Fix {
            latitude: place.latitude,
            longitude: place.longitude,
            north: 0.0,
            east: 0.0,
        });
        let fix = fixed.or(fresh.map(|it| it.fix));
        // The same fix at a later time is news too: the engine would have moved on from it.
        if std::mem::replace(&mut self.motion.fix, fix) != fix || expires != expired {
            self.tell_all(Event::Position(fix));
        }
        if std::mem::replace(&mut self.motion.charge, charge) != charge {
            self.tell_all(Event::Charge(charge));
        }
    }

    /// Tells all to an engine that has just started.
    pub fn sense_afresh(&mut self) {
        (self.motion.fix, self.motion.charge) = (None, battery::FULL);
        self.sense();
    }

    /// A source that stays as it was is not interrupted. The charge is read again at once.
    pub fn change_sensors(&mut self, sensors: Sensors) {
        if sensors.gpsd != self.config.sensors.gpsd {
            self.motion.follow_gpsd(&sensors);
        }
        if sensors.power_supply == self.config.sensors.power_supply {
            self.motion.read_charge.notify_one();
        } else {
            self.motion.follow_battery(&sensors);
        }
        self.config.sensors = sensors;
        self.sense();
    }
}

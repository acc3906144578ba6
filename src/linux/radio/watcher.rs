//! The thread that talks to the cards.
//!
//! An nl80211 request can wait on firmware, or on a scan, for longer than a neighbour's timeout.
//! So once the daemon routes, only this thread makes them, and it leaves the latest answers where
//! the loop finds them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use nix::sys::eventfd::{EfdFlags, EventFd};
use tracing::{info, warn};

use super::card::Stack;
use super::station::{Reports, Station};
use super::supervisor::{RadioStatus, Supervisor};
use crate::linux::Mac;
use crate::linux::netlink::generic::Family;
use crate::time::millis;

/// How often the cards are checked, and an idle card's stations are read.
const CHECK_EVERY: Duration = millis(1000);
/// How often stations are read while data flows.
const READ_EVERY: Duration = millis(20);
/// How long that goes on after a packet: time enough for a slow radio to give up on it, and on
/// the probes that follow.
const LINGER: Duration = millis(600);
/// A slow driver, or one with many stations, is left alone this many times as long as it took.
const IDLE_FACTOR: u32 = 10;

/// One interface's state and stations, as last read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reading {
    /// None if it is no Wi-Fi card, and isn't meant to be.
    pub status: Option<RadioStatus>,
    pub permanent_mac: Option<Mac>,
    /// Empty once taken.
    pub stations: Vec<Station>,
}

struct Shared {
    readings: Mutex<Vec<Reading>>,
    wakeup: EventFd,
    traffic: AtomicBool,
    is_over: AtomicBool,
}

impl Shared {
    fn readings(&self) -> MutexGuard<'_, Vec<Reading>> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// It is readable when there are new readings. The thread ends soon after it is dropped.
pub(crate) struct Watcher {
    shared: Arc<Shared>,
    thread: Thread,
    /// The same, if it ends by taking the cards out of their cells. That is waited for.
    leaver: Option<JoinHandle<()>>,
}

impl Watcher {
    pub fn start(
        mut stack: Family,
        mut supervisors: Vec<Supervisor>,
        leaves: bool,
    ) -> io::Result<Self> {
        let readings = supervisors.iter().map(|it| reading(it, Vec::new()));
        let shared = Arc::new(Shared {
            readings: Mutex::new(readings.collect()),
            wakeup: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            traffic: AtomicBool::new(false),
            is_over: AtomicBool::new(false),
        });
        let theirs = shared.clone();
        let builder = thread::Builder::new().name("radio".into());
        let handle = builder.spawn(move || {
            watch(&mut stack, &mut supervisors, &theirs);
            if leaves {
                supervisors.iter().for_each(|it| it.leave(&mut stack));
            }
        })?;
        Ok(Self {
            shared,
            thread: handle.thread().clone(),
            leaver: leaves.then_some(handle),
        })
    }

    /// Data has just been sent or received.
    pub fn note_traffic(&self) {
        if !self.shared.traffic.swap(true, Relaxed) {
            self.thread.unpark();
        }
    }

    /// The latest reading of each interface, in the order of the supervisors.
    pub fn take(&self) -> Vec<Reading> {
        self.shared.wakeup.read().ok();
        let take = |reading: &mut Reading| Reading {
            stations: std::mem::take(&mut reading.stations),
            ..reading.clone()
        };
        self.shared.readings().iter_mut().map(take).collect()
    }

    pub fn statuses(&self) -> Vec<RadioStatus> {
        let readings = self.shared.readings();
        readings.iter().filter_map(|it| it.status.clone()).collect()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.shared.is_over.store(true, Relaxed);
        self.thread.unpark();
        let _ = self.leaver.take().map(JoinHandle::join);
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.wakeup.as_fd()
    }
}

fn reading(supervisor: &Supervisor, stations: Vec<Station>) -> Reading {
    let status = supervisor.status();
    Reading {
        status: (supervisor.has_card() || status.cell.is_some()).then(|| status.clone()),
        permanent_mac: supervisor.permanent_mac(),
        stations,
    }
}

fn watch(stack: &mut Family, supervisors: &mut [Supervisor], shared: &Shared) {
    let (mut check_at, mut busy_until) = (Instant::now(), Instant::now());
    while !shared.is_over.load(Relaxed) {
        if check_at <= Instant::now() {
            supervisors
                .iter_mut()
                .for_each(|supervisor| check(supervisor, stack));
            check_at = Instant::now() + CHECK_EVERY;
        }
        let started = Instant::now();
        let latest: Vec<_> = supervisors.iter_mut().map(|it| read(it, stack)).collect();
        let is_quiet = latest.iter().all(|reading| reading.status.is_none());
        *shared.readings() = latest;
        if !is_quiet {
            shared.wakeup.write(1).ok();
        }
        let took = started.elapsed();

        if !supervisors.iter().any(Supervisor::is_informative) {
            thread::park_timeout(CHECK_EVERY);
            continue;
        }
        thread::sleep(READ_EVERY.max(took * IDLE_FACTOR).min(CHECK_EVERY));
        if shared.traffic.swap(false, Relaxed) {
            busy_until = Instant::now() + LINGER;
        } else if busy_until <= Instant::now() {
            thread::park_timeout(check_at.saturating_duration_since(Instant::now()));
        }
    }
}

/// Logs each join, and each new reason for being out.
fn check(supervisor: &mut Supervisor, stack: &mut dyn Stack) {
    let before = supervisor.status().problem.clone();
    match supervisor.check(stack) {
        Ok(true) => log_join(supervisor),
        Err(obstacle) if supervisor.status().problem != before => warn!("{obstacle}"),
        _ => {}
    }
}

pub(crate) fn log_join(supervisor: &Supervisor) {
    let status = supervisor.status();
    let cell = status.cell.as_deref().unwrap_or_default();
    info!("{} joined the {cell}", status.interface);
}

/// Reads the stations, and logs it when more is learnt about what the driver reports.
fn read(supervisor: &mut Supervisor, stack: &mut dyn Stack) -> Reading {
    let before = supervisor.status().reports.clone();
    let stations = supervisor.stations(stack);
    let status = supervisor.status();
    if ![&before, &Reports::Unknown].contains(&&status.reports) {
        info!("{}: {}", status.interface, status.reports);
    }
    reading(supervisor, stations)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::fake::{Driver, Files};
    use crate::linux::radio::{Cell, Mhz, Mode, Width};

    #[test]
    fn a_blind_driver_and_a_lasting_obstacle_are_each_logged_once() {
        let (mut driver, files) = (Driver::new(), Files::new());
        driver.answers_for_anyone = true;
        let cell = Cell::new("field", Mhz(2412), Width::NORMAL, Mode::Ibss).unwrap();
        let mut supervisor = Supervisor::new("wlan0", Some(cell), files.host());
        let log = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap());
        tracing::subscriber::with_default(subscriber.finish(), || {
            for round in 0..10 {
                if round == 5 {
                    driver.suspend();
                    files.run(9, "wpa_supplicant -iwlan0");
                }
                check(&mut supervisor, &mut driver);
                read(&mut supervisor, &mut driver);
            }
        });
        let log = std::fs::read_to_string(log).unwrap();
        for line in [
            "joined the IBSS",
            "receipts alone",
            "managed by wpa_supplicant",
        ] {
            assert_eq!(log.matches(line).count(), 1, "{log}");
        }
        let status = serde_json::json!(reading(&supervisor, Vec::new()).status);
        assert_eq!(status["reports"], "nothing");
    }
}

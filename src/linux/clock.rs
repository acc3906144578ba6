//! CLOCK_BOOTTIME, which never steps and goes on through a suspend.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::ClockId;

use crate::time::Instant;

pub(crate) fn now() -> Instant {
    let time = ClockId::CLOCK_BOOTTIME
        .now()
        .expect("Linux has had CLOCK_BOOTTIME since 2.6.39");
    Instant::from_origin(time.into())
}

/// The moment of a packet's time stamp. That is by the wall clock, so a step of that clock spoils
/// the stamps of the packets that are waiting.
pub(crate) fn of_stamp(since_epoch: Duration) -> Instant {
    let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now() - wall_clock.saturating_sub(since_epoch)
}

/// A descriptor that becomes readable at a chosen moment. Tokio's timers won't do: they stop
/// during a suspend, and round to milliseconds.
pub(crate) struct Alarm {
    timer: TimerFd,
    set_for: Option<Instant>,
}

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        Ok(Self {
            timer: TimerFd::new(timerfd::ClockId::CLOCK_BOOTTIME, flags)?,
            set_for: None,
        })
    }

    /// Replaces the last setting. A moment in the past rings at once.
    pub fn set(&mut self, moment: Instant) -> io::Result<()> {
        if self.set_for == Some(moment) && moment > now() {
            return Ok(());
        }
        // Zero would disarm the timer.
        let time = moment.since_origin().max(Duration::from_nanos(1));
        self.timer.set(
            Expiration::OneShot(time.into()),
            TimerSetTimeFlags::TFD_TIMER_ABSTIME,
        )?;
        self.set_for = Some(moment);
        Ok(())
    }
}

impl AsFd for Alarm {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}

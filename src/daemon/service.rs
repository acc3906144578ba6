//! What systemd is told: that the daemon is ready, alive, reloading or stopping.
//!
//! Without systemd there is no socket to tell, and nothing here does anything.

use sd_notify::NotifyState;

use super::log;

/// Lets the units that wait for this one start, and begins to feed the watchdog.
pub(super) fn ready() {
    tell(&[NotifyState::Ready]);
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return;
    };
    // The task shares the daemon's one thread, so whatever blocks the loop starves the watchdog.
    tokio::spawn(async move {
        loop {
            tell(&[NotifyState::Watchdog]);
            tokio::time::sleep(limit / 3).await;
        }
    });
}

/// Shows the service as reloading for as long as `reload` takes.
pub(super) fn reloading<T>(reload: impl FnOnce() -> T) -> T {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        tell(&[NotifyState::Reloading, now]);
    }
    let outcome = reload();
    tell(&[NotifyState::Ready]);
    outcome
}

pub(super) fn stopping() {
    tell(&[NotifyState::Stopping]);
}

fn tell(states: &[NotifyState<'_>]) {
    log::debug_if_failed("notify systemd", sd_notify::notify(states));
}

//! Waiting for a condition rather than for a time.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// How long to wait for something that should happen soon, even on a loaded machine.
pub const TIMEOUT: Duration = Duration::from_secs(40);

/// Polls `probe` until it gives a value. `what` completes "timed out waiting for".
pub fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        let waited = start.elapsed();
        if waited > limit {
            bail!("timed out after {limit:?} waiting for {what}");
        }
        sleep((waited / 10).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}

/// Polls `condition` until it holds, for at most [`TIMEOUT`].
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, TIMEOUT, || Ok(condition()?.then_some(())))
}

/// How long a test keeps up an attack: `$TRIAL_SECONDS`, or by default just long enough for CI.
pub fn trial_length() -> Duration {
    let given = std::env::var("TRIAL_SECONDS").ok();
    let seconds = given.map(|text| text.parse().expect("TRIAL_SECONDS must be a whole number"));
    Duration::from_secs(seconds.unwrap_or(8))
}

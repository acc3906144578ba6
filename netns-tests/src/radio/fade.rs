//! A neighbour that walks out of range.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Lab, Link, NodeId};

const LASTS: Duration = Duration::from_secs(10);
const FROM_DBM: i8 = -55;
const TO_DBM: i8 = -95;
/// Loss rises evenly from none at the first signal to all at the second.
const LOSS_DBM: (f64, f64) = (-82.0, -92.0);

/// Takes the link between `a` and `b` from -55 to -95 dBm in ten seconds.
pub fn fade(lab: &Lab, a: NodeId, b: NodeId) -> Result<()> {
    let (start, steps) = (Instant::now(), u32::from(FROM_DBM.abs_diff(TO_DBM)));
    for (step, signal) in (0..).zip((TO_DBM..=FROM_DBM).rev()) {
        std::thread::sleep((LASTS * step / steps).saturating_sub(start.elapsed()));
        let loss = (f64::from(signal) - LOSS_DBM.0) / (LOSS_DBM.1 - LOSS_DBM.0);
        lab.set_link(a, b, Link::lossy(loss.clamp(0.0, 1.0)).with_signal(signal))?;
    }
    Ok(())
}

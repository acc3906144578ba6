//! Owns other nodes' positions and batteries, and the estimate of the radio's range. From those it
//! predicts how long a link will last.

pub(super) mod gpsr;
mod locations;

use std::collections::VecDeque;
use std::time::Duration;

pub(super) use locations::Locations;

use super::context::Context;
use crate::metric::{Motion, Outlook, Sighting};
use crate::time::{Instant, seconds};
use crate::wire::Sender;

/// The range is the median of this many distances at which links ended.
const RANGE_SAMPLES: usize = 7;
const SAMPLE_SPACING: Duration = seconds(2);
/// A link that works beyond the estimated range is assumed to reach this much further still.
const MARGIN: f64 = 1.1;

/// What one neighbour has said of its position and its battery.
#[derive(Debug, Default)]
pub(super) struct Track {
    sighting: Option<Sighting>,
    /// How far away it was when it gave that position, in metres.
    heard_at: Option<f64>,
    percent: Option<u8>,
}

impl Track {
    pub fn sighting(&self) -> Option<Sighting> {
        self.sighting
    }

    /// From 0 to 1.
    pub fn charge(&self) -> f64 {
        f64::from(self.percent.unwrap_or(100).min(100)) / 100.0
    }

    fn both_ends(&self, cx: &Context) -> Option<(Motion, Motion)> {
        Some((cx.motion()?, self.sighting?.reckoned(cx.now)?))
    }

    pub fn distance(&self, cx: &Context) -> Option<f64> {
        self.both_ends(cx)
            .map(|(here, there)| here.distance(&there))
    }
}

/// The radio's range: the setting, until the links that were seen to end outvote it.
#[derive(Debug, Default)]
pub(super) struct Range {
    samples: VecDeque<f64>,
    last_extended: Option<Instant>,
}

impl Range {
    pub fn metres(&self, cx: &Context) -> f64 {
        let mut samples: Vec<_> = self.samples.iter().copied().collect();
        samples.resize(samples.len().max(3), cx.settings.range_m);
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }

    fn sample(&mut self, cx: &Context, distance: f64) {
        if self.samples.len() == RANGE_SAMPLES {
            self.samples.pop_front();
        }
        let setting = cx.settings.range_m;
        (self.samples).push_back(distance.clamp(setting / 10.0, setting * 10.0));
    }

    /// How far the link to one neighbour reaches.
    pub fn reach(&self, cx: &Context, track: &Track) -> f64 {
        let range = self.metres(cx);
        let further = track.heard_at.filter(|&distance| distance > range);
        further.map_or(range, |distance| distance * MARGIN)
    }

    /// Whether `foresight` puts a neighbour further away than this share of its link's reach.
    pub fn is_beyond(&self, cx: &Context, track: &Track, share: f64) -> bool {
        let is_far = |distance| distance > self.reach(cx, track) * share;
        cx.settings.foresight && track.distance(cx).is_some_and(is_far)
    }

    /// A link in use has gone silent. If its ends were moving apart, that shows the range.
    pub fn link_broke(&mut self, cx: &Context, track: &Track) {
        let ends = track.both_ends(cx);
        if let Some((here, there)) = ends.filter(|(here, there)| here.is_leaving(there)) {
            // A slow flow finds the break late: the link ended somewhere since it was last heard.
            let likely = self.metres(cx).max(track.heard_at.unwrap_or_default());
            self.sample(cx, here.distance(&there).min(likely));
        }
    }

    /// A neighbour has described itself. `works` says that its link is confirmed.
    pub fn update(&mut self, cx: &Context, track: &mut Track, sender: Sender, works: bool) {
        track.percent = sender.charge;
        track.sighting = sender.position.and_then(|fix| Sighting::of(fix, cx.now));
        let ends = cx.motion().zip(track.sighting);
        track.heard_at = ends.map(|(here, there)| here.distance(&there.motion));
        // Links that never break would otherwise never correct a range that is too short.
        if let Some(distance) = track.heard_at.filter(|_| works)
            && distance > self.metres(cx)
            && !cx.within(self.last_extended, SAMPLE_SPACING)
        {
            self.last_extended = Some(cx.now);
            self.sample(cx, distance * MARGIN);
        }
    }

    /// What positions, batteries and the trend of the signal predict for the link to a neighbour.
    pub fn outlook(&self, cx: &Context, track: &Track, signal_change: f64) -> Outlook {
        let geometry = track.both_ends(cx).map(|(here, there)| {
            let reach = self.reach(cx, track);
            let lifetime = here.time_in_range(&there, reach);
            (here.distance(&there) / reach, lifetime)
        });
        Outlook::of_link(geometry, cx.charge().min(track.charge()), signal_change)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{context, north, sender};

    #[test]
    fn a_link_that_keeps_working_beyond_the_range_extends_it() {
        let (mut cx, mut range, mut track) = (context(), Range::default(), Track::default());
        cx.position = Sighting::of(north(0.0), cx.now);
        let far = Sender {
            position: Some(north(400.0)),
            ..sender(7)
        };
        range.update(&cx, &mut track, far, true);
        assert_eq!(
            range.metres(&cx),
            250.0,
            "one sample doesn't outvote the setting"
        );
        assert!(!range.is_beyond(&cx, &track, 1.0), "it was heard there");
        cx.now = cx.now + SAMPLE_SPACING;
        range.update(&cx, &mut track, far, true);
        assert!((range.metres(&cx) - 440.0).abs() < 5.0);
    }
}

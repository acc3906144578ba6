//! From gpsd's bytes to fixes.

use std::time::Duration;

use serde::Deserialize;

use crate::engine::Fix;
use crate::time::{Instant, millis, seconds};

/// How long a fix is believed. Most receivers give one each second.
pub(crate) const FIX_LIFE: Duration = seconds(5);
/// A longer line is passed over. A position report has under 1,000 bytes.
const LINE_BYTES: usize = 4096;
/// In metres a second. A receiver that stands still reports up to about the first, and no civil
/// receiver works at the second.
const LEAST_SPEED: f64 = 0.2;
const MOST_SPEED: f64 = 1000.0;
/// Two places closer in time than this tell more of their noise than of the velocity.
const BASELINE: Duration = millis(800);
const METRES_A_DEGREE: f64 = 111_195.0;

/// A fix, and when it will be too old.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Located {
    pub fix: Fix,
    pub until: Instant,
}

/// The fields of any class of report that matter here.
#[derive(Deserialize)]
struct Report {
    class: String,
    device: Option<String>,
    /// 2 and 3 are fixes in as many dimensions.
    #[serde(default)]
    mode: u8,
    /// Compared only with the last: the host's clock may never have been set.
    time: Option<String>,
    lat: Option<f64>,
    lon: Option<f64>,
    speed: Option<f64>,
    /// Degrees clockwise from true north.
    track: Option<f64>,
}

impl Report {
    fn place(&self) -> Option<(f64, f64)> {
        let (latitude, longitude) = (self.lat?, self.lon?);
        let valid = self.mode >= 2 && latitude.abs() <= 90.0 && longitude.abs() <= 180.0;
        valid.then_some((latitude, longitude))
    }

    /// North and east.
    fn velocity(&self) -> Option<(f64, f64)> {
        let speed = self.speed.filter(|it| (0.0..MOST_SPEED).contains(it))?;
        if speed < LEAST_SPEED {
            return Some((0.0, 0.0));
        }
        let (east, north) = self.track?.to_radians().sin_cos();
        Some((north * speed, east * speed))
    }
}

/// The receiver that is followed.
struct Receiver {
    device: Option<String>,
    time: Option<String>,
    last: Located,
    /// An earlier fix, for receivers that tell no velocity.
    anchor: (Fix, Instant),
}

/// What one connection has said.
#[derive(Default)]
pub(super) struct Reports {
    line: Vec<u8>,
    greeted: bool,
    receiver: Option<Receiver>,
    news: Option<Option<Located>>,
}

impl Reports {
    /// Whether the server has introduced itself as gpsd does.
    pub fn greeted(&self) -> bool {
        self.greeted
    }

    /// The latest fix, or the loss of it, since the last call.
    pub fn take_news(&mut self) -> Option<Option<Located>> {
        self.news.take()
    }

    pub fn feed(&mut self, bytes: &[u8], now: Instant) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let room = LINE_BYTES - self.line.len();
            self.line.extend(piece.iter().take(room));
            if !piece.ends_with(b"\n") {
                continue;
            }
            // A line that was cut short is no JSON.
            match serde_json::from_slice::<Report>(&self.line) {
                Ok(report) if report.class == "VERSION" => self.greeted = true,
                Ok(report) if report.class == "TPV" => self.digest(report, now),
                _ => {}
            }
            self.line.clear();
        }
    }

    fn digest(&mut self, report: Report, now: Instant) {
        // Of several receivers, the first with a fix is followed for as long as it has one.
        let known = match &self.receiver {
            Some(it) if it.device == report.device => Some(it),
            Some(it) if now < it.last.until || report.place().is_none() => return,
            _ => None,
        };
        let Some((latitude, longitude)) = report.place() else {
            // A report with a fix but no place only adds to an earlier one.
            if report.mode < 2 && self.receiver.take().is_some() {
                self.news = Some(None);
            }
            return;
        };
        // A receiver that has hung repeats its last fix, time and all.
        let repeated = known.filter(|it| report.time.is_some() && it.time == report.time);
        let until = repeated.map_or(now + FIX_LIFE, |it| it.last.until);
        if until <= now {
            return;
        }

        let recent = known.filter(|it| now < it.last.until);
        let anchor = recent.map(|it| it.anchor);
        let anchor_is_young = anchor.is_some_and(|(_, then)| now - then < BASELINE);
        let (north, east) = match (report.velocity(), recent) {
            (Some(velocity), _) => velocity,
            (None, Some(it)) if anchor_is_young || repeated.is_some() => {
                (it.last.fix.north, it.last.fix.east)
            }
            (None, Some(it)) => velocity_from(it.anchor, (latitude, longitude), now),
            (None, None) => (0.0, 0.0),
        };
        let fix = Fix {
            latitude,
            longitude,
            north,
            east,
        };
        let last = Located { fix, until };
        if known.is_some_and(|it| it.last == last) {
            return;
        }
        self.news = Some(Some(last));
        self.receiver = Some(Receiver {
            device: report.device,
            time: report.time,
            last,
            anchor: anchor.filter(|_| anchor_is_young).unwrap_or((fix, now)),
        });
    }
}

/// North and east; zero if it is no speed that a receiver could have.
fn velocity_from((from, then): (Fix, Instant), to: (f64, f64), now: Instant) -> (f64, f64) {
    let scale = METRES_A_DEGREE / (now - then).as_secs_f64();
    let eastwards = (to.1 - from.longitude + 180.0).rem_euclid(360.0) - 180.0;
    let north = (to.0 - from.latitude) * scale;
    let east = eastwards * to.0.to_radians().cos() * scale;
    if (LEAST_SPEED..MOST_SPEED).contains(&north.hypot(east)) {
        (north, east)
    } else {
        (0.0, 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: &str = r#""mode":3,"lat":-33.5,"lon":151.25"#;

    fn at(second: u64) -> Instant {
        Instant::default() + seconds(second)
    }

    fn say(reports: &mut Reports, second: u64, fields: &str) -> Option<Option<Located>> {
        let line = format!("{{\"class\":\"TPV\",{fields}}}\r\n");
        reports.feed(line.as_bytes(), at(second));
        reports.take_news()
    }

    fn velocity(reports: &mut Reports, second: u64, fields: &str) -> (f64, f64) {
        let fix = say(reports, second, fields).unwrap().unwrap().fix;
        (fix.north.round(), fix.east.round())
    }

    #[test]
    fn speed_and_track_become_north_and_east() {
        for (motion, expected) in [
            (r#""speed":10,"track":0"#, (10.0, 0.0)),
            (r#""speed":10,"track":270"#, (0.0, -10.0)),
            (r#""speed":10,"track":120"#, (-5.0, 9.0)),
            (r#""speed":1e300,"track":0"#, (0.0, 0.0)),
        ] {
            let fields = format!("{HERE},{motion}");
            assert_eq!(velocity(&mut Reports::default(), 0, &fields), expected);
        }
    }

    #[test]
    fn a_missing_velocity_is_taken_from_two_places_even_across_the_date_line() {
        let reports = &mut Reports::default();
        let west = r#""mode":2,"lat":60,"lon":179.9998"#;
        let east = r#""mode":2,"lat":60.0002,"lon":-179.9998"#;
        assert_eq!(velocity(reports, 0, west), (0.0, 0.0));
        assert_eq!(velocity(reports, 2, east), (11.0, 11.0));
        // A receiver that corrects itself by a leap has not moved.
        assert_eq!(velocity(reports, 3, HERE), (0.0, 0.0));
    }

    #[test]
    fn a_report_without_a_fix_ends_the_last_one() {
        let reports = &mut Reports::default();
        assert_eq!(say(reports, 0, HERE).unwrap().unwrap().until, at(5));
        assert_eq!(say(reports, 1, r#""mode":3,"lat":91,"lon":0"#), None);
        assert_eq!(say(reports, 1, r#""mode":1,"lat":1,"lon":1"#), Some(None));
        assert_eq!(say(reports, 2, r#""mode":0"#), None);
    }

    #[test]
    fn a_repeated_fix_gets_no_younger() {
        let reports = &mut Reports::default();
        let frozen = format!(r#"{HERE},"time":"2020-01-01T00:00:00.000Z""#);
        assert!(say(reports, 0, &frozen).is_some());
        let fuller = format!(r#"{frozen},"speed":3,"track":0"#);
        assert_eq!(say(reports, 1, &fuller).unwrap().unwrap().until, at(5));
        assert!((2..20).all(|second| say(reports, second, &frozen).is_none()));
        let thawed = frozen.replace(":00.", ":20.");
        assert_eq!(say(reports, 20, &thawed).unwrap().unwrap().until, at(25));
    }

    #[test]
    fn a_second_receiver_counts_only_once_the_first_is_silent() {
        let reports = &mut Reports::default();
        let [first, second] = ["a", "b"].map(|name| format!(r#""device":"{name}",{HERE}"#));
        assert!(say(reports, 0, &first).is_some());
        assert_eq!(say(reports, 1, r#""device":"b","mode":1"#), None);
        assert_eq!(say(reports, 2, &second), None);
        assert!(say(reports, 5, &second).is_some());
    }

    #[test]
    fn rubbish_is_passed_over_in_bounded_memory() {
        let mut reports = Reports::default();
        for _ in 0..1000 {
            reports.feed(&[b'['; 1000], at(0));
        }
        assert!(reports.line.capacity() <= 2 * LINE_BYTES);
        reports.feed(b"\n\xff\0\n$GPGGA,,\n{\"class\":7}\n", at(0));
        assert!(!reports.greeted() && reports.take_news().is_none());

        let lines = format!("{{\"class\":\"VERSION\"}}\n{{\"class\":\"TPV\",{HERE}}}\n");
        lines.bytes().for_each(|it| reports.feed(&[it], at(0)));
        assert!(reports.greeted());
        assert_eq!(reports.take_news().unwrap().unwrap().fix.latitude, -33.5);
    }
}

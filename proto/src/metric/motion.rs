//! Where a node is, where it is going, and when a link between two will break.
//!
//! Everything is worked out in Earth-centred coordinates, which have no poles and no date line.

use std::time::Duration;

use crate::time::Instant;

/// A position and a velocity, as a satellite receiver gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fix {
    /// Degrees north of the equator (WGS 84).
    pub latitude: f64,
    /// Degrees east of Greenwich.
    pub longitude: f64,
    /// Metres a second towards the north.
    pub north: f64,
    /// Metres a second towards the east.
    pub east: f64,
}

type Vector = [f64; 3];

const EQUATORIAL_RADIUS: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_14e-3;
/// Nodes whose speeds differ by less, in metres a second, keep their distance: a receiver that
/// stands still reports about this much.
const STILL: f64 = 0.3;

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// `a + factor * b`
fn plus(a: Vector, factor: f64, b: Vector) -> Vector {
    [0, 1, 2].map(|axis| a[axis] + factor * b[axis])
}

/// The unit vectors towards the east and the north.
fn compass(latitude: f64, longitude: f64) -> (Vector, Vector) {
    let ((sin_lat, cos_lat), (sin_lon, cos_lon)) = (latitude.sin_cos(), longitude.sin_cos());
    let north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat];
    ([-sin_lon, cos_lon, 0.0], north)
}

/// A fix, ready for arithmetic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Motion {
    place: Vector,
    velocity: Vector,
}

impl Motion {
    /// None if the fix is no place on Earth.
    pub fn of(fix: Fix) -> Option<Self> {
        let sane = fix.latitude.abs() <= 90.0
            && fix.longitude.abs() <= 180.0
            && fix.north.hypot(fix.east) < 1000.0;
        let (latitude, longitude) = (fix.latitude.to_radians(), fix.longitude.to_radians());
        let radius =
            EQUATORIAL_RADIUS / (1.0 - ECCENTRICITY_SQUARED * latitude.sin().powi(2)).sqrt();
        let (east, north) = compass(latitude, longitude);
        sane.then(|| Self {
            place: [
                radius * latitude.cos() * longitude.cos(),
                radius * latitude.cos() * longitude.sin(),
                radius * (1.0 - ECCENTRICITY_SQUARED) * latitude.sin(),
            ],
            velocity: plus(plus([0.0; 3], fix.east, east), fix.north, north),
        })
    }

    fn radians(&self) -> (f64, f64) {
        let [x, y, z] = self.place;
        let latitude = z.atan2(x.hypot(y) * (1.0 - ECCENTRICITY_SQUARED));
        (latitude, y.atan2(x))
    }

    pub fn fix(&self) -> Fix {
        let (latitude, longitude) = self.radians();
        let (east, north) = compass(latitude, longitude);
        Fix {
            latitude: latitude.to_degrees(),
            longitude: longitude.to_degrees(),
            north: dot(self.velocity, north),
            east: dot(self.velocity, east),
        }
    }

    /// In metres.
    pub fn distance(&self, other: &Self) -> f64 {
        let apart = plus(other.place, -1.0, self.place);
        dot(apart, apart).sqrt()
    }

    /// Metres east and north of here.
    pub fn offset_of(&self, other: &Self) -> [f64; 2] {
        let (latitude, longitude) = self.radians();
        let (east, north) = compass(latitude, longitude);
        let apart = plus(other.place, -1.0, self.place);
        [dot(apart, east), dot(apart, north)]
    }

    pub fn is_leaving(&self, other: &Self) -> bool {
        let apart = plus(other.place, -1.0, self.place);
        dot(apart, plus(other.velocity, -1.0, self.velocity)) > STILL * self.distance(other)
    }

    /// The link expiration time (LET): how long the two stay within `range` metres if both keep
    /// their course. None if they always will.
    pub fn time_in_range(&self, other: &Self, range: f64) -> Option<Duration> {
        let apart = plus(other.place, -1.0, self.place);
        let drift = plus(other.velocity, -1.0, self.velocity);
        let margin = range * range - dot(apart, apart);
        if margin < 0.0 {
            return Some(Duration::ZERO);
        }
        // The later root of |apart + t drift| = range.
        let (speed_squared, outward) = (dot(drift, drift), dot(apart, drift));
        let root = ((outward * outward + speed_squared * margin).sqrt() - outward) / speed_squared;
        let time = Duration::try_from_secs_f64(root).ok();
        time.filter(|_| speed_squared >= STILL * STILL)
    }
}

/// Where a node was, and how it moved, at a known time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub motion: Motion,
    pub at: Instant,
}

impl Sighting {
    /// How long a moving node is taken to keep its course.
    pub const DEAD_RECKONING: Duration = Duration::from_secs(15);

    pub fn of(fix: Fix, at: Instant) -> Option<Self> {
        Motion::of(fix).map(|motion| Self { motion, at })
    }

    /// Where the node should be now. None once it has moved for too long to say.
    pub fn reckoned(&self, now: Instant) -> Option<Motion> {
        let Motion { place, velocity } = self.motion;
        if dot(velocity, velocity).sqrt() < STILL {
            return Some(self.motion);
        }
        let place = plus(place, (now - self.at).as_secs_f64(), velocity);
        (now - self.at <= Self::DEAD_RECKONING).then_some(Motion { place, velocity })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    fn at(latitude: f64, longitude: f64) -> Motion {
        Motion::of(Fix {
            latitude,
            longitude,
            ..Fix::default()
        })
        .unwrap()
    }

    #[test]
    fn distances_hold_at_any_latitude_and_across_the_date_line() {
        for (one, other, metres) in [
            (at(0.0, 10.0), at(0.0, 10.001), 111.319),
            (at(0.0, 10.0), at(0.001, 10.0), 110.574),
            (at(60.0, 10.0), at(60.0, 10.001), 55.800),
            (at(-60.0, 179.9995), at(-60.0, -179.9995), 55.800),
            (at(89.9995, 0.0), at(89.9995, 180.0), 111.694),
        ] {
            assert!(
                (one.distance(&other) - metres).abs() < 0.01,
                "{}",
                one.distance(&other)
            );
        }
    }

    #[test]
    fn expiration_times_agree_with_moving_the_nodes_step_by_step() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut between = |most: f64| (rng.f64() * 2.0 - 1.0) * most;
        let mut in_range = 0;
        for _ in 0..300 {
            let (latitude, longitude) = (between(80.0), between(179.0));
            let mut node = || Fix {
                latitude: latitude + between(0.001),
                longitude: longitude + between(0.002),
                north: between(20.0),
                east: between(20.0),
            };
            let (mut a, mut b) = (node(), node());
            let motion = |fix| Motion::of(fix).unwrap();
            let predicted = motion(a).time_in_range(&motion(b), 250.0).unwrap();
            let mut stepped = Duration::ZERO;
            while motion(a).distance(&motion(b)) <= 250.0 {
                for fix in [&mut a, &mut b] {
                    // Metres to a degree, by the usual series.
                    let latitude = fix.latitude.to_radians();
                    fix.latitude +=
                        fix.north / 100.0 / (111_132.92 - 559.82 * (2.0 * latitude).cos());
                    fix.longitude += fix.east
                        / 100.0
                        / (111_412.84 * latitude.cos() - 93.5 * (3.0 * latitude).cos());
                }
                stepped += millis(10);
            }
            in_range += u32::from(!stepped.is_zero());
            assert!(
                predicted.abs_diff(stepped) <= millis(11) + stepped / 100,
                "{predicted:?} {stepped:?}"
            );
        }
        assert!((100..300).contains(&in_range), "both cases are tried");
    }

    #[test]
    fn nodes_with_equal_velocities_never_part_unless_they_have() {
        let moving = |longitude| {
            Motion::of(Fix {
                latitude: 0.0,
                longitude,
                north: 30.0,
                east: 5.0,
            })
            .unwrap()
        };
        assert_eq!(moving(0.0).time_in_range(&moving(0.002), 250.0), None);
        assert_eq!(
            moving(0.0).time_in_range(&moving(0.003), 250.0),
            Some(Duration::ZERO)
        );
    }

    #[test]
    fn a_fix_comes_back_as_it_went_in_and_nonsense_is_refused() {
        let fix = Fix {
            latitude: -71.25,
            longitude: -179.5,
            north: 3.0,
            east: -4.0,
        };
        let back = Motion::of(fix).unwrap().fix();
        let errors = [
            back.latitude + 71.25,
            back.longitude + 179.5,
            back.north - 3.0,
            back.east + 4.0,
        ];
        assert!(errors.iter().all(|error| error.abs() < 1e-9), "{back:?}");
        assert!(
            Motion::of(Fix {
                latitude: f64::NAN,
                ..fix
            })
            .is_none()
        );
        assert!(
            Motion::of(Fix {
                latitude: 91.0,
                ..fix
            })
            .is_none()
        );
    }
}

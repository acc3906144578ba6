//! Nodes that move on a plane: ns-2 movement files, and the random waypoint model.

use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::lab::Lab;
use crate::topology::{MAX_NODES, NodeId, Topology};

/// How often a moving lab's links follow the positions.
const STEP: Duration = Duration::from_millis(100);

/// A place in metres, or a velocity in metres a second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    /// Eastwards.
    pub x: f64,
    /// Northwards.
    pub y: f64,
}

impl Point {
    /// The distance to `other`.
    pub fn distance(self, other: Self) -> f64 {
        (self.x - other.x).hypot(self.y - other.y)
    }
}

/// How distance decides who hears whom.
#[derive(Clone, Copy, Debug)]
pub enum Reach {
    /// Clean links up to this distance, and none beyond.
    Metres(f64),
    /// Signals that fall with distance, for shared air.
    OpenGround,
}

impl From<f64> for Reach {
    fn from(metres: f64) -> Self {
        Self::Metres(metres)
    }
}

/// From second `start` a node heads for `to`, and waits there if it arrives.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Leg {
    start: f64,
    to: Point,
    speed: f64,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Track {
    origin: Point,
    legs: Vec<Leg>,
}

impl Track {
    /// The position and velocity at second `time`.
    fn at(&self, time: f64) -> (Point, Point) {
        let (mut place, mut velocity) = (self.origin, Point::default());
        let begun = &self.legs[..self.legs.partition_point(|leg| leg.start <= time)];
        for (index, leg) in begun.iter().enumerate() {
            let seconds = begun.get(index + 1).map_or(time, |next| next.start) - leg.start;
            let distance = place.distance(leg.to);
            if leg.speed * seconds >= distance {
                (place, velocity) = (leg.to, Point::default());
            } else {
                velocity.x = (leg.to.x - place.x) / distance * leg.speed;
                velocity.y = (leg.to.y - place.y) / distance * leg.speed;
                place.x += velocity.x * seconds;
                place.y += velocity.y * seconds;
            }
        }
        (place, velocity)
    }
}

/// Where each node is at each time.
#[derive(Clone, Debug, PartialEq)]
pub struct Movement(Vec<Track>);

impl Movement {
    /// Nodes that cross a square of `side` metres at `speed`, from one random point to the next
    /// with no pause, for at least `duration`.
    pub fn random_waypoint(
        nodes: usize,
        side: f64,
        speed: f64,
        duration: Duration,
        seed: u64,
    ) -> Self {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let tracks = (0..nodes).map(|_| {
            let mut random = seeds.fork();
            let mut point = || Point {
                x: random.f64() * side,
                y: random.f64() * side,
            };
            let origin = point();
            let (mut legs, mut from, mut start) = (Vec::new(), origin, 0.0);
            while start < duration.as_secs_f64() {
                let to = point();
                legs.push(Leg { start, to, speed });
                start += from.distance(to) / speed;
                from = to;
            }
            Track { origin, legs }
        });
        Self(tracks.collect())
    }

    /// Reads an ns-2 movement file, as `setdest` and BonnMotion write them.
    pub fn from_ns2_file(path: &Path) -> Result<Self> {
        let read = || Self::from_ns2(&std::fs::read_to_string(path)?);
        read().with_context(|| format!("cannot use {}", path.display()))
    }

    /// Parses the text of an ns-2 movement file. Heights and `$god_` lines are passed over.
    pub fn from_ns2(text: &str) -> Result<Self> {
        let mut movement = Self(Vec::new());
        for (index, line) in text.lines().enumerate() {
            let read = movement.read_line(line.trim());
            read.with_context(|| format!("line {}", index + 1))?;
        }
        ensure!(!movement.0.is_empty(), "it places no node");
        for track in &mut movement.0 {
            track.legs.sort_by(|a, b| a.start.total_cmp(&b.start));
        }
        Ok(movement)
    }

    fn read_line(&mut self, line: &str) -> Result<()> {
        if line.is_empty() || line.starts_with('#') || line.contains("$god_") {
            return Ok(());
        }
        let number = |word: &str| {
            let number = word.parse().ok().filter(|n: &f64| n.is_finite());
            number.with_context(|| format!("{word} is not a number"))
        };
        let line = line.replace('"', " ");
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [node, "set", "X_", x] => self.track(node)?.origin.x = number(x)?,
            [node, "set", "Y_", y] => self.track(node)?.origin.y = number(y)?,
            [_, "set", "Z_", _] => {}
            ["$ns_", "at", start, node, "setdest", x, y, speed] => {
                let (start, speed, x, y) = (number(start)?, number(speed)?, number(x)?, number(y)?);
                ensure!(
                    start >= 0.0 && speed >= 0.0,
                    "a time or a speed is negative"
                );
                let to = Point { x, y };
                self.track(node)?.legs.push(Leg { start, to, speed });
            }
            _ => bail!(
                "expected `$node_(N) set X_ METRES` or \
                 `$ns_ at SECONDS \"$node_(N) setdest X Y SPEED\"`"
            ),
        }
        Ok(())
    }

    fn track(&mut self, node: &str) -> Result<&mut Track> {
        let digits = node
            .strip_prefix("$node_(")
            .and_then(|n| n.strip_suffix(')'));
        let id = digits
            .and_then(|d| d.parse().ok())
            .filter(|&id| id < MAX_NODES);
        let id: NodeId = id.with_context(|| format!("{node} is not $node_(N), N < {MAX_NODES}"))?;
        self.0.resize(self.0.len().max(id + 1), Track::default());
        Ok(&mut self.0[id])
    }

    /// The same movement as an ns-2 file.
    pub fn to_ns2(&self) -> String {
        let mut text = String::new();
        for (id, Track { origin, legs }) in self.0.iter().enumerate() {
            let node = format!("$node_({id})");
            writeln!(
                text,
                "{node} set X_ {}\n{node} set Y_ {}",
                origin.x, origin.y
            )
            .ok();
            for Leg { start, to, speed } in legs {
                let (x, y) = (to.x, to.y);
                writeln!(text, "$ns_ at {start} \"{node} setdest {x} {y} {speed}\"").ok();
            }
        }
        text
    }

    /// Where `node` is at `time`.
    pub fn position(&self, node: NodeId, time: Duration) -> Point {
        self.0[node].at(time.as_secs_f64()).0
    }

    /// How `node` moves at `time`.
    pub fn velocity(&self, node: NodeId, time: Duration) -> Point {
        self.0[node].at(time.as_secs_f64()).1
    }

    /// Who hears whom at `time`.
    pub fn topology_at(&self, time: Duration, reach: impl Into<Reach>) -> Topology {
        let places: Vec<_> = (0..self.0.len()).map(|n| self.position(n, time)).collect();
        let Reach::Metres(range) = reach.into() else {
            let places: Vec<_> = places.iter().map(|place| (place.x, place.y)).collect();
            return Topology::from_signals(places.len(), &manetd_air::layout::open_ground(&places));
        };
        let pairs = (0..places.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
        let near = pairs.filter(|&(a, b)| places[a].distance(places[b]) <= range);
        Topology::new(places.len(), near)
    }

    /// Moves `lab`'s nodes from time zero until `done` says so.
    ///
    /// Returns each topology that the lab had, with the instant from which it held. On a busy
    /// machine that, not the movement, is what the daemons met.
    pub fn play(
        &self,
        lab: &Lab,
        reach: impl Into<Reach> + Copy,
        done: impl Fn() -> bool,
    ) -> Result<Vec<(Instant, Topology)>> {
        let started = Instant::now();
        let mut current = lab.topology();
        let mut history = vec![(started, current.clone())];
        while !done() {
            let step = Instant::now();
            let next = self.topology_at(step - started, reach);
            let changes = current.changes_to(&next);
            if !changes.is_empty() {
                lab.change(&changes)?;
                history.push((Instant::now(), next.clone()));
                current = next;
            }
            std::thread::sleep(STEP.saturating_sub(step.elapsed()));
        }
        Ok(history)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn second(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_node_waits_moves_turns_and_stops() {
        let movement = Movement::from_ns2(
            "# two nodes\n$node_(0) set X_ 0\n$node_(1) set X_ 100.0\n$node_(1) set Z_ 0\n\
             $god_ set-dist 0 1 1\n\
             $ns_ at 22 \"$node_(1) setdest 300 50 5\"\n\
             $ns_ at 2.0 \"$node_(1) setdest 1000 0 10\"\n",
        )
        .unwrap();
        for (time, x, y) in [(1, 100, 0), (12, 200, 0), (24, 300, 10), (99, 300, 50)] {
            let (x, y) = (f64::from(x), f64::from(y));
            assert_eq!(movement.position(1, second(time)), Point { x, y });
        }
        assert_eq!(movement.velocity(1, second(24)), Point { x: 0.0, y: 5.0 });
        assert!(movement.topology_at(second(16), 250.0).link(0, 1).is_some());
        assert!(movement.topology_at(second(18), 250.0).link(0, 1).is_none());
    }

    #[test]
    fn a_bad_line_is_named() {
        let error = Movement::from_ns2("$node_(0) set X_ 1\n$node_(0) set Y_ far").unwrap_err();
        assert_eq!(format!("{error:#}"), "line 2: far is not a number");
    }

    #[test]
    fn random_waypoints_follow_their_seed_and_never_pause() {
        let make = |seed| Movement::random_waypoint(5, 1000.0, 15.0, second(90), seed);
        assert_eq!(Movement::from_ns2(&make(1).to_ns2()).unwrap(), make(1));
        assert_ne!(make(1), make(2));
        for time in 0..90 {
            let speed = make(1).velocity(3, second(time)).distance(Point::default());
            assert!((speed - 15.0).abs() < 1e-9);
        }
    }
}

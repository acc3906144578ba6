//! The frames of one access class that wait in a station.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::Frame;

const CAPACITY: usize = 100;
const LIFETIME: Duration = Duration::from_millis(500);
// mac80211's values for CoDel (RFC 8289).
const TARGET: Duration = Duration::from_millis(20);
const INTERVAL: Duration = Duration::from_millis(100);

/// The order in which frames leave. A class holds 100 of them, each for at most 500 ms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Discipline {
    /// First in, first out, as in a chip that has its own MAC.
    #[default]
    Fifo,
    /// Flows take turns by bytes, and CoDel keeps each short, as in mac80211.
    Fair,
}

pub(crate) struct Queue<T> {
    discipline: Discipline,
    flows: BTreeMap<u64, Flow<T>>,
    /// The start tag of the last frame to leave, as in start-time fair queueing.
    virtual_time: u64,
}

struct Flow<T> {
    /// Each with the time at which it came. Never empty.
    frames: VecDeque<(Duration, Frame<T>)>,
    start_tag: u64,
    codel: Codel,
}

impl<T> Queue<T> {
    pub fn new(discipline: Discipline) -> Self {
        Self {
            discipline,
            flows: BTreeMap::new(),
            virtual_time: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    /// In a full queue, the longest flow loses its newest frame.
    pub fn push(&mut self, now: Duration, frame: Frame<T>) {
        let key = match self.discipline {
            Discipline::Fifo => 0,
            Discipline::Fair => frame.flow,
        };
        let flow = self.flows.entry(key).or_insert_with(|| Flow {
            frames: VecDeque::new(),
            start_tag: self.virtual_time,
            codel: Codel::default(),
        });
        flow.frames.push_back((now, frame));
        if self.flows.values().map(|it| it.frames.len()).sum::<usize>() > CAPACITY {
            let flows = self.flows.iter_mut();
            if let Some((_, longest)) = flows.max_by_key(|(at, it)| (it.frames.len(), **at == key))
            {
                longest.frames.pop_back();
            }
            self.flows.retain(|_, flow| !flow.frames.is_empty());
        }
    }

    /// The next frame that is still worth sending.
    pub fn pop(&mut self, now: Duration) -> Option<Frame<T>> {
        loop {
            let (&key, flow) = self.flows.iter_mut().min_by_key(|(_, it)| it.start_tag)?;
            let (came, frame) = flow.frames.pop_front()?;
            self.virtual_time = flow.start_tag;
            flow.start_tag += frame.bytes as u64;
            let is_shed = self.discipline == Discipline::Fair && flow.codel.sheds(now, now - came);
            if flow.frames.is_empty() {
                self.flows.remove(&key);
            }
            if !is_shed && now - came < LIFETIME {
                return Some(frame);
            }
        }
    }
}

#[derive(Default)]
struct Codel {
    /// While frames wait longer than the target.
    next_drop: Option<Duration>,
    drops: u32,
}

impl Codel {
    fn sheds(&mut self, now: Duration, waited: Duration) -> bool {
        if waited < TARGET {
            *self = Self::default();
            return false;
        }
        let is_due = now >= *self.next_drop.get_or_insert(now + INTERVAL);
        if is_due {
            self.drops += 1;
            self.next_drop = Some(now + INTERVAL.div_f64(f64::from(self.drops).sqrt()));
        }
        is_due
    }
}

//! What became of each packet of a flow.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// One packet. Times count from the start of its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// Its place in the flow, from 0.
    pub number: usize,
    /// When it was handed to the source's kernel, whether or not that took it.
    pub sent: Duration,
    /// When its first copy reached the sink's kernel.
    pub arrived: Option<Duration>,
    /// The links that the first copy crossed, by its TTL.
    pub hops: Option<u8>,
    /// How many more copies arrived.
    pub duplicates: usize,
    /// Whether a later packet arrived before it.
    pub overtaken: bool,
}

impl Packet {
    /// How long it took, if it arrived.
    pub fn delay(&self) -> Option<Duration> {
        Some(self.arrived?.saturating_sub(self.sent))
    }
}

/// The packets of a flow.
#[derive(Clone, Debug)]
pub struct FlowReport {
    /// The instant that the packets' times count from.
    pub started: Instant,
    /// The packets, as sent.
    pub packets: Vec<Packet>,
}

impl FlowReport {
    /// The report for the packets sent from `instant` on.
    pub fn since(&self, instant: Instant) -> Self {
        let later = self.packets.iter();
        let later = later.filter(|packet| self.started + packet.sent >= instant);
        Self {
            started: self.started,
            packets: later.copied().collect(),
        }
    }

    /// How many were sent.
    pub fn sent(&self) -> usize {
        self.packets.len()
    }

    /// How many arrived at least once.
    pub fn delivered(&self) -> usize {
        self.packets.iter().filter(|p| p.arrived.is_some()).count()
    }

    /// How many never arrived.
    pub fn lost(&self) -> usize {
        self.sent() - self.delivered()
    }

    /// The share that arrived, from 0 to 1; 0 if none was sent.
    pub fn delivery(&self) -> f64 {
        self.delivered() as f64 / self.sent().max(1) as f64
    }

    /// How many extra copies arrived.
    pub fn duplicates(&self) -> usize {
        self.packets.iter().map(|packet| packet.duplicates).sum()
    }

    /// How many arrived after a later one.
    pub fn reordered(&self) -> usize {
        self.packets.iter().filter(|p| p.overtaken).count()
    }

    /// The longest time between two arrivals. An outage that lasts to the end of the flow counts
    /// up to the last packet sent. Duplicates don't end a gap.
    pub fn longest_gap(&self) -> Duration {
        let mut times: Vec<_> = self.packets.iter().filter_map(|p| p.arrived).collect();
        if times.is_empty() {
            times.extend(self.packets.first().map(|packet| packet.sent));
        }
        times.extend(self.packets.last().map(|p| p.arrived.unwrap_or(p.sent)));
        times.sort();
        let gaps = times.windows(2).map(|pair| pair[1] - pair[0]);
        gaps.max().unwrap_or_default()
    }

    /// Each run of lost packets, as its first and last packet.
    pub fn losses(&self) -> Vec<RangeInclusive<Packet>> {
        let runs = self.packets.split(|packet| packet.arrived.is_some());
        runs.filter_map(|run| Some(*run.first()?..=*run.last()?))
            .collect()
    }
}

impl std::fmt::Display for FlowReport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} sent, {} lost, {} duplicates, {} reordered, longest gap {:.3} s",
            self.sent(),
            self.lost(),
            self.duplicates(),
            self.reordered(),
            self.longest_gap().as_secs_f64(),
        )?;
        // `{:#}` adds which packets were lost.
        if f.alternate() {
            for (first, last) in self.losses().into_iter().map(RangeInclusive::into_inner) {
                let (from, to) = (first.sent.as_secs_f64(), last.sent.as_secs_f64());
                write!(f, "\n  lost #{}", first.number)?;
                if first == last {
                    write!(f, " at {from:.3} s")?;
                } else {
                    write!(f, " to #{} at {from:.3} to {to:.3} s", last.number)?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets sent 10 ms apart, that arrive at the given milliseconds.
    fn report(arrivals: &[Option<u64>]) -> FlowReport {
        let packets = arrivals.iter().enumerate().map(|(number, arrived)| Packet {
            number,
            sent: Duration::from_millis(10 * number as u64),
            arrived: arrived.map(Duration::from_millis),
            hops: None,
            duplicates: 0,
            overtaken: false,
        });
        FlowReport {
            started: Instant::now(),
            packets: packets.collect(),
        }
    }

    #[test]
    fn a_gap_is_between_arrivals_or_runs_to_the_end() {
        let gap = |arrivals: &[_]| report(arrivals).longest_gap().as_millis();
        assert_eq!(gap(&[Some(1), Some(95), Some(90), Some(96)]), 89);
        assert_eq!(gap(&[Some(1), None, None, None]), 29);
        assert_eq!(gap(&[None, None, None]), 20);
    }

    #[test]
    fn losses_are_listed_as_runs() {
        let text = format!("{:#}", report(&[None, Some(11), None, None, Some(41)]));
        assert!(text.starts_with("5 sent, 3 lost"), "{text}");
        assert!(text.ends_with("#0 at 0.000 s\n  lost #2 to #3 at 0.020 to 0.030 s"));
    }
}

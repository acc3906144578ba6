//! The soak test: random faults on a grid of daemons, for a long time.

mod checks;
mod faults;

use std::collections::{BTreeMap, VecDeque};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;

use self::checks::Size;
use self::faults::{Fault, Kind, is_spared};
use crate::{Flow, FlowSpec, Lab, NodeId};

const FLOWS: usize = 6;
/// A fault begins in each round, and lasts up to `LONGEST_FAULT` rounds.
const ROUND: Duration = Duration::from_secs(2);
const LONGEST_FAULT: u32 = 4;
/// Every so many rounds, the oldest flow gives way to one between two other nodes.
const NEW_FLOW_EVERY: u32 = 5;
/// A loop that is still there after this long is a failure.
const PERSISTENT: Duration = Duration::from_secs(1);
/// Tables fill as a node meets new destinations, and the allocator keeps some of what is freed.
const ALLOWED_GROWTH_KIB: u64 = 256;

/// How long, and how hard.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// How long faults go on.
    pub length: Duration,
    /// Packets a second in each flow.
    pub rate: f64,
    /// Decides the faults and the flows.
    pub seed: u64,
}

struct Soak<'a> {
    lab: &'a Lab,
    plan: Plan,
    rng: Rng,
    links: Vec<(NodeId, NodeId)>,
    /// With the round in which each ends.
    active: Vec<(u32, Fault)>,
    tally: BTreeMap<Kind, u32>,
    flows: VecDeque<Flow>,
    sent: usize,
    delivered: usize,
    brief_loops: usize,
    /// For each daemon that is never restarted, its size in each round.
    sizes: BTreeMap<NodeId, Vec<Size>>,
}

/// Runs the test on a started lab, and prints its progress. A crash, a persistent loop, growth, or a
/// mesh that doesn't work afterwards is an error.
pub fn run(lab: &Lab, plan: Plan) -> Result<()> {
    let mut soak = Soak {
        lab,
        plan,
        rng: Rng::with_seed(plan.seed),
        links: lab.topology().links().map(|it| (it.0, it.1)).collect(),
        active: Vec::new(),
        tally: BTreeMap::new(),
        flows: VecDeque::new(),
        sent: 0,
        delivered: 0,
        brief_loops: 0,
        sizes: BTreeMap::new(),
    };
    ensure!(!soak.links.is_empty(), "the topology has no links");
    let mut nodes = lab.nodes().iter();
    nodes.try_for_each(checks::count_expired_packets)?;
    (0..FLOWS).try_for_each(|_| soak.start_flow())?;
    let (start, mut round, mut minutes) = (Instant::now(), 0, 0);
    while start.elapsed() < plan.length {
        let next = Instant::now() + ROUND;
        round += 1;
        soak.round(round)
            .with_context(|| format!("after {:.0?}, under {:?}", start.elapsed(), soak.active))?;
        if start.elapsed().as_secs() / 60 > minutes {
            minutes += 1;
            println!("{minutes:3} min: {}", soak.progress()?);
        }
        sleep(next.saturating_duration_since(Instant::now()));
    }
    soak.conclude()
}

impl Soak<'_> {
    fn round(&mut self, round: u32) -> Result<()> {
        for (_, fault) in self.active.extract_if(.., |(ends, _)| *ends <= round) {
            fault.end(self.lab)?;
        }
        let link = self.links[self.rng.usize(..self.links.len())];
        let fault = Fault::pick(link, &mut self.rng);
        let ends = round + self.rng.u32(1..=LONGEST_FAULT);
        if self.active.iter().all(|(_, it)| it.node != fault.node) {
            fault.begin(self.lab)?;
            self.active.push((ends, fault));
            *self.tally.entry(fault.kind).or_default() += 1;
        }
        if round.is_multiple_of(NEW_FLOW_EVERY) {
            self.end_flow()?;
            self.start_flow()?;
        }
        self.lab.check_daemons()?;
        for node in self.lab.nodes().iter().filter(|it| is_spared(it.id())) {
            let sizes = self.sizes.entry(node.id()).or_default();
            sizes.push(Size::of(node)?);
        }
        self.look_for_loops()
    }

    fn look_for_loops(&mut self) -> Result<()> {
        let seen = checks::loops(self.lab)?;
        if seen.is_empty() {
            return Ok(());
        }
        sleep(PERSISTENT);
        let mut again = checks::loops(self.lab)?.into_iter();
        if let Some((destination, graph)) = again.find(|(to, _)| seen.contains_key(to)) {
            bail!("the routes to {destination} have a persistent loop: {graph:?}");
        }
        self.brief_loops += seen.len();
        Ok(())
    }

    fn start_flow(&mut self) -> Result<()> {
        let count = self.lab.nodes().len();
        let source = self.rng.usize(..count);
        let sink = (source + self.rng.usize(1..count)) % count;
        let spec = FlowSpec {
            linger: Duration::from_millis(300),
            ..FlowSpec::new(source, sink, self.plan.rate)
        };
        self.flows.push_back(self.lab.flow(spec)?);
        Ok(())
    }

    fn end_flow(&mut self) -> Result<()> {
        if let Some(flow) = self.flows.pop_front() {
            let report = flow.finish()?;
            self.sent += report.sent();
            self.delivered += report.delivered();
        }
        Ok(())
    }

    fn progress(&self) -> Result<String> {
        let nodes = self.lab.nodes().iter();
        let expired: u64 = nodes.map(checks::expired_packets).sum::<Result<_>>()?;
        let latest = || self.sizes.values().filter_map(|sizes| sizes.last());
        Ok(format!(
            "{} faults, {} of {} packets delivered, {} brief loops, {expired} packets out of \
             hops, at most {} KiB of heap and {} descriptors",
            self.tally.values().sum::<u32>(),
            self.delivered,
            self.sent,
            self.brief_loops,
            latest().map(|it| it.kibibytes).max().unwrap_or(0),
            latest().map(|it| it.descriptors).max().unwrap_or(0),
        ))
    }

    fn conclude(mut self) -> Result<()> {
        let mut active = self.active.drain(..);
        active.try_for_each(|(_, fault)| fault.end(self.lab))?;
        drop(active);
        (0..FLOWS).try_for_each(|_| self.end_flow())?;
        println!("in all: {}\nfaults: {:?}", self.progress()?, self.tally);
        for node in &self.lab.nodes()[1..] {
            let flow = self.lab.flow(FlowSpec::new(0, node.id(), 20.0))?;
            let reached = flow.wait_for_delivery(2);
            reached.with_context(|| format!("{node} is out of reach after the faults"))?;
        }
        self.lab.check_daemons()?;

        let growth = |measure: fn(&Size) -> u64| {
            let each = self.sizes.iter().map(|(&id, sizes)| {
                let values: Vec<_> = sizes.iter().map(measure).collect();
                (growth(&values), id)
            });
            let (most, id) = each.max().unwrap_or_default();
            (most, self.lab.node(id))
        };
        let (memory, node) = growth(|size| size.kibibytes);
        println!("greatest growth from the second quarter to the last: {memory} KiB of heap");
        ensure!(memory <= ALLOWED_GROWTH_KIB, "{node} grew by {memory} KiB");
        let (descriptors, node) = growth(|size| size.descriptors);
        ensure!(descriptors == 0, "{node} gained {descriptors} descriptors");
        println!("passed: no crash, no persistent loop, no growth, and every node is in reach");
        Ok(())
    }
}

/// From the median of the second quarter to that of the last. The first is for warming up.
fn growth(values: &[u64]) -> u64 {
    let median = |quarter: usize| {
        let mut part =
            values[values.len() * quarter / 4..values.len() * (quarter + 1) / 4].to_vec();
        part.sort_unstable();
        part.get(part.len() / 2).copied().unwrap_or(0)
    };
    median(3).saturating_sub(median(1))
}

#[cfg(test)]
mod tests {
    use super::growth;

    #[test]
    fn a_leak_is_growth_but_warming_up_and_a_peak_are_not() {
        assert_eq!(growth(&(0..12).collect::<Vec<_>>()), 6);
        assert_eq!(growth(&[1, 2, 3, 5, 5, 5, 5, 5, 5, 5, 90, 5]), 0);
    }
}

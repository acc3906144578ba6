//! The layouts of the benchmarks, and the routes that one who knew every signal would set.

use std::collections::BTreeMap;

use crate::access::{Class, SIFS, SLOT};
use crate::phy::{ACK, FRAMING, Rate};
use crate::receiver::SENSITIVITY_DBM;

/// The signal in dBm, by sender and receiver.
pub type Signals = BTreeMap<(usize, usize), f64>;

/// A weaker signal is left out: it is far under the noise.
const FAINTEST_DBM: f64 = -110.0;
/// The least signal of a good link, which carries 24 Mb/s.
const GOOD_DBM: f64 = -81.0;

/// A walk's packets count only while links of this signal join their ends.
pub const USABLE_DBM: f64 = -86.0;

const CALLS: [(usize, usize); 10] = [
    (1, 15),
    (2, 5),
    (5, 11),
    (9, 4),
    (6, 9),
    (1, 9),
    (5, 6),
    (12, 15),
    (11, 8),
    (14, 8),
];

/// The ends of calls in a 4 x 4 [`field`]: ten fixed pairs, and after them random ones.
pub fn calls(seed: u64) -> impl Iterator<Item = (usize, usize)> {
    CALLS.into_iter().chain(random_pairs(16, seed))
}

/// Pairs of different stations, without end.
pub fn random_pairs(stations: usize, seed: u64) -> impl Iterator<Item = (usize, usize)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let pairs =
        std::iter::repeat_with(move || (random.usize(..stations), random.usize(..stations)));
    pairs.filter(|(a, b)| a != b)
}

/// Two-way links of one signal. No other station hears them.
pub fn links(pairs: &[(usize, usize)], dbm: f64) -> Signals {
    let both = |&(a, b)| [((a, b), dbm), ((b, a), dbm)];
    pairs.iter().flat_map(both).collect()
}

/// Two fast hops from station 0 to station 2, and one slow one.
pub fn short_cut() -> Signals {
    let mut signals = links(&[(0, 1), (1, 2)], -62.0);
    signals.extend(links(&[(0, 2)], -88.0));
    signals
}

/// A square of stations, numbered along the rows. Neighbours are at -79 dBm and diagonals at -85.
/// Those two steps apart, at -91, only interfere.
pub fn field(side: usize) -> Signals {
    let place = |station: usize| ((station % side) as f64, (station / side) as f64);
    let places: Vec<_> = (0..side * side).map(place).collect();
    signals(&places, |steps| -79.0 - 40.0 * steps.log10())
}

/// Stations on open ground, with their places in metres.
pub fn open_ground(places: &[(f64, f64)]) -> Signals {
    signals(places, |metres| -25.0 - 30.0 * metres.max(1.0).log10())
}

fn signals(places: &[(f64, f64)], dbm: impl Fn(f64) -> f64) -> Signals {
    let stations = || places.iter().enumerate();
    let pairs = stations().flat_map(|a| stations().map(move |b| (a, b)));
    pairs
        .map(|((from, a), (to, b))| ((from, to), dbm((a.0 - b.0).hypot(a.1 - b.1))))
        .filter(|&((from, to), dbm)| from != to && dbm >= FAINTEST_DBM)
        .collect()
}

/// A cost for [`next_hops`]: the fewest hops, over good links wherever there are any.
pub fn good_hops(dbm: f64) -> f64 {
    if dbm >= GOOD_DBM { 1.0 } else { 1000.0 }
}

/// A cost for [`next_hops`]: the seconds for which a packet of 1,000 bytes holds the channel.
pub fn airtime(dbm: f64) -> f64 {
    let (rate, class) = (Rate::for_signal(dbm, 0.0), Class::BestEffort);
    let access = class.aifs() + SLOT * class.window(0) / 2;
    (access + rate.airtime(1000 + FRAMING) + SIFS + rate.of_ack().airtime(ACK)).as_secs_f64()
}

/// Each station's next hop on its cheapest path to `sink`, over links that work both ways.
pub fn next_hops(signals: &Signals, sink: usize, cost: fn(f64) -> f64) -> BTreeMap<usize, usize> {
    let heard = |pair| signals.get(&pair).filter(|&&dbm| dbm >= SENSITIVITY_DBM);
    let mut next_hops = BTreeMap::new();
    // Dijkstra's algorithm. Each station that is reached has a cost and a next hop.
    let mut reached = BTreeMap::from([(sink, (0.0_f64, sink))]);
    while let Some((&here, &(so_far, next))) = reached.iter().min_by(|a, b| a.1.0.total_cmp(&b.1.0))
    {
        reached.remove(&here);
        next_hops.insert(here, next);
        for (&(_, from), _) in signals.range((here, 0)..(here + 1, 0)) {
            let link = heard((here, from)).and(heard((from, here)));
            if let Some(&dbm) = link.filter(|_| !next_hops.contains_key(&from)) {
                let offer = (so_far + cost(dbm), here);
                let best = reached.entry(from).or_insert(offer);
                if offer.0 < best.0 {
                    *best = offer;
                }
            }
        }
    }
    next_hops.remove(&sink);
    next_hops
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_has_its_signals() {
        let field = field(4);
        assert_eq!(
            [1, 5, 2].map(|to| field[&(0, to)].round()),
            [-79., -85., -91.]
        );
    }

    #[test]
    fn two_fast_hops_beat_a_slow_one_but_not_a_fair_one() {
        let next = |direct: f64, cost| {
            let mut signals = short_cut();
            signals.extend(links(&[(0, 2)], direct));
            next_hops(&signals, 2, cost)[&0]
        };
        assert_eq!([next(-88.0, airtime), next(-82.0, airtime)], [1, 2]);
        assert_eq!([next(-82.0, good_hops), next(-79.0, good_hops)], [1, 2]);
    }
}

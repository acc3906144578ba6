//! Which BSSID a card should have, when it hears several for its cell.
//!
//! Cards with different BSSIDs drop each other's frames, and mac80211 never merges out of a
//! BSSID that it was given. So the daemons merge, without exchanging messages:
//!
//! 1. BSSIDs have ranks. The name's own is the lowest, since another shows that some firmware
//!    chose for itself and may be unable to move. A node goes at once to a higher one.
//! 2. A lower cell that lasts has a member that can't move either, such as an older manetd. A
//!    node gives way to it, and shuns the cell that it left, so that its former neighbours
//!    follow it rather than draw it back.
//!
//! Between two members that can't move, the nodes end up in the lower cell.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::linux::Mac;
use crate::time::millis;
use crate::util::BoundedMap;

/// A cell must be heard over this long to be more than an old entry in the kernel's table.
const CONFIRM: Duration = millis(500);
/// A lower cell that is still heard after this long can't move, so this node moves to it.
const YIELD_AFTER: Duration = Duration::from_secs(15);
/// A cell that isn't heard for this long is gone. It spans a scan that missed it.
const GONE: Duration = Duration::from_secs(5);
/// The least time between moves, whatever beacons are heard.
const STAY: Duration = Duration::from_secs(3);
/// How long a cell is first shunned. The member that kept it from moving may have left by then.
const SHUN: Duration = Duration::from_secs(5 * 60);
/// How long a card is first left alone, after it didn't go where it was sent.
const REST: Duration = Duration::from_secs(60);
/// Both grow fourfold at each repeat, up to this.
const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);
/// The most cells that are followed, and the most that are shunned.
const MOST: usize = 16;

/// A wait that grows each time it is renewed.
#[derive(Clone, Copy, Debug)]
struct Hold {
    until: Instant,
    length: Duration,
}

impl Hold {
    fn after(last: Option<Self>, first: Duration, now: Instant) -> Self {
        let length = last.map_or(first, |last| LONGEST.min(last.length * 4));
        Self {
            until: now + length,
            length,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Sighting {
    first: Instant,
    last: Instant,
}

/// One card's choice of BSSID.
#[derive(Debug, Default)]
pub(super) struct Merger {
    /// The name's own BSSID.
    home: Mac,
    rivals: BTreeMap<Mac, Sighting>,
    shunned: BoundedMap<Mac, Hold, MOST>,
    /// Where the card was last sent, until it is seen where it went.
    sent_to: Option<Mac>,
    stay_until: Option<Instant>,
    rest: Option<Hold>,
}

impl Merger {
    pub fn new(home: Mac) -> Self {
        Self {
            home,
            ..Self::default()
        }
    }

    fn rank(&self, bssid: Mac) -> impl Ord + use<> {
        (bssid != self.home, bssid)
    }

    /// Those of `heard` that are there now and not shunned, highest first.
    fn candidates(&self, now: Instant, heard: &[(Mac, Duration)]) -> Vec<(Mac, Instant)> {
        let is_shunned = |bssid| self.shunned.get(bssid).is_some_and(|it| now < it.until);
        let live = heard
            .iter()
            .filter(|(bssid, age)| *age < GONE && !is_shunned(bssid));
        let mut live: Vec<_> = live
            .filter_map(|&(bssid, age)| Some((bssid, now.checked_sub(age)?)))
            .collect();
        live.sort_by_key(|&(bssid, _)| std::cmp::Reverse(self.rank(bssid)));
        live.truncate(MOST);
        live
    }

    /// The BSSID for a card that is in no cell. `heard` has each cell's BSSID, and how long ago
    /// it was last heard.
    pub fn first(&self, now: Instant, heard: &[(Mac, Duration)]) -> Mac {
        self.candidates(now, heard)
            .first()
            .map_or(self.home, |it| it.0)
    }

    /// The BSSID to move to, if any, for a card that has `own`.
    pub fn next(&mut self, now: Instant, own: Mac, heard: &[(Mac, Duration)]) -> Option<Mac> {
        if let Some(target) = self.sent_to.take() {
            // Such firmware may make up a new BSSID each time, so shunning one would not do.
            self.rest = (own != target).then(|| Hold::after(self.rest, REST, now));
        }
        let rest_until = self.rest.map(|it| it.until);
        if rest_until.is_some_and(|until| now < until) {
            return None;
        }
        let others = self
            .candidates(now, heard)
            .into_iter()
            .filter(|it| it.0 != own);
        let sightings = others.map(|(bssid, last)| {
            let first = self.rivals.get(&bssid).map_or(last, |it| it.first);
            (bssid, Sighting { first, last })
        });
        self.rivals = sightings.collect();
        if self.stay_until.is_some_and(|until| now < until) {
            return None;
        }

        let is_higher = |bssid| self.rank(bssid) > self.rank(own);
        let ripe = self.rivals.iter().filter(|&(&bssid, seen)| {
            let heard_for = seen.last.saturating_duration_since(seen.first);
            heard_for >= YIELD_AFTER || (heard_for >= CONFIRM && is_higher(bssid))
        });
        let target = ripe.map(|it| *it.0).max_by_key(|&it| self.rank(it))?;
        if !is_higher(target) {
            self.shun(own, now);
        }
        self.rivals.clear();
        (self.sent_to, self.stay_until) = (Some(target), Some(now + STAY));
        Some(target)
    }

    fn shun(&mut self, bssid: Mac, now: Instant) {
        let hold = Hold::after(self.shunned.remove(&bssid), SHUN, now);
        self.shunned.insert(bssid, hold, |it| it.until);
    }

    /// Whether it has heard a cell that it may move to.
    pub fn has_rival(&self) -> bool {
        !self.rivals.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOME: Mac = Mac([2, 0x80, 0, 0, 0, 0]);
    /// Numerically on either side of the name's own.
    const LOW: Mac = Mac([2, 0x10, 0, 0, 0, 0]);
    const HIGH: Mac = Mac([2, 0xf0, 0, 0, 0, 0]);

    struct Node {
        bssid: Mac,
        /// None for a node that can't move.
        merger: Option<Merger>,
        moves: u32,
    }

    fn free(bssid: Mac) -> Node {
        Node {
            merger: Some(Merger::new(HOME)),
            ..fixed(bssid)
        }
    }

    fn fixed(bssid: Mac) -> Node {
        Node {
            bssid,
            merger: None,
            moves: 0,
        }
    }

    /// Each second, every node acts on what its neighbours had the second before.
    fn run(
        nodes: &mut [Node],
        links: &[(usize, usize)],
        now: &mut Instant,
        seconds: u32,
    ) -> Vec<Mac> {
        let bssids = |nodes: &[Node]| nodes.iter().map(|it| it.bssid).collect::<Vec<_>>();
        for _ in 0..seconds {
            *now += Duration::from_secs(1);
            let before = bssids(nodes);
            for (at, node) in nodes.iter_mut().enumerate() {
                let ends = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
                let heard = ends
                    .filter(|it| it.0 == at)
                    .map(|it| (before[it.1], Duration::ZERO));
                let heard: Vec<_> = heard.collect();
                if let Some(to) = node
                    .merger
                    .as_mut()
                    .and_then(|it| it.next(*now, node.bssid, &heard))
                {
                    (node.bssid, node.moves) = (to, node.moves + 1);
                }
            }
        }
        bssids(nodes)
    }

    const LINE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3)];

    #[test]
    fn a_line_follows_a_pi_within_seconds() {
        let mut nodes = [fixed(LOW), free(HOME), free(HOME), free(HOME)];
        assert_eq!(run(&mut nodes, LINE, &mut Instant::now(), 6), [LOW; 4]);
    }

    #[test]
    fn any_mesh_with_one_fixed_node_or_none_becomes_one_cell_and_stays_so() {
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let count = random.usize(2..10);
            let mut links: Vec<_> = (1..count).map(|it| (it, random.usize(..it))).collect();
            links.extend(
                (0..random.usize(..4)).map(|_| (random.usize(..count), random.usize(..count))),
            );
            let mut pick = || [HOME, LOW, HIGH][random.usize(..3)];
            let mut nodes: Vec<_> = (0..count).map(|_| free(pick())).collect();
            let highest = nodes
                .iter()
                .map(|it| it.bssid)
                .max_by_key(|&it| (it != HOME, it));
            let mut expected = highest.unwrap();
            if seed % 4 != 0 {
                expected = pick();
                nodes[0] = fixed(expected);
            }
            let mut now = Instant::now();
            assert_eq!(
                run(&mut nodes, &links, &mut now, 280),
                vec![expected; count],
                "{seed}"
            );
            assert!(nodes.iter().all(|it| it.moves <= 4), "{seed}");
            nodes.iter_mut().for_each(|it| it.moves = 0);
            run(&mut nodes, &links, &mut now, 400);
            assert!(nodes.iter().all(|it| it.moves == 0), "{seed}");
        }
    }

    #[test]
    fn between_two_fixed_nodes_the_rest_settle_and_try_ever_more_rarely() {
        let mut nodes = [fixed(LOW), free(HOME), free(HOME), fixed(HOME)];
        let mut now = Instant::now();
        assert_eq!(run(&mut nodes, LINE, &mut now, 60), [LOW, HOME, HOME, HOME]);
        run(&mut nodes, LINE, &mut now, 240);
        assert_eq!((nodes[1].moves, nodes[2].moves), (2, 2));
        // After 5, 20 and 80 minutes.
        run(&mut nodes, LINE, &mut now, 2 * 3600);
        assert_eq!((nodes[1].moves, nodes[2].moves), (8, 8));
        let without_the_old_node = &LINE[..2];
        assert_eq!(
            run(&mut nodes, without_the_old_node, &mut now, 6 * 3600)[..3],
            [LOW; 3]
        );
    }

    #[test]
    fn an_old_entry_in_the_table_draws_nobody() {
        let (mut merger, start) = (Merger::new(HOME), Instant::now());
        for age in (0..30).map(Duration::from_secs) {
            assert_eq!(merger.next(start + age, HOME, &[(HIGH, age)]), None);
        }
        assert!(!merger.has_rival());
    }

    #[test]
    fn a_flood_of_bssids_moves_a_card_at_a_bounded_rate_and_fills_no_table() {
        let (mut merger, start) = (Merger::new(HOME), Instant::now());
        let (mut own, mut moves) = (HOME, 0);
        for second in 0..240 {
            let cells = (0..200).map(|it| (Mac([4, second / 2, it, 0, 0, 0]), Duration::ZERO));
            let now = start + Duration::from_secs(second.into());
            if let Some(to) = merger.next(now, own, &cells.collect::<Vec<_>>()) {
                (own, moves) = (to, moves + 1);
            }
            merger.shun(Mac([6, second, 0, 0, 0, 0]), now);
            assert!(merger.rivals.len() <= MOST && merger.shunned.len() <= MOST);
        }
        assert!((1..=80).contains(&moves), "{moves}");
    }
}

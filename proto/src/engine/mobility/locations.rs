//! The positions of far nodes, which requests and replies carry.

use std::net::IpAddr;
use std::time::Duration;

use crate::engine::context::Context;
use crate::metric::{Motion, Sighting};
use crate::util::BoundedMap;
use crate::wire::Located;

const MAX_NODES: usize = 1024;

#[derive(Debug, Default)]
pub struct Locations(BoundedMap<IpAddr, Sighting, MAX_NODES>);

impl Locations {
    pub fn remember(&mut self, cx: &Context, node: IpAddr, located: Option<Located>) {
        let Some(new) = located.and_then(|it| Sighting::of(it.fix, cx.now - it.age)) else {
            return;
        };
        if self.0.get(&node).is_none_or(|old| old.at <= new.at) {
            self.0.insert(node, new, |it| it.at);
        }
    }

    /// Where a node should be now, by this table or by what it said `directly`, if that is newer.
    pub fn predict(
        &self,
        cx: &Context,
        node: IpAddr,
        directly: impl Iterator<Item = Sighting>,
    ) -> Option<Motion> {
        let all = directly.chain(self.0.get(&node).copied());
        all.max_by_key(|sighting| sighting.at)?.reckoned(cx.now)
    }

    /// A node's position, to be passed on with its requests or with replies about it.
    pub fn locate(&self, cx: &Context, node: IpAddr) -> Option<Located> {
        let (motion, age) = match cx.is_own(node) {
            true => (cx.motion()?, Duration::ZERO),
            false => self.0.get(&node).map(|it| (it.motion, cx.now - it.at))?,
        };
        let fix = motion.fix();
        (age < Sighting::DEAD_RECKONING).then_some(Located { fix, age })
    }
}

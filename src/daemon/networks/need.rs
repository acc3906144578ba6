//! Whether programs on a node that is alone are trying to reach the internet.
//!
//! A route that caught their packets would hide from them that there is no way. So this reads the
//! kernel's count of the packets that found none.

use std::fs;
use std::time::Duration;

use crate::daemon::Stack;
use crate::time::{Instant, millis};
use crate::wire::{Family, PerFamily};

const READ_EVERY: Duration = millis(400);

#[derive(Default)]
pub struct Need {
    counts: PerFamily<u64>,
    next: Instant,
}

fn may_be_alone(stack: &Stack, family: Family) -> bool {
    stack.gossip(family).is_some_and(|it| it.may_be_alone())
}

impl Need {
    pub fn deadline(&self, stack: &Stack) -> Option<Instant> {
        let mut families = Family::ALL.into_iter();
        families
            .any(|it| may_be_alone(stack, it))
            .then_some(self.next)
    }

    pub fn run(&mut self, stack: &mut Stack, now: Instant) {
        if now < self.next {
            return;
        }
        self.next = now + READ_EVERY;
        for family in Family::ALL {
            let count = may_be_alone(stack, family)
                .then(|| refused_packets(family))
                .flatten();
            let before = std::mem::replace(&mut self.counts[family], count);
            if before.is_some() && count > before {
                stack.note_need_of_gateway(family);
            }
        }
    }
}

fn refused_packets(family: Family) -> Option<u64> {
    let count = match family {
        // A line of names, and a line of values.
        Family::V4 => {
            let text = fs::read_to_string("/proc/self/net/snmp").ok()?;
            let mut lines = text.lines().map(str::split_whitespace);
            let mut pairs = lines.next()?.zip(lines.next()?);
            pairs.find(|it| it.0 == "OutNoRoutes")?.1.parse()
        }
        Family::V6 => {
            let text = fs::read_to_string("/proc/self/net/snmp6").ok()?;
            let mut lines = text.lines();
            lines
                .find_map(|it| it.strip_prefix("Ip6OutNoRoutes"))?
                .trim()
                .parse()
        }
    };
    count.ok()
}

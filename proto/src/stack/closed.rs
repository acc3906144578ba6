//! The stack's part in a closed mesh.

use std::collections::BTreeSet;

use super::door::Door;
use super::{Message, Output, Protocol, Stack};
use crate::closed::{Membership, Unwelcome};
use crate::engine::Recipient;
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::closed::Revocation;

impl<Asker> Stack<Asker> {
    /// Makes this a node of a closed mesh. It must come before [`Self::start`].
    pub fn close(&mut self, membership: Membership) {
        self.membership = Some(membership);
    }

    pub fn membership(&self) -> Option<&Membership> {
        self.membership.as_ref()
    }

    pub fn membership_mut(&mut self) -> Option<&mut Membership> {
        self.membership.as_mut()
    }

    /// Takes a revocation from a user.
    pub fn revoke(&mut self, now: Instant, revocation: Revocation) -> Result<(), Unwelcome> {
        let membership = self.membership.as_mut().ok_or(Unwelcome::Unsigned)?;
        if membership.is_expelled() && !membership.is_revoked(&revocation.statement.key) {
            return Err(Unwelcome::Expelled);
        }
        membership.learn(revocation, now)?;
        self.serve_membership(now);
        Ok(())
    }

    /// The hardware addresses of the members that this node has met.
    pub fn stations(&self) -> BTreeSet<[u8; 6]> {
        let gates = self.instances.iter().filter_map(|it| match &it.door {
            Door::Gate(gate) => Some(gate),
            Door::Guard(_) => None,
        });
        gates.flat_map(|it| it.neighbors()).flatten().collect()
    }

    /// Acts on new revocations, and passes them on.
    pub(super) fn serve_membership(&mut self, now: Instant) {
        let Some(membership) = &mut self.membership else {
            return;
        };
        let (has_changed, parts) = (membership.take_change(), membership.take_parting(now));
        let news = membership.broadcast(now);
        for instance in self.instances.iter_mut() {
            if let Door::Gate(gate) = &mut instance.door {
                (has_changed && membership.is_expelled()).then(|| gate.withdraw());
                // Its neighbours must be able to read the news, and it can't tell them a new key.
                (parts && !membership.is_expelled()).then(|| gate.part(membership, now));
            }
            for interface in instance.interfaces_up().to_vec() {
                if let Some(bytes) = news.clone() {
                    let to = Recipient::Broadcast(interface);
                    let message = Message::new(Protocol::Revocations, instance.family(), to, bytes);
                    instance.send(now, message, &mut self.out);
                }
            }
        }
        if has_changed {
            self.out.push(Output::RevocationsChanged);
        }
        if has_changed || parts {
            Family::ALL
                .into_iter()
                .for_each(|it| self.dispatch_opened(now, now, it));
        }
    }
}

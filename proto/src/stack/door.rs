//! What stands between the socket and the protocols: authentication, or a closed mesh's encryption.

use super::Station;
use crate::auth::{self, Guard};
use crate::closed::{Gate, Membership};
use crate::engine::{Datagram, Recipient};
use crate::time::Instant;

/// A stack has a [`Membership`] whenever it has a gate.
pub(super) enum Door {
    Guard(Box<Guard<Station>>),
    Gate(Box<Gate<Station>>),
}

impl Door {
    pub fn seal(
        &mut self,
        now: Instant,
        to: Recipient,
        ttl: u8,
        bytes: Vec<u8>,
    ) -> Option<Vec<u8>> {
        match self {
            Self::Guard(guard) => Some(guard.seal(now, to, ttl, bytes)),
            Self::Gate(gate) => gate.seal(now, to, ttl, &bytes),
        }
    }

    pub fn open(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        via: Station,
        membership: Option<&mut Membership>,
    ) {
        match (self, membership) {
            (Self::Guard(guard), _) => guard.open(now, datagram, via),
            (Self::Gate(gate), Some(membership)) => gate.open(now, datagram, via, membership),
            (Self::Gate(_), None) => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Guard(guard) => guard.deadline(),
            Self::Gate(gate) => gate.deadline(),
        }
    }

    /// Does what is due, and gives the next thing that follows.
    pub fn poll(
        &mut self,
        now: Instant,
        membership: Option<&Membership>,
    ) -> Option<auth::Output<Station>> {
        let is_due = self.deadline().is_some_and(|due| due <= now);
        match self {
            Self::Guard(guard) => {
                is_due.then(|| guard.on_timer(now));
                guard.poll()
            }
            Self::Gate(gate) => {
                (membership.filter(|_| is_due).into_iter()).for_each(|it| gate.on_timer(now, it));
                gate.poll()
            }
        }
    }

    pub fn report(&self, now: Instant) -> auth::Report {
        match self {
            Self::Guard(guard) => guard.report(now),
            Self::Gate(gate) => gate.report(now),
        }
    }
}

//! Hellos, which carry something for the link table, the route table and the local update.

use super::core::Core;
use super::local_update::{MAX_ADVERTS, detour_ceiling, take_advert};
use super::rib::{Cause, Source, own_offer};
use super::{Engine, Link};
use crate::wire::{Advert, Hello};

impl Engine {
    /// Says hello at once, so that neighbours learn of a start and drop paths through the last run.
    pub(super) fn announce(&mut self) {
        self.core.cx.note_change();
        self.core.cx.restart_hellos();
        self.core.cx.repeat_hellos();
        self.send_hello();
    }

    pub(super) fn send_hello(&mut self) {
        let adverts = self.adverts.next(&mut self.core);
        let Core { cx, links, .. } = &mut self.core;
        let interval = cx.schedule_hello();
        links.send_hello(cx, &own_offer(cx), &adverts, interval);
        links.survey(cx);
    }

    pub(super) fn on_hello(&mut self, from: Link, hello: Hello) {
        if !self.core.links.on_hello(&mut self.core.cx, from, &hello) {
            return;
        }
        if self.core.cx.settings.local_update {
            for advert in hello.adverts.into_iter().take(MAX_ADVERTS) {
                self.on_advert(from, advert);
            }
        }
        // A neighbour gets a route only once somebody has a use for it.
        let Core { cx, links, rib, .. } = &mut self.core;
        if rib.get(hello.node).is_some_and(|route| route.is_wanted(cx)) {
            let legacy = || rib.legacy_offer(hello.node, hello.sequence, 0, hello.lifetime);
            let offer = hello.offer.unwrap_or_else(legacy);
            rib.learn(cx, links, hello.node, from, offer, Source::Destination);
            self.reconsider(hello.node, Cause::InRange);
        }
    }

    fn on_advert(&mut self, from: Link, advert: Advert) {
        let (destination, calls) = (advert.destination, advert.calling && advert.forwarding);
        if !advert.forwarding {
            self.detours.on_rival(&self.core, from, &advert);
        }
        if !take_advert(&mut self.core, from, advert) {
            return;
        }
        self.reconsider(destination, Cause::Advert);
        let Core { cx, links, rib, .. } = &mut self.core;
        if calls {
            self.detours.on_call(cx, rib, from, destination);
        }
        if (rib.get(destination)).is_some_and(|route| detour_ceiling(cx, links, route).is_some()) {
            cx.note_surrogate();
        }
    }
}

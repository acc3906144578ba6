//! RFTA's detours by lifetime. When a link is first used, and again when a fifth of its expected
//! life is left, the node before it calls for a detour. Bystanders answer with an extra hello, the
//! longest-lived first, and keep quiet once a better one has spoken.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Link;
use crate::engine::context::{Context, Expense, Timer};
use crate::engine::core::Core;
use crate::engine::rib::{Rib, own_offer};
use crate::time::{Instant, millis, seconds};
use crate::util::RateLimit;
use crate::wire::Advert;

/// The share of a link's life that is left when a new detour is called for.
const REMAINDER: f64 = 0.2;
const CALL_SPACING: Duration = seconds(1);
/// The nodes further down the path speak first, so that bystanders know where they can rejoin it.
const PATH_FIRST: Duration = millis(10);
const EARLIEST_BID: Duration = millis(30);
const BIDDING: Duration = millis(100);
/// A detour that lasts this long bids in the middle of that time.
const FAIR_LIFE: Duration = seconds(20);

/// The link that carries one destination's data.
#[derive(Debug, Default)]
struct Watched {
    link: Option<Link>,
    /// The longest life that was ever predicted for it, and whether its last fifth has had a call.
    life: Duration,
    end_called: bool,
    called: Option<Instant>,
}

/// What this node will say in an extra hello.
#[derive(Clone, Copy, Debug)]
enum Plan {
    /// Its place on the path.
    Show,
    /// Its detour for the caller on this link; first it waits for the path to show itself.
    Listen(Link),
    Bid(Link),
}

#[derive(Debug, Default)]
pub struct Detours {
    watched: BTreeMap<IpAddr, Watched>,
    plans: BTreeMap<IpAddr, Plan>,
    extra_hellos: RateLimit<5, 10>,
}

/// How long this node's detour for `caller` would last.
fn life(Core { cx, links, rib, .. }: &Core, destination: IpAddr, caller: Link) -> Option<Duration> {
    let route = rib.get(destination)?;
    let onward = route.path_for(cx, links, Some(caller), None)?.measures;
    let whole = links.outlook(cx, links.get(caller)?).then(&onward.outlook);
    Some(whole.lifetime().unwrap_or(Duration::MAX))
}

impl Detours {
    pub fn retire(&mut self, destination: IpAddr) {
        self.watched.remove(&destination);
        self.plans.remove(&destination);
    }

    /// Calls for a detour if the link that carries this destination's data needs one.
    pub fn watch(&mut self, core: &mut Core, destination: IpAddr) {
        let Core { cx, links, rib, .. } = core;
        let route =
            (rib.get(destination)).filter(|_| cx.settings.foresight && cx.settings.local_update);
        let lives = (route.into_iter().flat_map(|route| route.paths.active()))
            .filter(|path| path.is_carrying(cx.now))
            .filter_map(|path| links.get(path.link()))
            .filter_map(|next| Some((links.outlook(cx, next).lifetime()?, next.link)));
        let Some((left, link)) = lives.min() else {
            return;
        };
        let watched = self.watched.entry(destination).or_default();
        let is_new = watched.link.replace(link) != Some(link);
        if is_new || left > watched.life {
            (watched.life, watched.end_called) = (left, false);
        }
        let ending = !watched.end_called && left <= watched.life.mul_f64(REMAINDER);
        // A call draws several hellos.
        let needed = (ending && cx.affords(Expense::Spares)) || is_new;
        if needed && !cx.within(watched.called, CALL_SPACING) {
            watched.called = Some(cx.now);
            watched.end_called |= ending;
            self.speak(core, destination, true);
        }
    }

    /// A forwarding neighbour has called for a detour to `destination`.
    pub fn on_call(&mut self, cx: &mut Context, rib: &Rib, caller: Link, destination: IpAddr) {
        let route = (rib.get(destination)).filter(|_| !self.plans.contains_key(&destination));
        let (plan, wait) = match route {
            _ if cx.is_own(destination) => (Plan::Show, cx.random_up_to(PATH_FIRST)),
            Some(route) if route.is_in_use(cx) => (Plan::Show, cx.random_up_to(PATH_FIRST)),
            Some(_) => (Plan::Listen(caller), EARLIEST_BID),
            None => return,
        };
        self.plan(cx, destination, plan, wait);
    }

    fn plan(&mut self, cx: &mut Context, destination: IpAddr, plan: Plan, wait: Duration) {
        self.plans.insert(destination, plan);
        cx.timers.arm(Timer::Detour(destination), cx.now + wait);
    }

    /// Another bystander has offered itself. One that lasts as long makes this node's bid needless.
    pub fn on_rival(&mut self, core: &Core, rival: Link, advert: &Advert) {
        let theirs = advert.offer.measures.outlook.lifetime();
        if let Some(&Plan::Bid(caller)) = self.plans.get(&advert.destination)
            && rival != caller
            && life(core, advert.destination, caller) <= theirs.or(Some(Duration::MAX))
        {
            self.plans.remove(&advert.destination);
        }
    }

    /// Handles [`Timer::Detour`].
    pub fn due(&mut self, core: &mut Core, destination: IpAddr) {
        match self.plans.remove(&destination) {
            Some(Plan::Listen(caller)) => {
                if let Some(life) = life(core, destination, caller) {
                    let lateness = 1.0 / (1.0 + life.as_secs_f64() / FAIR_LIFE.as_secs_f64());
                    let cx = &mut core.cx;
                    let wait = BIDDING.mul_f64(lateness) + cx.random_up_to(cx.settings.jitter);
                    self.plan(cx, destination, Plan::Bid(caller), wait);
                }
            }
            Some(Plan::Show | Plan::Bid(_)) => self.speak(core, destination, false),
            None => {}
        }
    }

    /// Sends a hello between the regular ones, about one destination.
    fn speak(&mut self, core: &mut Core, destination: IpAddr, calling: bool) {
        let advert = super::advert(core, destination).map(|it| Advert { calling, ..it });
        let Core { cx, links, .. } = core;
        if (advert.is_some() || cx.is_own(destination)) && self.extra_hellos.take(cx.now) {
            let (own, interval) = (own_offer(cx), cx.settings.hello_interval);
            links.send_hello(cx, &own, advert.as_slice(), interval);
        }
    }
}

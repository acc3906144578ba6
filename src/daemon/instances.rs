//! Keeping the stack abreast of the interfaces: each address family is started, told what changes,
//! and stopped.

use std::net::IpAddr;

use ipnet::IpNet;
use tracing::{info, warn};

use super::host::interfaces::binding::Binding;
use super::host::scope::{Scope, of_family};
use super::state::StateFiles;
use super::{Stack, random_seed};
use crate::config::Config;
use crate::control::InterfaceState;
use crate::engine::{self, Event, InterfaceId, Setup};
use crate::linux::{clock, wired};
use crate::stack::Start;
use crate::wire::{Family, PerFamily};

/// Each interface's name, and what it is to one family. The stack has those with no binding as down.
pub type Bindings = Vec<(String, Option<Binding>)>;

/// What the stack has been told of each family that runs.
#[derive(Default)]
pub struct Instances(PerFamily<Bindings>);

impl Instances {
    /// New addresses need a new start. Returns whether there was one.
    pub fn follow(
        &mut self,
        family: Family,
        bindings: Bindings,
        scope: &Scope,
        config: &Config,
        files: &StateFiles,
        stack: &mut Stack,
    ) -> bool {
        let addresses = |(_, it): &(_, Option<Binding>)| it.map(|it| (it.network, it.source));
        let current: Vec<_> = bindings.iter().map(addresses).collect();
        let told = self.0[family].take();
        let told = told.filter(|told| told.iter().map(addresses).eq(current));
        if told.is_none() {
            stack.stop(clock::now(), family);
        }
        let Some(address) = scope.identity(family) else {
            return false;
        };
        if told.is_none() {
            start(address, &bindings, config, files.load(address), stack);
        }
        for (at, (name, binding)) in bindings.iter().enumerate() {
            let was = told.as_ref().and_then(|told| told[at].1);
            let was = was.map_or(InterfaceState::Up, |it| it.state);
            let Some(state) = binding.map(|it| it.state).filter(|&it| it != was) else {
                continue;
            };
            log_state(name, family, state, stack);
            let id = InterfaceId(at as u8);
            if state == InterfaceState::Up {
                stack.handle(clock::now(), family, Event::InterfaceUp(id));
            } else if was == InterfaceState::Up {
                stack.handle(clock::now(), family, Event::InterfaceDown(id));
            }
        }
        let mut own = scope.own().to_vec();
        own.retain(|&it| family.has(it) && scope.is_in_mesh(it));
        let prefixes = of_family(scope.meshes(), family).collect();
        stack.handle(clock::now(), family, Event::Addresses { own, prefixes });
        self.0[family] = Some(bindings);
        told.is_none()
    }
}

fn log_state(name: &str, family: Family, state: InterfaceState, stack: &Stack) {
    let is_primary = family == Family::V4 || stack.engine(Family::V4).is_none();
    match state {
        InterfaceState::NoAddress => warn!("{name} has lost its {family} address; waiting for it"),
        InterfaceState::Tentative => info!(
            "waiting for {name}'s IPv6 address; `ip address` shows `dadfailed` if another node has it"
        ),
        InterfaceState::Up if is_primary => info!("{name} is back"),
        InterfaceState::Up => info!("{name} is back for {family}"),
        // One line is enough for what happens to both families.
        _ if !is_primary => {}
        InterfaceState::Down => warn!("{name} is down or has no carrier; waiting for it"),
        InterfaceState::Missing => warn!("{name} is gone; waiting for it"),
    }
}

fn start(address: IpAddr, bindings: &Bindings, config: &Config, sequence: u64, stack: &mut Stack) {
    let describe = |(name, it): &(_, Option<Binding>)| Some(format!("{name} ({})", (*it)?.network));
    let used = Vec::from_iter(bindings.iter().filter_map(describe)).join(", ");
    info!("routing on {used} with the profile {}", config.profile);
    let interfaces = bindings.iter().map(|(name, binding)| engine::Interface {
        name: name.clone(),
        network: binding.map_or(IpNet::from(address), |it| it.network),
    });
    let engine = Setup {
        address,
        interfaces: interfaces.collect(),
        settings: config.settings.clone(),
        seed: random_seed(),
        sequence,
    };
    let source = |(_, it): &(_, Option<Binding>)| it.map_or(address, |it| it.source);
    let mut start = Start {
        engine,
        sources: bindings.iter().map(source).collect(),
        secret: [0; 32],
    };
    // This waits until the kernel's generator is seeded, so no two boots share a session.
    getrandom::fill(&mut start.secret).expect("Linux has had getrandom since 3.17");
    let (now, family) = (clock::now(), Family::of(address));
    stack.start(now, start);

    let ids = || (0..).map(InterfaceId);
    for (id, _) in ids().zip(bindings).filter(|(_, it)| it.1.is_none()) {
        stack.handle(now, family, Event::InterfaceDown(id));
    }
    let names: Vec<_> = bindings.iter().map(|(name, _)| &**name).collect();
    let cables = ids().zip(wired::which(&names)).filter(|it| it.1);
    stack.handle(now, family, Event::Cables(cables.map(|it| it.0).collect()));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::host::scope::tests::scope;

    #[test]
    fn an_interface_that_goes_down_is_reported_and_only_a_new_address_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let files = StateFiles::open(folder.path().into()).unwrap();
        let (mut instances, mut stack) = (Instances::default(), Stack::new(1, clock::now()));
        let mut follow = |network: &str, state| {
            let network: IpNet = network.parse().unwrap();
            let binding = Binding {
                network,
                source: network.addr(),
                state,
            };
            let (bindings, config) = (vec![("wlan0".into(), Some(binding))], Config::default());
            let started =
                instances.follow(Family::V4, bindings, &scope(), &config, &files, &mut stack);
            (started, stack.is_attached())
        };
        assert_eq!(follow("10.77.0.1/16", InterfaceState::Down), (true, false));
        assert_eq!(follow("10.77.0.1/16", InterfaceState::Up), (false, true));
        assert_eq!(follow("10.77.0.1/24", InterfaceState::Up), (true, true));
    }
}

//! The Wi-Fi cards joined to the node: into their cell at the start, and their readings into the
//! engine afterwards.

use tracing::{debug, info, warn};

use super::Stack;
use super::error::{Attempt, Error};
use super::host::interfaces::Interfaces;
use super::host::kernel::open_netlink;
use super::own_address::OwnAddress;
use crate::config::Config;
use crate::engine::{Event, InterfaceId, Link};
use crate::linux::radio::{self, Host, Obstacle, Reading, Supervisor, Watcher};
use crate::linux::{clock, no_route};
use crate::wire::Family;

/// Does what `--join` and `--address` ask, which must come before the host is opened. In a closed
/// mesh it comes after, and the card leaves its cell when the watcher is dropped.
/// There is no watcher on a kernel without Wi-Fi.
pub(super) fn prepare(config: &Config) -> Result<(Option<Watcher>, OwnAddress), Error> {
    let first = config.interfaces.first().ok_or(Error::NoInterfaces)?;
    let mut netlink = open_netlink()?;
    let devices = netlink.devices().trying_to("list the interfaces")?;
    // A second daemon must not take the card from under the first.
    if config.identity.is_none() && devices.iter().any(|device| device.name == no_route::NAME) {
        return Err(Error::AlreadyRunning);
    }

    let mut cell = config
        .radio
        .cell()
        .map_err(|it| Error::Options(it.to_string()))?;
    let joins = cell.is_some();
    let mut address = match config.identity {
        // That address mustn't be there before the firewall is.
        Some(_) => OwnAddress::new(first, None, false),
        None => OwnAddress::new(first, config.radio.address, joins),
    };
    let nl80211 = radio::open().inspect_err(|error| debug!("can't open nl80211: {error}"));
    let watcher = match nl80211.unwrap_or_default() {
        None if joins => return Err(Obstacle::no_card(first).into()),
        None => None,
        Some(mut nl80211) => {
            let supervisor = |name: &String| Supervisor::new(name, cell.take(), Host::default());
            let mut supervisors: Vec<_> = config.interfaces.iter().map(supervisor).collect();
            if joins {
                match supervisors[0].check(&mut nl80211) {
                    Ok(true) => radio::log_join(&supervisors[0]),
                    Ok(false) => info!("{first} is joining its cell"),
                    Err(obstacle) if config.wait => warn!("{obstacle}"),
                    Err(obstacle) => return Err(obstacle.into()),
                }
                address.follow_card(supervisors[0].permanent_mac());
            }
            let watcher = Watcher::start(nl80211, supervisors, joins && config.identity.is_some());
            Some(watcher.trying_to("start a thread")?)
        }
    };
    address.place(&mut netlink)?;
    Ok((watcher, address))
}

/// Passes on the readings of those stations that are known neighbours.
pub(super) fn report(readings: &[Reading], interfaces: &Interfaces, stack: &mut Stack) {
    for (interface, it) in (0..).map(InterfaceId).zip(interfaces.iter()) {
        let is_its = |reading: &&Reading| {
            (reading.status.as_ref()).is_some_and(|status| status.interface == it.name())
        };
        for station in readings.iter().filter(is_its).flat_map(|it| &it.stations) {
            for family in Family::ALL {
                if let Some(address) = it.neighbors().address(station.mac, family) {
                    let event = Event::Radio(Link { address, interface }, station.reading);
                    stack.handle(clock::now(), family, event);
                }
            }
        }
    }
}

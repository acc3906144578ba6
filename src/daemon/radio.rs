//! The Wi-Fi cards joined to the node: into their cell at the start, and their readings into the
//! engine afterwards.

use tracing::{debug, info, warn};

use super::address::OwnAddress;
use super::error::Error;
use super::node::Node;
use crate::config::Config;
use crate::engine::{Event, InterfaceId, Link};
use crate::linux::netlink::Netlink;
use crate::linux::radio::{self, Host, Obstacle, Supervisor, Watcher};
use crate::linux::{clock, no_route};

/// Does what `--join` and `--address` ask, which must come before the host is opened.
/// There is no watcher on a kernel without Wi-Fi.
pub(super) fn prepare(config: &Config) -> Result<(Option<Watcher>, OwnAddress), Error> {
    let first = config.interfaces.first().ok_or(Error::NoInterfaces)?;
    let mut netlink = Netlink::open().map_err(Error::trying_to("open netlink"))?;
    let devices = netlink
        .devices()
        .map_err(Error::trying_to("list the interfaces"))?;
    // A second daemon must not take the card from under the first.
    if devices.iter().any(|device| device.name == no_route::NAME) {
        return Err(Error::AlreadyRunning);
    }

    let mut cell = config.cell().map_err(Error::Options)?;
    let joins = cell.is_some();
    let mut address = OwnAddress::new(first, config.address, joins);
    let stack = radio::open().inspect_err(|error| debug!("can't open nl80211: {error}"));
    let watcher = match stack.unwrap_or_default() {
        None if joins => return Err(Obstacle::no_card(first).into()),
        None => None,
        Some(mut stack) => {
            let supervisor = |name: &String| Supervisor::new(name, cell.take(), Host::default());
            let mut supervisors: Vec<_> = config.interfaces.iter().map(supervisor).collect();
            if joins {
                match supervisors[0].check(&mut stack) {
                    Ok(true) => radio::log_join(&supervisors[0]),
                    Ok(false) => info!("{first} is joining its cell"),
                    Err(obstacle) if config.wait => warn!("{obstacle}"),
                    Err(obstacle) => return Err(obstacle.into()),
                }
                address.follow_card(supervisors[0].permanent_mac());
            }
            let watcher = Watcher::start(stack, supervisors);
            Some(watcher.map_err(Error::trying_to("start a thread"))?)
        }
    };
    address.place(&mut netlink)?;
    Ok((watcher, address))
}

impl Node {
    /// Passes on the latest readings of those stations that are known neighbours.
    pub fn read_radios(&mut self) {
        let Some(all) = self.radios.as_ref().map(Watcher::take) else {
            return;
        };
        if self
            .address
            .follow_card(all.first().and_then(|news| news.permanent_mac))
        {
            self.host.schedule.soon();
        }
        // The engine holds the driver's count of frames against its own.
        self.drain_captures();
        for (id, interface) in (0..).map(InterfaceId).zip(&self.host.interfaces) {
            let is_its = |news: &&radio::Reading| {
                news.status
                    .as_ref()
                    .is_some_and(|it| it.interface == interface.name)
            };
            for station in all.iter().filter(is_its).flat_map(|news| &news.stations) {
                for running in self.running.iter_mut() {
                    if let Some(address) = interface.neighbors.address(station.mac, running.family)
                    {
                        let link = Link {
                            address,
                            interface: id,
                        };
                        (running.engine).handle(clock::now(), Event::Radio(link, station.reading));
                        if let Some(signal) = station.reading.signal {
                            self.team.protocol.note_signal(clock::now(), link, signal.0);
                        }
                    }
                }
            }
        }
        self.act();
    }
}

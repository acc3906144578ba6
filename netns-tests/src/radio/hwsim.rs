//! A medium of mac80211_hwsim radios, one to a node.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use manetd::genl::{Attributes, Family, Scope};
use nix::sys::socket::{setsockopt, sockopt};

use super::air::{self, Air, Radio, lock};
use crate::medium::{Counters, Medium, Sent};
use crate::netns::Netns;
use crate::node::{INTERFACE, Node};
use crate::process::run;
use crate::topology::Change;
use crate::wait::wait_until;

// From the kernel's mac80211_hwsim.h.
const FAMILY: &str = "MAC80211_HWSIM";
const CMD_REGISTER: u8 = 1;
const CMD_NEW_RADIO: u8 = 4;
const CMD_DEL_RADIO: u8 = 5;
const ATTR_DESTROY_RADIO_ON_CLOSE: u16 = 16;
const ATTR_RADIO_NAME: u16 = 17;
const ATTR_PERM_ADDR: u16 = 22;
const ATTR_IFTYPE_SUPPORT: u16 = 23;
/// Client and 802.11s, as a set of nl80211's interface types.
const TYPES_WITHOUT_IBSS: u32 = 1 << 2 | 1 << 7;
/// IBSS and client.
const TYPES_OF_A_PI: u32 = 1 << 1 | 1 << 2;

/// The state in which a lab's radios start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    /// All in one IBSS cell.
    Ibss,
    /// All in one 802.11s mesh, which the kernel routes.
    Mesh,
    /// As a driver leaves a card: a client of nothing.
    Fresh,
    /// The same, with a driver that has no IBSS mode.
    FreshWithoutIbss,
    /// The same, with a Raspberry Pi's driver: no 802.11s, no HT in IBSS, and no figures for single
    /// neighbours. Only the guest has such radios.
    FreshPi,
}

/// Radios, and the air between them.
///
/// Left to itself hwsim lets everyone hear everyone, and multi-hop tests would pass for the wrong
/// reason. That can't happen here: the radios are made after the medium has taken charge, and are
/// destroyed before it gives that up. If its thread fails, they fall silent.
pub struct Hwsim(Radios);

/// What a test can do to a [`Hwsim`] that a lab has taken.
#[derive(Clone)]
pub struct Radios(Arc<Shared>);

struct Shared {
    setup: Setup,
    /// hwsim's names and addresses are the whole kernel's; this keeps labs apart.
    tag: [u8; 3],
    /// hwsim has one medium for each namespace, which serves the radios made in it.
    netns: Netns,
    air: Arc<Mutex<Air>>,
    /// The radios end with this socket, so it is dropped before the next.
    owner: Mutex<Family>,
    _in_charge: OwnedFd,
}

impl Hwsim {
    /// Takes charge of a new, empty air.
    pub fn new(setup: Setup) -> Result<Self> {
        ensure!(
            setup != Setup::FreshPi || super::in_guest(),
            "only the guest has a Pi's radios: set MANETD_LAB_QEMU=1"
        );
        let netns = Netns::new()?;
        let open = || {
            let family = netns.enter(|| Ok(Family::open(FAMILY)?));
            family.context("mac80211_hwsim is not loaded: call `radio::enter` first")
        };
        let (mut socket, owner) = (open()?, open()?);
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
        socket2::SockRef::from(&socket).set_read_timeout(Some(Duration::from_millis(200)))?;
        let registered = socket.ask(CMD_REGISTER, Scope::One, Attributes::new());
        registered.context("hwsim won't hand its frames to the medium")?;
        let shared = Shared {
            setup,
            tag: [(); 3].map(|()| fastrand::u8(..)),
            netns,
            air: Arc::default(),
            owner: Mutex::new(owner),
            _in_charge: socket.as_fd().try_clone_to_owned()?,
        };
        let air = shared.air.clone();
        std::thread::spawn(move || {
            // Real air doesn't wait its turn behind the daemons.
            crate::process::raise_thread_priority();
            if let Err(error) = air::serve(&mut socket, &air) {
                lock(&air).failure = Some(format!("{error:#}"));
            }
        });
        Ok(Self(Radios(Arc::new(shared))))
    }

    /// A handle that stays with the test.
    pub fn radios(&self) -> Radios {
        self.0.clone()
    }

    fn air(&self) -> Result<std::sync::MutexGuard<'_, Air>> {
        let air = lock(&self.0.0.air);
        match &air.failure {
            Some(failure) => bail!("{failure}"),
            None => Ok(air),
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        lock(&self.air).stop = true;
    }
}

impl Radios {
    fn name(&self, node: &Node) -> String {
        let [a, b, c] = self.0.tag;
        // pi_radio.c knows its radios by their names.
        let kind = match self.0.setup {
            Setup::FreshPi => "pi",
            _ => "lab",
        };
        format!("{kind}{a:02x}{b:02x}{c:02x}-{}", node.id())
    }

    fn command(&self, command: u8, with: Attributes) -> Result<()> {
        let mut owner = self.0.owner.lock().unwrap_or_else(PoisonError::into_inner);
        owner.ask(command, Scope::One, with)?;
        Ok(())
    }

    /// Gives `node` its radio, down and as the driver leaves it.
    pub fn plug_in(&self, node: &Node) -> Result<()> {
        let (name, hardware) = (
            self.name(node),
            lock(&self.0.air).radios[node.id()].hardware,
        );
        let radio = Attributes::new()
            .text(ATTR_RADIO_NAME, &name)
            .bytes(ATTR_PERM_ADDR, &hardware)
            .flag(ATTR_DESTROY_RADIO_ON_CLOSE);
        let radio = match self.0.setup {
            Setup::FreshWithoutIbss => radio.u32(ATTR_IFTYPE_SUPPORT, TYPES_WITHOUT_IBSS),
            Setup::FreshPi => radio.u32(ATTR_IFTYPE_SUPPORT, TYPES_OF_A_PI),
            Setup::Ibss | Setup::Mesh | Setup::Fresh => radio,
        };
        let made = self.command(CMD_NEW_RADIO, radio);
        made.with_context(|| format!("cannot make a radio for {node}"))?;
        let home = &self.0.netns;
        let readdress = ["link", "set", INTERFACE, "address", &node.mac()];
        run(home.command("ip").args(readdress))?;
        hand_over(home, &name, node)
    }

    /// Takes the radio of `node` away, as when a driver crashes or a USB card is pulled.
    pub fn unplug(&self, node: &Node) -> Result<()> {
        let named = Attributes::new().text(ATTR_RADIO_NAME, &self.name(node));
        node.netns().enter(|| {
            Family::open(FAMILY)?.ask(CMD_DEL_RADIO, Scope::One, named)?;
            Ok(())
        })
    }

    /// From now on only unicasts are lost, as in a grey zone.
    pub fn spare_broadcasts(&self) {
        lock(&self.0.air).spares_broadcasts = true;
    }

    /// Makes the radio of `node` call every frame acknowledged, as rtw88 does.
    pub fn lie(&self, node: &Node) {
        lock(&self.0.air).radios[node.id()].lies = true;
    }
}

/// Further radios, such as hotspots' and phones'. All that are on one channel hear each other.
pub struct OpenAir {
    netns: Netns,
    /// The radios end with it.
    owner: Family,
}

impl OpenAir {
    /// It has no radios yet.
    pub fn new() -> Result<Self> {
        let netns = Netns::new()?;
        let owner = netns.enter(|| Ok(Family::open(FAMILY)?))?;
        Ok(Self { netns, owner })
    }

    /// Gives `node` a radio called wlan1, and returns its hardware address.
    pub fn plug_in(&mut self, node: &Node) -> Result<String> {
        let name = format!("open{:08x}", fastrand::u32(..));
        let radio = Attributes::new()
            .text(ATTR_RADIO_NAME, &name)
            .flag(ATTR_DESTROY_RADIO_ON_CLOSE);
        self.owner.ask(CMD_NEW_RADIO, Scope::One, radio)?;
        run(self
            .netns
            .command("ip")
            .args(["link", "set", INTERFACE, "name", "wlan1"]))?;
        hand_over(&self.netns, &name, node)?;
        Ok(node
            .run("cat /sys/class/net/wlan1/address")?
            .trim()
            .to_owned())
    }
}

fn hand_over(home: &Netns, radio: &str, node: &Node) -> Result<()> {
    let mut iw = home.command_with_sysfs("iw");
    run(iw
        .args(["phy", radio, "set", "netns", "name"])
        .arg(node.netns().path()))
    .map(drop)
}

fn iw(node: &Node, words: &str) -> Result<()> {
    let mut iw = node.netns().command("iw");
    run(iw.args(["dev", INTERFACE]).args(words.split(' '))).map(drop)
}

impl Medium for Hwsim {
    fn attach(&mut self, nodes: &[Node]) -> Result<()> {
        let [a, b, c] = self.0.0.tag;
        for node in nodes {
            let mac = u64::from_str_radix(&node.mac().replace(':', ""), 16)?;
            let [_, _, interface @ ..] = mac.to_be_bytes();
            let mut air = self.air()?;
            air.radios.push(Radio {
                hardware: [0x06, a, b, c, interface[4], interface[5]],
                interface,
                lies: false,
            });
            air.counters.sent.push(Sent::default());
            drop(air);
            self.0.plug_in(node)?;
            match self.0.0.setup {
                Setup::Ibss => iw(node, "set type ibss")?,
                Setup::Mesh => iw(node, "set type mp")?,
                Setup::Fresh | Setup::FreshWithoutIbss | Setup::FreshPi => {}
            }
        }
        Ok(())
    }

    fn wait_ready(&mut self, nodes: &[Node]) -> Result<()> {
        // Without 802.11n: hwsim counts no retries for frames that are aggregated.
        let join = match self.0.0.setup {
            Setup::Ibss => "ibss join lab 2412 NOHT fixed-freq 02:00:00:00:0c:e1",
            Setup::Mesh => "mesh join lab freq 2412 NOHT",
            Setup::Fresh | Setup::FreshWithoutIbss | Setup::FreshPi => return Ok(()),
        };
        nodes.iter().try_for_each(|node| iw(node, join))?;
        wait_until("every radio's beacons to pass through the medium", || {
            Ok(self.air()?.heard.len() == nodes.len())
        })
    }

    fn apply(&mut self, changes: &[Change]) -> Result<()> {
        let mut air = self.air()?;
        for &Change { from, to, link } in changes {
            match link {
                Some(link) => air.links.insert((from, to), link),
                None => air.links.remove(&(from, to)),
            };
        }
        Ok(())
    }

    fn counters(&mut self) -> Result<Counters> {
        Ok(self.air()?.counters.clone())
    }
}

//! Why the daemon can't run. Each message is one line, with the cause and the cure.

use std::io;

use ipnet::IpNet;

use crate::linux::radio::Obstacle;
use crate::linux::{no_route, sysctl};
use crate::wire::PORT;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(
        "no interface is given: name the mesh's interface, as in `manetd wlan0`, or write \
         `interfaces = [\"wlan0\"]` in the configuration file"
    )]
    NoInterfaces,
    #[error("there is no interface {name}: name one that exists ({others}), or add --wait")]
    NoSuchInterface { name: String, others: String },
    #[error("{0} is not an Ethernet-like interface: name a Wi-Fi or Ethernet one")]
    NotEthernet(String),
    #[error(
        "{0} has no IPv4 address and no global IPv6 one: give it one, as in \
         `ip address add 10.77.0.1/16 dev {0}`"
    )]
    NoAddress(String),
    #[error(
        "{name} has the address {network}, whose prefix leaves no room for other nodes: \
         give it the whole mesh's prefix, such as /16, or /64 for IPv6"
    )]
    NoRoom { name: String, network: IpNet },
    #[error(
        "permission to {0} is denied: run manetd as root, or with CAP_NET_ADMIN, CAP_NET_RAW and \
         CAP_NET_BIND_SERVICE"
    )]
    NoPrivilege(&'static str),
    #[error(
        "another manetd is running here (the device {name} exists): stop it, and name all \
         interfaces in one command",
        name = no_route::NAME
    )]
    AlreadyRunning,
    #[error(
        "UDP port {PORT} is in use on {0}: stop the program that `ss -ulpn sport = {PORT}` shows"
    )]
    PortInUse(String),
    #[error(
        "can't open /dev/net/tun ({0}): run `modprobe tun`, or pass the device to this container"
    )]
    NoTun(io::Error),
    #[error(transparent)]
    Sysctl(#[from] sysctl::Refused),
    #[error("{0}")]
    Options(String),
    #[error("a closed mesh can't do without its tunnel: {0}")]
    Tunnel(String),
    #[error(transparent)]
    Radio(#[from] Obstacle),
    #[error("can't {0}: {1}")]
    Kernel(&'static str, io::Error),
}

impl Error {
    /// `what` completes "can't ...".
    pub fn failed_to(what: &'static str, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::PermissionDenied => Self::NoPrivilege(what),
            _ => Self::Kernel(what, cause),
        }
    }

    /// Whether time alone may cure it, as when a radio is plugged in and given its address.
    pub fn is_absence(&self) -> bool {
        matches!(self, Self::NoSuchInterface { .. } | Self::NoAddress(_))
    }
}

pub(super) trait Attempt<T> {
    /// See [`Error::failed_to`].
    fn trying_to(self, what: &'static str) -> Result<T, Error>;
}

impl<T> Attempt<T> for io::Result<T> {
    fn trying_to(self, what: &'static str) -> Result<T, Error> {
        self.map_err(|cause| Error::failed_to(what, cause))
    }
}

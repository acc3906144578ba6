//! What the daemon is told: its command line, and its file.

mod explain;
mod file;
pub(crate) mod identity;
mod keys;
mod list;
mod multicast;
mod networks;
mod radio;
pub(crate) mod secret;
mod sensors;
mod text;

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use clap::Parser;
use serde::{Deserialize, Serialize};

pub(crate) use self::networks::Networks;
pub(crate) use self::radio::CellOptions;
pub(crate) use self::sensors::Sensors;
use crate::auth::Key;
use crate::closed::Identity;
use crate::control::metrics::http::ListenAddress;
use crate::engine::{Profile, Settings};
use crate::wire::Name;

/// The most interfaces that one daemon routes on.
const MOST_INTERFACES: usize = 16;

/// On-demand multipath routing for Linux hosts on ad-hoc Wi-Fi.
///
/// manetd takes its address and the mesh prefix from the interface, stays in the foreground and
/// logs to standard error. SIGHUP reads the configuration again; SIGTERM leaves the host as it was,
/// but for what --join and --address did.
#[derive(Clone, Debug, Default, Parser)]
#[command(name = "manetd", version)]
pub struct Arguments {
    /// The interfaces to route on; the first one's address is the node's
    #[arg(value_name = "IFACE")]
    pub interfaces: Vec<String>,
    /// Read settings from a TOML file
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the configuration, print the settings that result, and exit
    #[arg(long)]
    pub check: bool,
    /// The set of settings to start from; the file's settings override it
    #[arg(short, long, value_name = "NAME")]
    pub profile: Option<Profile>,
    /// Authenticate control messages with the keys in this file; see `manetctl keygen`
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Join a closed mesh, in which everything is encrypted; see `manetctl init`
    #[arg(long, value_name = "FILE")]
    pub identity: Option<PathBuf>,
    /// What others call this node, as in `ssh NAME.mesh` [default: the host's name]
    #[arg(long)]
    pub name: Option<Name>,
    /// Leave the host's resolver alone; names then work only in manetctl
    #[arg(long)]
    pub no_resolver: bool,
    /// Wait for interfaces that are missing or have no address, rather than fail
    #[arg(long)]
    pub wait: bool,
    /// How much to log [default: info]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    pub log_level: Option<LogLevel>,
    /// Serve Prometheus metrics over HTTP, to anyone who can reach this address
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub metrics_listen: Option<ListenAddress>,
    #[command(flatten)]
    radio: radio::Radio,
    #[command(flatten)]
    sensors: sensors::SensorOptions,
    #[command(flatten)]
    multicast: multicast::MulticastOptions,
    #[command(flatten)]
    networks: networks::NetworkOptions,
}

/// How much the daemon logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum LogLevel {
    /// Only what somebody should look at
    Warning,
    /// Also searches, and changes of links and routes
    #[default]
    Info,
    /// Also each message that is refused or can't be sent
    Debug,
}

/// The command line laid over the file, and the file over the profile. Each field is a key of the
/// file, as is each field of [`Settings`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Config {
    #[serde(with = "by_name")]
    pub profile: Profile,
    pub interfaces: Vec<String>,
    pub name: Option<Name>,
    pub no_resolver: bool,
    pub wait: bool,
    pub log_level: LogLevel,
    pub metrics_listen: Option<ListenAddress>,
    #[serde(flatten)]
    pub radio: radio::Radio,
    pub key_file: Option<String>,
    /// What that file holds.
    #[serde(skip)]
    pub keys: Vec<Key>,
    #[serde(rename = "identity")]
    pub identity_file: Option<String>,
    #[serde(skip)]
    pub identity: Option<Identity>,
    #[serde(flatten)]
    pub sensors: Sensors,
    #[serde(flatten)]
    pub multicast: multicast::Multicast,
    #[serde(flatten)]
    pub networks: networks::Networks,
    #[serde(flatten)]
    pub settings: Settings,
}

/// A configuration that can't be used.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Error {
    /// The file's keys for the settings at fault, while the line that sets them is yet to be found.
    keys: Vec<&'static str>,
    cause: String,
}

impl Error {
    fn new(keys: &[&'static str], cause: impl ToString) -> Self {
        let (keys, cause) = (keys.to_vec(), cause.to_string());
        Self { keys, cause }
    }
}

impl Config {
    fn of(profile: Profile) -> Self {
        Self {
            profile,
            settings: profile.settings(),
            ..Self::default()
        }
    }

    pub fn load(arguments: &Arguments) -> Result<Self, Error> {
        if let Some(path) = &arguments.config {
            return file::read(path, arguments);
        }
        let mut config = Self::of(arguments.profile.unwrap_or_default());
        config.overlay(arguments)?;
        Ok(config)
    }

    /// Lays the command line over this, and checks the whole.
    fn overlay(&mut self, arguments: &Arguments) -> Result<(), Error> {
        (self.settings.validate()).map_err(|error| Error::new(&[error.key], error))?;
        list::replace(&mut self.interfaces, &arguments.interfaces);
        let mut seen = BTreeSet::new();
        self.interfaces.retain(|name| seen.insert(name.clone()));
        list::limit("interfaces", self.interfaces.len(), MOST_INTERFACES)?;
        check_interfaces(&self.interfaces).map_err(|it| Error::new(&["interfaces"], it))?;
        let in_file = arguments.key_file.is_none().then_some("key_file");
        keys::load(self, arguments).map_err(|it| Error::new(in_file.as_slice(), it))?;
        self.sensors.overlay(&arguments.sensors)?;
        self.multicast.overlay(&arguments.multicast)?;
        self.networks.overlay(&arguments.networks)?;
        self.name = arguments.name.clone().or(self.name.take());
        self.no_resolver |= arguments.no_resolver;
        self.wait |= arguments.wait;
        self.log_level = arguments.log_level.unwrap_or(self.log_level);
        self.metrics_listen = arguments.metrics_listen.or(self.metrics_listen);
        self.radio.overlay(&arguments.radio)?;
        identity::load(self, arguments)?;
        self.radio.cell().map(drop)
    }

    /// Whether the mesh has a key, or is closed.
    pub fn is_for_members(&self) -> bool {
        !self.keys.is_empty() || self.identity.is_some()
    }

    /// Every key, with its value.
    fn entries(&self) -> serde_json::Map<String, serde_json::Value> {
        match serde_json::to_value(self) {
            Ok(serde_json::Value::Object(entries)) => entries,
            _ => unreachable!("a struct is an object"),
        }
    }
}

fn check_interfaces(names: &[String]) -> Result<(), String> {
    // With `wait`, a name that no interface can have would be waited for without end.
    let is_bad = |name: &&String| {
        !(1..libc::IFNAMSIZ).contains(&name.len())
            || name.contains([' ', '\t', '\u{a0}', '\u{feff}', '/', ':'])
    };
    names.iter().find(is_bad).map_or(Ok(()), |name| {
        Err(format!(
            "{name:?} can't be the name of an interface: `ip link` lists the names"
        ))
    })
}

/// As a file that gives the same configuration.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&secret::lines(self))
    }
}

mod by_name {
    use serde::{Deserialize, Deserializer, Serializer, de};

    use crate::engine::Profile;

    pub fn serialize<S: Serializer>(profile: &Profile, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(profile.name())
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Profile, D::Error> {
        String::deserialize(from)?
            .parse()
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What `manetd --config FILE OPTIONS` makes of a file with these bytes.
    pub fn load(bytes: impl AsRef<[u8]>, options: &str) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let name = file.path().to_str().unwrap();
        let words = ["manetd", "--config", name].into_iter();
        let arguments = Arguments::try_parse_from(words.chain(options.split_terminator(' ')));
        let config = Config::load(&arguments.map_err(|it| it.to_string())?);
        config.map_err(|it| it.to_string().replace(name, "FILE"))
    }
}

//! What finds the routes: manetd, one of its peers, or nothing.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::node::{INTERFACE, Node};

const BABEL_PORT: u16 = 6696;

/// What a relay on a shared medium needs. manetd sets its own, and the lab leaves it to.
const RELAY_SYSCTLS: &[(&str, &str)] = &[
    ("net/ipv4/ip_forward", "1"),
    ("net/ipv4/conf/all/send_redirects", "0"),
    ("net/ipv4/conf/wlan0/send_redirects", "0"),
    ("net/ipv4/conf/all/rp_filter", "0"),
    ("net/ipv4/conf/wlan0/rp_filter", "0"),
];

/// The routing that a node runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Router {
    /// `manetd ARGUMENTS wlan0`.
    Manetd {
        /// Options to put before the interface.
        arguments: Vec<String>,
        /// The text of a file to pass with `--config`.
        config: Option<String>,
        /// Each node gets an identity from the lab's authority. The kernel must have WireGuard.
        closed: bool,
    },
    /// `babeld -w`.
    Babeld,
    /// `babeld -w -h 0.1`.
    TunedBabeld,
    /// BIRD 2, speaking Babel on a wireless interface.
    Bird,
    /// The kernel's batman-adv, with its defaults.
    Batman,
    /// The kernel's 802.11s, with its defaults. It needs radios that have joined a mesh.
    Mesh,
    /// No daemon: fixed routes along the best paths of the topology as it is at the start.
    Static,
    /// Nothing at all.
    None,
}

impl Router {
    /// manetd with no options.
    pub fn manetd() -> Self {
        Self::manetd_with::<&str>([])
    }

    /// manetd with `arguments`, such as `["--profile", "aodv"]`.
    pub fn manetd_with<S: Into<String>>(arguments: impl IntoIterator<Item = S>) -> Self {
        Self::Manetd {
            arguments: arguments.into_iter().map(Into::into).collect(),
            config: None,
            closed: false,
        }
    }

    /// manetd with the TOML text `config`.
    pub fn manetd_configured(config: &str) -> Self {
        Self::Manetd {
            arguments: Vec::new(),
            config: Some(config.to_owned()),
            closed: false,
        }
    }

    /// The same manetd in a closed mesh.
    pub fn closed(mut self) -> Self {
        if let Self::Manetd { closed, .. } = &mut self {
            *closed = true;
        }
        self
    }

    /// Whether it is manetd in a closed mesh.
    pub fn is_closed(&self) -> bool {
        matches!(self, Self::Manetd { closed: true, .. })
    }

    /// The router that [`Router::name`] calls `name`.
    pub fn parse(name: &str) -> Result<Self> {
        use Router::{Babeld, Bird, Static, TunedBabeld};
        let all = [
            Self::manetd(),
            Self::manetd().closed(),
            Babeld,
            TunedBabeld,
            Bird,
            Self::Batman,
            Self::Mesh,
            Static,
            Self::None,
        ];
        let names = all.each_ref().map(Self::name).join(", ");
        let found = all.into_iter().find(|router| router.name() == name);
        found.with_context(|| format!("the routers are {names}"))
    }

    /// Its name on the command line and in results.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Manetd { closed: true, .. } => "manetd-closed",
            Self::Manetd { .. } => "manetd",
            Self::Babeld => "babeld",
            Self::TunedBabeld => "babeld-tuned",
            Self::Bird => "bird",
            Self::Batman => "batman-adv",
            Self::Mesh => "802.11s",
            Self::Static => "static",
            Self::None => "none",
        }
    }

    /// Whether it is manetd.
    pub fn is_manetd(&self) -> bool {
        matches!(self, Self::Manetd { .. })
    }

    /// Babel speaks over IPv6 link-local addresses, even about IPv4 routes.
    pub(crate) fn is_babel(&self) -> bool {
        matches!(self, Self::Babeld | Self::TunedBabeld | Self::Bird)
    }

    /// Sets `node` up, and returns the daemon's command if there is a daemon.
    pub(crate) fn prepare(&self, node: &Node) -> Result<Option<Command>> {
        if self.is_babel() || *self == Self::Static {
            node.netns().set_sysctls(RELAY_SYSCTLS)?;
        }
        let file = |name: &str, text: &str| {
            let path = node.folder().join(name);
            fs::write(&path, text).map(|()| path)
        };
        let mut command;
        match self {
            Self::Manetd {
                arguments,
                config,
                closed,
            } => {
                command = node.command(node.program("manetd")?);
                if let Some(config) = config {
                    command.arg("--config").arg(file("manetd.toml", config)?);
                }
                if !arguments.iter().any(|it| it.starts_with("--power-supply")) {
                    command.arg("--power-supply").arg(node.power_supply()?);
                }
                let is_named = arguments
                    .iter()
                    .any(|it| it.starts_with("--name") || it.starts_with("--identity"))
                    || config.as_ref().is_some_and(|it| it.contains("name ="));
                // A topology may call a node anything, and all nodes share the host's name.
                let name = node.name().parse::<manetd::wire::Name>();
                let name = name.map_or_else(
                    |_| format!("node-{}", node.id() + 1),
                    |_| node.name().into(),
                );
                if *closed {
                    command.arg("--identity").arg(node.identity(&name)?);
                } else if !is_named {
                    command.arg("--name").arg(name);
                }
                command.args(arguments).arg(INTERFACE);
            }
            Self::Babeld | Self::TunedBabeld => {
                let config = "redistribute local ip 10.77.0.0/16\nredistribute local deny\n";
                command = node.command("babeld");
                command.arg("-c").arg(file("babeld.conf", config)?);
                command.arg("-S").arg(node.state_directory().join("babeld"));
                command.args(["-I", "", "-w"]);
                if *self == Self::TunedBabeld {
                    command.args(["-h", "0.1"]);
                }
                command.arg(INTERFACE);
            }
            Self::Bird => {
                command = node.command("bird");
                command
                    .arg("-c")
                    .arg(file("bird.conf", &bird_config(node))?);
                command.arg("-s").arg(node.folder().join("bird.ctl"));
                command.arg("-f");
            }
            Self::Batman => return crate::radio::start_batman(node).map(|()| None),
            Self::Mesh => return crate::radio::check_mesh(node).map(|()| None),
            Self::Static | Self::None => return Ok(None),
        }
        Ok(Some(command))
    }

    pub(crate) fn is_ready(&self, node: &Node) -> Result<bool> {
        if self.is_manetd() {
            return answers_manetctl(node);
        }
        if self.is_babel() {
            let read = || Ok(fs::read_to_string("/proc/thread-self/net/udp6")?);
            let sockets = node.netns().enter(read)?;
            return Ok(sockets.contains(&format!(":{BABEL_PORT:04X} ")));
        }
        Ok(true)
    }
}

fn answers_manetctl(node: &Node) -> Result<bool> {
    let mut manetctl = node.netns().command(node.program("manetctl")?);
    Ok(manetctl.arg("status").output()?.status.success())
}

fn bird_config(node: &Node) -> String {
    let address = node.address();
    format!(
        r#"log stderr all;
router id {address};
protocol device {{}}
protocol static {{ ipv4; route {address}/32 blackhole; }}
protocol kernel {{ ipv4 {{ export where source = RTS_BABEL; }}; }}
protocol babel {{
    ipv4 {{ import all; export all; }};
    interface "{INTERFACE}" {{ type wireless; }};
}}
"#
    )
}

/// Finds one of the project's programs: in `$MANETD_BIN_DIR`, or where Cargo built the caller.
pub fn program(name: &str) -> Result<PathBuf> {
    let folder = match std::env::var_os("MANETD_BIN_DIR") {
        Some(folder) => std::path::absolute(folder)?,
        None => {
            let mut folder = std::env::current_exe()?;
            folder.pop();
            if folder.ends_with("deps") {
                folder.pop();
            }
            folder
        }
    };
    let path = folder.join(name);
    anyhow::ensure!(
        path.is_file(),
        "there is no {}: run `cargo build --workspace`, or set MANETD_BIN_DIR",
        path.display()
    );
    Ok(path)
}

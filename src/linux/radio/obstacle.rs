//! What keeps a card out of a cell, each with its cure. `--join` and `doctor` say the same things.

use super::abilities::Abilities;
use super::card::{Mhz, Mode};
use super::host::{Holder, Host, Rfkill};

const SET_COUNTRY: &str = "run `sudo iw reg set XX` with your country's code (it needs the \
    wireless-regdb package); on a Raspberry Pi, `sudo raspi-config nonint do_wifi_country XX` \
    also keeps it";

/// Something wrong with a card. `Display` gives the problem and the cure in one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}: {cure}")]
pub(crate) struct Obstacle {
    /// A fixed name for scripts.
    pub id: &'static str,
    /// What is wrong.
    pub problem: String,
    /// What to do about it.
    pub cure: String,
}

impl Obstacle {
    /// An obstacle that only one caller meets.
    pub fn new(id: &'static str, problem: impl Into<String>, cure: impl Into<String>) -> Self {
        let (problem, cure) = (problem.into(), cure.into());
        Self { id, problem, cure }
    }

    pub fn no_card(name: &str) -> Self {
        let problem = format!("there is no Wi-Fi interface {name}");
        Self::new("interface", problem, "`iw dev` lists those that there are")
    }

    /// The driver lacks `mode`.
    pub fn unsupported(name: &str, mode: Mode, abilities: &Abilities) -> Option<Self> {
        if abilities.modes.contains(&mode) {
            return None;
        }
        let cure = match abilities.modes.first() {
            Some(Mode::Mesh) => {
                "give every node `--join-mode 802.11s` (such nodes and IBSS nodes can't hear each \
                 other), or use another card"
            }
            Some(Mode::Ibss) => {
                "leave out `--join-mode 802.11s` on every node, or use another card"
            }
            None => {
                "it has neither IBSS nor 802.11s, so use another card, such as an ath9k_htc one"
            }
        };
        let problem = format!("the driver of {name} has no {mode} mode");
        Some(Self::new("mode", problem, cure))
    }

    /// The radio is switched off.
    pub fn switched_off(name: &str, rfkill: Rfkill) -> Self {
        let (how, cure) = match rfkill {
            Rfkill::Hard => (
                "hardware",
                "use the computer's Wi-Fi switch or key, or enable Wi-Fi in its firmware setup",
            ),
            Rfkill::Soft => (
                "software",
                "run `sudo rfkill unblock wifi`; a Raspberry Pi blocks Wi-Fi until a country is \
                 set with `sudo raspi-config nonint do_wifi_country XX`",
            ),
        };
        let problem = format!("{name} is switched off by rfkill, in {how}");
        Self::new("rfkill", problem, cure)
    }

    /// Another program controls the card.
    pub fn held(name: &str, holder: Holder) -> Self {
        let (program, cure) = match holder {
            Holder::NetworkManager => (
                "NetworkManager",
                format!(
                    "run `sudo nmcli device set {name} managed no`, which lasts until the next \
                     boot; docs/install.md has a snippet that lasts"
                ),
            ),
            Holder::WpaSupplicant => (
                "wpa_supplicant",
                format!(
                    "run `sudo wpa_cli -i {name} terminate` and `sudo systemctl disable --now \
                     wpa_supplicant@{name}`; if dhcpcd starts it, add `denyinterfaces {name}` to \
                     /etc/dhcpcd.conf"
                ),
            ),
            Holder::Iwd => (
                "iwd",
                format!("run `sudo systemctl stop iwd`, or start iwd with `--nointerfaces {name}`"),
            ),
        };
        Self::new("holder", format!("{name} is managed by {program}"), cure)
    }

    /// No country's rules are set.
    pub fn no_country(name: &str) -> Self {
        let problem = format!(
            "{name} has no regulatory domain, which leaves it only 2412 to 2462 MHz, and some \
             cards nothing"
        );
        Self::new("regulatory_domain", problem, SET_COUNTRY)
    }

    /// The card may not start a cell on `frequency`.
    pub(super) fn forbidden(
        name: &str,
        frequency: Mhz,
        abilities: &Abilities,
        country: Option<String>,
    ) -> Self {
        let usable = abilities.channels.iter().filter(|channel| channel.usable);
        let usable: Vec<_> = usable.map(|each| each.frequency.0.to_string()).collect();
        let choose = format!("choose a --freq from: {}", usable.join(" "));
        match (abilities.channel(frequency), country) {
            (None, _) => {
                let problem = format!("{name} has no channel at {frequency}");
                Self::new("channel", problem, choose)
            }
            (Some(_), None) => {
                let problem = format!("{name} may not use {frequency} with no regulatory domain");
                Self::new("regulatory_domain", problem, SET_COUNTRY)
            }
            (Some(_), Some(country)) => {
                let problem = format!("{name} may not start a cell on {frequency} in {country}");
                Self::new("channel", problem, choose)
            }
        }
    }

    /// The kernel refused a step of joining.
    pub(super) fn refused(name: &str, step: &str, error: &std::io::Error) -> Self {
        let cure = match error.raw_os_error() {
            Some(libc::ERFKILL) => return Self::switched_off(name, Rfkill::Soft),
            Some(libc::EPERM | libc::EACCES) => "run as root, or with CAP_NET_ADMIN".into(),
            Some(libc::EBUSY) => "stop the program that uses the card (wpa_supplicant, \
                NetworkManager, iwd, hostapd), and take the card's other interfaces down"
                .into(),
            _ => format!("`manetctl doctor {name}` and `sudo dmesg` may tell why"),
        };
        Self::new("refused", format!("cannot {step} {name} ({error})"), cure)
    }

    /// The kernel has accepted a request to join, and nothing has come of it yet.
    pub fn no_carrier(name: &str) -> Self {
        let problem = format!("{name} has been asked to join its cell, and isn't in it yet");
        let cure = "firmware can take some seconds; after that, `sudo dmesg` may tell why";
        Self::new("carrier", problem, cure)
    }

    /// What the host does that keeps the card from us.
    pub fn on_host(host: &Host, name: &str, index: u32) -> Vec<Self> {
        let off = host.rfkill(name).map(|how| Self::switched_off(name, how));
        let held = host.holder(name, index).map(|by| Self::held(name, by));
        off.into_iter().chain(held).collect()
    }
}

//! What `/sys`, `/proc` and `/run` tell about a card: its driver, its switch, and who holds it.

use std::fs;
use std::path::{Path, PathBuf};

/// How a radio is switched off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rfkill {
    /// By a program.
    Soft,
    /// By a switch or the firmware.
    Hard,
}

/// A program that takes Wi-Fi cards for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    /// With wpa_supplicant or iwd under it.
    NetworkManager,
    /// On its own.
    WpaSupplicant,
    /// On its own.
    Iwd,
}

/// The host's files.
#[derive(Clone, Debug)]
pub(crate) struct Host {
    root: PathBuf,
}

impl Default for Host {
    fn default() -> Self {
        Self::under("/")
    }
}

/// A running program's name and arguments.
struct Program {
    name: String,
    arguments: Vec<String>,
}

impl Program {
    /// Whether it was given `option` with `value`, as one word or two.
    fn has_option(&self, option: &str, value: &str) -> bool {
        let joined = |word: &String| word.strip_prefix(option) == Some(value);
        let apart = |pair: &[String]| pair[0] == option && pair[1] == value;
        self.arguments.iter().any(joined) || self.arguments.windows(2).any(apart)
    }
}

impl Host {
    /// A host whose files are under `root`.
    pub fn under(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    /// The text of the file at `path`, which has no leading slash; empty if it can't be read.
    pub fn read(&self, path: impl AsRef<Path>) -> String {
        let bytes = fs::read(self.root.join(path)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).trim_end().to_owned()
    }

    fn list(&self, folder: &str) -> impl Iterator<Item = PathBuf> + use<> {
        let entries = fs::read_dir(self.root.join(folder)).into_iter().flatten();
        entries.flatten().map(|entry| entry.path())
    }

    /// The name of an interface's driver.
    pub fn driver(&self, interface: &str) -> Option<String> {
        let link = format!("sys/class/net/{interface}/device/driver");
        let target = fs::read_link(self.root.join(link)).ok()?;
        Some(target.file_name()?.to_str()?.to_owned())
    }

    /// How many packets an interface has received.
    pub fn received(&self, interface: &str) -> u64 {
        let table = self.read("proc/self/net/dev");
        let count = table.lines().find_map(|line| {
            let counts = line
                .trim_start()
                .strip_prefix(interface)?
                .strip_prefix(':')?;
            counts.split_whitespace().nth(1)?.parse().ok()
        });
        count.unwrap_or(0)
    }

    /// How an interface's radio is switched off, if it is.
    pub fn rfkill(&self, interface: &str) -> Option<Rfkill> {
        let mut entries = self.list(&format!("sys/class/net/{interface}/phy80211"));
        let switch = entries.find(|entry| entry.join("soft").is_file())?;
        let ways = [("hard", Rfkill::Hard), ("soft", Rfkill::Soft)];
        let is_set = |(file, _): &(&str, Rfkill)| self.read(switch.join(file)) == "1";
        ways.into_iter().find(is_set).map(|(_, how)| how)
    }

    /// The program that controls an interface, if one does.
    pub fn holder(&self, interface: &str, index: u32) -> Option<Holder> {
        let programs = self.programs(&["NetworkManager", "wpa_supplicant", "iwd"]);
        let running = |name: &'static str| programs.iter().filter(move |each| each.name == name);
        let network_manager = running("NetworkManager").next().is_some();
        let device = self.read(format!("run/NetworkManager/devices/{index}"));
        if network_manager && device.lines().any(|line| line == "managed=true") {
            return Some(Holder::NetworkManager);
        }
        // One that is driven over D-Bus has no interface among its arguments, only this socket.
        let has_socket = self
            .root
            .join("run/wpa_supplicant")
            .join(interface)
            .exists();
        if running("wpa_supplicant").any(|each| has_socket || each.has_option("-i", interface)) {
            return Some(Holder::WpaSupplicant);
        }
        // iwd takes every card unless it is told which.
        let filters = ["-i", "-I", "-p", "-P", "--interfaces", "--phys", "--no"];
        let is_filter = |word: &String| filters.iter().any(|filter| word.starts_with(filter));
        let takes_it =
            |iwd: &Program| !iwd.arguments.iter().any(is_filter) || iwd.has_option("-i", interface);
        running("iwd").any(takes_it).then_some(Holder::Iwd)
    }

    /// Those running programs of this network namespace that have one of `names`.
    fn programs(&self, names: &[&str]) -> Vec<Program> {
        let ours = fs::read_link(self.root.join("proc/self/ns/net")).ok();
        let programs = self.list("proc").filter_map(|process| {
            let name = self.read(process.join("comm"));
            if !names.contains(&name.as_str()) {
                return None;
            }
            // Without privilege the namespace is hidden, and is most likely ours.
            let theirs = fs::read_link(process.join("ns/net")).ok();
            let line = self.read(process.join("cmdline"));
            let arguments = line.split('\0').map(str::to_owned).collect();
            (theirs.is_none() || theirs == ours).then_some(Program { name, arguments })
        });
        programs.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::radio::fake::Files;

    #[test]
    fn a_hardware_switch_outranks_a_software_one() {
        let files = Files::new();
        assert_eq!(files.host().rfkill("wlan0"), None);
        for (soft, hard, expected) in [
            ("0", "0", None),
            ("1", "0", Some(Rfkill::Soft)),
            ("1", "1", Some(Rfkill::Hard)),
        ] {
            files.write("sys/class/net/wlan0/phy80211/rfkill3/soft", soft);
            files.write("sys/class/net/wlan0/phy80211/rfkill3/hard", hard);
            assert_eq!(files.host().rfkill("wlan0"), expected);
        }
    }

    #[test]
    fn network_manager_holds_only_what_it_manages_and_only_while_it_runs() {
        let files = Files::new();
        files.write("run/NetworkManager/devices/3", "[device]\nmanaged=true\n");
        files.write("run/NetworkManager/devices/4", "[device]\nmanaged=false\n");
        assert_eq!(files.host().holder("wlan0", 3), None);
        files.run(50, "NetworkManager --no-daemon");
        files.run(51, "wpa_supplicant -u -s -O /run/wpa_supplicant");
        files.write("run/wpa_supplicant/wlan0", "");
        let holder = |name, index| files.host().holder(name, index);
        assert_eq!(holder("wlan0", 3), Some(Holder::NetworkManager));
        assert_eq!(holder("wlan1", 4), None);
    }

    #[test]
    fn a_supplicant_holds_the_cards_that_it_was_given() {
        for (line, expected) in [
            ("wpa_supplicant -B -iwlan0", Some(Holder::WpaSupplicant)),
            ("wpa_supplicant -i wlan0 -B", Some(Holder::WpaSupplicant)),
            ("wpa_supplicant -i wlan01", None),
            ("wpa_supplicant -u", None),
            ("iwd", Some(Holder::Iwd)),
            ("iwd -i wlan0", Some(Holder::Iwd)),
            ("iwd --nointerfaces wlan0", None),
        ] {
            let files = Files::new();
            files.run(7, line);
            assert_eq!(files.host().holder("wlan0", 3), expected, "{line}");
        }
    }

    #[test]
    fn a_supplicant_in_another_namespace_holds_another_wlan0() {
        let files = Files::new();
        files.run(7, "wpa_supplicant -iwlan0");
        files.link("proc/self/ns/net", "net:[1]");
        files.link("proc/7/ns/net", "net:[2]");
        assert_eq!(files.host().holder("wlan0", 3), None);
    }
}

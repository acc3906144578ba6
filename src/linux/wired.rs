//! Telling wired interfaces from radios.

use std::path::Path;

/// Which of the interfaces `names` are cables.
///
/// A radio is known by its driver or by its name, which begins with `wl`. Any other hardware is a
/// cable. A virtual device could stand for either, so it counts as one only beside a radio.
pub(crate) fn which(names: &[&str]) -> Vec<bool> {
    which_in(Path::new("/sys/class/net"), names)
}

fn which_in(folder: &Path, names: &[&str]) -> Vec<bool> {
    let has = |name: &str, entry| folder.join(name).join(entry).exists();
    let is_radio = |name: &str| name.starts_with("wl") || has(name, "phy80211");
    let any_radio = names.iter().any(|name| is_radio(name));
    let is_cable = |name: &&str| !is_radio(name) && (any_radio || has(name, "device"));
    names.iter().map(is_cable).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hardware_is_what_it_is_and_a_virtual_device_is_a_cable_beside_a_radio() {
        let folder = tempfile::tempdir().unwrap();
        for entry in ["mesh0/phy80211", "mesh0/device", "eth0/device"] {
            std::fs::create_dir_all(folder.path().join(entry)).unwrap();
        }
        let which = |names| which_in(folder.path(), names);
        assert_eq!(which(&["mesh0", "eth0", "tap0"]), [false, true, true]);
        assert_eq!(which(&["eth0", "tap0"]), [true, false]);
        assert_eq!(which(&["wlan0", "tap0"]), [false, true]);
    }
}

//! The host's charge, from the kernel's power_supply class.
//!
//! A read can wait for an embedded controller or an I2C bus, so none may be made by the thread
//! that routes.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::files;

/// Where the kernel shows the class.
pub(crate) const FOLDER: &str = "/sys/class/power_supply";
/// The charge of a host that runs on no battery.
pub(crate) const FULL: f32 = 1.0;

const MOST_SUPPLIES: usize = 64;
const ATTRIBUTE_BYTES: usize = 64;

/// The share of the host's energy that is left, from 0 to 1.
pub(crate) fn charge(folder: &Path) -> io::Result<f32> {
    let entries = match fs::read_dir(folder) {
        // A kernel that is built without the class, or a container that hides it.
        Err(error) if error.kind() == io::ErrorKind::NotFound && folder == Path::new(FOLDER) => {
            return Ok(FULL);
        }
        entries => entries?,
    };
    let (mut batteries, mut sockets) = (Vec::new(), Vec::new());
    for entry in entries.flatten().take(MOST_SUPPLIES) {
        let supply = Supply(entry.path());
        // A mouse, a pen or a headset. To ask for its charge would also wake its radio.
        if supply.is("scope", "Device") {
            continue;
        }
        match supply.text("type").as_deref() {
            Some("Battery" | "UPS") if supply.is("present", "0") => {}
            Some("Battery" | "UPS") => batteries.push(supply),
            Some(_) => sockets.push(supply),
            None => {}
        }
    }
    let on_mains = if sockets.is_empty() {
        // Many boards have a fuel gauge, and no driver for their charger.
        batteries.iter().any(|it| it.is("status", "Charging"))
    } else {
        sockets.iter().any(|it| it.number("online") >= Some(1.0))
    };
    if on_mains || batteries.is_empty() {
        return Ok(FULL);
    }
    pooled(&batteries).ok_or_else(|| io::Error::other("no battery there tells its charge"))
}

/// Each battery counts by its size, or all alike if any size is unknown.
fn pooled(batteries: &[Supply]) -> Option<f32> {
    let read = |it: &Supply| Some((it.share()?, it.watt_hours()));
    let readings: Vec<_> = batteries.iter().filter_map(read).collect();
    let sized = readings.iter().all(|(_, size)| size.is_some());
    let (mut left, mut whole) = (0.0, 0.0);
    for (share, size) in readings {
        let weight = size.filter(|_| sized).unwrap_or(1.0);
        left += share * weight;
        whole += weight;
    }
    (whole > 0.0).then(|| (left / whole) as f32)
}

/// One entry of the class. Which attributes it has is up to its driver.
struct Supply(PathBuf);

impl Supply {
    fn text(&self, attribute: &str) -> Option<String> {
        let path = self.0.join(attribute);
        // To open a pipe would wait for ever.
        let bytes = path
            .is_file()
            .then(|| files::read_bounded(&path, ATTRIBUTE_BYTES))?;
        Some(String::from_utf8_lossy(&bytes.ok()?).trim().to_owned())
    }

    fn is(&self, attribute: &str, value: &str) -> bool {
        self.text(attribute).is_some_and(|text| text == value)
    }

    /// Drivers give a negative number for "unknown".
    fn number(&self, attribute: &str) -> Option<f64> {
        self.text(attribute)?.parse::<u32>().ok().map(f64::from)
    }

    fn positive(&self, attribute: &str) -> Option<f64> {
        self.number(attribute).filter(|&number| number > 0.0)
    }

    fn share(&self) -> Option<f64> {
        let ratio = |now, full| Some(self.number(now)? / self.positive(full)?);
        let level = || match self.text("capacity_level")?.as_str() {
            "Critical" => Some(0.05),
            "Low" => Some(0.1),
            "Normal" => Some(0.5),
            "High" => Some(0.8),
            "Full" => Some(1.0),
            _ => None,
        };
        let share = (self.number("capacity").map(|percent| percent / 100.0))
            .or_else(|| ratio("energy_now", "energy_full"))
            .or_else(|| ratio("charge_now", "charge_full"))
            .or_else(level)?;
        // A worn battery can hold more than its last measured "full".
        Some(share.min(1.0))
    }

    /// The attributes are in millionths of a watt-hour, an ampere-hour and a volt.
    fn watt_hours(&self) -> Option<f64> {
        let unit = |attribute| Some(self.positive(attribute)? / 1e6);
        let volts = || unit("voltage_min_design").or_else(|| unit("voltage_now"));
        unit("energy_full").or_else(|| Some(unit("charge_full")? * volts()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOW: &str = "type=Battery status=Discharging capacity=10";
    const UNPLUGGED: &str = "type=Mains online=0";

    /// The percentage of a host with these supplies.
    fn percent(supplies: &[&str]) -> Option<u8> {
        let folder = tempfile::tempdir().unwrap();
        for (number, attributes) in supplies.iter().enumerate() {
            let supply = folder.path().join(number.to_string());
            fs::create_dir(&supply).unwrap();
            for (name, value) in attributes.split(' ').filter_map(|it| it.split_once('=')) {
                fs::write(supply.join(name), format!("{value}\n")).unwrap();
            }
        }
        Some((charge(folder.path()).ok()? * 100.0).round() as u8)
    }

    #[test]
    fn mains_or_no_battery_is_full() {
        for supplies in [
            &[][..],
            &[UNPLUGGED],
            &[LOW, "type=Mains online=1"],
            &[LOW, UNPLUGGED, "type=USB online=2"],
            &["type=Battery status=Charging capacity=10"],
            &["type=Battery present=0 capacity=0"],
        ] {
            assert_eq!(percent(supplies), Some(100), "{supplies:?}");
        }
        assert_eq!(percent(&[LOW, UNPLUGGED]), Some(10));
    }

    #[test]
    fn the_supplies_of_other_devices_do_not_count() {
        let mouse = "type=Battery scope=Device status=Charging capacity=3";
        assert_eq!(percent(&[mouse]), Some(100));
        assert_eq!(percent(&[mouse, LOW]), Some(10));
        assert_eq!(percent(&["type=USB scope=Device online=1", LOW]), Some(10));
    }

    #[test]
    fn batteries_count_by_their_size() {
        let small = "type=Battery energy_now=20000000 energy_full=20000000";
        let large = "type=Battery charge_now=0 charge_full=6000000 voltage_min_design=10000000";
        assert_eq!(percent(&[small, large]), Some(25));
        assert_eq!(percent(&[small, LOW]), Some(55));
        // One that feeds the other is not mains.
        let fed = "type=Battery status=Charging capacity=30";
        assert_eq!(percent(&[fed, LOW, UNPLUGGED]), Some(20));
    }

    #[test]
    fn odd_drivers_give_a_sane_charge_or_none() {
        for (attributes, expected) in [
            ("capacity=104", Some(100)),
            ("capacity=-1 charge_now=1 charge_full=4", Some(25)),
            ("capacity_level=Critical", Some(5)),
            ("energy_now=0 energy_full=0", None),
            ("capacity=NaN", None),
        ] {
            let battery = format!("type=Battery {attributes}");
            assert_eq!(percent(&[&battery]), expected, "{attributes}");
        }
        assert_eq!(percent(&["type=Battery", LOW]), Some(10));
    }

    #[test]
    fn a_folder_that_was_named_must_exist() {
        let folder = tempfile::tempdir().unwrap();
        assert!(charge(&folder.path().join("missing")).is_err());
    }
}

//! Where the node's position and charge come from.

use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Error;
use crate::linux::battery;
use crate::linux::gpsd::Endpoint;

/// The options that take the place of the file's [`Sensors`].
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None, next_help_heading = "Position and battery")]
pub(super) struct SensorOptions {
    /// Take position and velocity from gpsd, and tell them to the mesh
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "position")]
    gpsd: Option<Endpoint>,
    /// Tell the mesh this fixed position, in degrees; south and west are negative
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    position: Option<Coordinates>,
    /// Read the charge from this folder [default: /sys/class/power_supply]
    #[arg(long, value_name = "FOLDER")]
    power_supply: Option<PathBuf>,
}

/// Each field is a key of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sensors {
    #[serde(serialize_with = "to_text", deserialize_with = "from_text")]
    pub gpsd: Option<Endpoint>,
    #[serde(serialize_with = "to_text", deserialize_with = "from_text")]
    pub position: Option<Coordinates>,
    #[serde(serialize_with = "path_to_text")]
    pub power_supply: PathBuf,
}

impl Default for Sensors {
    fn default() -> Self {
        Self {
            gpsd: None,
            position: None,
            power_supply: battery::FOLDER.into(),
        }
    }
}

impl Sensors {
    /// Either source of position on the command line replaces both of the file's.
    pub(super) fn overlay(&mut self, options: &SensorOptions) -> Result<(), Error> {
        if options.gpsd.is_some() || options.position.is_some() {
            (self.gpsd, self.position) = (options.gpsd.clone(), options.position);
        }
        if let Some(folder) = &options.power_supply {
            self.power_supply.clone_from(folder);
        }
        if self.gpsd.is_some() && self.position.is_some() {
            let cause = "the file sets both `gpsd` and `position`: keep one of them";
            return Err(Error::new(&["gpsd", "position"], cause));
        }
        Ok(())
    }
}

/// A point on the earth, in degrees.
#[derive(Clone, Copy, Debug, PartialEq, derive_more::Display)]
#[display("{latitude},{longitude}")]
pub(crate) struct Coordinates {
    pub latitude: f64,
    pub longitude: f64,
}

const COORDINATES_FORM: &str =
    "write LAT,LON in decimal degrees, with south and west negative, such as \"-33.857,151.215\"";

impl FromStr for Coordinates {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Maps and encyclopaedias print a true minus sign.
        let text = text.replace('\u{2212}', "-");
        let degrees = |part: &str| part.trim().parse().ok().filter(|it: &f64| it.is_finite());
        let parts: Vec<_> = text.split(',').map(degrees).collect();
        let [Some(latitude), Some(longitude)] = parts[..] else {
            return Err(COORDINATES_FORM.to_owned());
        };
        if latitude.abs() > 90.0 {
            return Err("the latitude comes first, and must be from -90 to 90".to_owned());
        }
        if longitude.abs() > 180.0 {
            return Err("the longitude must be from -180 to 180, with west negative".to_owned());
        }
        Ok(Self {
            latitude,
            longitude,
        })
    }
}

/// TOML has no word for "none", so that is the empty text.
fn to_text<S: Serializer>(value: &Option<impl ToString>, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&value.as_ref().map(ToString::to_string).unwrap_or_default())
}

fn from_text<'a, D: Deserializer<'a>, T: FromStr<Err = String>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    let text = match serde_json::Value::deserialize(from)? {
        serde_json::Value::String(text) if text.trim().is_empty() => return Ok(None),
        serde_json::Value::String(text) => text,
        // Either a position as a list of two numbers, or something that `parse` will explain.
        serde_json::Value::Array(parts) => {
            let parts: Vec<_> = parts.iter().map(ToString::to_string).collect();
            parts.join(",")
        }
        _ => String::new(),
    };
    text.parse().map(Some).map_err(de::Error::custom)
}

/// A path from the command line need not be UTF-8.
fn path_to_text<S: Serializer>(path: &std::path::Path, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&path.display())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::load;

    #[test]
    fn a_position_reads_the_same_in_every_form() {
        let expected = Coordinates {
            latitude: -33.5,
            longitude: -70.25,
        };
        for (file, options) in [
            ("", "--position -33.5,-70.25 wlan0"),
            ("", "--position=\u{2212}33.5,\t\u{2212}70.25"),
            ("position = \"-33.5,-70.25\"", ""),
            ("position = [-33.5, -70.25]", ""),
            ("gpsd = \"localhost\"", "--position -33.5,-70.25"),
        ] {
            let config = load(file, options).unwrap();
            assert_eq!(config.sensors.position, Some(expected));
            assert_eq!(config.sensors.gpsd, None);
            assert_eq!(load(config.to_string(), ""), Ok(config));
        }
    }

    #[test]
    fn a_bad_source_is_refused_with_the_cure() {
        for (file, options, cure) in [
            ("", "--position 52.5", "write LAT,LON"),
            ("", "--position 52,5,13,4", "write LAT,LON"),
            ("", "--position NaN,0", "write LAT,LON"),
            ("", "--position 151,-33", "latitude comes first"),
            ("", "--position 0,181", "-180 to 180"),
            ("", "--position=1,1 --gpsd=localhost", "cannot be used"),
            ("position = 52.5", "", ":1: position: write LAT,LON"),
            ("gpsd = true", "", ":1: gpsd: write gpsd's address"),
            ("gpsd = \"::1\"\nposition = \"1,1\"", "", "keep one"),
        ] {
            let error = load(file, options).unwrap_err();
            assert!(error.contains(cure), "{file} {options:?}: {error}");
        }
    }
}

//! Reading the TOML file, and finding the line that an error comes from.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};
use toml::Spanned;

use super::text::{LineError, decode};
use super::{Arguments, Config, Error, explain};
use crate::engine::Profile;
use crate::linux::files;

const LIMIT_BYTES: usize = 1 << 20;
/// Keys whose values are words of ours, in which letter case means nothing.
const WORDS: [&str; 3] = ["metric", "log_level", "join_mode"];

/// Where in the text each key is set.
type Offsets = BTreeMap<String, usize>;

/// The file's configuration, with the command line laid over it.
pub(super) fn read(path: &Path, arguments: &Arguments) -> Result<Config, Error> {
    let name = path.display();
    let bytes = files::read_bounded(path, LIMIT_BYTES)
        .map_err(|cause| Error::new(&[], format!("can't read {name}: {cause}")))?;
    let invalid = |LineError { line, cause }| {
        let cause = explain::shortened(&explain::without_secrets(&cause));
        Error::new(&[], format!("{name}:{line}: {cause}"))
    };
    let text = decode(&bytes).map_err(invalid)?;
    let (mut config, offsets) = parse(&text, arguments.profile).map_err(invalid)?;
    let in_file = config.entries();
    let Err(error) = config.overlay(arguments) else {
        return Ok(config);
    };
    // A line is not at fault if an option has replaced its value.
    let in_use = config.entries();
    let keys = (error.keys.iter()).filter(|&&key| in_file.get(key) == in_use.get(key));
    Err(match keys.filter_map(|&key| offsets.get(key)).max() {
        Some(&offset) => invalid(LineError::at(&text, offset, error.cause)),
        None => error,
    })
}

fn parse(text: &str, profile: Option<Profile>) -> Result<(Config, Offsets), LineError> {
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        let cause = explain::bad_syntax(text, span.clone(), error.message());
        LineError::at(text, span.start, cause)
    })?;
    let mut given: Vec<_> = table.into_iter().collect();
    given.sort_by_key(|(key, _)| key.span().start);

    // Each key is tried alone, so that the first error in the file is the one reported.
    let defaults = Config::default().entries();
    let (mut overrides, mut offsets) = (Map::new(), Offsets::new());
    for (key, value) in given {
        let (offset, key) = (key.span().start, key.into_inner());
        let value = check(&defaults, &key, value).map_err(|it| LineError::at(text, offset, it))?;
        offsets.insert(key.clone(), offset);
        overrides.insert(key, value);
    }

    let named = overrides.remove("profile");
    let named = named.and_then(|name| name.as_str()?.parse().ok());
    let mut entries = Config::of(profile.or(named).unwrap_or_default()).entries();
    entries.extend(overrides);
    let config = Config::deserialize(Value::Object(entries));
    let config = config.map_err(|error| LineError::at(text, 0, error.to_string()))?;
    Ok((config, offsets))
}

/// Returns the value in its plain form, if it suits the key.
fn check(defaults: &Map<String, Value>, key: &str, value: Value) -> Result<Value, String> {
    let Some(default) = defaults.get(key) else {
        return Err(explain::unknown_key(defaults, key, &value));
    };
    let value = plain(key, default, value);
    let mut entries = defaults.clone();
    entries.insert(key.to_owned(), value.clone());
    match Config::deserialize(Value::Object(entries)) {
        Ok(_) => Ok(value),
        Err(error) => Err(explain::wrong_value(key, default, &value, &error)),
    }
}

/// Undoes those ways of writing a value that can mean only one thing.
fn plain(key: &str, default: &Value, value: Value) -> Value {
    match value {
        Value::String(word) if WORDS.contains(&key) || explain::is_duration(default) => {
            match word.trim().to_lowercase().replace('_', "-").as_str() {
                "warn" => "warning".into(),
                word => word.into(),
            }
        }
        Value::String(one) if default.is_array() && !one.contains([' ', ',']) => [one].into(),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::explain::EXAMPLE;
    use super::*;
    use crate::config::tests::load;
    use crate::metric::Metric;
    use crate::time::millis;

    #[test]
    fn an_error_about_a_huge_name_or_value_is_short() {
        let huge = "x".repeat(1_000_000);
        for file in [
            format!("{huge} = 1"),
            format!("metric = \"{huge}\""),
            format!("[{huge}]"),
        ] {
            let length = load(&file, "").unwrap_err().len();
            assert!(length < 600, "{length}");
        }
    }

    const SAMPLE: &str =
        "# caf\u{e9}\nprofile = \"aomdv\"\njitter = \"7ms\"\nmetric = \"least-rssi\"\n";

    #[test]
    fn the_example_shows_every_key_with_its_default_and_a_comment() {
        let lines: Vec<_> = EXAMPLE.lines().collect();
        let mut shown = String::new();
        for (key, default) in &Config::default().entries() {
            if default.is_null() && EXAMPLE.contains(&format!("\n#   {key} = ")) {
                continue;
            }
            let at = lines
                .iter()
                .position(|line| line.starts_with(&format!("#{key} = ")));
            let at = at.unwrap_or_else(|| panic!("config/manetd.toml lacks `#{key} = ...`"));
            assert!(lines[at - 1].starts_with("# "), "{key} has no comment");
        }
        for line in lines
            .iter()
            .filter(|line| !line.starts_with("# ") && line.contains(" = "))
        {
            shown.extend([&line[1..], "\n"]);
        }
        assert_eq!(load(&shown, "").unwrap(), Config::default());
        assert_eq!(load(EXAMPLE, "").unwrap(), Config::default());
    }

    #[test]
    fn the_profile_comes_first_and_the_file_overrides_it() {
        let config = load(SAMPLE, "").unwrap();
        let mut expected = Profile::Aomdv.settings();
        (expected.jitter, expected.metric) = (millis(7), Metric::LeastRssi);
        assert_eq!(
            (config.profile, config.settings),
            (Profile::Aomdv, expected)
        );

        let settings = load(SAMPLE, "--profile aodv").unwrap().settings;
        assert_eq!((settings.max_paths, settings.jitter), (1, millis(7)));
    }

    #[test]
    fn what_check_prints_reads_back_the_same() {
        for &profile in Profile::ALL {
            let config = Config {
                interfaces: vec!["wlan0".into()],
                ..Config::of(profile)
            };
            assert_eq!(load(config.to_string(), "").unwrap(), config);
        }
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 11] = [
            SAMPLE.replace("\nj", "\n\u{feff}j").into(),
            SAMPLE.chars().map(|letter| letter as u8).collect(),
            SAMPLE.replace('\n', "\r").into(),
            SAMPLE.replace(' ', "\u{a0}").into(),
            SAMPLE.replace("7ms", "7\u{a0}ms").into(),
            SAMPLE.replace("7ms", "7 MS").into(),
            windows.clone().into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            SAMPLE.replace("caf", "\u{fffd}").into(),
            SAMPLE
                .replace("aomdv", "AOMDV")
                .replace("least-rssi", "Least_RSSI")
                .into(),
        ];
        for form in forms {
            assert_eq!(load(form, "").unwrap(), load(SAMPLE, "").unwrap());
        }
    }

    #[test]
    fn each_error_names_its_line_and_its_cure() {
        for (line, expected) in [
            ("max_path = 2", "did you mean `max_paths`?"),
            ("Hello-Interval = \"1s\"", "did you mean `hello_interval`?"),
            ("zzz = 1", "manetd.toml lists them"),
            ("SSID = \"field\"", "did you mean `join`?"),
            ("freq = \"2437\"", "without quotes, such as 2412"),
            ("join = 1234", "text in quotes, such as \"field\""),
            ("address = \"10.77.0.1\"", "is \"10.77.0.1/16\""),
            ("interfaces = \"wlan0, eth0\"", "must be a list"),
            ("spread = True", "small letters"),
            ("; A comment.", "with #"),
            ("[routing]\nmax_paths = 2", "remove [routing]"),
            ("max_paths = 9", "max_paths must be from 1 to 8"),
            ("max_paths = \"2\"", "without quotes, such as 3"),
            ("jitter = 5", "a duration with its unit"),
            ("jitter = 5ms", "durations in quotes"),
            ("spread = \"yes\"", "true or false"),
            ("metric = \"etx\"", "`airtime`"),
            ("profile = \"olsr\"", "use one of default, aodv"),
            ("profile = \u{201c}aodv\u{201d}", "straight quotes"),
            ("wait = false", "Keep one of the two"),
            ("'wait' = false", "Keep one of the two"),
        ] {
            let error = load(format!("# A comment.\nwait = true\n{line}\n"), "").unwrap_err();
            assert!(
                error.starts_with("FILE:3: ") && error.contains(expected),
                "{line}: {error}"
            );
            assert!(!error.contains('\n'));
        }
    }

    #[test]
    fn an_error_in_a_combination_names_its_line_unless_an_option_caused_it() {
        for (text, options, expected) in [
            ("join = 'a'\nfreq = 6\nwidth = 20", "", "FILE:2: 6 MHz"),
            ("freq = 6\njoin = 'a'", "", "FILE:1: 6 MHz"),
            ("\nfreq = 6", "--join a", "FILE:2: 6 MHz"),
            (
                "join = 'a'\nwidth = 30\nfreq = 6",
                "",
                "FILE:2: a channel is",
            ),
            (
                "address = '10.77.0.0/16'\nwait = true",
                "",
                "FILE:1: 10.77.0.0/16",
            ),
            (
                "gpsd = '::1'\nposition = '1,1'",
                "",
                "FILE:2: the file sets both",
            ),
            (
                "\n\nkey_file = 'none.key'",
                "",
                "FILE:3: can't read the key file",
            ),
            (
                "\ndns = '1.0.0.1 1.0.0.2 1.0.0.3 1.0.0.4 1.0.0.5'",
                "",
                "FILE:2: `dns` has 5",
            ),
            ("key_file = ''", "", "FILE:1: the key file's name is empty"),
            (
                "interfaces = ['wlan0, eth0']",
                "",
                "FILE:1: \"wlan0, eth0\" can't be",
            ),
            ("join = ''\nfreq = 2437", "", "FILE:1: a cell's name"),
            ("join = 'a'", "--width 30", "a channel is"),
            ("join = 'a'\nwidth = 40", "--width 30", "a channel is"),
        ] {
            let complaint = load(text, options).unwrap_err();
            assert!(complaint.starts_with(expected), "{text}: {complaint}");
        }
    }

    #[test]
    fn an_encoding_is_never_guessed() {
        let unmarked = SAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (bytes, line) in [
            (b"\njoin = \"caf\xe9\"".to_vec(), 2),
            (b"wait = true\n# caf\xe9\njoin = '#caf\xe9'".to_vec(), 3),
            (unmarked, 1),
        ] {
            let expected =
                format!("FILE:{line}: this line isn't UTF-8 text: save the file as UTF-8");
            assert_eq!(load(bytes, ""), Err(expected));
        }
    }

    #[test]
    fn an_ssid_stays_as_typed() {
        for ssid in ["Field\u{a0}Team", "\u{feff}a", "\u{fffd}", " a "] {
            let config = load(format!("join = '{ssid}'"), "").unwrap();
            assert_eq!(config.radio.cell.join.as_deref(), Some(ssid));
        }
    }

    #[test]
    fn a_pasted_key_is_never_repeated() {
        let key = crate::auth::Key::new([0xab; 32]).reveal();
        for line in [
            "KEY",
            "key_file = KEY",
            "key_file = 'KEY'",
            "KEY = 1",
            "wait = 'KEY'",
        ] {
            let complaint = load(line.replace("KEY", &key), "").unwrap_err();
            assert!(
                complaint.starts_with("FILE:1: ") && !complaint.contains("abab"),
                "{complaint}"
            );
        }
    }
}

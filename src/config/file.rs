//! Reading the TOML file, as people write and editors save it.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};
use toml::Spanned;

use super::{Arguments, Config, Error, explain};
use crate::engine::Profile;
use crate::linux::files;

const LIMIT_BYTES: usize = 1 << 20;
/// Keys whose values are words of ours, in which letter case means nothing.
const WORDS: [&str; 3] = ["metric", "log_level", "join_mode"];

/// What is wrong, and where.
#[derive(Debug)]
pub(crate) struct Fault {
    pub line: usize,
    pub cause: String,
}

/// The line on which each key is set.
type Lines = BTreeMap<String, usize>;

/// The file's configuration, with the command line laid over it.
pub(super) fn read(path: &Path, arguments: &Arguments) -> Result<Config, Error> {
    let bytes = files::read_bounded(path, LIMIT_BYTES).map_err(|cause| Error::Unreadable {
        path: path.to_owned(),
        cause,
    })?;
    let invalid = |Fault { line, cause }| Error::Invalid {
        path: path.to_owned(),
        fault: Fault {
            line,
            cause: explain::without_secrets(&cause),
        },
    };
    let (config, lines) = parse(&decode(&bytes), arguments.profile).map_err(invalid)?;
    config.clone().overlay(arguments).map_err(|error| {
        let cause = error.to_string();
        match blame(&config, &lines, arguments, &cause) {
            Some(line) => invalid(Fault { line, cause }),
            None => error,
        }
    })
}

/// The line behind a fault that shows only in the whole configuration, unless an option caused it.
///
/// It is found by leaving each key out in turn, so the checks needn't know of files or lines.
fn blame(config: &Config, lines: &Lines, arguments: &Arguments, cause: &str) -> Option<usize> {
    let fault_of = |config: Config, arguments| Some(config.overlay(arguments).err()?.to_string());
    let defaults = Config::of(config.profile).entries();
    let without = |(key, line): (&String, &usize)| {
        let mut entries = config.entries();
        entries.insert(key.clone(), defaults.get(key)?.clone());
        let config = Config::deserialize(Value::Object(entries)).ok()?;
        Some((*line, fault_of(config, arguments)))
    };
    let file_alone = Arguments {
        config: arguments.config.clone(),
        ..Arguments::default()
    };
    let is_the_file_s = fault_of(config.clone(), &file_alone).is_some_and(|it| it == cause);
    // A key whose absence cures all comes before one whose absence uncovers another fault.
    let suspects = lines
        .iter()
        .filter_map(without)
        .filter(|(_, left)| match left {
            None => true,
            Some(left) => is_the_file_s && left != cause,
        });
    let worst = suspects.max_by_key(|(line, left)| (left.is_none(), *line));
    worst.map(|(line, _)| line)
}

/// Text from UTF-8 or UTF-16, with any line ends. A comment in some other encoding does no harm.
pub(super) fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes
            .chunks_exact(2)
            .map(|pair| unit([pair[0], pair[1]]))
            .collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Text pasted from a web page brings no-break spaces, and joined files a mark each.
    let text = text.replace('\u{feff}', "").replace('\u{a0}', " ");
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn parse(text: &str, profile: Option<Profile>) -> Result<(Config, Lines), Fault> {
    let line_at = |offset: usize| 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count();
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        Fault {
            line,
            cause: explain::bad_syntax(error.message(), text.lines().nth(line - 1)),
        }
    })?;
    let mut given: Vec<_> = table.into_iter().collect();
    given.sort_by_key(|(key, _)| key.span().start);

    // Each key is tried alone, so that the first fault in the file is the one reported.
    let defaults = Config::default().entries();
    let (mut overrides, mut lines) = (Map::new(), BTreeMap::new());
    for (key, value) in given {
        let (line, key) = (line_at(key.span().start), key.into_inner());
        let value = check(&defaults, &key, value).map_err(|cause| Fault { line, cause })?;
        lines.insert(key.clone(), line);
        overrides.insert(key, value);
    }

    let named = overrides.remove("profile");
    let named = named
        .as_ref()
        .and_then(Value::as_str)
        .and_then(|name| name.parse().ok());
    let mut entries = Config::of(profile.or(named).unwrap_or_default()).entries();
    entries.extend(overrides);
    let config = Config::deserialize(Value::Object(entries)).map_err(|error| Fault {
        line: 1,
        cause: error.to_string(),
    })?;
    config.settings.validate().map_err(|error| Fault {
        line: lines.get(error.key).copied().unwrap_or(1),
        cause: error.to_string(),
    })?;
    Ok((config, lines))
}

/// Returns the value in its plain form, if it suits the key.
fn check(defaults: &Map<String, Value>, key: &str, value: Value) -> Result<Value, String> {
    let Some(default) = defaults.get(key) else {
        return Err(explain::unknown_key(defaults, key, &value));
    };
    if value.to_string().contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!(
            "{key} has a letter that can't be read: save the file as UTF-8"
        ));
    }
    let value = plain(key, default, value);
    let mut entries = defaults.clone();
    entries.insert(key.to_owned(), value.clone());
    match Config::deserialize(Value::Object(entries)) {
        Ok(_) => Ok(value),
        Err(error) => Err(explain::wrong_value(
            key,
            default,
            &value,
            &error.to_string(),
        )),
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
    use clap::Parser;

    use super::explain::EXAMPLE;
    use super::*;
    use crate::metric::Metric;
    use crate::time::millis;

    const SAMPLE: &str =
        "# caf\u{e9}\nprofile = \"aomdv\"\njitter = \"7ms\"\nmetric = \"least-rssi\"\n";

    fn parse(text: &str, profile: Option<Profile>) -> Result<Config, Fault> {
        super::parse(text, profile).map(|(config, _)| config)
    }

    /// What `manetd --config FILE OPTIONS` complains of, without the file's name.
    fn complaint(bytes: impl AsRef<[u8]>, options: &str) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let name = file.path().to_str().unwrap();
        let words = ["manetd", "--config", name].into_iter();
        let arguments = Arguments::parse_from(words.chain(options.split_whitespace()));
        let error = Config::load(&arguments).unwrap_err().to_string();
        error.replace(name, "FILE")
    }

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
        assert_eq!(parse(&shown, None).unwrap(), Config::default());
        assert_eq!(parse(EXAMPLE, None).unwrap(), Config::default());
    }

    #[test]
    fn the_profile_comes_first_and_the_file_overrides_it() {
        let config = parse(SAMPLE, None).unwrap();
        let mut expected = Profile::Aomdv.settings();
        (expected.jitter, expected.metric) = (millis(7), Metric::LeastRssi);
        assert_eq!(
            (config.profile, config.settings),
            (Profile::Aomdv, expected)
        );

        let settings = parse(SAMPLE, Some(Profile::Aodv)).unwrap().settings;
        assert_eq!((settings.max_paths, settings.jitter), (1, millis(7)));
    }

    #[test]
    fn what_check_prints_reads_back_the_same() {
        for &profile in Profile::ALL {
            let config = Config {
                interfaces: vec!["wlan0".into()],
                ..Config::of(profile)
            };
            assert_eq!(parse(&config.to_string(), None).unwrap(), config);
        }
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 9] = [
            SAMPLE.replace("\nj", "\n\u{feff}j").into(),
            SAMPLE.replace("7ms", "7 MS").into(),
            windows.clone().into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            SAMPLE.chars().map(|letter| letter as u8).collect(),
            SAMPLE.replace('\n', "\r").into(),
            SAMPLE.replace(' ', "\u{a0}").into(),
            SAMPLE
                .replace("aomdv", "AOMDV")
                .replace("least-rssi", "Least_RSSI")
                .into(),
        ];
        for form in forms {
            assert_eq!(
                parse(&decode(&form), None).unwrap(),
                parse(SAMPLE, None).unwrap()
            );
        }
    }

    #[test]
    fn each_fault_names_its_line_and_its_cure() {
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
        ] {
            let fault = parse(&format!("# A comment.\nwait = true\n{line}\n"), None).unwrap_err();
            assert!(
                fault.cause.contains(expected) && fault.line == 3,
                "{line}: {fault:?}"
            );
            assert!(!fault.cause.contains('\n'));
        }
    }

    #[test]
    fn a_fault_of_the_whole_is_laid_to_its_line() {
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
            ("key_file = ''", "", "FILE:1: the key file's name is empty"),
            (
                "interfaces = ['wlan0, eth0']",
                "",
                "FILE:1: \"wlan0, eth0\" can't be",
            ),
            ("join = 'a'", "--width 30", "a channel is"),
        ] {
            let complaint = complaint(text, options);
            assert!(complaint.starts_with(expected), "{text}: {complaint}");
        }
    }

    #[test]
    fn a_name_in_an_unknown_encoding_is_not_guessed() {
        let complaint = complaint(b"join = \"caf\xe9\"", "");
        assert!(complaint.ends_with("save the file as UTF-8"), "{complaint}");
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
            let complaint = complaint(line.replace("KEY", &key), "");
            assert!(
                complaint.starts_with("FILE:1: ") && !complaint.contains("abab"),
                "{complaint}"
            );
        }
    }
}

//! Reading the TOML file, as people write and editors save it.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Map, Value};
use toml::Spanned;

use super::{Config, Error};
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

/// `profile` takes the place of the file's own.
pub(super) fn read(path: &Path, profile: Option<Profile>) -> Result<Config, Error> {
    let bytes = files::read_bounded(path, LIMIT_BYTES).map_err(|cause| Error::Unreadable {
        path: path.to_owned(),
        cause,
    })?;
    parse(&decode(&bytes), profile).map_err(|fault| Error::Invalid {
        path: path.to_owned(),
        fault,
    })
}

/// Text from UTF-8 or UTF-16, with any line ends. Keys and values are ASCII, so a comment in some
/// other encoding does no harm.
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
    // Text pasted from a web page brings no-break spaces.
    let text = text.trim_start_matches('\u{feff}').replace('\u{a0}', " ");
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn parse(text: &str, profile: Option<Profile>) -> Result<Config, Fault> {
    let line_at = |offset: usize| 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count();
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        Fault {
            line,
            cause: explain_syntax(error.message(), text.lines().nth(line - 1)),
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
    Ok(config)
}

/// Returns the value in its plain form, if it suits the key.
fn check(defaults: &Map<String, Value>, key: &str, value: Value) -> Result<Value, String> {
    let Some(example) = defaults.get(key) else {
        return Err(explain_unknown(defaults, key, &value));
    };
    let value = match value {
        Value::String(word) if WORDS.contains(&key) => plain(&word, '_', "-").into(),
        Value::String(name) if key == "interfaces" && !name.contains([' ', ',']) => [name].into(),
        other => other,
    };
    let mut entries = defaults.clone();
    entries.insert(key.to_owned(), value.clone());
    let Err(error) = Config::deserialize(Value::Object(entries)) else {
        return Ok(value);
    };
    let kind = match example {
        Value::Bool(_) => "true or false, without quotes".to_owned(),
        Value::Number(_) => format!("a number in its range, without quotes, such as {example}"),
        Value::Array(_) if key == "interfaces" => r#"a list, such as ["wlan0", "eth0"]"#.to_owned(),
        Value::String(text) if text.starts_with(|first: char| first.is_ascii_digit()) => {
            format!("a duration with its unit, in quotes, such as {example}")
        }
        _ => {
            return Err(format!(
                "{key}: {}",
                error.to_string().replace("variant", "value")
            ));
        }
    };
    Err(format!("{key} must be {kind}, not {value}"))
}

fn plain(word: &str, from: char, to: &str) -> String {
    word.trim().to_lowercase().replace(from, to)
}

fn explain_unknown(known: &Map<String, Value>, key: &str, value: &Value) -> String {
    let shown = key.escape_debug();
    if value.is_object() {
        return format!("the file has no sections: remove [{shown}], and keep its settings");
    }
    let typed = plain(key, '-', "_");
    let likeness = |name: &str| strsim::jaro_winkler(&typed, name);
    let nearest = known
        .keys()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|name| likeness(name) > 0.8) {
        Some(meant) => format!("there is no setting `{shown}`; did you mean `{meant}`?"),
        None => format!("there is no setting `{shown}`; `manetd --check` lists them all"),
    }
}

fn explain_syntax(message: &str, line: Option<&str>) -> String {
    let (message, line) = (
        message.trim().replace('\n', "; "),
        line.unwrap_or_default().trim(),
    );
    let line: String = line
        .chars()
        .filter(|it| !it.is_control())
        .take(80)
        .collect();
    let cure = if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "Use straight quotes"
    } else if message.contains("duplicate") {
        "Keep one of the two"
    } else {
        r#"Write `key = value`, with words and durations in quotes, as in `jitter = "5ms"`"#
    };
    format!("{message}, in `{line}`. {cure}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::Metric;
    use crate::time::millis;

    const EXAMPLE: &str = include_str!("../../config/manetd.toml");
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
        let forms: [Vec<u8>; 7] = [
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
            ("zzz = 1", "`manetd --check` lists them"),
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
}

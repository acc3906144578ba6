//! Saying what is wrong with a line of the file, and how to write it.

use std::ops::Range;

use serde_json::{Map, Value};

/// The source of examples for keys whose default shows nothing.
pub(super) const EXAMPLE: &str = include_str!("../../config/manetd.toml");
/// What other programs call our keys, where the spelling gives no clue.
const SYNONYMS: [(&str, &str); 7] = [
    ("ssid", "join"),
    ("essid", "join"),
    ("channel", "freq"),
    ("iface", "interfaces"),
    ("device", "interfaces"),
    ("ip", "address"),
    ("mode", "join_mode"),
];
/// So many hexadecimal digits in a row are taken for a secret.
const SECRET_DIGITS: usize = 24;

pub(super) fn unknown_key(known: &Map<String, Value>, key: &str, value: &Value) -> String {
    let shown = key.escape_debug();
    if value.is_object() {
        return format!("the file has no sections: remove [{shown}], and keep its settings");
    }
    let typed = key.trim().to_lowercase().replace('-', "_");
    let likeness = |name: &str| match SYNONYMS.contains(&(&typed, name)) {
        true => 1.0,
        false => strsim::jaro_winkler(&typed, name),
    };
    let nearest = known
        .keys()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|name| likeness(name) > 0.8) {
        Some(meant) => format!("there is no setting `{shown}`; did you mean `{meant}`?"),
        None => format!("there is no setting `{shown}`; the example manetd.toml lists them all"),
    }
}

/// `error` is what the key's own type said of `value`.
pub(super) fn wrong_value(
    key: &str,
    default: &Value,
    value: &Value,
    error: &serde_json::Error,
) -> String {
    let example = example_of(key).unwrap_or_else(|| default.clone());
    let kind = match &example {
        Value::Bool(_) => "true or false, without quotes".to_owned(),
        Value::Number(_) => format!("a number in its range, without quotes, such as {example}"),
        _ if is_duration(default) => {
            format!("a duration with its unit, in quotes, such as {example}")
        }
        // The other lists, and the texts that may be empty, have parsers that say what they take.
        _ if key == "interfaces" => r#"a list, written as ["this", "that"]"#.to_owned(),
        Value::String(text) if !text.is_empty() && !value.is_string() => {
            format!("text in quotes, such as {example}")
        }
        _ if example != *default => return format!("{key}: {error}; an example is {example}"),
        _ => return format!("{key}: {}", error.to_string().replace("variant", "value")),
    };
    format!("{key} must be {kind}, not {value}")
}

/// Whether a key with this default takes a duration.
pub(super) fn is_duration(default: &Value) -> bool {
    let text = default.as_str().unwrap_or_default();
    humantime_serde::re::humantime::parse_duration(text).is_ok()
}

/// The value in a line such as `#   freq = 2412    The cell's frequency.`
fn example_of(key: &str) -> Option<Value> {
    let (_, rest) = EXAMPLE.split_once(&format!("\n#   {key} = "))?;
    let mut values = serde_json::Deserializer::from_str(rest).into_iter();
    values.next()?.ok()
}

/// The parser's `message` about `span`, with the line that holds it and a cure.
pub(super) fn bad_syntax(text: &str, span: Range<usize>, message: &str) -> String {
    let before = text.get(..span.start).unwrap_or_default();
    let (above, rest) = text.split_at(before.rfind('\n').map_or(0, |end| end + 1));
    let line = rest.lines().next().unwrap_or_default();
    let word = text.get(span).unwrap_or_default().trim_matches(['"', '\'']);
    let is_set_above = toml::from_str::<Value>(above).is_ok_and(|it| it.get(word).is_some());
    let cure = if is_set_above {
        "Keep one of the two"
    } else if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "Use straight quotes"
    } else if word.to_lowercase().parse::<bool>().is_ok() {
        "Write true or false, in small letters"
    } else if line.trim_start().starts_with([';', '/']) {
        "Begin a comment with #"
    } else {
        r#"Write `key = value`, with words and durations in quotes, as in `jitter = "5ms"`"#
    };
    let line = without_secrets(line.trim());
    let line: String = line
        .chars()
        .filter(|it| !it.is_control())
        .take(80)
        .collect();
    format!(
        "{}, in `{line}`. {cure}",
        message.trim().replace('\n', "; ")
    )
}

/// Leaves out the middle of a message that quotes something very long. Its end has the cure.
pub(super) fn shortened(text: &str) -> String {
    const KEPT: usize = 200;
    let characters: Vec<_> = text.chars().collect();
    match characters.len().checked_sub(KEPT).filter(|&end| end > KEPT) {
        Some(end) => [&characters[..KEPT], &['.'; 3], &characters[end..]]
            .concat()
            .iter()
            .collect(),
        None => text.to_owned(),
    }
}

/// A key that was pasted into the file must not reach the log.
pub(super) fn without_secrets(text: &str) -> String {
    let runs = text.split(|it: char| !it.is_ascii_hexdigit());
    runs.filter(|run| run.len() >= SECRET_DIGITS)
        .fold(text.to_owned(), |text, run| text.replacen(run, "...", 1))
}

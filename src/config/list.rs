//! Settings that are lists.

use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};
use serde_json::Value;

use super::Error;

/// Reads a list of texts, or one text whose entries are separated by commas or spaces.
pub(super) fn read<'a, D: Deserializer<'a>, T, List: FromIterator<T>>(
    from: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<List, D::Error> {
    let values = match Value::deserialize(from)? {
        Value::Array(values) => values,
        one => vec![one],
    };
    let text = |it: &Value| it.as_str().map_or_else(|| it.to_string(), str::to_owned);
    let texts: Vec<_> = values.iter().map(text).collect();
    let words = (texts.iter()).flat_map(|it| it.split(',').flat_map(str::split_whitespace));
    words
        .map(|it| parse(it).map_err(de::Error::custom))
        .collect()
}

/// As [`read`], for entries that parse themselves.
pub(super) fn parse<'a, D: Deserializer<'a>, T: FromStr<Err = String>, List: FromIterator<T>>(
    from: D,
) -> Result<List, D::Error> {
    read(from, str::parse)
}

/// Entries on the command line replace all of the file's.
pub(super) fn replace<T: Clone>(list: &mut impl FromIterator<T>, given: &[T]) {
    if !given.is_empty() {
        *list = given.iter().cloned().collect();
    }
}

pub(super) fn limit(key: &'static str, count: usize, most: usize) -> Result<(), Error> {
    let cause = format!("`{key}` has {count} entries, and the most is {most}");
    (count <= most)
        .then_some(())
        .ok_or(Error::new(&[key], cause))
}

//! A profile with changes, from text.

use serde_json::Value;

use manetd_proto::engine::{Profile, Settings};

/// `changes` is a list such as `receipts=false,jitter=10ms`.
pub fn parse(profile: &str, changes: &str) -> Result<Settings, Box<dyn std::error::Error>> {
    let mut settings = profile.parse::<Profile>()?.settings();
    for change in changes.split(',').filter(|change| !change.is_empty()) {
        let (key, value) = change
            .split_once('=')
            .ok_or_else(|| format!("the setting {change:?} is not KEY=VALUE"))?;
        let mut table = serde_json::to_value(&settings)?;
        table[key] = value.parse().unwrap_or_else(|_| Value::from(value));
        settings = serde_json::from_value(table).map_err(|error| format!("{change}: {error}"))?;
    }
    settings.validate()?;
    Ok(settings)
}

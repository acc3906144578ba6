//! `manetctl watch`: a live view of the node.

mod screen;
mod terminal;

use std::io::{self, IsTerminal, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use humantime_serde::re::humantime;
use serde::Serialize;

use self::screen::View;
use super::events::EventReport;
use super::{Names, Request, Snapshot, client};
use crate::time::{millis, seconds};

#[derive(Clone, Copy, Debug, clap::Args)]
pub(super) struct Options {
    /// The time between two looks, from 100ms to 1h
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    /// Print this many looks one after another, and exit
    #[arg(long, value_name = "NUMBER", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let interval = humantime::parse_duration(text).ok();
    interval
        .filter(|it| (millis(100)..=seconds(3600)).contains(it))
        .ok_or("give a duration from 100ms to 1h, with its unit")
}

/// What one round of questions to the daemon gave. Field names are the JSON keys.
#[derive(Clone, Debug, Default, Serialize)]
struct Sample {
    /// Why there is no snapshot.
    error: Option<String>,
    #[serde(flatten)]
    snapshot: Option<Snapshot>,
    /// While the daemon is away, the last ones that it reported.
    events: Vec<EventReport>,
    #[serde(skip)]
    names: Names,
}

/// Polls the daemon once in each interval, whether it is there or not.
fn samples(interval: Duration) -> impl Iterator<Item = Sample> {
    let mut told = (Instant::now(), Vec::new());
    let mut due = Instant::now();
    std::iter::repeat_with(move || {
        sleep(due.saturating_duration_since(Instant::now()));
        due = Instant::now() + interval;
        let snapshot = client::call::<Vec<EventReport>>(&Request::Events).and_then(|events| {
            told = (Instant::now(), events);
            Snapshot::fetch()
        });
        let (since, mut events) = (told.0.elapsed().as_millis() as u64, told.1.clone());
        for event in &mut events {
            event.age_ms = event.age_ms.saturating_add(since);
        }
        Sample {
            error: snapshot.as_ref().err().cloned(),
            snapshot: snapshot.ok(),
            events,
            names: Names::of(&client::roster()),
        }
    })
}

pub(super) fn run(options: Options, json: bool) -> Result<(), String> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    let has_terminal = io::stdin().is_terminal() && io::stdout().is_terminal() && !is_dumb;
    if has_terminal && !json && options.count.is_none() {
        let shown = terminal::show(samples(options.interval));
        return shown.map_err(|error| format!("can't use the terminal: {error}"));
    }
    let mut last_error = None;
    // The range comes first, so that the last sample isn't followed by a wait.
    let numbers = 0..options.count.unwrap_or(u64::MAX);
    for (_, sample) in numbers.zip(samples(options.interval)) {
        let text = if json {
            serde_json::json!(sample).to_string()
        } else {
            let lines = View::default().draw(&sample, None).into_iter();
            lines.map(|line| line.text + "\n").collect()
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
            written => written.map_err(|error| format!("can't write: {error}"))?,
        }
        last_error = sample.error;
    }
    last_error.map_or(Ok(()), Err)
}

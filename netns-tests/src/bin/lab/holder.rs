//! The process that keeps a lab alive between commands, and takes requests on a Unix socket.

use std::fmt::Write as _;
use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use netns_tests::medium::SharedAir;
use netns_tests::{Change, Lab, Link, Movement, Phone, Positions, Topology, live_labs};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::options::{LinkOptions, UpOptions};

/// One line of JSON. The answer is one line too: a `Result<Value, String>`.
#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Locate(String),
    Link(LinkOptions),
    Charge(String, f64),
    Move(String, String),
    Down,
}

/// The answer to [`Request::Locate`].
#[derive(Serialize, Deserialize)]
pub struct Location {
    pub netns: PathBuf,
    pub environment: Vec<(String, PathBuf)>,
    pub log: PathBuf,
}

pub fn parse_name(name: &str) -> Result<String> {
    let plain = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    ensure!(
        plain && (1..=32).contains(&name.len()),
        "a lab's name is 1 to 32 letters, digits, dashes or underscores"
    );
    Ok(name.to_owned())
}

fn socket_in(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.sock"))
}

/// The socket of the running lab called `name`.
pub fn find_socket(name: &str) -> Option<PathBuf> {
    let mut sockets = live_labs().into_iter().map(|lab| socket_in(&lab, name));
    sockets.find(|socket| socket.exists())
}

/// Builds the lab, prints one line when it is up, and serves until told to end.
pub fn hold(name: &str, options: &UpOptions) -> Result<()> {
    ensure!(
        find_socket(name).is_none(),
        "the lab {name} is already up: end it with `lab down`, or name another with --lab"
    );
    let moves = options.topology.ends_with(".mov");
    let movement = moves.then(|| Movement::from_ns2_file(Path::new(&options.topology)));
    let movement = movement.transpose()?;
    let mut topology = match &movement {
        Some(movement) => movement.topology_at(Duration::ZERO, options.reach()),
        None => Topology::parse(&options.topology)?,
    };
    if let Some(loss) = options.loss {
        ensure!(!moves, "--loss can't be used with a movement file");
        topology = topology.map_links(|link| Link {
            signal_dbm: link.signal_dbm,
            ..Link::lossy(loss)
        });
    }
    let has_signals = moves || options.topology.starts_with("field:");
    if let Some(dbm) = options.shared.signal {
        ensure!(
            !has_signals,
            "{} has its own signals: leave out --signal",
            options.topology
        );
        topology = topology.map_links(|link| link.with_signal(dbm));
    }
    ensure!(
        !(moves && options.cast.has_hosts()),
        "--uplink and --phone can't be used with a movement file"
    );
    let count = topology.node_count();
    options.cast.add_hosts(&mut topology)?;
    let builder = Lab::builder(topology);
    let builder = match options.shared.settings() {
        Some(settings) => builder.medium(SharedAir::new(settings, fastrand::u64(..))),
        None if has_signals && !moves => anyhow::bail!("a field needs --air"),
        None => builder,
    };
    let builder = if options.ipv6 || options.cast.needs_ipv6() {
        builder.ipv6()
    } else {
        builder
    };
    let mut router = options.router()?;
    if moves && !options.no_positions {
        router = router.with_gpsd();
    }
    let lab = builder.build(router)?;
    let positions = movement.as_ref().map(|it| Positions::serve(&lab, it));
    let positions = positions.transpose()?;
    let wiring = options.cast.start(&lab, count)?;
    let socket = socket_in(lab.folder(), name);
    let listener = UnixListener::bind(&socket)?;
    fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
    println!(
        "The lab {name} is up: {} to {}, routed by {}.",
        lab.node(0),
        lab.node(count - 1),
        lab.router().name()
    );
    let ending = AtomicBool::new(false);
    let last_client = std::thread::scope(|scope| {
        if let (Some(movement), Some(positions)) = (&movement, &positions) {
            let done = || ending.load(Ordering::Relaxed);
            let lab = &lab;
            scope.spawn(move || positions.play(lab, movement, options.reach(), done));
        }
        // A client that fails is no reason to end the lab.
        let mut clients = listener.incoming().flatten();
        let last = clients.find(|client| serve(&lab, &wiring.1, client).unwrap_or(false));
        ending.store(true, Ordering::Relaxed);
        last
    });
    // `lab down` returns when its connection closes, so that comes last.
    drop((positions, wiring));
    drop(lab);
    drop(last_client);
    Ok(())
}

/// Answers one request, and returns whether it was to end the lab.
fn serve(lab: &Lab, phones: &[Phone], mut client: &UnixStream) -> Result<bool> {
    client.set_read_timeout(Some(Duration::from_secs(5)))?;
    client.set_write_timeout(Some(Duration::from_secs(5)))?;
    let mut line = String::new();
    BufReader::new(client).read_line(&mut line)?;
    let request = serde_json::from_str(&line)?;
    let answer = answer(lab, phones, &request).map_err(|error| format!("{error:#}"));
    writeln!(client, "{}", json!(answer))?;
    Ok(matches!(request, Request::Down))
}

fn answer(lab: &Lab, phones: &[Phone], request: &Request) -> Result<Value> {
    Ok(match request {
        Request::Status => json!(status(lab)?),
        Request::Locate(name) => {
            let node = lab.find(name)?;
            json!(Location {
                netns: node.netns().path(),
                environment: node
                    .environment()
                    .map(|(name, path)| (name.to_owned(), path))
                    .into(),
                log: node.log_path(),
            })
        }
        Request::Link(options) => {
            let (from, to) = (lab.find(&options.from)?, lab.find(&options.to)?);
            ensure!(
                options.signal.is_none() || lab.has_rates(),
                "--signal needs a lab that was started with --air"
            );
            let old = lab.topology().link(from.id(), to.id());
            let changes = Change::both(from.id(), to.id(), options.link(old));
            lab.change(&changes[..if options.one_way { 1 } else { 2 }])?;
            Value::Null
        }
        Request::Charge(node, share) => json!(lab.find(node)?.set_charge(*share)?),
        Request::Move(name, node) => {
            let host = lab.find(name)?.id();
            let phone = phones.iter().find(|it| it.host == host);
            let phone = phone.with_context(|| format!("{name} is no phone"))?;
            json!(phone.move_to(lab, lab.find(node)?.id())?)
        }
        Request::Down => Value::Null,
    })
}

fn status(lab: &Lab) -> Result<String> {
    let topology = lab.topology();
    let mut text = format!(
        "{:8} {:13} {:8} HEARD BY (LOSS)\n",
        "NODE", "ADDRESS", "DAEMON"
    );
    for node in lab.nodes() {
        let daemon = match (node.check_daemon(), node.daemon_id()) {
            (Err(_), _) => "ended".to_owned(),
            (_, Some(id)) => id.to_string(),
            (_, None) => "-".to_owned(),
        };
        // A phone or the internet has no address in the mesh.
        let listing = node.run("ip -4 -brief address show up scope global")?;
        let first = listing.split_whitespace().find_map(|it| it.split_once('/'));
        let address = first.map_or(node.address().to_string(), |it| it.0.to_owned());
        write!(text, "{:8} {address:13} {daemon:8}", node.name())?;
        for (_, to, link) in topology.links().filter(|link| link.0 == node.id()) {
            write!(text, " {}", lab.node(to).name())?;
            if link.loss > 0.0 {
                write!(text, "({:.0}%)", link.loss * 100.0)?;
            }
            if let Some(large) = link.large {
                write!(
                    text,
                    "({:.0}% over {} B)",
                    large.loss * 100.0,
                    large.over_bytes
                )?;
            }
        }
        text.push('\n');
    }
    Ok(text)
}

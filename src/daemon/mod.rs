//! The daemon: the loop that joins the protocols to Linux.
//!
//! `node` connects the parts. Each keeps its state private, and is handed the `host` and the
//! [`Stack`] where it needs them.

mod closed;
mod error;
mod host;
mod hotspots;
mod instances;
mod intake;
mod log;
mod multicast;
mod names;
mod networks;
mod node;
mod own_address;
mod radios;
mod requests;
mod sensors;
mod service;
mod spool;
mod state;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::{info, warn};

use self::error::{Attempt, Error};
use self::node::Node;
use crate::config::{Arguments, Config};
use crate::control::metrics::http::Exporter;
use crate::control::server::{self, Call};
use crate::control::{Reloaded, Request};
use crate::linux::{clock, priority};
use crate::time::millis;

/// How long a daemon that has just been killed may take to let go of its device and its port.
const HANDOVER: Duration = millis(500);

/// Who waits for an answer from the mesh.
enum Asker {
    Control(Call),
    Resolver(oneshot::Sender<Vec<IpAddr>>),
    /// Asked only so that the names become known.
    Nobody,
}

type Stack = crate::stack::Stack<Asker>;

/// A number that differs at each start. The standard library keys its hashers from the kernel.
fn random_seed() -> u64 {
    RandomState::new().hash_one(0)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All of `manetd`.
pub fn main(arguments: &Arguments) -> ExitCode {
    let outcome = match Config::load(arguments) {
        Ok(config) if arguments.check => {
            write!(io::stdout(), "{config}").trying_to("print the settings")
        }
        Ok(config) => run(arguments, config),
        Err(error) => Err(Error::Options(error.to_string())),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "manetd: {error}");
    match error {
        // As for a bad option. systemd doesn't try these again.
        Error::Options(_) | Error::NoInterfaces => ExitCode::from(2),
        _ => ExitCode::FAILURE,
    }
}

fn run(arguments: &Arguments, config: Config) -> Result<(), Error> {
    priority::raise();
    let _log = log::start(config.log_level).trying_to("start a thread")?;
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build();
    let runtime = runtime.trying_to("start the event loop")?;
    // A task is woken without a system call, which the future given to `block_on` is not.
    let task = runtime.spawn(serve(arguments.clone(), config));
    runtime
        .block_on(task)
        .unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}

async fn serve(arguments: Arguments, config: Config) -> Result<(), Error> {
    // Signals are caught before the host is changed, so that it is always put back.
    let catch = |kind| signal(kind).trying_to("catch signals");
    let mut terminate = catch(SignalKind::terminate())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut hang_up = catch(SignalKind::hangup())?;

    let mut node = start(config).await?;
    let mut calls = server::listen().trying_to("open the control socket")?;
    let mut exporter = Exporter::start(node.config().metrics_listen);
    let poller = node.poller().register().trying_to("watch the sockets")?;
    service::ready();
    loop {
        node.set_alarm();
        tokio::select! {
            Ok(mut ready) = poller.readable() => {
                if node.step() {
                    tokio::task::yield_now().await;
                } else {
                    ready.clear_ready();
                }
            }
            Some(call) = calls.recv() => match call.request {
                Request::Reload => match reload(&arguments, &mut node, &mut exporter) {
                    Ok(reloaded) => call.caller.answer(&reloaded),
                    Err(why) => call.caller.refuse(why),
                },
                _ => node.answer(call),
            },
            Some(scrape) = exporter.next() => scrape.answer(node.snapshot()),
            () = node.serve_tasks() => {}
            _ = hang_up.recv() => drop(reload(&arguments, &mut node, &mut exporter)),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    service::stopping();
    info!("stopping");
    node.stop();
    Ok(())
}

/// The log has the outcome too.
fn reload(
    arguments: &Arguments,
    node: &mut Node,
    exporter: &mut Exporter,
) -> Result<Reloaded, String> {
    service::reloading(|| {
        let config = Config::load(arguments).map_err(|it| Error::Options(it.to_string()));
        let outcome = config.and_then(|config| node.reconfigure(config));
        let outcome = outcome.map_err(|error| format!("keeping the old configuration: {error}"));
        match &outcome {
            Ok(_) => exporter.move_to(node.config().metrics_listen),
            Err(why) => warn!("{why}"),
        }
        outcome
    })
}

async fn start(config: Config) -> Result<Node, Error> {
    let give_up = clock::now() + HANDOVER;
    loop {
        match Node::start(config.clone()) {
            Err(Error::AlreadyRunning | Error::PortInUse(_)) if clock::now() < give_up => {
                tokio::time::sleep(millis(10)).await;
            }
            outcome => return outcome,
        }
    }
}

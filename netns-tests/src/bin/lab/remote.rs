//! The commands that work on a lab held by another process.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, anyhow};
use netns_tests::{Netns, mount_etc, program};
use serde::de::DeserializeOwned;

use crate::holder::{Location, Request, find_socket};
use crate::options::LinkOptions;

fn ask<T: DeserializeOwned>(lab: &str, request: &Request) -> Result<T> {
    let socket = find_socket(lab);
    let socket = socket.with_context(|| format!("the lab {lab} is not up: run `lab up`"))?;
    let mut stream = UnixStream::connect(socket)?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let answer: Result<T, String> = serde_json::from_str(&answer).context("the lab has ended")?;
    answer.map_err(|error| anyhow!(error))
}

/// Runs this same command again with `--foreground`, detached, and waits for its first line.
pub fn up(lab: &str) -> Result<ExitCode> {
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let end = arguments.iter().position(|argument| argument == "--");
    arguments.insert(end.unwrap_or(arguments.len()), "--foreground".into());
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(arguments)
        .process_group(0)
        .stdin(Stdio::null());
    let mut holder = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut line = String::new();
    BufReader::new(holder.stdout.take().context("no pipe")?).read_line(&mut line)?;
    if line.is_empty() {
        io::stderr().write_all(&holder.wait_with_output()?.stderr)?;
        return Ok(ExitCode::FAILURE);
    }
    let option = if lab == "default" {
        String::new()
    } else {
        format!(" --lab {lab}")
    };
    let next = format!("Next: `lab{option} shell NODE`, and at the end `lab{option} down`.\n");
    print((line + &next).as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

pub fn status(lab: &str) -> Result<()> {
    print(ask::<String>(lab, &Request::Status)?.as_bytes())
}

pub fn link(lab: &str, options: LinkOptions) -> Result<()> {
    ask(lab, &Request::Link(options))
}

pub fn charge(lab: &str, node: String, share: f64) -> Result<()> {
    ask(lab, &Request::Charge(node, share))
}

pub fn move_phone(lab: &str, phone: String, node: String) -> Result<()> {
    ask(lab, &Request::Move(phone, node))
}

pub fn down(lab: &str) -> Result<()> {
    ask(lab, &Request::Down)
}

pub fn log(lab: &str, node: &str) -> Result<()> {
    let location: Location = ask(lab, &Request::Locate(node.to_owned()))?;
    print(&std::fs::read(location.log).with_context(|| format!("{node} runs no daemon"))?)
}

/// Unlike `print!`, lets the reader go away early, as `head` does.
fn print(text: &[u8]) -> Result<()> {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
    }
}

pub fn shell(lab: &str, node: &str) -> Result<ExitCode> {
    let mut shell = on_node(lab, node, "bash")?;
    // An rc file would replace the prompt that says which node this is.
    shell.arg("--norc").env("PS1", format!("{node} \\w # "));
    Err(shell.exec()).context("cannot start bash")
}

pub fn exec(lab: &str, node: &str, words: &[String]) -> Result<ExitCode> {
    let (name, arguments) = words.split_first().context("name a program")?;
    let error = on_node(lab, node, name)?.args(arguments).exec();
    Err(error).with_context(|| format!("cannot start {name}"))
}

fn on_node(lab: &str, node: &str, name: &str) -> Result<Command> {
    let location: Location = ask(lab, &Request::Locate(node.to_owned()))?;
    let mut command = Netns::open(&location.netns)?.command_with_sysfs(name);
    mount_etc(&mut command, location.log.parent().context("no folder")?);
    command.envs(location.environment).env("LAB", lab);
    if let Ok(mut folder) = program("manetctl") {
        folder.pop();
        let path = std::env::var_os("PATH").unwrap_or_default();
        let folders = std::iter::once(folder).chain(std::env::split_paths(&path));
        command.env("PATH", std::env::join_paths(folders)?);
    }
    Ok(command)
}

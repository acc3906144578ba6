//! `manetctl`'s end of the control socket.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};

use super::server::LONGEST_ANSWER;
use super::{Reply, Request, SOCKET_NAME};
use crate::time::seconds;
use crate::wire::PORT;

const REPLY_BYTES: u64 = 64 << 20;
const TIMEOUT: Duration = seconds(5);

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("manetd isn't running in this network namespace: start it with `sudo manetd IFACE`")]
    NotRunning,
    #[error(
        "the control socket is held by a program of user {0}, which isn't manetd: \
         `ss -xlp` shows it"
    )]
    Impostor(u32),
    #[error("manetd doesn't answer: it is stopped, or has too many clients. Try again")]
    NoAnswer,
    #[error("can't read manetd's answer ({0}): are manetd and manetctl of one version?")]
    Garbled(serde_json::Error),
    #[error("{0}")]
    Refused(String),
}

pub(super) fn call(request: &Request) -> Result<Value, Error> {
    let mut stream = find_daemon()?;
    let timeout = if asks_the_mesh(request) {
        LONGEST_ANSWER + TIMEOUT
    } else {
        TIMEOUT
    };
    let mut line = serde_json::to_vec(request).map_err(Error::Garbled)?;
    line.push(b'\n');
    let mut reply = Vec::new();
    let sent = stream
        .set_read_timeout(Some(timeout))
        .and_then(|()| stream.write_all(&line));
    match sent.and_then(|()| stream.take(REPLY_BYTES).read_to_end(&mut reply)) {
        Ok(0) | Err(_) => Err(Error::NoAnswer),
        Ok(_) => match serde_json::from_slice(&reply).map_err(Error::Garbled)? {
            Reply::Ok(answer) => Ok(answer),
            Reply::Error(why) => Err(Error::Refused(why)),
        },
    }
}

fn asks_the_mesh(request: &Request) -> bool {
    request.target().is_some() || matches!(request, Request::Nodes | Request::Topology { .. })
}

/// If another program has the usual name, the daemon has one that starts with it.
fn find_daemon() -> Result<UnixStream, Error> {
    connect(SOCKET_NAME).or_else(|error| {
        let sockets = fs::read("/proc/net/unix").unwrap_or_default();
        let sockets = String::from_utf8_lossy(&sockets);
        let names = sockets
            .lines()
            .filter_map(|line| Some(line.split_once(" @")?.1));
        let mut spares = names.filter(|name| name.starts_with(&format!("{SOCKET_NAME}-")));
        spares.find_map(|name| connect(name).ok()).ok_or(error)
    })
}

fn connect(name: &str) -> Result<UnixStream, Error> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // This also bounds the wait for a listener that never accepts.
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.connect(&SockAddr::unix(format!("\0{name}"))?)?;
        let user = getsockopt(&socket, sockopt::PeerCredentials)?.uid();
        Ok((socket, user))
    };
    let (socket, user) = open().map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => Error::NoAnswer,
        _ => Error::NotRunning,
    })?;
    // A daemon may run as a user of its own. Binding the protocol's port proves its privilege.
    let udp_sockets = || fs::read_to_string("/proc/net/udp").unwrap_or_default();
    if user == 0 || holds_port(&udp_sockets(), user) {
        Ok(socket.into())
    } else {
        Err(Error::Impostor(user))
    }
}

fn holds_port(udp_sockets: &str, user: u32) -> bool {
    udp_sockets.lines().any(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields
            .get(1)
            .is_some_and(|local| local.ends_with(&format!(":{PORT:04X}")))
            && fields.get(7).is_some_and(|owner| owner.parse() == Ok(user))
    })
}

#[cfg(test)]
mod tests {
    use super::holds_port;

    #[test]
    fn only_the_owner_of_the_protocol_s_port_is_believed() {
        let sockets = "\
  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode
  12: 00000000:028E 00000000:0000 07 00000000:00000000 00:00000000 00000000   998        0 5551
  13: 00000000:9C40 02004D0A:028E 01 00000000:00000000 00:00000000 00000000  1000        0 5552";
        assert!(holds_port(sockets, 998));
        assert!(!holds_port(sockets, 1000));
    }
}

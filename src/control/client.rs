//! `manetctl`'s end of the control socket.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::server::LONGEST_ANSWER;
use super::{Reply, Request, SOCKET_NAME};
use crate::diagnostics::NodeReport;
use crate::time::seconds;
use crate::wire::PORT;

const REPLY_BYTES: u64 = 64 << 20;
const TIMEOUT: Duration = seconds(5);

const NOT_RUNNING: &str =
    "manetd isn't running in this network namespace: start it with `sudo manetd IFACE`";
const NO_ANSWER: &str = "manetd doesn't answer: it is stopped, or has too many clients. Try again";

pub(super) fn garbled(error: serde_json::Error) -> String {
    format!("can't read manetd's answer ({error}): are manetd and manetctl of one version?")
}

pub(crate) fn call<T: DeserializeOwned>(request: &Request) -> Result<T, String> {
    let asks_the_mesh =
        request.target().is_some() || matches!(request, Request::Nodes | Request::Topology { .. });
    let timeout = TIMEOUT + LONGEST_ANSWER * u32::from(asks_the_mesh);
    let (mut stream, mut reply) = (find_daemon()?, Vec::new());
    let line = serde_json::to_string(request).map_err(garbled)? + "\n";
    let sent = stream.set_read_timeout(Some(timeout));
    let sent = sent.and_then(|()| stream.write_all(line.as_bytes()));
    match sent.and_then(|()| stream.take(REPLY_BYTES).read_to_end(&mut reply)) {
        Ok(0) | Err(_) => Err(NO_ANSWER.into()),
        Ok(_) => match serde_json::from_slice(&reply).map_err(garbled)? {
            Reply::Ok(answer) => serde_json::from_value(answer).map_err(garbled),
            Reply::Error(why) => Err(why),
        },
    }
}

/// Empty if the daemon can't say, as older ones can't.
pub(super) fn roster() -> Vec<NodeReport> {
    call(&Request::Roster).unwrap_or_default()
}

/// If another program has the usual name, the daemon has one that starts with it.
fn find_daemon() -> Result<UnixStream, String> {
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

fn connect(name: &str) -> Result<UnixStream, String> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // This also bounds the wait for a listener that never accepts.
        socket.set_write_timeout(Some(TIMEOUT))?;
        socket.connect(&SockAddr::unix(format!("\0{name}"))?)?;
        let user = getsockopt(&socket, sockopt::PeerCredentials)?.uid();
        Ok((socket, user))
    };
    let (socket, user) = open().map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => NO_ANSWER,
        _ => NOT_RUNNING,
    })?;
    // A daemon may run as a user of its own. Binding the protocol's port proves its privilege.
    let udp_sockets = || fs::read_to_string("/proc/net/udp").unwrap_or_default();
    if user == 0 || holds_port(&udp_sockets(), user) {
        return Ok(socket.into());
    }
    Err(format!(
        "the control socket is held by a program of user {user}, which isn't manetd: \
         `ss -xlp` shows it"
    ))
}

fn holds_port(udp_sockets: &str, user: u32) -> bool {
    let (port, user) = (format!(":{PORT:04X}"), user.to_string());
    udp_sockets.lines().any(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields.len() > 7 && fields[1].ends_with(&port) && fields[7] == user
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

//! Where gpsd listens.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, io};

use crate::linux::blocking;

const USUAL_PORT: u16 = 2947;
/// Of the addresses that a name has, this many are tried.
const MOST_ADDRESSES: usize = 4;

/// `HOST:PORT`, or `HOST` for gpsd's usual port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    host: String,
    port: u16,
}

impl Endpoint {
    /// A name is looked up each time, since it may have none yet at boot, or a new one later.
    pub async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let Self { host, port } = self.clone();
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(vec![(address, port).into()]);
        }
        // RFC 6761. It spares the usual case the resolver's memory.
        if host.eq_ignore_ascii_case("localhost") {
            let (old, new) = (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST);
            return Ok(vec![(old, port).into(), (new, port).into()]);
        }
        let look_up = move || (host, port).to_socket_addrs();
        Ok(blocking::run(look_up).await?.take(MOST_ADDRESSES).collect())
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
            _ => (text, None),
        };
        let bare = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
        let host = bare.unwrap_or(host);
        let is_name = host.len() <= 253
            && host.contains(|it: char| it.is_ascii_alphabetic())
            && (host.chars()).all(|it| it.is_ascii_alphanumeric() || "-._".contains(it));
        if !is_name && host.parse::<IpAddr>().is_err() {
            return Err(format!(
                "write gpsd's address as HOST:PORT, such as localhost:{USUAL_PORT} or \
                 [::1]:{USUAL_PORT}"
            ));
        }
        let port = port.map_or(Some(USUAL_PORT), |port| port.parse().ok());
        let port = port.filter(|&port| port != 0).ok_or_else(|| {
            format!("the port must be from 1 to 65535; gpsd's is usually {USUAL_PORT}")
        })?;
        let host = host.to_owned();
        Ok(Self { host, port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_kinds_of_address_are_read() {
        for (typed, meant) in [
            ("localhost", "localhost:2947"),
            (" gps-1.local:3000 ", "gps-1.local:3000"),
            ("127.0.0.1:1", "127.0.0.1:1"),
            ("[::1]:3000", "[::1]:3000"),
            ("[::1]", "[::1]:2947"),
            ("::1", "[::1]:2947"),
        ] {
            assert_eq!(typed.parse::<Endpoint>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn other_things_are_refused_with_the_cure() {
        for (typed, cure) in [
            ("2947", "HOST:PORT"),
            (":2947", "HOST:PORT"),
            ("/dev/ttyUSB0", "HOST:PORT"),
            ("gpsd://localhost:2947", "HOST:PORT"),
            ("127.0.0.256:2947", "HOST:PORT"),
            ("localhost:", "1 to 65535"),
            ("localhost:0", "1 to 65535"),
            ("localhost:70000", "1 to 65535"),
        ] {
            let error = typed.parse::<Endpoint>().unwrap_err();
            assert!(error.contains(cure), "{typed}: {error}");
        }
    }
}

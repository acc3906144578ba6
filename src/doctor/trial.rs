//! Trying the mesh as a user would: neighbours, the key, data, the gateway and its DNS servers.
//! Each step needs those before it, so the first that fails is the last.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, ResourceRecord, TYPE};
use socket2::{Domain, Socket, Type};

use super::{Finding, Level};
use crate::auth::Reason;
use crate::control::{
    InterfaceState, NetworkKind, NetworkReport, NetworkState, Request, Status, call,
};
use crate::diagnostics::NodeReport;
use crate::linux::ping::Pinger;
use crate::linux::radio::Obstacle;
use crate::time::millis;

/// The tries at anything, and the wait after each.
const TRIES: (u32, Duration) = (6, millis(400));
/// How many of the nearest nodes are pinged.
const PINGED: usize = 3;

/// An error ends the trial.
type Step = Result<(), Finding>;

fn problem(id: &'static str, what: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding::problem(Obstacle::new(id, what.into(), cure.into()))
}

fn warning(id: &'static str, what: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding {
        level: Level::Warning,
        ..problem(id, what, cure)
    }
}

fn ask<T: serde::de::DeserializeOwned>(request: &Request) -> Result<T, Finding> {
    call(request)
        .map_err(|why| problem("daemon", why, "run the doctor again, and read manetd's log"))
}

pub(super) fn run(status: &Status) -> Vec<Finding> {
    let mut findings = Vec::new();
    let failure = mesh(status, &mut findings).and_then(|()| internet(status, &mut findings));
    findings.extend(failure.err());
    findings
}

fn mesh(status: &Status, findings: &mut Vec<Finding>) -> Step {
    if !status
        .interfaces
        .iter()
        .any(|it| it.state == InterfaceState::Up)
    {
        let cure =
            "`manetctl status` says what each lacks: set it up, join a cell or give it an address";
        return Err(problem("neighbors", "no mesh interface is up", cure));
    }
    let mut nodes: Vec<NodeReport> = ask(&Request::Nodes)?;
    nodes.retain(|it| it.reachable && it.hops > 0);
    nodes.sort_by_key(|it| it.hops);
    // Neighbours with another key have just had cause to say so.
    let report = ask::<Status>(&Request::Status)?.authentication;
    let invite = "give that node an identity from this mesh's authority, with `manetctl invite`";
    if report.identity.is_some_and(|it| it.expelled) {
        return Err(problem(
            "key",
            "this node has been revoked",
            invite.replace("that", "this"),
        ));
    }
    let mut refused = report.refused;
    refused.sort_by_key(|it| it.last_seen_ms);
    for it in refused {
        let what = format!("the neighbor {it}");
        let cure = match it.reason {
            Reason::Unanswered | Reason::Unfinished => {
                "bring the two nodes closer, and run the doctor on that one"
            }
            Reason::NoKey | Reason::WrongKey | Reason::KeyRequired => {
                "copy one key file to both nodes, and start each with --key-file"
            }
            Reason::IdentityRequired | Reason::Expelled => {
                "start this node with a new identity from that mesh's authority"
            }
            Reason::Revoked => {
                "none is needed, unless that node should be a member: then invite it again"
            }
            Reason::NoIdentity | Reason::OtherAuthority | Reason::WrongAddress => invite,
        };
        if nodes.is_empty() {
            return Err(problem("key", what, cure));
        }
        findings.push(warning("key", what, cure));
    }
    if nodes.is_empty() {
        let mesh = status.interfaces.iter().find_map(|it| it.address);
        let mesh = mesh.map_or_else(String::new, |it| {
            format!(", with an address in {}", it.trunc())
        });
        let cure = format!(
            "mend any problem below. Then check that another node runs manetd within range, in the \
             same cell{mesh}, with the same key, and with UDP port 654 open"
        );
        return Err(problem("neighbors", "no other node answers", cure));
    }
    findings.push(Finding::fine(
        "neighbors",
        format!("other nodes that answer: {}", nodes.len()),
    ));
    let nearest: Vec<_> = nodes.iter().take(PINGED).map(|it| it.address).collect();
    let cure = "let the firewall pass traffic in and out of the mesh interface, here and there";
    findings.push(match pings(&nearest) {
        None => Finding::skipped("data", "no node was pinged: that needs root"),
        Some(Ok(true)) => Finding::fine("data", "a neighbor answers pings"),
        Some(Ok(false)) => return Err(problem("data", "no neighbor answers pings", cure)),
        Some(Err(error)) => {
            return Err(problem(
                "data",
                format!("can't ping a neighbor: {error}"),
                cure,
            ));
        }
    });
    Ok(())
}

fn internet(status: &Status, findings: &mut Vec<Finding>) -> Step {
    let mut gateways: Vec<NetworkReport> = ask(&Request::Networks)?;
    gateways.retain(|it| it.kind == NetworkKind::Gateway);
    let in_state = |state| gateways.iter().filter(move |it| it.state == state);
    let (own, used) = (
        in_state(NetworkState::Offered).next(),
        in_state(NetworkState::InUse).next(),
    );
    if let (Some(why), None) = (status.border.withheld.first(), own) {
        let cure = "mend the uplink, or name a host beyond it that answers in --gateway-check";
        if used.is_none() {
            return Err(problem("uplink", format!("this node is {why}"), cure));
        }
        findings.push(warning("uplink", format!("this node is {why}"), cure));
    }
    let Some(gateway) = used.or(own) else {
        if let Some(lost) = in_state(NetworkState::Unreachable).next() {
            let cure = format!("`manetctl trace {}` shows where the path ends", lost.node);
            return Err(problem(
                "gateway",
                format!("the gateway {} can't be reached", lost.node),
                cure,
            ));
        }
        let why = gateways
            .first()
            .map_or("no node offers one", |it| &it.reason);
        findings.push(Finding::skipped(
            "gateway",
            format!("no gateway is in use: {why}"),
        ));
        return Ok(());
    };
    let servers = Vec::from_iter(in_state(gateway.state).flat_map(|it| it.dns.clone()));
    names(gateway.node, &servers, findings)?;
    // A daemon that can't listen names the gateway's servers there instead.
    let listed = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let is_listed = |server: &IpAddr| listed.split_whitespace().any(|it| it == server.to_string());
    if let (Some(why), Some(server)) = (&status.border.resolver_fault, servers.first())
        && used.is_some()
        && !servers.iter().any(is_listed)
    {
        let what = format!("programs on this host don't ask the gateway's DNS server: {why}");
        return Err(problem(
            "dns",
            what,
            format!("mend that, or put `nameserver {server}` in /etc/resolv.conf"),
        ));
    }
    Ok(())
}

/// A question to a gateway's DNS server tests the way through the gateway too.
fn names(gateway: IpAddr, servers: &[IpAddr], findings: &mut Vec<Finding>) -> Step {
    let another =
        format!("start manetd on {gateway} with `--dns ADDRESS`, naming a server that works");
    let Some(&server) = servers.first() else {
        let what = format!("the gateway {gateway} names no DNS server, so it wasn't tried");
        return Err(warning("dns", what, another));
    };
    let mut outcomes = servers.iter().map(|&it| look_up(it));
    let first = outcomes.next().unwrap_or(Ok(None));
    let outcome = match first {
        Ok(None) => outcomes
            .find(|it| matches!(it, Ok(Some(_))))
            .unwrap_or(first),
        first => first,
    };
    match outcome {
        Err(error) => {
            let what = format!("can't send to {server} through the gateway {gateway}: {error}");
            Err(problem(
                "gateway",
                what,
                "let the firewall pass output to manet-tunnel",
            ))
        }
        Ok(None) if !matches!(pings(servers), Some(Ok(true))) => {
            let what = format!("nothing comes back from {server} through the gateway {gateway}");
            let cure = format!(
                "run `sudo manetctl doctor` on {gateway} and check its uplink, or {another}"
            );
            Err(problem("gateway", what, cure))
        }
        Ok(answer) => {
            let (code, found) = answer.unzip();
            findings.push(passage(gateway, server, found.flatten()));
            let server = format!("the DNS server {server}");
            findings.push(match code {
                Some(RCODE::NoError | RCODE::NameError) => {
                    Finding::fine("dns", server + " answers")
                }
                Some(RCODE::Refused) => {
                    warning("dns", server + " refuses to look up other domains", another)
                }
                Some(_) => problem("dns", server + " fails to look names up", another),
                None => problem("dns", server + " doesn't answer", another),
            });
            Ok(())
        }
    }
}

/// A gateway that is its own DNS `server` has yet to pass a packet, such as one to the host `found`.
fn passage(gateway: IpAddr, server: IpAddr, found: Option<IpAddr>) -> Finding {
    let outcome = match server == gateway {
        true => found.and_then(|host| pings(&[host])),
        false => Some(Ok(true)),
    };
    match outcome {
        Some(Ok(true)) => Finding::fine("gateway", format!("the gateway {gateway} passes traffic")),
        Some(_) => problem(
            "gateway",
            format!("example.org answers no ping through the gateway {gateway}"),
            format!("run `sudo manetctl doctor` on {gateway}, and check its uplink"),
        ),
        None => Finding::skipped(
            "gateway",
            format!("no host beyond the gateway {gateway} could be pinged"),
        ),
    }
}

/// Whether any of them answers. None without the right to ping.
fn pings(targets: &[IpAddr]) -> Option<io::Result<bool>> {
    let open = |&target: &IpAddr| Pinger::open(target, 0, std::process::id() as u16);
    let mut pingers = match targets.iter().map(open).collect::<io::Result<Vec<_>>>() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => return None,
        Err(error) => return Some(Err(error)),
        Ok(pingers) => pingers,
    };
    for _ in 0..TRIES.0 {
        if let Err(error) = pingers.iter_mut().try_for_each(Pinger::send) {
            return Some(Err(error));
        }
        sleep(TRIES.1);
        if pingers.iter().any(Pinger::take_reply) {
            return Some(Ok(true));
        }
    }
    Some(Ok(false))
}

/// How a server answers a question about a name that is kept for examples, and with which address.
fn look_up(server: IpAddr) -> io::Result<Option<(RCODE, Option<IpAddr>)>> {
    let server = SocketAddr::new(server, 53);
    let socket = UdpSocket::from(Socket::new(Domain::for_address(server), Type::DGRAM, None)?);
    socket.connect(server)?;
    socket.set_read_timeout(Some(TRIES.1))?;
    let mut query = Packet::new_query(std::process::id() as u16);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let name = Name::new_unchecked("example.org");
    query
        .questions
        .push(Question::new(name, TYPE::A.into(), CLASS::IN.into(), false));
    let (query, mut buffer) = (
        query.build_bytes_vec().map_err(io::Error::other)?,
        [0; 1232],
    );
    for _ in 0..TRIES.0 {
        socket.send(&query)?;
        if let Ok(length) = socket.recv(&mut buffer) {
            let address = |record: &ResourceRecord| match &record.rdata {
                RData::A(it) => Some(IpAddr::V4(it.address.into())),
                _ => None,
            };
            let reply = Packet::parse(&buffer[..length]).ok();
            return Ok(reply.map(|it| (it.rcode(), it.answers.iter().find_map(address))));
        }
    }
    Ok(None)
}

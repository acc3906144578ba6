//! A DNS server. It speaks for the mesh's domain and for the addresses of known nodes. Any other
//! question goes on, unread and unchanged, to the host's next server.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use simple_dns::rdata::{OPT, PTR, RData};
use simple_dns::{CLASS, OPCODE, Packet, PacketFlag, RCODE, ResourceRecord, TYPE, header_buffer};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::{Need, STUB, SharedState};
use crate::linux::clock;
use crate::time::{millis, seconds};
use crate::util::TokenBucket;
use crate::wire::{DOMAIN, Name};

pub(super) const PORT: u16 = 53;
/// The most queries in progress over UDP, and the most connections over TCP.
const MOST_QUESTIONS: usize = 64;
const MOST_CONNECTIONS: usize = 8;
/// Questions read in a second, and at once, so that no program takes the time that routing needs.
const QUESTION_LIMIT: (u32, u32) = (1000, 200);
const QUESTION_BYTES: usize = 1232;
const ANSWER_BYTES: usize = 4096;
/// For each further server. The C library gives the stub five seconds.
const UPSTREAM_TIMEOUT: Duration = seconds(2);
const CONNECTION_LIFE: Duration = seconds(10);
/// How long others may keep an answer. Asking again costs the mesh nothing.
const KEEP_SECONDS: u32 = 5;

#[derive(Clone)]
pub(super) struct Server {
    pub state: SharedState,
    pub needs: mpsc::Sender<Need>,
    /// The stub's, or else one at which a gateway serves the mesh.
    pub address: IpAddr,
}

#[derive(Clone, Copy)]
enum Transport {
    Udp,
    Tcp,
}

impl Server {
    fn bind(&self, kind: Type) -> io::Result<Socket> {
        let address = SocketAddr::new(self.address, PORT);
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        // Another server may listen on every address.
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        Ok(socket)
    }

    pub fn listen_udp(&self) -> io::Result<AbortHandle> {
        let socket = UdpSocket::from_std(self.bind(Type::DGRAM)?.into())?;
        Ok(tokio::spawn(self.clone().serve_udp(socket)).abort_handle())
    }

    /// A TCP listener keeps dnsmasq from starting, so it is best to give it a `life`.
    pub fn listen_tcp(&self, life: Duration) -> io::Result<()> {
        let socket = self.bind(Type::STREAM)?;
        socket.listen(16)?;
        let listener = TcpListener::from_std(socket.into())?;
        tokio::spawn(timeout(life, self.clone().serve_tcp(listener)));
        Ok(())
    }

    fn serves(&self, client: SocketAddr) -> bool {
        let is_in = |it: &IpNet| it.contains(&client.ip());
        self.address == STUB || self.state.lock().relay.clients.iter().any(is_in)
    }

    fn forwarders(&self) -> Vec<IpAddr> {
        let state = self.state.lock();
        match self.address == STUB {
            true => state.forwarders.clone(),
            false => state.relay.servers.clone(),
        }
    }

    async fn serve_udp(self, socket: UdpSocket) {
        let (socket, places) = (Arc::new(socket), Arc::new(Semaphore::new(MOST_QUESTIONS)));
        let mut allowance = TokenBucket::new(QUESTION_LIMIT.0, QUESTION_LIMIT.1);
        let mut buffer = vec![0; QUESTION_BYTES];
        loop {
            if !allowance.take(clock::now()) {
                sleep(millis(10)).await;
            }
            let received = socket.recv_from(&mut buffer).await.ok();
            let Some((length, client)) = received.filter(|it| self.serves(it.1)) else {
                continue;
            };
            let query = buffer[..length].to_vec();
            let Ok(place) = places.clone().try_acquire_owned() else {
                // The client then turns to its next server at once.
                if let Some(reply) = failure(&query, RCODE::ServerFailure) {
                    let _ = socket.try_send_to(&reply, client);
                }
                continue;
            };
            let (server, socket) = (self.clone(), socket.clone());
            tokio::spawn(async move {
                if let Some(reply) = server.answer(&query, Transport::Udp).await {
                    // The client will ask again over TCP. There may be a listener already.
                    if header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false) {
                        let _ = server.listen_tcp(CONNECTION_LIFE);
                    }
                    let _ = socket.send_to(&reply, client).await;
                }
                drop(place);
            });
        }
    }

    async fn serve_tcp(self, listener: TcpListener) {
        let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            if let Ok((stream, client)) = listener.accept().await
                && self.serves(client)
            {
                let server = self.clone();
                tokio::spawn(async move {
                    let _ = timeout(CONNECTION_LIFE, server.converse(stream)).await;
                    drop(place);
                });
            }
            sleep(millis(5)).await;
        }
    }

    async fn converse(&self, mut stream: TcpStream) -> io::Result<()> {
        loop {
            let query = read_framed(&mut stream).await?;
            let reply = self.answer(&query, Transport::Tcp).await;
            write_framed(&mut stream, &reply.ok_or(io::ErrorKind::InvalidData)?).await?;
            sleep(millis(5)).await;
        }
    }

    async fn answer(&self, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
        if let Ok(packet) = Packet::parse(query)
            && let Some((code, records)) = self.look_up(&packet).await
        {
            return reply(packet, code, records);
        }
        let forwarders = self.forwarders();
        for &server in &forwarders {
            if let Ok(Ok(reply)) =
                timeout(UPSTREAM_TIMEOUT, forward(query, server, transport)).await
            {
                return Some(reply);
            }
        }
        match forwarders[..] {
            [] => failure(query, RCODE::Refused),
            _ => failure(query, RCODE::ServerFailure),
        }
    }

    /// None if the question is not the mesh's to answer.
    async fn look_up(&self, query: &Packet<'_>) -> Option<(RCODE, Vec<RData<'static>>)> {
        let ([question], OPCODE::StandardQuery) = (&query.questions[..], query.opcode()) else {
            return None;
        };
        let wants = |kind: TYPE| [kind.into(), simple_dns::QTYPE::ANY].contains(&question.qtype);
        let labels: Vec<_> = question.qname.as_bytes().collect();
        let (last, before) = labels.split_last()?;
        if !last.eq_ignore_ascii_case(DOMAIN.as_bytes()) {
            let address = reversed_address(&labels).filter(|_| wants(TYPE::PTR))?;
            let name = self.ask(|reply| Need::NameOf(address, reply)).await??;
            let name = simple_dns::Name::new(&name.in_full()).ok()?.into_owned();
            return Some((RCODE::NoError, vec![RData::PTR(PTR(name))]));
        }
        let name = match before {
            [] => return Some((RCODE::NoError, Vec::new())),
            [label] => Name::from_label(label).ok(),
            _ => None,
        };
        let addresses = match name {
            Some(name) => self.ask(|reply| Need::Addresses(name, reply)).await,
            None => Some(Vec::new()),
        };
        let record = |address: &IpAddr| match *address {
            IpAddr::V4(it) => wants(TYPE::A).then(|| RData::A(it.into())),
            IpAddr::V6(it) => wants(TYPE::AAAA).then(|| RData::AAAA(it.into())),
        };
        Some(match addresses.as_deref() {
            None => (RCODE::ServerFailure, Vec::new()),
            Some([]) => (RCODE::NameError, Vec::new()),
            Some(found) => (RCODE::NoError, found.iter().filter_map(record).collect()),
        })
    }

    async fn ask<T>(&self, need: impl FnOnce(oneshot::Sender<T>) -> Need) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.needs.send(need(reply)).await.ok()?;
        answer.await.ok()
    }
}

/// The address that a name under `in-addr.arpa` or `ip6.arpa` stands for.
fn reversed_address(labels: &[&[u8]]) -> Option<IpAddr> {
    let lower = |label: &&[u8]| String::from_utf8_lossy(label).to_ascii_lowercase();
    let labels: Vec<_> = labels.iter().rev().map(lower).collect();
    match labels.split_first_chunk()? {
        ([top, tree], parts) if top == "arpa" && tree == "in-addr" => {
            parts.join(".").parse::<Ipv4Addr>().ok().map(IpAddr::from)
        }
        ([top, tree], parts) if top == "arpa" && tree == "ip6" && parts.len() == 32 => {
            let bits = u128::from_str_radix(&parts.concat(), 16).ok()?;
            Some(Ipv6Addr::from_bits(bits).into())
        }
        _ => None,
    }
}

fn failure(query: &[u8], code: RCODE) -> Option<Vec<u8>> {
    reply(Packet::parse(query).ok()?, code, Vec::new())
}

fn reply(query: Packet<'_>, code: RCODE, records: Vec<RData<'static>>) -> Option<Vec<u8>> {
    if query.has_flags(PacketFlag::RESPONSE) {
        return None;
    }
    let mut reply = Packet::new_reply(query.id());
    *reply.rcode_mut() = code;
    reply.set_flags(PacketFlag::RECURSION_AVAILABLE);
    if query.has_flags(PacketFlag::RECURSION_DESIRED) {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    if matches!(code, RCODE::NoError | RCODE::NameError) {
        reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    }
    *reply.opt_mut() = query.opt().map(|_| OPT {
        opt_codes: Vec::new(),
        udp_packet_size: QUESTION_BYTES as u16,
        version: 0,
    });
    if let Some(question) = query.questions.first() {
        let record = |it| ResourceRecord::new(question.qname.clone(), CLASS::IN, KEEP_SECONDS, it);
        reply.answers = records.into_iter().map(record).collect();
        reply.questions.push(question.clone());
    }
    reply.build_bytes_vec().ok()
}

async fn forward(query: &[u8], server: IpAddr, transport: Transport) -> io::Result<Vec<u8>> {
    if let Transport::Tcp = transport {
        let mut stream = TcpStream::connect(SocketAddr::new(server, PORT)).await?;
        write_framed(&mut stream, query).await?;
        return read_framed(&mut stream).await;
    }
    let any = match server {
        IpAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
    };
    // A socket for each question gives each a random port, as the client's own would have.
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(SocketAddr::new(server, PORT)).await?;
    socket.send(query).await?;
    let mut reply = vec![0; ANSWER_BYTES];
    loop {
        let length = socket.recv(&mut reply).await?;
        if reply[..length].get(..2) == query.get(..2) {
            reply.truncate(length);
            return Ok(reply);
        }
    }
}

async fn read_framed(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    let framed = [&length.to_be_bytes(), message].concat();
    stream.write_all(&framed).await
}

#[cfg(test)]
mod tests {
    use simple_dns::Question;

    use super::*;

    const ADDRESSES: [&str; 2] = ["10.77.0.3", "fd77::3"];

    /// A stub with no next server, whose daemon knows pi3.
    fn server() -> Server {
        let (needs, mut asked) = mpsc::channel(1);
        tokio::spawn(async move {
            let addresses: [IpAddr; 2] = ADDRESSES.map(|it| it.parse().unwrap());
            let pi3: Name = "pi3".parse().unwrap();
            while let Some(need) = asked.recv().await {
                match need {
                    Need::Addresses(name, reply) if name == pi3 => {
                        drop(reply.send(addresses.into()))
                    }
                    Need::Addresses(_, reply) => drop(reply.send(Vec::new())),
                    Need::NameOf(it, reply) => {
                        drop(reply.send(addresses.contains(&it).then(|| pi3.clone())))
                    }
                    Need::AllNames | Need::NewServers => {}
                }
            }
        });
        let state = SharedState::default();
        Server {
            state,
            needs,
            address: STUB.into(),
        }
    }

    fn query(name: &str, kind: TYPE) -> Vec<u8> {
        let mut query = Packet::new_query(7);
        let name = simple_dns::Name::new_unchecked(name);
        let question = Question::new(name, kind.into(), CLASS::IN.into(), false);
        query.questions.push(question);
        query.build_bytes_vec().unwrap()
    }

    #[tokio::test]
    async fn it_speaks_for_the_mesh_s_domain_and_no_other() {
        let reversed = format!("3{}.7.7.d.f.ip6.arpa", ".0".repeat(27));
        let server = server();
        for (name, kind, code, expected) in [
            ("Pi3.MESH", TYPE::A, RCODE::NoError, ADDRESSES[0]),
            ("pi3.mesh", TYPE::AAAA, RCODE::NoError, ADDRESSES[1]),
            ("pi3.mesh", TYPE::MX, RCODE::NoError, ""),
            ("pi4.mesh", TYPE::A, RCODE::NameError, ""),
            ("www.pi3.mesh", TYPE::A, RCODE::NameError, ""),
            ("pi3", TYPE::A, RCODE::Refused, ""),
            ("pi3.mesh.example", TYPE::A, RCODE::Refused, ""),
            (
                "3.0.77.10.in-addr.arpa",
                TYPE::PTR,
                RCODE::NoError,
                "pi3.mesh",
            ),
            ("4.0.77.10.in-addr.arpa", TYPE::PTR, RCODE::Refused, ""),
            (&reversed, TYPE::PTR, RCODE::NoError, "pi3.mesh"),
        ] {
            let reply = server.answer(&query(name, kind), Transport::Udp).await;
            let reply = Packet::parse(reply.as_ref().unwrap()).unwrap();
            let texts = reply.answers.iter().map(|record| match &record.rdata {
                RData::A(it) => Ipv4Addr::from_bits(it.address).to_string(),
                RData::AAAA(it) => Ipv6Addr::from_bits(it.address).to_string(),
                RData::PTR(it) => it.to_string(),
                other => panic!("{other:?}"),
            });
            let found = (reply.id(), reply.rcode(), texts.collect::<String>());
            assert_eq!(found, (7, code, expected.to_owned()), "{name}");
        }
    }

    #[tokio::test]
    async fn a_damaged_question_gets_a_true_reply_or_none() {
        let (server, mut dice) = (server(), fastrand::Rng::with_seed(1));
        for _ in 0..5000 {
            let mut bytes = query("pi3.mesh", TYPE::A);
            let at = dice.usize(..bytes.len());
            bytes[at] = dice.u8(..);
            bytes.truncate(dice.usize(..bytes.len() * 4));
            if let Some(reply) = server.answer(&bytes, Transport::Udp).await {
                assert_eq!(reply[..2], bytes[..2]);
            }
        }
    }
}

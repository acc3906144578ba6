//! TCP connections between nodes, as programs make them.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use netns_tests::{Node, TIMEOUT};

pub fn listen(node: &Node) -> TcpListener {
    node.netns()
        .enter(|| Ok(TcpListener::bind("[::]:0")?))
        .unwrap()
}

/// Both ends of a connection from `node` to `server` at `address`.
pub fn connect(node: &Node, server: &TcpListener, address: impl Into<IpAddr>) -> [TcpStream; 2] {
    let to = SocketAddr::new(address.into(), server.local_addr().unwrap().port());
    let client = node
        .netns()
        .enter(|| Ok(TcpStream::connect_timeout(&to, TIMEOUT)?));
    [client.unwrap(), server.accept().unwrap().0]
}

/// The client's address, as the server sees it.
pub fn seen([_, served]: &[TcpStream; 2]) -> String {
    served.peer_addr().unwrap().ip().to_canonical().to_string()
}

/// Sends so many bytes each way.
pub fn exchange([client, served]: &[TcpStream; 2], bytes: usize) {
    for (mut from, mut to) in [(client, served), (served, client)] {
        from.set_write_timeout(Some(TIMEOUT)).unwrap();
        to.set_read_timeout(Some(TIMEOUT)).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || from.write_all(&vec![7; bytes]).unwrap());
            to.read_exact(&mut vec![0; bytes]).unwrap();
        });
    }
}

/// How often a node's kernel has had to repeat the first packet of a connection.
pub fn repeated_syns(node: &Node) -> u64 {
    let table = node.run("nstat -asz TcpExtTCPSynRetrans").unwrap();
    table.split_whitespace().nth(2).unwrap().parse().unwrap()
}

//! `--broadcast`.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use netns_tests::{Cable, KeyFile, Lab, Router, Topology, wait_until};

use crate::programs::{Member, Sender, numbered};
use crate::{counter, members, start_each, wait_for_silence};

const EVERYONE: IpAddr = IpAddr::V4(Ipv4Addr::BROADCAST);
const MESH: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 255, 255));

#[test]
fn both_addresses_reach_every_node_once_and_routing_goes_on() {
    let key = KeyFile::generate().unwrap();
    let arguments = [
        "--broadcast",
        "--key-file",
        &key.path().display().to_string(),
    ]
    .map(String::from);
    let lab = Lab::start(Topology::chain(4), Router::manetd_with(arguments)).unwrap();
    let (mut members, mut sent) = (members(lab.nodes(), MESH, None), Vec::new());
    for (address, length) in [(MESH, 50), (EVERYONE, 50), (MESH, 4000), (EVERYONE, 4000)] {
        let more = numbered(&address.to_string(), 3, length);
        Sender::new(lab.node(0).netns(), address, None).talk(&more);
        sent.extend(more);
    }
    members.iter_mut().for_each(|member| member.expect(&sent));
    lab.ping(0, 3).unwrap();
    wait_for_silence(&lab);
    members.iter_mut().for_each(|member| member.expect(&sent));
}

#[test]
fn a_phone_takes_part_and_its_dhcp_stays_on_its_link() {
    let mut topology = Topology::chain(3);
    let phone = topology.add_host("phone");
    let lab = Lab::builder(topology).build(Router::manetd()).unwrap();
    let (near, far, phone) = (lab.node(0), lab.node(2), lab.node(phone));
    let _cable = Cable::new("eth0", [(near, "10.78.0.1/24"), (phone, "10.78.0.9/24")]).unwrap();
    let hotspot = Router::manetd_with(["--broadcast", "--announce", "10.78.0.0/24"]);
    start_each(
        &lab,
        &[
            hotspot,
            Router::manetd(),
            Router::manetd_with(["--broadcast"]),
        ],
    );

    let bind = |port| move || Ok(UdpSocket::bind(("0.0.0.0", port))?);
    let server = near.netns().enter(bind(67)).unwrap();
    server.set_nonblocking(true).unwrap();
    let client = socket2::Socket::from(phone.netns().enter(bind(68)).unwrap());
    client.set_broadcast(true).unwrap();
    client.bind_device(Some(b"eth0")).unwrap();
    UdpSocket::from(client)
        .send_to(b"discover", (EVERYONE, 67))
        .unwrap();
    wait_until("the DHCP message", || Ok(server.recv(&mut [0; 16]).is_ok())).unwrap();
    assert_eq!(counter(near, "sent"), 0);

    for (from, interface, to) in [(phone, Some("eth0"), far), (far, None, phone)] {
        let mut member = Member::new(to.netns(), EVERYONE, None);
        let sent = numbered(from.name(), 5, 50);
        Sender::new(from.netns(), EVERYONE, interface).talk(&sent);
        member.expect(&sent);
    }
}

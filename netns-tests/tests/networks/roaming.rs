//! Phones that move between nodes which announce one prefix. `radio/roaming.rs` has real hotspots.

use netns_tests::{FlowSpec, Internet, Lab, Phone, Signal, Topology, Transfer, wait_until};

use crate::{exists, start, wait_for_route, with_hosts};

const ANNA: usize = 4;
const BEN: usize = 5;
const SERVER: usize = 6;

fn hotspot(lab: &Lab, node: usize, more: &str) -> String {
    Phone::add_hotspot(lab.node(node)).unwrap();
    let leases = Phone::lease_file(lab.node(node));
    format!("--announce {} --leases {leases} {more}", Phone::PREFIX)
}

#[test]
fn a_phone_keeps_its_connections_to_a_node_another_phone_and_the_internet() {
    let lab = with_hosts(Topology::chain(4), 3);
    let _internet = Internet::new(&lab, SERVER, &[0, 3]).unwrap();
    let [anna, ben] = [ANNA, BEN].map(|it| Phone::new(&lab, it, 1).unwrap());
    let options = [
        hotspot(&lab, 1, ""),
        hotspot(&lab, 2, ""),
        hotspot(&lab, 3, "--gateway"),
    ];
    start(
        &lab,
        &[
            (0, "--gateway"),
            (1, &options[0]),
            (2, &options[1]),
            (3, &options[2]),
        ],
    );
    wait_for_route(lab.node(1), "default", |it| it.contains("dst 10.77.0.1"));
    wait_for_route(lab.node(2), "default", |it| it.contains("dst 10.77.0.4"));

    let connect =
        |from, to, address| Transfer::start(lab.node(from), lab.node(to), address, Some(20_000));
    let transfers = [
        connect(ANNA, SERVER, Internet::SERVER.into()),
        connect(0, ANNA, anna.address.into()),
        connect(BEN, ANNA, anna.address.into()),
    ];
    let transfers = transfers.map(Result::unwrap);
    for (phone, node) in [(&anna, 2), (&ben, 3), (&anna, 3), (&anna, 1), (&ben, 1)] {
        transfers
            .iter()
            .for_each(|it| it.wait_for_delivery(20_000).unwrap());
        phone.move_to(&lab, node).unwrap();
        let exit = format!("dst {}", lab.address(node));
        wait_for_route(lab.node(0), phone.address, |it| it.contains(&exit));
    }
    for transfer in transfers {
        transfer.wait_for_delivery(20_000).unwrap();
        println!("gap: {:?}", transfer.finish().unwrap().longest_gap);
    }
}

#[test]
fn a_flow_goes_on_by_the_node_s_own_uplink_when_the_gateway_that_its_phone_kept_fails() {
    let lab = with_hosts(Topology::chain(4), 3);
    let _internet = Internet::new(&lab, SERVER, &[0, 3]).unwrap();
    let anna = Phone::new(&lab, ANNA, 1).unwrap();
    let options = [hotspot(&lab, 1, ""), hotspot(&lab, 3, "--gateway")];
    start(
        &lab,
        &[
            (0, "--gateway"),
            (1, &options[0]),
            (2, ""),
            (3, &options[1]),
        ],
    );
    wait_for_route(lab.node(1), "default", |it| it.contains("dst 10.77.0.1"));
    let mut ping = lab.node(ANNA).command("ping");
    ping.args(["-i0.05", "-c2000", &Internet::SERVER.to_string()]);
    let ping = lab.node(ANNA).spawn(ping).unwrap();
    let goes_on = || {
        let answers = || ping.log().matches("bytes from").count();
        let before = answers();
        wait_until("more answers", || Ok(answers() > before + 20)).unwrap();
    };
    goes_on();
    anna.move_to(&lab, 3).unwrap();
    goes_on();
    lab.node(0).stop_daemon(Signal::SIGKILL).unwrap();
    lab.node(0).ip_batch("link set wlan0 down").unwrap();
    goes_on();
}

#[test]
fn a_silent_phone_is_followed_and_keeps_its_name_which_never_outranks_a_node() {
    let mut topology = Topology::chain(3);
    let hosts = ["Anna", "base"].map(|it| topology.add_host(it));
    let lab = Lab::builder(topology)
        .build(netns_tests::Router::manetd())
        .unwrap();
    let [anna, impostor] = hosts.map(|it| Phone::new(&lab, it, 2).unwrap());
    let options = [hotspot(&lab, 1, ""), hotspot(&lab, 2, "")];
    start(
        &lab,
        &[
            (0, ""),
            (1, &(options[0].clone() + "--name base")),
            (2, &options[1]),
        ],
    );
    let ping = format!("ping -c1 -i0.2 -w30 {}", lab.address(0));
    lab.node(impostor.host).run(&ping).unwrap();
    let resolves = |name: &str, address: String| {
        wait_until(&format!("{name} to resolve"), || {
            let found = lab.node(0).run(&format!("getent hosts {name}.mesh"));
            Ok(found.is_ok_and(|it| it.starts_with(&(address.clone() + " "))))
        })
        .unwrap();
    };
    resolves("anna", anna.address.to_string());
    resolves("base", lab.address(1).to_string());

    let flow = lab
        .flow(FlowSpec::new(0, anna.host, 50.0).to(anna.address))
        .unwrap();
    flow.wait_for_delivery(20).unwrap();
    anna.move_to(&lab, 1).unwrap();
    wait_for_route(lab.node(2), anna.address, exists);
    lab.node(2).stop_daemon(Signal::SIGTERM).unwrap();
    flow.wait_for_delivery(20).unwrap();
    resolves("anna", anna.address.to_string());
    let networks = lab.node(1).manetctl("networks").unwrap();
    assert!(
        networks.contains(&format!("{}/32 (anna)", anna.address)),
        "{networks}"
    );
}

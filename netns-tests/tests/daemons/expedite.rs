//! On shared air, calls overtake the frames that are queued for a link that has failed.

use netns_tests::medium::SharedAir;
use netns_tests::{FlowSpec, Lab, Link, Router, Topology, wait_until};

use crate::{SINK, SOURCE};

#[test]
fn a_call_is_marked_when_its_link_fails_and_only_for_a_moment() {
    let lab = Lab::builder(Topology::ladder().with_every_link(Link::CLEAN.with_signal(-60)))
        .medium(SharedAir::new(manetd_air::Settings::PLAIN, 1))
        .start(Router::manetd())
        .unwrap();
    let flow = lab.flow(FlowSpec::call(SOURCE, SINK)).unwrap();
    flow.wait_for_delivery(250).unwrap();

    // A relay would drop a packet whose checksum is wrong.
    let mut tcpdump = lab.node(SINK).command("tcpdump");
    tcpdump.args(["-i", "wlan0", "-Z", "root", "--immediate-mode", "-c1"]);
    tcpdump.arg(format!(
        "udp and src {} and ip[1] = 34 << 2",
        lab.address(SOURCE)
    ));
    let mut tcpdump = lab.node(SINK).spawn(tcpdump).unwrap();
    tcpdump.wait_for_log("listening").unwrap();
    let first_relay = lab.data_path(SOURCE, SINK).unwrap()[1];
    lab.cut(SOURCE, first_relay).unwrap();
    assert!(tcpdump.wait().unwrap().success());

    flow.wait_for_delivery(50).unwrap();
    wait_until("the marking to end", || {
        let table = lab
            .node(SOURCE)
            .run("nft list table netdev manetd-expedite")?;
        Ok(!table.contains("egress"))
    })
    .unwrap();
    lab.check_daemons().unwrap();
}

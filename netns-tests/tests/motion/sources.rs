//! Where the position comes from: the real gpsd, other servers, and the configuration.

use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use netns_tests::{FlowSpec, GPSD, Lab, Node, Process, Router, Signal, Topology, wait_until};

use crate::{cell, is_near, neighbor, position, wait_for_position};

const NMEA: &str = "127.0.0.1:10110";
/// The receiver is at 60 degrees south, where a minute of longitude is 927 m.
const METRES_A_MINUTE: f64 = 926.6;

fn start_gpsd(node: &Node) -> Process {
    // gpsd's shared memory for time servers must not be the host's.
    let mut command = node.command("unshare");
    command.args(["--ipc", "gpsd", "-N", "-n", "-b", &format!("udp://{NMEA}")]);
    node.spawn(command).unwrap()
}

/// A receiver that leaves 60 S 70 W, westwards at 2 m/s. Its date is not the host's.
struct Receiver<'a> {
    node: &'a Node,
    socket: UdpSocket,
    started: Instant,
}

impl<'a> Receiver<'a> {
    fn on(node: &'a Node) -> Self {
        let socket = node.netns().enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?));
        Self {
            node,
            socket: socket.unwrap(),
            started: Instant::now(),
        }
    }

    fn report(&self, has_fix: bool) {
        let seconds = self.started.elapsed().as_secs_f64();
        let time = format!("12{:02}{:05.2}", (seconds / 60.0) as u8, seconds % 60.0);
        let place = format!("6000.0000,S,070{:08.5},W", seconds * 2.0 / METRES_A_MINUTE);
        let sentences = if has_fix {
            [
                format!("GPGGA,{time},{place},1,08,0.9,10.0,M,0.0,M,,"),
                format!("GPRMC,{time},A,{place},3.888,270.0,010624,,,A"),
            ]
        } else {
            [
                format!("GPGGA,{time},,,,,0,00,99.9,,,,,,"),
                format!("GPRMC,{time},V,,,,,,,010624,,,N"),
            ]
        };
        for sentence in sentences {
            let sum = sentence.bytes().fold(0, |sum, byte| sum ^ byte);
            let line = format!("${sentence}*{sum:02X}\r\n");
            self.socket.send_to(line.as_bytes(), NMEA).unwrap();
        }
    }

    /// Reports about five times a second until `condition` holds.
    fn report_until(&self, has_fix: bool, what: &str, condition: impl Fn() -> bool) {
        wait_until(what, || {
            self.report(has_fix);
            std::thread::sleep(Duration::from_millis(150));
            Ok(condition())
        })
        .unwrap();
    }

    fn report_until_known(&self, known: bool) {
        let what = format!("the position to be known: {known}");
        self.report_until(known, &what, || position(self.node).is_some() == known);
    }
}

#[test]
fn the_position_follows_the_real_gpsd_through_its_troubles() {
    let builder = Lab::builder(Topology::chain(2));
    let lab = builder.build(Router::manetd()).unwrap();
    // The second node stands 100 m east of where the first sets out.
    let options = [["--gpsd", "localhost:2947"], ["--position", "-60,-69.9982"]];
    for (node, options) in lab.nodes().iter().zip(options) {
        node.start_daemon(&Router::manetd_with(options)).unwrap();
    }
    lab.wait_for_routers().unwrap();
    let node = lab.node(0);
    let flow = lab.flow(FlowSpec::new(0, 1, 20.0)).unwrap();
    let logged = |words: &str| node.wait_for_log(words).unwrap();

    // It starts after manetd.
    logged("can't reach gpsd at localhost:2947");
    assert_eq!(position(node), None);
    let (mut gpsd, receiver) = (start_gpsd(node), Receiver::on(node));
    receiver.report_until_known(true);
    let (latitude, longitude) = position(node).unwrap();
    assert!((latitude + 60.0).abs() < 1e-4 && (longitude + 70.001).abs() < 0.001);
    receiver.report_until(true, "the neighbour to see it leave at 2 m/s", || {
        let seen = neighbor(&lab, 1, 0);
        let distance = 100.0 + 2.0 * receiver.started.elapsed().as_secs_f64();
        is_near(&seen["distance_m"], distance, 5.0)
            && is_near(&seen["lifetime_s"], (250.0 - distance) / 2.0, 4.0)
    });
    let table = lab.node(1).manetctl("neighbors").unwrap();
    assert!(cell(&table, "10.77.0.1", "LIFETIME").ends_with('s'));

    // The receiver loses its fix.
    receiver.report_until_known(false);
    logged("unknown until gpsd has a fix again");
    receiver.report_until_known(true);

    // The receiver falls silent, and the neighbour too stops believing in the old fix.
    wait_for_position(node, false);
    logged("no new fix for 5s");
    wait_until("the neighbour to forget the position", || {
        Ok(neighbor(&lab, 1, 0)["distance_m"].is_null())
    })
    .unwrap();
    receiver.report_until_known(true);

    // gpsd dies, and comes back.
    gpsd.stop(Signal::SIGKILL).unwrap();
    logged("lost gpsd");
    wait_for_position(node, false);
    let _gpsd = start_gpsd(node);
    receiver.report_until_known(true);

    let report = flow.finish().unwrap();
    assert_eq!(report.lost(), 0, "{report:#}");
}

#[test]
fn a_server_that_hangs_or_babbles_does_not_hold_up_routing() {
    let router = Router::manetd().with_gpsd();
    let lab = Lab::builder(Topology::chain(3)).build(router).unwrap();
    let listen = |id| {
        let netns = lab.node(id).netns();
        netns.enter(|| Ok(TcpListener::bind(GPSD)?)).unwrap()
    };
    let (_silent, babbler) = (listen(0), listen(1));
    lab.start_routers().unwrap();
    lab.wait_for_routers().unwrap();

    let (mut stream, _) = babbler.accept().unwrap();
    stream.write_all(b"{\"class\":\"VERSION\"}\n").unwrap();
    stream.write_all(&vec![b'{'; 600_000]).unwrap();
    lab.ping(0, 2).unwrap();
    let fix = b"\n{\"class\":\"TPV\",\"mode\":2,\"lat\":1.5,\"lon\":2.5}\n";
    stream.write_all(fix).unwrap();
    wait_for_position(lab.node(1), true);
    assert_eq!(position(lab.node(0)), None);
}

#[test]
fn the_source_changes_on_a_reload_and_outlasts_a_new_address() {
    let router = Router::manetd_configured("position = \"-33.5,151.25\"");
    let lab = Lab::start(Topology::chain(1), router).unwrap();
    let node = lab.node(0);
    let reload = |config: &str| {
        std::fs::write(node.folder().join("manetd.toml"), config).unwrap();
        node.signal_daemon(Signal::SIGHUP).unwrap();
    };
    let is_at = |latitude: f64, longitude: f64| {
        position(node).is_some_and(|it| (it.0 - latitude).hypot(it.1 - longitude) < 1e-5)
    };
    assert!(is_at(-33.5, 151.25));

    let movement = netns_tests::Movement::from_ns2("$node_(0) set X_ 0").unwrap();
    let _positions = netns_tests::Positions::serve(&lab, &movement).unwrap();
    reload(&format!("gpsd = \"{GPSD}\""));
    wait_until("the position from gpsd", || Ok(is_at(0.0, -30.0))).unwrap();
    reload("");
    wait_for_position(node, false);
    reload("position = [1.5, -2.5]");
    wait_until("the new position", || Ok(is_at(1.5, -2.5))).unwrap();

    reload("position = \"91,0\"");
    node.wait_for_log("-90 to 90").unwrap();
    reload("position = [1.5, -2.5]");
    node.set_charge(0.3).unwrap();
    let has_charge = || {
        let status = node.manetctl_json("status").unwrap_or_default();
        is_near(&status["charge"], 0.3, 0.005).then_some(status)
    };
    wait_until("the charge", || Ok(has_charge().is_some())).unwrap();
    node.ip_batch("address flush dev wlan0\naddress add 10.77.0.9/16 dev wlan0\n")
        .unwrap();
    wait_until("the charge under the new address", || {
        Ok(has_charge().is_some_and(|status| status["address"] == "10.77.0.9"))
    })
    .unwrap();
    assert!(is_at(1.5, -2.5));
}

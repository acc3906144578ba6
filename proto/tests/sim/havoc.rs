//! Small random meshes, with every fault that the design allows for.

use manetd_proto::engine::{Event, Fix, InterfaceId, Settings};
use manetd_proto::wire::Family;

use super::shapes::pairs;
use super::{Air, Driver, Hardware, Net, SECOND, ms, secs};

/// Any twelve seeds in a row have each family, with one interface and with two, on each radio.
fn equipment(seed: u64) -> (Hardware, Option<Driver>) {
    let hardware = Hardware {
        family: Family::ALL[seed as usize % 2],
        interfaces: 1 + (seed / 2 % 2) as u8,
    };
    let driver = [None, Some(54_000), Some(1000)][seed as usize % 3].map(|kbps| Driver {
        kbps,
        claims_kbps: None,
        reports_failures: !seed.is_multiple_of(5),
    });
    (hardware, driver)
}

/// `settings_of` is asked at each node's start and at each reload.
pub fn havoc(seed: u64, settings_of: impl Fn(&mut fastrand::Rng) -> Settings) -> Net {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (hardware, driver) = equipment(seed);
    let nodes = rng.usize(4..=8);
    let links: Vec<_> = pairs(nodes)
        .into_iter()
        .filter(|_| rng.f64() < 0.5)
        .collect();
    let settings = (0..nodes).map(|_| settings_of(&mut rng)).collect();
    let mut net = Net::with(hardware, &links, settings, seed);
    net.driver = driver;
    net.disorder = (ms(rng.u64(..1500)), rng.f64() * 0.2);
    for _ in 0..130 {
        let a = rng.usize(..nodes);
        let b = (a + rng.usize(1..nodes)) % nodes;
        let interface = InterfaceId(rng.u8(..hardware.interfaces));
        match rng.u8(..56) {
            0..10 => net.set_link(interface, a, b, Some(Air::lossy(rng.f64().powi(2) * 0.8))),
            10..19 => net.set_link(interface, a, b, None),
            19..21 => net.deafen(a, b),
            21..32 => {
                // Few destinations, so that the flows meet.
                let sink = if a < 2 { b } else { b % 2 };
                net.flow(a, sink, rng.u32(1..40), rng.usize(1..80));
            }
            32..34 => net.start(a),
            34 => {
                net.hosts[a].stored = 0;
                net.start(a);
            }
            35 => {
                net.tell(a, Event::Shutdown);
                net.start(a);
            }
            36 => net.stall(a, ms(rng.u64(..400))),
            37 => net.hosts[a].firewall = f64::from(u8::from(rng.u8(..3) == 0)),
            38 => net.tell(a, Event::Discover(net.address(b))),
            // Positions that have nothing to do with who hears whom.
            39..44 => {
                let mut any = |most: f64| (rng.f64() - 0.5) * most;
                let fix = Fix {
                    latitude: any(0.01),
                    longitude: any(0.01),
                    north: any(40.0),
                    east: any(40.0),
                };
                net.tell(a, Event::Position(Some(fix).filter(|_| b > 0)));
            }
            44 => net.tell(a, Event::Charge(rng.f32() / 2.0)),
            45..47 => net.reload(a, settings_of(&mut rng)),
            47..49 => net.overrun(a, ms(rng.u64(..800))),
            49 => {
                net.tell(a, Event::InterfaceDown(interface));
                net.run(ms(rng.u64(..500)));
                net.tell(a, Event::InterfaceUp(interface));
            }
            50 => net.tell(a, Event::Cables(vec![SECOND])),
            // A flow that crowds slow air.
            51 => _ = net.flow(a, b, 80, 160),
            // So many searches that they are shared.
            52..55 => {
                (0..10).for_each(|_| net.tell(a, Event::Discover(net.address(rng.usize(20..40)))));
                (0..nodes).for_each(|it| net.tell(it, Event::Discover(net.address(b % 2))));
            }
            // Long enough for routes to expire.
            _ => net.run(secs(rng.u64(..14))),
        }
        net.run(ms(rng.u64(..300)));
    }
    net
}

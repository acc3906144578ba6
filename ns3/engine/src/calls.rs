//! The functions of `manetd.h`, which documents them.
//!
//! Each `unsafe` block rests on that header's rule: a pointer is not null, and is good for the
//! length given with it.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr};
use std::slice;
use std::time::Duration;

use ipnet::IpNet;

use crate::action::{Held, View};
use crate::{packet, settings};
use manetd_proto::engine::{
    Datagram, Engine, Event, Fate, Fix, Interface, InterfaceId, Link, Packet, RadioReading, Setup,
};
use manetd_proto::metric::Dbm;
use manetd_proto::time::Instant;
use manetd_proto::wire::{Family, Frame};

const INTERFACE: InterfaceId = InterfaceId(0);

/// `manetd_engine`
pub struct Node {
    engine: Engine,
    held: Held,
}

impl Node {
    fn tell(&mut self, now: u64, event: Event) {
        self.engine.handle(instant(now), event);
    }

    fn tell_of(&mut self, now: u64, bytes: &[u8], event: impl FnOnce(Packet) -> Event) {
        if let Some(packet) = packet::describe(bytes) {
            self.tell(now, event(packet));
        }
    }
}

/// `manetd_station`
#[repr(C)]
pub struct Station {
    signal_dbm: f32,
    bitrate_kbps: u32,
    frames: u32,
    retries: u32,
    failures: u32,
}

fn instant(nanoseconds: u64) -> Instant {
    Instant::from_origin(Duration::from_nanos(nanoseconds))
}

fn link(address: u32) -> Link {
    Link {
        address: Ipv4Addr::from_bits(address).into(),
        interface: INTERFACE,
    }
}

unsafe fn write_text(text: &str, to: *mut u8, size: usize) {
    if let Some(room) = size.checked_sub(1) {
        let length = text.len().min(room);
        unsafe {
            to.copy_from_nonoverlapping(text.as_ptr(), length);
            to.add(length).write(0);
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_new(
    now: u64,
    address: u32,
    prefix_length: u8,
    profile: *const c_char,
    changes: *const c_char,
    seed: u64,
    error: *mut u8,
    error_size: usize,
) -> Option<Box<Node>> {
    let [profile, changes] =
        [profile, changes].map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy());
    let address = IpAddr::from(Ipv4Addr::from_bits(address));
    let setup = settings::parse(&profile, &changes).and_then(|settings| {
        Ok(Setup {
            address,
            interfaces: vec![Interface {
                name: "wlan0".into(),
                network: IpNet::new(address, prefix_length)?,
            }],
            settings,
            seed,
            sequence: 0,
        })
    });
    let report = |why: Box<_>| unsafe { write_text(&format!("{why}"), error, error_size) };
    Some(Box::new(Node {
        engine: Engine::new(setup.map_err(report).ok()?, instant(now)),
        held: Held::default(),
    }))
}

#[unsafe(no_mangle)]
extern "C" fn manetd_free(node: Option<Box<Node>>) {
    drop(node);
}

#[unsafe(no_mangle)]
extern "C" fn manetd_poll(node: &mut Node, action: &mut MaybeUninit<View>) -> bool {
    let mut actions = std::iter::from_fn(|| node.engine.poll_action());
    let view = actions.find_map(|action| node.held.view(action));
    view.map(|view| action.write(view)).is_some()
}

#[unsafe(no_mangle)]
extern "C" fn manetd_deadline(node: &Node) -> u64 {
    let deadline = node.engine.deadline();
    deadline
        .and_then(|at| at.since_origin().as_nanos().try_into().ok())
        .unwrap_or(u64::MAX)
}

#[unsafe(no_mangle)]
extern "C" fn manetd_timer(node: &mut Node, now: u64) {
    node.tell(now, Event::Timer);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_message(
    node: &mut Node,
    now: u64,
    from: u32,
    ttl: u8,
    bytes: *const u8,
    length: usize,
) -> bool {
    let (from, bytes) = (link(from), unsafe { slice::from_raw_parts(bytes, length) });
    let datagram = Datagram { from, ttl, bytes };
    node.engine.receive(instant(now), datagram).is_ok()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_sent(
    node: &mut Node,
    now: u64,
    to: u32,
    bytes: *const u8,
    length: usize,
) {
    let (to, bytes) = (link(to), unsafe { slice::from_raw_parts(bytes, length) });
    node.tell_of(now, bytes, |packet| Event::Sent { to, packet });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_received(
    node: &mut Node,
    now: u64,
    from: u32,
    transit: bool,
    bytes: *const u8,
    length: usize,
) {
    let bytes = unsafe { slice::from_raw_parts(bytes, length) };
    let from = (from != 0).then(|| link(from));
    let fate = if transit { Fate::Transit } else { Fate::Ends };
    node.tell_of(now, bytes, |packet| Event::Received { from, packet, fate });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_unrouted(
    node: &mut Node,
    now: u64,
    transit: bool,
    bytes: *const u8,
    length: usize,
) {
    let bytes = unsafe { slice::from_raw_parts(bytes, length) };
    node.tell_of(now, bytes, |packet| Event::Unrouted { packet, transit });
}

#[unsafe(no_mangle)]
extern "C" fn manetd_kernel_answered(node: &mut Node, now: u64, neighbor: u32) {
    node.tell(now, Event::KernelAnswered(link(neighbor)));
}

#[unsafe(no_mangle)]
extern "C" fn manetd_radio(node: &mut Node, now: u64, neighbor: u32, station: Station) {
    let reading = RadioReading {
        signal: (!station.signal_dbm.is_nan()).then(|| Dbm(station.signal_dbm.round() as _)),
        bitrate_kbps: Some(station.bitrate_kbps).filter(|&rate| rate > 0),
        frames: Some(station.frames),
        retries: Some(station.retries),
        failures: Some(station.failures),
    };
    node.tell(now, Event::Radio(link(neighbor), reading));
}

#[unsafe(no_mangle)]
extern "C" fn manetd_position(
    node: &mut Node,
    now: u64,
    latitude: f64,
    longitude: f64,
    north: f64,
    east: f64,
) {
    let fix = Fix {
        latitude,
        longitude,
        north,
        east,
    };
    node.tell(now, Event::Position(Some(fix)));
}

#[unsafe(no_mangle)]
extern "C" fn manetd_charge(node: &mut Node, now: u64, charge: f32) {
    node.tell(now, Event::Charge(charge));
}

#[unsafe(no_mangle)]
extern "C" fn manetd_interface(node: &mut Node, now: u64, up: bool) {
    let event = if up {
        Event::InterfaceUp
    } else {
        Event::InterfaceDown
    };
    node.tell(now, event(INTERFACE));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn manetd_describe(bytes: *const u8, length: usize, text: *mut u8, size: usize) {
    let bytes = unsafe { slice::from_raw_parts(bytes, length) };
    let description = match Frame::decode(bytes, Family::V4) {
        Ok(frame) => format!("{:?}", frame.message),
        Err(malformed) => malformed.to_string(),
    };
    unsafe { write_text(&description, text, size) }
}

//! The Wireshark dissector, run by tshark.

mod samples;

use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::process::Command;

use manetd::wire::{Family, Frame};
use netns_tests::{run, run_with_input};

use self::samples::{OTHERS, ROUTING};

/// tshark as it comes, reading `capture`: a dissector that the user has installed is out of sight.
pub fn plain_tshark(capture: &Path) -> Command {
    let mut tshark = Command::new("tshark");
    tshark.env("HOME", capture.with_file_name("nobody"));
    tshark.arg("-nr").arg(capture);
    tshark
}

pub fn tshark(capture: &Path) -> Command {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../wireshark/manetd.lua");
    let mut tshark = plain_tshark(capture);
    tshark.args(["-X", &format!("lua_script:{script}")]);
    tshark
}

/// The address that a sample's word stands for, if it stands for one.
fn host(word: &str, family: Family) -> Option<IpAddr> {
    let number: u8 = word.strip_prefix(['@', '~'])?.parse().unwrap();
    Some(if word.starts_with('@') == (family == Family::V4) {
        [10, 0, 0, number].into()
    } else {
        Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, number.into()).into()
    })
}

fn packet(sample: &str, family: Family) -> Vec<u8> {
    let (mut bytes, mut opened) = (Vec::new(), Vec::new());
    for word in sample.split_whitespace() {
        match (word, host(word, family)) {
            (_, Some(IpAddr::V4(address))) => bytes.extend(address.octets()),
            (_, Some(IpAddr::V6(address))) => bytes.extend(address.octets()),
            ("[" | "{", _) => {
                bytes.extend(if word == "[" { &[0][..] } else { &[0, 0] });
                opened.push(bytes.len());
            }
            ("]" | "}", _) => {
                let start = opened.pop().unwrap();
                bytes[start - 1] = (bytes.len() - start).try_into().unwrap();
            }
            _ => bytes.extend(
                (0..word.len() / 2).map(|at| u8::from_str_radix(&word[2 * at..][..2], 16).unwrap()),
            ),
        }
    }
    bytes
}

/// What tshark prints with `arguments` for a capture of `packets`.
fn dissect(packets: &[Vec<u8>], family: Family, arguments: &[&str]) -> String {
    let dump = |packet: &Vec<u8>| {
        let bytes: Vec<_> = packet.iter().map(|byte| format!("{byte:02x}")).collect();
        format!("0000 {}\n", bytes.join(" "))
    };
    let folder = tempfile::tempdir().unwrap();
    let capture = folder.path().join("samples.pcap");
    let mut text2pcap = Command::new("text2pcap");
    text2pcap.args(match family {
        Family::V4 => ["-4", "10.0.0.1,10.0.0.2"],
        Family::V6 => ["-6", "fe80::1,fe80::2"],
    });
    text2pcap.args(["-u", "654,654", "-"]).arg(&capture);
    run_with_input(&mut text2pcap, &String::from_iter(packets.iter().map(dump))).unwrap();
    run(tshark(&capture).args(arguments)).unwrap()
}

/// The dissector's fields in one packet's PDML, written as the samples write them.
fn fields(pdml: &str) -> Vec<String> {
    let field = |line: &str| {
        let attribute = |start| line.split_once(start)?.1.split('"').next();
        let (name, value) = (attribute("<field name=\"manetd.")?, attribute(" show=\""));
        let shown = attribute(" showname=\"")?;
        match value {
            _ if name.ends_with("length") || shown.ends_with(": False") => None,
            Some(value) if !value.is_empty() && !shown.ends_with(": True") => {
                Some(format!("{name}={value}"))
            }
            _ => Some(name.to_owned()),
        }
    };
    pdml.lines().filter_map(field).collect()
}

#[test]
fn every_field_of_every_message_is_found_in_both_families() {
    for family in Family::ALL {
        let samples = [ROUTING, OTHERS].concat();
        let packets: Vec<_> = samples.iter().map(|it| packet(it.0, family)).collect();
        let pdml = dissect(&packets, family, &["-T", "pdml"]);
        let found: Vec<_> = pdml.split("<packet>").skip(1).map(fields).collect();
        assert_eq!(found.len(), samples.len());
        let spell = |field: &str| {
            let (name, value) = field.split_once('=').unwrap_or_default();
            match host(value, family) {
                Some(IpAddr::V4(address)) => format!("{name}={address}"),
                Some(IpAddr::V6(address)) => format!("{name}6={address}"),
                None => field.to_owned(),
            }
        };
        for (found, (_, expected)) in found.into_iter().zip(samples) {
            assert_eq!(
                found,
                Vec::from_iter(expected.split_whitespace().map(spell))
            );
        }
    }
}

#[test]
fn the_samples_are_what_the_daemon_writes() {
    for family in Family::ALL {
        for (sample, _) in ROUTING {
            let bytes = packet(sample, family);
            let frame = Frame::decode(&bytes, family).unwrap();
            assert_eq!(frame.encode(), bytes, "{sample}");
        }
    }
}

#[test]
fn a_packet_that_is_cut_short_is_malformed_just_when_the_daemon_thinks_so() {
    for family in Family::ALL {
        let whole = ROUTING.iter().map(|it| packet(it.0, family));
        let cuts: Vec<_> = whole
            .flat_map(|it| (1..it.len()).map(move |length| it[..length].to_vec()))
            .collect();
        let arguments = ["-T", "fields", "-e", "_ws.expert.message"];
        let verdicts = dissect(&cuts, family, &arguments);
        assert_eq!(verdicts.lines().count(), cuts.len());
        for (cut, verdict) in cuts.iter().zip(verdicts.lines()) {
            let expected = match Frame::decode(cut, family) {
                Ok(_) => "",
                Err(_) => "It ends in the middle of a field",
            };
            assert_eq!(verdict, expected, "{cut:02x?}");
        }
    }
}

#[test]
fn no_damage_makes_the_script_fail() {
    let mut random = fastrand::Rng::with_seed(654);
    for family in Family::ALL {
        let mut damaged = Vec::new();
        for (sample, _) in [ROUTING, OTHERS].concat().repeat(50) {
            let mut bytes = packet(sample, family);
            for _ in 0..3 {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..) >> random.u8(..8);
            }
            damaged.push(bytes);
        }
        let sound = ["-Y", "manetd.type && !_ws.lua.error"];
        assert_eq!(
            dissect(&damaged, family, &sound).lines().count(),
            damaged.len()
        );
    }
}

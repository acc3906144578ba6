//! Each message against literal bytes, both ways. Changing these breaks old nodes.

use std::net::IpAddr;

use super::*;
use crate::metric::{Cost, Fix, Measures, Outlook};
use crate::time::millis;

fn host(last: u8) -> IpAddr {
    [10, 0, 0, last].into()
}

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits
        .chunks(2)
        .map(|pair| (pair[0] * 16 + pair[1]) as u8)
        .collect()
}

fn assert_is(sender: Option<Sender>, message: Message, hex: &str) {
    let (frame, bytes) = (Frame { sender, message }, bytes(hex));
    assert_eq!(frame.encode(), bytes);
    assert_eq!(Frame::decode(&bytes, Family::V4), Ok(frame.clone()));
    for length in 0..bytes.len() {
        assert_ne!(
            Frame::decode(&bytes[..length], Family::V4),
            Ok(frame.clone())
        );
    }
}

const MEASURES: Measures = Measures {
    hops: 2,
    cost: Cost(0x48),
    nano_ber: 0x1234,
    round_trips: 5,
    occupancy: 6,
    least_rssi: 7,
    rssi_sum: 0x11,
    last_resort: true,
    congested: false,
    outlook: Outlook {
        least_lifetime: u16::MAX,
        lifetime_sum: 600,
        pair_sum: 4096,
    },
};
const MEASURES_HEX: &str = "02 01 0048 00001234 0005 0006 07 0011";

fn offer() -> (Offer, String) {
    let label = Label {
        sequence: SeqNo(0x1_0000_0007),
        rank: Rank(0x2_0000),
    };
    let offer = Offer {
        label,
        age: millis(16),
        lifetime: millis(4096),
        measures: MEASURES,
        nodes: vec![host(5)],
    };
    (
        offer,
        format!("0000000100000007 00020000 0010 1000 {MEASURES_HEX} 01 0a000005"),
    )
}

fn request() -> Request {
    Request {
        gratuitous: true,
        destination_only: true,
        hops: 2,
        id: 0xabcd,
        destination: host(9),
        destination_sequence: None,
        origin: host(1),
        origin_sequence: 3,
        trail: None,
        avoid: Vec::new(),
        blamed: 0,
        reverse: None,
        located: None,
        heading: None,
        audit: None,
        shareable: false,
    }
}
const REQUEST_HEX: &str = "38 00 02 0000abcd 0a000009 00000000 0a000001 00000003";

#[test]
fn a_plain_request() {
    assert_is(
        None,
        Message::Request(request()),
        &format!("01 {REQUEST_HEX}"),
    );
}

#[test]
fn a_check_with_its_extensions() {
    let trail = Trail {
        wanted: SeqNo(8),
        repeats: 1,
        measures: MEASURES,
        nodes: vec![host(2)],
    };
    let check = Request {
        trail: Some(trail),
        avoid: vec![host(4)],
        ..request()
    };
    let hex = format!(
        "42 {REQUEST_HEX} 44 1d 0000000000000008 01 {MEASURES_HEX} 01 0a000002 45 06 01 0a000004 00"
    );
    assert_is(None, Message::Check(check), &hex);
}

#[test]
fn a_reply() {
    let (offer, offer_hex) = offer();
    let answer = Answer {
        request: 0xabcd,
        number: 1,
        kind: PathKind::FailSafe,
        step: 0x7fff,
        nodes: vec![host(2)],
    };
    let reply = Reply {
        ack_required: true,
        answer: Some(answer),
        ..Reply::of(host(9), host(1), offer)
    };
    let hex = format!(
        "02 40 00 02 0a000009 00000007 0a000001 00001000 42 24 {offer_hex} 46 0d 0000abcd 01 03 7fff 01 0a000002"
    );
    assert_is(None, Message::Reply(reply), &hex);
    let id = ReplyId {
        origin: host(1),
        request: 0xabcd,
        number: 1,
    };
    assert_is(
        None,
        Message::ReplyAck(Some(id)),
        "04 00 49 09 0a000001 0000abcd 01",
    );
}

#[test]
fn a_shareable_request_and_an_update() {
    let shareable = Request {
        shareable: true,
        ..request()
    };
    let hex = format!("01 {REQUEST_HEX} 54 01 00");
    assert_is(None, Message::Request(shareable), &hex);
    let (offer, offer_hex) = offer();
    let mut update = Update::of(host(1), SeqNo(3));
    update.routes.push((host(9), offer));
    update.wants.push(Want {
        destination: host(8),
        wanted: SeqNo(5),
        round: 1,
        ttl: 64,
    });
    let hex = format!(
        "02 00 00 00 0a000001 00000003 0a000001 000007d0 5a 28 0a000009 {offer_hex} \
         59 0e 0a000008 0000000000000005 01 40"
    );
    assert_is(None, Message::Update(update), &hex);
}

#[test]
fn a_long_update_is_split_into_datagrams_that_fit_any_link() {
    let mut update = Update::of(host(1), SeqNo(3));
    update.routes = (0..100).map(|it| (host(it), offer().0)).collect();
    let parts = update.clone().split();
    let routes: Vec<_> = parts.iter().flat_map(|it| it.routes.clone()).collect();
    assert_eq!(routes, update.routes);
    for message in parts.into_iter().map(Message::Update) {
        let sender = None;
        assert!(Frame { sender, message }.encode().len() < 1100);
    }
}

#[test]
fn a_hello() {
    let (offer, offer_hex) = offer();
    let hello = Hello {
        node: host(1),
        sequence: 3,
        lifetime: millis(2000),
        offer: None,
        heard: vec![(host(2), 0x40)],
        adverts: vec![Advert {
            destination: host(9),
            forwarding: true,
            calling: false,
            offer,
        }],
    };
    let sender = Sender {
        boot: BootId(0xb007),
        wants_receipts: true,
        leaving: false,
        broadcast: Some(9),
        share: None,
        node: Some(host(1)),
        position: None,
        charge: None,
    };
    let hex = format!(
        "02 00 00 00 0a000001 00000003 0a000001 000007d0 47 06 01 0a000002 40 43 29 0a000009 01 {offer_hex}
         40 07 0000b007 05 0009 41 04 0a000001"
    );
    assert_is(Some(sender), Message::Hello(hello), &hex);
}

#[test]
fn a_route_error() {
    let resend = Some(Resend {
        fingerprint: 0xf1f2_f3f4,
        age: millis(80),
    });
    let unreachable = vec![
        Unreachable {
            destination: host(8),
            sequence: 1,
            resend: None,
        },
        Unreachable {
            destination: host(9),
            sequence: 2,
            resend,
        },
    ];
    let hex = "03 00 00 02 0a000008 00000001 0a000009 00000002 48 0a 0a000009 f1f2f3f4 0050";
    assert_is(
        None,
        Message::Error(RouteError {
            no_delete: false,
            unreachable,
        }),
        hex,
    );
}

#[test]
fn a_probe_and_its_receipt() {
    assert_is(
        None,
        Message::Probe(Probe::small(0x0102_0304)),
        "40 00 01020304",
    );
    let receipt = Receipt {
        inexact: true,
        held: millis(3),
        interval: millis(40),
        packets: 5,
        bytes: 0x600,
        transit: 4,
        passed: 3,
        marks: vec![0xaaaa, 0xbbbb],
        echo: Some(Echo {
            delay: std::time::Duration::ZERO,
            nonce: 0x0102_0304,
            loss: 9,
            gap: None,
        }),
    };
    let hex = "41 01 03 28 0005 00000600 0004 0003 02 aaaa bbbb 4a 05 01020304 09";
    assert_is(None, Message::Receipt(receipt), hex);
}

#[test]
fn a_pair_and_its_gap() {
    let lead = Probe {
        lead: Some(Lead { is_changing: true }),
        ..Probe::small(0x0102_0304)
    };
    assert_is(None, Message::Probe(lead), "40 00 01020304 5c 01 01");
    let echo = Echo {
        nonce: 0x0102_0305,
        gap: Some(millis(1)),
        ..Echo::default()
    };
    let receipt = Receipt {
        echo: Some(echo),
        ..Receipt::default()
    };
    let hex = "41 00 00 00 0000 00000000 0000 0000 00 4a 09 01020305 00 0000 0064";
    assert_is(None, Message::Receipt(receipt), hex);
}

#[test]
fn what_a_later_version_adds_is_skipped_unless_it_says_not_to() {
    let decode =
        |tail: &str| Frame::decode(&bytes(&format!("01 {REQUEST_HEX} {tail}")), Family::V4);
    assert_eq!(decode("7f 02 1234"), decode(""));
    assert_eq!(
        decode("45 08 01 0a000004 00 eeee"),
        decode("45 06 01 0a000004 00")
    );
    assert_eq!(decode("80 01 00"), Err(Malformed::UnknownExtension(128)));
    assert_eq!(decode("45 09 01"), Err(Malformed::Truncated));
    assert_eq!(
        Frame::decode(&[99], Family::V4),
        Err(Malformed::UnknownType(99))
    );
}

#[test]
fn the_longest_lists_fit_their_extensions() {
    for (node, family) in [
        (host(1), Family::V4),
        ("fd00::1".parse().unwrap(), Family::V6),
    ] {
        let measures = Measures {
            outlook: Outlook::EMPTY,
            ..MEASURES
        };
        let offer = Offer {
            nodes: vec![node; 300],
            measures,
            ..offer().0
        };
        let adverts = vec![Advert {
            destination: node,
            forwarding: false,
            calling: false,
            offer,
        }];
        let heard = vec![(node, 0); 300];
        let hello = Hello {
            node,
            sequence: 0,
            lifetime: millis(1),
            offer: None,
            heard,
            adverts,
        };
        let bytes = Frame {
            sender: None,
            message: Message::Hello(hello),
        }
        .encode();
        let Message::Hello(read) = Frame::decode(&bytes, family).unwrap().message else {
            panic!()
        };
        assert_eq!(
            [read.heard.len(), read.adverts[0].offer.nodes.len()],
            [family.most_nodes(); 2]
        );
    }
}

#[test]
fn a_request_that_goes_round_a_void() {
    let fix = Fix {
        latitude: 0.5,
        longitude: -0.25,
        north: 2.0,
        east: -1.0,
    };
    let fix_hex = "004c4b40 ffd9da60 0064 ffce";
    let outlook = Outlook {
        least_lifetime: 1,
        lifetime_sum: 2,
        pair_sum: 3,
    };
    let measures = Measures {
        outlook,
        congested: true,
        ..MEASURES
    };
    let perimeter = Some(Perimeter {
        entered_at: 0x300,
        first_edge: (host(2), host(3)),
    });
    let request = Request {
        trail: Some(Trail {
            wanted: SeqNo(0),
            repeats: 0,
            measures,
            nodes: Vec::new(),
        }),
        located: Some(Located {
            fix,
            age: millis(5),
        }),
        heading: Some(Heading {
            target: fix,
            next: host(4),
            perimeter,
        }),
        ..request()
    };
    let sender = Sender {
        boot: BootId(1),
        wants_receipts: false,
        leaving: true,
        broadcast: None,
        share: None,
        node: None,
        position: Some(fix),
        charge: Some(64),
    };
    let hex = format!(
        "01 {REQUEST_HEX} 44 21 0000000000000000 00 02 07 0048 00001234 0005 0006 07 0011 0001 0002 00000003 00
         4d 0e 0005 {fix_hex} 4e 1d {fix_hex} 0a000004 01 00000300 0a000002 0a000003
         40 05 00000001 02 4b 0c {fix_hex} 4c 01 40"
    );
    assert_is(Some(sender), Message::Request(request), &hex);
}

#[test]
fn an_audit_and_its_verdict() {
    let audit = Some(Audit {
        aside: true,
        sent_bytes: 0x200,
        marks: vec![0xaaaa],
    });
    assert_is(
        None,
        Message::Check(Request { audit, ..request() }),
        &format!("42 {REQUEST_HEX} 4f 08 01 00000200 01 aaaa"),
    );
    let verdict = Some(AuditReply {
        accounted: 0xfffe,
        silent: true,
        doubtful: false,
        blamed: Some(host(3)),
    });
    let reply = Reply {
        offer: None,
        verdict,
        ..Reply::of(host(9), host(1), offer().0)
    };
    assert_is(
        None,
        Message::Reply(reply),
        "02 00 00 02 0a000009 00000007 0a000001 00001000 50 07 03 fffe 0a000003",
    );
}

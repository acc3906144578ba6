//! Packets of every kind, and every field that the dissector must find in each.
//!
//! A packet is in hexadecimal. `@9` is host 9 of the family under test, and `~9` of the other.
//! Brackets put a length of one byte before what they hold, and braces one of two. Lengths, and
//! flags that are clear, aren't listed among the fields.

/// What the engine itself reads and writes.
pub const ROUTING: &[(&str, &str)] = &[
    (
        "01 38 00 02 0000abcd @9 00000000 @1 00000003
         44 [ 0000000000000008 01 02 07 0048 000003e8 0005 0006 07 0011 0001 0002 00000600 01 @2 ]
         45 [ 02 @4 @5 01 ]
         4d [ 0005 004c4b40 ffd9da60 0064 ffce ]
         4e [ 00989680 01312d00 0000 0032 @4 01 00000300 @2 @3 ]
         40 [ 00000001 02 ] 4b [ ffb3b4c0 002625a0 ff9c 0019 ] 4c [ 40 ]",
        "type=1 gratuitous destination_only unknown_sequence hops=2 request_id=43981 destination=@9
         destination_sequence=0 origin=@1 origin_sequence=3
         extension=68 trail.wanted=8 trail.repeats=1 measures.hops=2 measures.last_resort
         measures.congested measures.outlook measures.cost=2.25 measures.ber=1e-06
         measures.round_trip=0.5 measures.occupancy=6 measures.least_rssi=7 measures.rssi_sum=17
         measures.least_lifetime=0.1 measures.lifetime_sum=0.2 measures.pair_sum=1.5 trail.relay=@2
         extension=69 avoid.node=@4 avoid.node=@5 avoid.blamed=1
         extension=77 located.age=5 located.latitude=0.5 located.longitude=-0.25 located.north=2
         located.east=-1
         extension=78 heading.latitude=1 heading.longitude=2 heading.north=0 heading.east=1
         heading.next=@4 heading.perimeter=1 heading.entered=768 heading.edge_from=@2
         heading.edge_to=@3
         extension=64 sender.boot=0x00000001 sender.leaving
         extension=75 position.latitude=-0.5 position.longitude=0.25 position.north=-2
         position.east=0.5 extension=76 charge=64",
    ),
    (
        "02 40 00 02 @9 00000007 @1 00001000
         42 [ 0000000100000007 00020000 0010 1000 02 00 0040 00000000 0005 0006 07 0011 01 @5 ]
         46 [ 0000abcd 01 03 7fff 01 @2 ] 50 [ 07 fffe @3 ]",
        "type=2 ack_required hops=2 destination=@9 destination_sequence=7 origin=@1 lifetime=4096
         extension=66 offer.sequence=4294967303 offer.rank=131072 offer.age=16 offer.lifetime=4096
         measures.hops=2 measures.cost=2 measures.ber=0 measures.round_trip=0.5
         measures.occupancy=6 measures.least_rssi=7 measures.rssi_sum=17 offer.relay=@5
         extension=70 request_id=43981 reply_number=1 answer.kind=3 answer.step=32767
         answer.relay=@2
         extension=80 verdict.silent verdict.blamed verdict.doubtful verdict.accounted=0xfffe
         verdict.relay=@3",
    ),
    (
        "02 00 00 00 @1 00000003 @1 000007d0 47 [ 01 @2 33 ]
         43 [ @9 03 0000000000000007 00000001 0002 0003 00 00 ] 40 [ 0000b007 05 0009 ] 41 [ @1 ]",
        "type=2 hops=0 destination=@1 destination_sequence=3 origin=@1 lifetime=2000 hello
         extension=71 heard.node=@2 heard.loss=0.2
         extension=67 advert.destination=@9 advert.forwarding advert.calling offer.sequence=7
         offer.rank=1 offer.age=2 offer.lifetime=3 measures.hops=0
         extension=64 sender.boot=0x0000b007 sender.wants_receipts sender.broadcast sender.number=9
         extension=65 node=@1",
    ),
    (
        "02 00 00 00 @1 00000003 @1 000007d0 5a [ @9 0000000000000007 00000001 0002 0003 00 00 ]
         59 [ @8 0000000000000005 01 40 ]",
        "type=2 hops=0 destination=@1 destination_sequence=3 origin=@1 lifetime=2000 hello
         extension=90 route.destination=@9 offer.sequence=7 offer.rank=1 offer.age=2
         offer.lifetime=3 measures.hops=0
         extension=89 want.destination=@8 want.wanted=5 want.round=1 want.ttl=64",
    ),
    (
        "03 80 00 02 @8 00000001 @9 00000002 48 [ @9 f1f2f3f4 0050 ]",
        "type=3 no_delete destination=@8 destination_sequence=1 destination=@9
         destination_sequence=2
         extension=72 resend.destination=@9 resend.fingerprint=0xf1f2f3f4 resend.age=80",
    ),
    (
        "04 00 49 [ @1 0000abcd 01 ]",
        "type=4 extension=73 origin=@1 request_id=43981 reply_number=1",
    ),
    ("40 00 01020304", "type=64 nonce=0x01020304"),
    (
        "40 00 01020304 5c [ 01 ]",
        "type=64 nonce=0x01020304 extension=92 lead.changing",
    ),
    (
        "41 01 03 28 0005 00000600 0004 0003 02 aaaa bbbb 4a [ 01020304 ff 0064 0032 ]",
        "type=65 receipt.inexact receipt.held=3 receipt.interval=40 receipt.packets=5
         receipt.bytes=1536 receipt.transit=4 receipt.passed=3 mark=0xaaaa mark=0xbbbb
         extension=74 nonce=0x01020304 echo.loss=1 echo.delay=1 echo.gap=0.5",
    ),
    (
        "42 00 00 01 00000005 @9 00000006 @1 00000003 4f [ 01 00000200 01 aaaa ]",
        "type=66 hops=1 request_id=5 destination=@9 destination_sequence=6 origin=@1
         origin_sequence=3 extension=79 audit.aside audit.bytes=512 mark=0xaaaa",
    ),
    (
        "40 00 00000005 52 [ @2 ] 51 [ 0000 ] 40 [ 00000001 0c 0009 33 ]",
        "type=64 nonce=0x00000005 extension=82 addressee=@2 extension=81 padding=00:00
         extension=64 sender.boot=0x00000001 sender.broadcast sender.has_share sender.number=9
         sender.share=0.2",
    ),
];

/// What other layers write, and what a later version might.
pub const OTHERS: &[(&str, &str)] = &[
    (
        "60 00 0102030405060708 01f4 60 [ a0a1a2a3a4a5 00000007 00112233445566778899 ]",
        "type=96 challenge.nonce=01:02:03:04:05:06:07:08 challenge.horizon=500
         extension=96 seal.session=a0:a1:a2:a3:a4:a5 seal.counter=7
         seal.tag=00:11:22:33:44:55:66:77:88:99",
    ),
    (
        "61 00 0102030405060708 00000002 00000003",
        "type=97 challenge.nonce=01:02:03:04:05:06:07:08 challenge.fresh_unicast=2
         challenge.fresh_broadcast=3",
    ),
    (
        "62 00 60 [ a0a1a2a3a4a5 80000007 00112233445566778899 99887766554433221100 ]",
        "type=98 extension=96 seal.session=a0:a1:a2:a3:a4:a5 seal.broadcast seal.counter=7
         seal.tag=00:11:22:33:44:55:66:77:88:99 seal.tag=99:88:77:66:55:44:33:22:11:00",
    ),
    (
        "43 00 01 @9 00000007 0118 02 abcdef 02 00 18 @5 02 20 @6",
        "type=67 origin=@9 announcement.version=7 announcement.lifetime=28 hops=2
         announcement.tunnel=0xabcdef item.kind=0 item.bits=24 item.prefix=@5
         item.kind=2 item.bits=32 item.prefix=@6",
    ),
    ("44 00 01020304", "type=68 announcement.digest=0x01020304"),
    (
        "48 01 00000007 @1 @2 01 09 01 { 00 00 @1 55 [ 611b5b324a0aff ] 55 [ ] }",
        "type=72 query.wants_links survey=0x00000007 origin=@1 query.sender=@2 hops=1 query.copy=9
         card.hops=0 card.address=@1 extension=85 card.name=a?[2J?? extension=85 card.name",
    ),
    (
        "49 00 00000007 @1 04 02
         { 03 02 @3 55 [ 706933 ] 56 [ ~3 ] 4c [ 32 ] 57 [ 02 @4 10 20 80 @5 01 02 c4 ]
           58 [ 01 03 0102 0304 000001f4 ff ] 5b [ @4 66 ] }
         { 00 01 @2 } 4c [ 40 ]",
        "type=73 survey=0x00000007 origin=@1 report.number=4
         card.measured card.drops card.hops=2 card.address=@3 extension=85 card.name=pi3
         extension=86 card.other_address=~3 extension=76 charge=50
         extension=87 link.sender=@4 link.broadcasts_arrived=16 link.broadcasts_sent=32
         link.sender=@5 link.broadcasts_arrived=1 link.broadcasts_sent=2 link.signal=-60
         extension=88 hop.routed hop.outcome=3 hop.broadcasts_arrived=1 hop.broadcasts_sent=2
         hop.round_trips_arrived=3 hop.round_trips_sent=4 hop.round_trip=0.5 hop.signal=-1
         extension=91 losing.receiver=@4 losing.share=102
         card.hops=1 card.address=@2 extension=76 charge=64",
    ),
    (
        "4a 01 00000007 @1 02",
        "type=74 report.joining survey=0x00000007 origin=@1 report.number=2",
    ),
    (
        "4b 01 00000007 @1 @9 02 03",
        "type=75 ping.broadcast survey=0x00000007 origin=@1 destination=@9 ping.hop=2
         ping.number=3",
    ),
    (
        "4c 01 00000007 @1 03 00000005 c4 01 { 00 00 @2 }",
        "type=76 pong.loop survey=0x00000007 origin=@1 ping.number=3 pong.heard=0x00000005
         pong.signal=-60 card.hops=0 card.address=@2",
    ),
    (
        "50 01 0007 b1b2b3b4 a1a2a3a4 00000102 0005 0020 01 0003 01 02 { eeff }",
        "type=80 multicast.broadcast multicast.number=7 multicast.sender=0xb1b2b3b4
         multicast.origin=0xa1a2a3a4 multicast.newest=258 multicast.behind=5 multicast.cost=2
         multicast.followers=1 multicast.age=3 multicast.part=1 multicast.parts=2
         multicast.piece=ee:ff",
    ),
    (
        "51 01 0008 b1b2b3b4 01 a1a2a3a4 00000102 0005 0020 01 00000009",
        "type=81 multicast.broadcast multicast.number=8 multicast.sender=0xb1b2b3b4
         multicast.origin=0xa1a2a3a4 multicast.newest=258 multicast.behind=5 multicast.cost=2
         multicast.followers=1 multicast.follows=0x00000009",
    ),
    (
        "52 06 0000 b1b2b3b4 a1a2a3a4 02 00000004 00 00000100 ff",
        "type=82 multicast.follow multicast.direct multicast.number=0 multicast.sender=0xb1b2b3b4
         multicast.origin=0xa1a2a3a4 multicast.first=4 multicast.more=0 multicast.first=256
         multicast.more=255",
    ),
    (
        "51 00 0008 b1b2b3b4 00 5d [ a1a2a3a4 ef020301 ]",
        "type=81 multicast.number=8 multicast.sender=0xb1b2b3b4
         extension=93 topic.stream=0xa1a2a3a4 topic.group=0xef020301",
    ),
    (
        "49 00 00000007 @1 04 01 { 00 01 @2 5e [ c1c2 ] }",
        "type=73 survey=0x00000007 origin=@1 report.number=4 card.hops=1 card.address=@2
         extension=94 certificate=c1:c2",
    ),
    (
        "63 02 e1e2",
        "type=99 handshake.stage=2 handshake.noise=e1:e2",
    ),
    (
        "64 00000007 e1e2",
        "type=100 encrypted.counter=7 encrypted.message=e1:e2",
    ),
    (
        "65 00000008 e3",
        "type=101 encrypted.counter=8 encrypted.message=e3",
    ),
    ("66 01", "type=102 refusal.revoked=1"),
    ("ee 1234", "type=238 undecoded=12:34 unknown"),
    (
        "04 00 7f [ 12 ] 4c [ 40 34 ] 80 [ ]",
        "type=4 extension=127 undecoded=12 unknown extension=76 charge=64 undecoded=34 unknown
         extension=128 mandatory",
    ),
    (
        "04 00 41 [ 0a ] 4c [ 40 ] 45 09 01",
        "type=4 extension=65 truncated extension=76 charge=64 extension=69 truncated",
    ),
];

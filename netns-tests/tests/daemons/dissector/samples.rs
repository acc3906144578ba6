//! Packets of every kind, and every field that the dissector must find in each.
//!
//! A packet is in hexadecimal. `@9` is host 9 of the family under test, and brackets put the length
//! before an extension's value. Flags that are clear, and lengths, aren't listed among the fields.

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
        "41 01 03 28 0005 00000600 0004 0003 02 aaaa bbbb 4a [ 01020304 ff ]",
        "type=65 receipt.inexact receipt.held=3 receipt.interval=40 receipt.packets=5
         receipt.bytes=1536 receipt.transit=4 receipt.passed=3 mark=0xaaaa mark=0xbbbb
         extension=74 nonce=0x01020304 echo.loss=1",
    ),
    (
        "42 00 00 01 00000005 @9 00000006 @1 00000003 4f [ 01 00000200 01 aaaa ]",
        "type=66 hops=1 request_id=5 destination=@9 destination_sequence=6 origin=@1
         origin_sequence=3 extension=79 audit.aside audit.bytes=512 mark=0xaaaa",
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

//! What the kernel lets through to the data capture.

use crate::linux::bpf::{self, Op};
use crate::linux::ip::{self, View, ndp, v4, v6};
use crate::wire::PORT;

pub(super) const ETHERNET_HEADER: usize = 14;
const IP: u32 = ETHERNET_HEADER as u32;
/// Enough of a frame for its fingerprint.
const HEAD_BYTES: u32 = (ETHERNET_HEADER + ip::HEAD_BYTES) as u32;
/// 2^32 over the golden ratio. Its multiples spread as evenly as any can.
const GOLDEN: u32 = 0x9e37_79b9;

const BUCKET_BITS: u32 = 5;
/// Flows are hashed into this many buckets, and sampled by the bucket.
pub(super) const BUCKETS: usize = 1 << BUCKET_BITS;

/// For each bucket: none to pass all its frames, or n to pass the head of one frame in 2^n.
pub(super) type Sampling = [Option<u8>; BUCKETS];

/// Each class has a socket of its own, so that a download can't fill a call's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Tcp,
    Other,
}

/// The bucket of a packet, exactly as the filter computes it.
pub(super) fn bucket(packet: View<'_>, outgoing: bool) -> usize {
    let direction = if outgoing {
        libc::PACKET_OUTGOING
    } else {
        libc::PACKET_HOST
    };
    let words = packet.flow().into_iter().chain([direction.into()]);
    let hash = words.fold(0u32, |hash, word| {
        hash.wrapping_add(word).wrapping_mul(GOLDEN)
    });
    (hash >> (32 - BUCKET_BITS)) as usize
}

/// Passes the unicast data of one class. With `whole`, outgoing frames aren't cut short.
pub(super) fn program(class: Class, whole: bool, sampling: &Sampling) -> Vec<Op> {
    let samples = sampling.iter().any(Option::is_some);
    let mut ops = vec![
        Op::Half(12),
        Op::IfEqual(v6::ETHERTYPE.into(), "v6"),
        Op::UnlessEqual(v4::ETHERTYPE.into(), "drop"),
    ];
    ops.extend(unicast_of(class, v4::PROTOCOL_AT));
    ops.extend([
        Op::Half(IP + v4::FRAGMENT_AT),
        Op::IfAnyBit(v4::OFFSET_MASK.into(), "no ports"),
        Op::HeaderLengthToX(IP),
    ]);
    ops.extend(load_ports_of_data(v4::PROTOCOL_AT));
    ops.extend(hash([v4::SOURCE_AT, v4::DESTINATION_AT]).filter(|_| samples));
    ops.extend([Op::Goto("hashed"), Op::Mark("v6")]);
    ops.extend(unicast_of(class, v6::PROTOCOL_AT));
    ops.extend(beyond_the_link());
    ops.push(Op::ConstantToX(v6::HEADER as u32));
    ops.extend(load_ports_of_data(v6::PROTOCOL_AT));
    ops.extend(hash([v6::SOURCE_AT + 12, v6::DESTINATION_AT + 12]).filter(|_| samples));
    ops.push(Op::Mark("hashed"));
    if samples {
        ops.extend(sample(sampling));
    }
    ops.push(Op::Mark("keep"));
    if whole {
        ops.extend([
            Op::Word(bpf::PACKET_TYPE),
            Op::UnlessEqual(libc::PACKET_OUTGOING.into(), "head"),
            Op::Keep(u32::MAX),
        ]);
    }
    ops.extend([
        Op::Mark("head"),
        Op::Keep(HEAD_BYTES),
        Op::Mark("drop"),
        Op::Keep(0),
    ]);
    ops
}

/// Drops other classes, and what isn't for one station or isn't this interface's.
fn unicast_of(class: Class, protocol_at: u32) -> [Op; 8] {
    [
        Op::Byte(IP + protocol_at),
        match class {
            Class::Tcp => Op::UnlessEqual(ip::TCP.into(), "drop"),
            Class::Other => Op::IfEqual(ip::TCP.into(), "drop"),
        },
        Op::Byte(0),
        Op::IfAnyBit(1, "drop"),
        Op::Word(bpf::PACKET_TYPE),
        Op::IfEqual(libc::PACKET_OTHERHOST.into(), "drop"),
        Op::Word(bpf::HAS_VLAN_TAG),
        Op::UnlessEqual(0, "drop"),
    ]
}

/// Drops IPv6 packets for link-local addresses, and neighbour discovery.
fn beyond_the_link() -> [Op; 8] {
    [
        Op::Half(IP + v6::DESTINATION_AT),
        Op::IfEqual(0xfe80, "drop"),
        Op::Byte(IP + v6::PROTOCOL_AT),
        Op::UnlessEqual(v6::ICMP.into(), "data"),
        Op::Byte(IP + v6::HEADER as u32),
        Op::IfAbove((*ndp::TYPES.end()).into(), "data"),
        Op::IfAbove((ndp::TYPES.start() - 1).into(), "drop"),
        Op::Mark("data"),
    ]
}

/// Drops control messages, and leaves the ports in the accumulator. X is the IP header's length.
fn load_ports_of_data(protocol_at: u32) -> Vec<Op> {
    vec![
        Op::Byte(IP + protocol_at),
        Op::IfEqual(ip::TCP.into(), "ports"),
        Op::UnlessEqual(ip::UDP.into(), "no ports"),
        Op::HalfAfterX(IP + 2),
        Op::IfEqual(PORT.into(), "drop"),
        Op::Mark("ports"),
        Op::WordAfterX(IP),
        Op::Goto("loaded"),
        Op::Mark("no ports"),
        Op::Constant(0),
        Op::Mark("loaded"),
    ]
}

/// Makes the [`bucket`] of the ports in the accumulator and the words at `addresses`.
fn hash(addresses: [u32; 2]) -> impl Iterator<Item = Op> {
    let words = [IP + addresses[0], IP + addresses[1], bpf::PACKET_TYPE];
    let steps = words.map(|word| [Op::CopyToX, Op::Word(word), Op::AddX, Op::Multiply(GOLDEN)]);
    let all = [Op::Multiply(GOLDEN)]
        .into_iter()
        .chain(steps.into_iter().flatten());
    all.chain([Op::ShiftRight(32 - BUCKET_BITS)])
}

/// Samples by the IPv4 id. Samples are then evenly spaced, and every hop picks the same packets.
fn sample(sampling: &Sampling) -> Vec<Op> {
    let mut ops = Vec::new();
    for (bucket, level) in (0..).zip(sampling) {
        if let Some(level) = level {
            ops.extend([
                Op::ConstantToX(u32::MAX >> level),
                Op::IfEqual(bucket, "sample"),
            ]);
        }
    }
    ops.extend([
        Op::Goto("keep"),
        Op::Mark("sample"),
        Op::Half(12),
        Op::IfEqual(v6::ETHERTYPE.into(), "no id"),
        Op::Half(IP + v4::ID_AT),
        // Some senders give every packet the id zero.
        Op::UnlessEqual(0, "draw"),
        Op::Mark("no id"),
        Op::Word(bpf::RANDOM),
        Op::Mark("draw"),
        Op::Multiply(GOLDEN),
        Op::IfAboveX("drop"),
        Op::Goto("head"),
    ]);
    ops
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;
    use crate::linux::ip::tests::{as_v6, packet, tcp, udp};

    /// The kernel runs a filter on any socket. To it, each frame here is an incoming one.
    struct Bench(UnixDatagram, UnixDatagram);

    impl Bench {
        fn new(class: Class, sampling: &Sampling) -> Self {
            let (near, far) = UnixDatagram::pair().unwrap();
            let program = bpf::assemble(&program(class, true, sampling));
            socket2::SockRef::from(&far)
                .attach_filter(&program)
                .unwrap();
            far.set_nonblocking(true).unwrap();
            Self(near, far)
        }

        fn passes_to(&self, first_byte_of_mac: u8, packet: &[u8]) -> bool {
            let [high, low] = ip::ethertype(View::new(packet).unwrap().family()).to_be_bytes();
            let header = [
                first_byte_of_mac,
                0,
                0,
                0,
                0,
                1,
                2,
                0,
                0,
                0,
                0,
                2,
                high,
                low,
            ];
            self.0.send(&[&header, packet].concat()).unwrap();
            self.1.recv(&mut [0; 256]).is_ok()
        }

        fn passes(&self, packet: &[u8]) -> bool {
            self.passes_to(2, packet)
        }
    }

    #[test]
    fn each_unicast_data_packet_is_in_exactly_one_class() {
        let [tcps, others] = [Class::Tcp, Class::Other].map(|it| Bench::new(it, &[None; BUCKETS]));
        let passes = |packet: &[u8]| (tcps.passes(packet), others.passes(packet));
        assert_eq!(passes(&tcp(b"x")), (true, false));
        assert_eq!(passes(&udp(b"x")), (false, true));
        assert_eq!(passes(&packet(v4::ICMP, &[8; 8])), (false, true));
        assert!(!others.passes_to(0xff, &udp(b"x")));

        let mut control = udp(b"x");
        control[22..24].copy_from_slice(&PORT.to_be_bytes());
        assert_eq!(passes(&control), (false, false));
        assert_eq!(passes(&as_v6(&control, None)), (false, false));
        assert_eq!(passes(&as_v6(&tcp(b"x"), None)), (true, false));
        for (kind, is_data) in [(1, true), (128, true), (135, false), (136, false)] {
            let icmp = as_v6(&packet(v6::ICMP, &[kind; 8]), None);
            assert_eq!(passes(&icmp), (false, is_data));
        }
        control[7] = 1;
        assert_eq!(
            passes(&control),
            (false, true),
            "a later fragment has no ports"
        );
    }

    #[test]
    fn only_the_chosen_bucket_is_sampled_and_evenly() {
        let (mut bulk, mut shell) = (tcp(b"x"), tcp(b"x"));
        shell[21] += 1;
        let mut sampling = [None; BUCKETS];
        sampling[bucket(View::new(&bulk).unwrap(), false)] = Some(4);
        let bench = Bench::new(Class::Tcp, &sampling);
        let mut seen = Vec::new();
        for id in 1..=1600u16 {
            bulk[4..6].copy_from_slice(&id.to_be_bytes());
            shell[4..6].copy_from_slice(&id.to_be_bytes());
            assert!(bench.passes(&shell));
            seen.extend(bench.passes(&bulk).then_some(id));
        }
        assert!((98..=102).contains(&seen.len()), "{} were seen", seen.len());
        assert!(seen.windows(2).all(|pair| pair[1] - pair[0] <= 34));
    }

    #[test]
    fn an_ipv6_flow_is_sampled_in_its_own_bucket() {
        let bulk = as_v6(&tcp(b"x"), None);
        let mut sampling = [None; BUCKETS];
        sampling[bucket(View::new(&bulk).unwrap(), false)] = Some(4);
        let bench = Bench::new(Class::Tcp, &sampling);
        let seen = (0..1600).filter(|_| bench.passes(&bulk)).count();
        assert!((30..200).contains(&seen), "{seen} were seen");
    }

    #[test]
    fn the_kernel_accepts_the_longest_program() {
        assert!(Bench::new(Class::Other, &[Some(0); BUCKETS]).passes(&udp(b"x")));
    }
}

//! A simulated host's IPv4 packets, as the engine knows them.

use manetd_proto::engine::Packet;

const TCP: u8 = 6;
const UDP: u8 = 17;
const FINGERPRINT_BYTES: usize = 64;

/// None if `bytes` is no IPv4 packet.
///
/// Nothing is offloaded in a simulator, so the fingerprint needs none of the daemon's masking of
/// checksums and TCP flags.
pub fn describe(bytes: &[u8]) -> Option<Packet> {
    let header: &[u8; 20] = bytes.first_chunk().filter(|header| header[0] >> 4 == 4)?;
    let body = bytes.get(usize::from(header[0] & 0x0f) * 4..)?;
    let offset = u16::from_be_bytes([header[6], header[7]]) & 0x1fff;
    let transport_header = match (header[9], offset) {
        (UDP, 0) => 8,
        (TCP, 0) => usize::from(body.get(12)? >> 4) * 4,
        _ => 0,
    };
    let mut fingerprint = crc32fast::Hasher::new();
    for part in [
        &header[12..],
        &header[9..10],
        &header[4..6],
        &offset.to_be_bytes(),
        &body[..body.len().min(FINGERPRINT_BYTES)],
    ] {
        fingerprint.update(part);
    }
    let address = |at: usize| [0, 1, 2, 3].map(|index| header[at + index]).into();
    Some(Packet {
        source: address(12),
        destination: address(16),
        payload: body.len().saturating_sub(transport_header) as u32,
        ttl: header[8],
        fingerprint: fingerprint.finalize(),
        bytes: bytes.to_vec(),
    })
}

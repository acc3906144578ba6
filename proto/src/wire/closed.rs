//! The formats of a closed mesh: what its authority signs, and what neighbours tell each other
//! under encryption. `docs/reference/wire.md` gives them.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::bytes::*;
use super::{Family, Name};

/// The types of the datagrams on the air.
pub const HANDSHAKE: u8 = 99;
pub const UNICAST: u8 = 100;
pub const BROADCAST: u8 = 101;
pub const REFUSAL: u8 = 102;
/// The types of the layer's own messages within those.
const HELLO: u8 = 103;
const REVOCATIONS: u8 = 104;

/// So many fit in IPv6's least MTU, with the longest names.
pub const REVOCATIONS_AT_ONCE: usize = 7;

pub type PublicKey = [u8; 32];
pub type Signature = [u8; 64];
/// Stands for a set of revocations.
pub type Digest = [u8; 16];

/// 32 bytes that `Debug` doesn't show.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub [u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// A value with the authority's signature, which has yet to be checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    pub statement: T,
    pub signature: Signature,
}

/// Who a key's holder is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub key: PublicKey,
    pub name: Name,
    /// At most one of each family, each with the mesh's prefix.
    pub addresses: Vec<IpNet>,
}

/// The holder of a key is no member any more.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expelled {
    pub key: PublicKey,
    pub name: Name,
}

pub type Certificate = Signed<Member>;
pub type Revocation = Signed<Expelled>;

/// What an authority signs.
pub trait Statement: Sized {
    /// The bytes that are signed. No two kinds of statement have the same.
    fn text(&self) -> Vec<u8>;
}

fn bytes_of(value: &impl Field) -> Vec<u8> {
    let mut out = Writer::default();
    out.put(value);
    out.0
}

fn read<T: Field>(bytes: &[u8]) -> Result<T> {
    Reader::new(bytes, Family::V4).get()
}

impl Statement for Member {
    fn text(&self) -> Vec<u8> {
        [&b"manetd certificate v1"[..], &bytes_of(self)].concat()
    }
}

impl Statement for Expelled {
    fn text(&self) -> Vec<u8> {
        [&b"manetd revocation v1"[..], &bytes_of(self)].concat()
    }
}

impl Member {
    pub fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|it| it.addr() == address)
    }
}

impl Revocation {
    /// Its form in files, and on the control socket.
    pub fn to_hex(&self) -> String {
        hex::encode(bytes_of(self))
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        read(&hex::decode(text).ok()?).ok()
    }
}

/// What each side says in a handshake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub certificate: Certificate,
    /// Between neighbours its clock, and between the ends of a tunnel its key for WireGuard.
    pub detail: Vec<u8>,
}

impl Greeting {
    pub fn encode(&self) -> Vec<u8> {
        bytes_of(self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        read(bytes)
    }
}

/// A message between neighbours that no other protocol sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Hello {
        wants_answer: bool,
        /// The key of the sender's broadcasts.
        key: Secret,
        /// Of the revocations that it has.
        digest: Digest,
        /// Of those whose nodes were no neighbours any more when it made that key.
        era: Digest,
    },
    Revocations(Vec<Revocation>),
}

impl Notice {
    pub fn is_one(bytes: &[u8]) -> bool {
        matches!(bytes.first(), Some(&(HELLO | REVOCATIONS)))
    }

    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Hello {
                wants_answer,
                key,
                digest,
                era,
            } => bytes_of(&(HELLO, [*wants_answer], key.0, (*digest, *era))),
            Self::Revocations(all) => bytes_of(&(REVOCATIONS, all.clone())),
        }
    }

    /// Bytes after the known fields are left for later versions.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Reader::new(bytes, Family::V4);
        match input.get()? {
            HELLO => {
                let ([wants_answer], key, (digest, era)) = input.get()?;
                let key = Secret(key);
                Ok(Self::Hello {
                    wants_answer,
                    key,
                    digest,
                    era,
                })
            }
            REVOCATIONS => input.get().map(Self::Revocations),
            other => Err(Malformed::UnknownType(other)),
        }
    }
}

impl Field for Name {
    fn write(&self, out: &mut Writer) {
        out.put(&self.as_str().as_bytes().to_vec());
    }

    fn read(input: &mut Reader) -> Result<Self> {
        Self::from_label(&input.get::<Vec<u8>>()?).map_err(|_| Malformed::BadValue)
    }
}

impl Field for IpNet {
    fn write(&self, out: &mut Writer) {
        out.put(&([self.addr().is_ipv6()], self.addr(), self.prefix_len()));
    }

    fn read(input: &mut Reader) -> Result<Self> {
        let address = match input.get::<[bool; 1]>()? {
            [false] => input.get::<[u8; 4]>()?.into(),
            [true] => input.get::<[u8; 16]>()?.into(),
        };
        Self::new(address, input.get()?).map_err(|_| Malformed::BadValue)
    }

    fn max_listed(&self) -> usize {
        Family::ALL.len()
    }
}

layout!(Member: key, name, addresses);
layout!(Expelled: key, name);
layout!(Certificate: statement, signature);
layout!(Revocation: statement, signature);
layout!(Greeting: certificate, detail);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_and_a_revocation_sign_these_bytes() {
        let (key, name) = ([7; 32], "pi3".parse::<Name>().unwrap());
        let member = Member {
            key,
            name: name.clone(),
            addresses: vec!["10.77.0.3/16".parse().unwrap()],
        };
        let text = [
            &b"manetd certificate v1"[..],
            &key,
            b"\x03pi3",
            &[1, 0, 10, 77, 0, 3, 16],
        ];
        assert_eq!(member.text(), text.concat());
        let revocation = Signed {
            statement: Expelled { key, name },
            signature: [9; 64],
        };
        let text = [&b"manetd revocation v1"[..], &key, b"\x03pi3"];
        assert_eq!(revocation.statement.text(), text.concat());
        let notice = Notice::Revocations(vec![revocation]);
        let bytes = [&[104, 1][..], &key, b"\x03pi3", &[9; 64]].concat();
        assert_eq!(notice.encode(), bytes);
        assert_eq!(Notice::decode(&bytes), Ok(notice));
        assert!((0..bytes.len()).all(|end| Notice::decode(&bytes[..end]).is_err()));
    }
}

//! Mesh keys, and their form as text.

use std::fmt;

use blake2::Blake2sMac;
use blake2::digest::consts::{U4, U10};
use blake2::digest::{KeyInit, Mac};

/// The most keys in use at once. Each adds a tag to every message.
pub const MOST_KEYS: usize = 4;
const FAMILY: &str = "manetd-key-";
const VERSION: &str = "v1";
const KEY_BYTES: usize = 32;

/// BLAKE2s in its keyed mode (RFC 7693), with an output of 80 bits.
pub(crate) type Tagger = Blake2sMac<U10>;

/// A secret that all nodes of a mesh share. `Debug` shows only its id.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; KEY_BYTES]);

/// Why some text is not a list of keys. No message quotes the text, which may be a secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyFault {
    #[error("it holds no key: make one with `manetctl keygen`")]
    Empty,
    #[error("line {0} is not a key: make one with `manetctl keygen`, and copy the whole line")]
    NotAKey(usize),
    #[error(
        "the key on line {0} is damaged: it should end in 64 hexadecimal digits; copy it again"
    )]
    Damaged(usize),
    #[error("the key on line {0} is of a later version: upgrade manetd")]
    Version(usize),
    #[error("it holds {0} keys, and the most is {MOST_KEYS}: remove the old ones")]
    TooMany(usize),
}

impl Key {
    /// `secret` must come from a cryptographic random source.
    pub fn new(secret: [u8; KEY_BYTES]) -> Self {
        Self(secret)
    }

    /// A name by which people can compare keys without showing them.
    pub fn id(&self) -> String {
        let hash = <Blake2sMac<U4> as KeyInit>::new(&self.0.into()).chain_update(b"manetd key id");
        hex::encode(hash.finalize().into_bytes())
    }

    /// Its line in a key file.
    pub fn reveal(&self) -> String {
        format!("{FAMILY}{VERSION}:{}", hex::encode(self.0))
    }

    /// Reads one key to a line. Blank lines, and everything from a `#` on, are passed over.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, KeyFault> {
        let mut keys = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.split('#').next().unwrap_or_default();
            // Files that were joined may have a byte order mark on any line.
            let line = line.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
            if !line.is_empty() {
                let key = Self::parse(&line.to_ascii_lowercase(), number)?;
                if !keys.contains(&key) {
                    keys.push(key);
                }
            }
        }
        match keys.len() {
            0 => Err(KeyFault::Empty),
            1..=MOST_KEYS => Ok(keys),
            count => Err(KeyFault::TooMany(count)),
        }
    }

    fn parse(line: &str, number: usize) -> Result<Self, KeyFault> {
        let parts = line.strip_prefix(FAMILY).and_then(|it| it.split_once(':'));
        let (version, digits) = parts.ok_or(KeyFault::NotAKey(number))?;
        if version != VERSION {
            return Err(KeyFault::Version(number));
        }
        let mut secret = [0; KEY_BYTES];
        hex::decode_to_slice(digits, &mut secret).map_err(|_| KeyFault::Damaged(number))?;
        Ok(Self(secret))
    }

    pub(crate) fn tagger(&self) -> Tagger {
        <Tagger as KeyInit>::new(&self.0.into())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({})", self.id())
    }
}

/// Numbers that nobody without the seed can foresee: a keyed hash of a count.
pub(super) struct SecretRng {
    seed: Key,
    drawn: u64,
}

impl SecretRng {
    pub fn new(seed: [u8; KEY_BYTES]) -> Self {
        Self {
            seed: Key(seed),
            drawn: 0,
        }
    }

    pub fn draw<const N: usize>(&mut self) -> [u8; N] {
        const { assert!(N <= 10) };
        self.drawn += 1;
        let hash = self.seed.tagger().chain_update(self.drawn.to_be_bytes());
        let bytes = hash.finalize().into_bytes();
        std::array::from_fn(|at| bytes[at])
    }
}

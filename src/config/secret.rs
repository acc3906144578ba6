//! Reading a file that holds a secret. No error quotes any of it.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::unistd::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::explain::{shortened, without_secrets};
use super::text::{LineError, decode};

/// Of the identity file and of the authority's.
pub(crate) const VERSION: u32 = 1;

/// Bytes that are written in hexadecimal.
#[derive(Clone, Copy)]
pub(crate) struct Hex<const N: usize>(pub [u8; N]);

impl<const N: usize> Serialize for Hex<N> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&hex::encode(self.0))
    }
}

impl<'a, const N: usize> Deserialize<'a> for Hex<N> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        let (mut bytes, text) = ([0; N], String::deserialize(from)?);
        let damaged = |_| {
            de::Error::custom(format!(
                "this should be {} hexadecimal digits: copy the file again",
                2 * N
            ))
        };
        hex::decode_to_slice(text.trim(), &mut bytes).map_err(damaged)?;
        Ok(Self(bytes))
    }
}

/// The text of the `kind` of file, such as "key", which may be `limit` KiB long.
pub(super) fn read(kind: &str, path: &Path, limit: u64) -> Result<String, String> {
    let name = path.display();
    let (mode, bytes) = mode_and_content(path, limit).map_err(|cause| match cause.kind() {
        // The service isn't root, and whoever made the file was.
        io::ErrorKind::PermissionDenied if path.exists() => format!(
            "the {kind} file {name} is closed to the user that this program runs as: \
             run `sudo chown {} {name}`",
            std::env::var("USER").unwrap_or_else(|_| geteuid().to_string())
        ),
        _ => format!("can't read the {kind} file {name}: {cause}"),
    })?;
    // systemd lends a credential to its service by an access list, which shows as a group's right.
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY").filter(|it| !it.is_empty());
    let is_lent = credentials.is_some_and(|folder| path.starts_with(folder));
    if mode & if is_lent { 0o027 } else { 0o066 } != 0 {
        return Err(format!(
            "the {kind} file {name} is open to other users (its permissions are {mode:04o}): \
             run `chmod 600 {name}`"
        ));
    }
    decode(&bytes).map_err(|error| format!("{name}:{error}"))
}

/// Reads a TOML file whose key `manetd` names its `kind`. `maker` is the command that makes one.
pub(crate) fn read_toml<T: DeserializeOwned>(
    kind: &str,
    maker: &str,
    path: &Path,
) -> Result<T, String> {
    #[derive(Deserialize)]
    struct Head {
        manetd: Option<String>,
        version: Option<u32>,
    }
    let (text, name) = (read(kind, path, 1024)?, path.display());
    let invalid = |error: toml::de::Error| {
        let cause = shortened(&without_secrets(error.message().trim()));
        let line = LineError::at(&text, error.span().unwrap_or_default().start, cause);
        format!("can't use the {kind} file {name}:{line}")
    };
    let unlike = || format!("{name} is no {kind} file: `manetctl {maker}` makes one");
    let head = toml::from_str::<Head>(&text)
        .map_err(|error| format!("{}, or {}", invalid(error), unlike()))?;
    match (head.manetd.as_deref(), head.version) {
        (Some(found), Some(VERSION)) if found == kind => toml::from_str(&text).map_err(invalid),
        (Some(found), Some(_)) if found == kind => Err(format!(
            "the {kind} file {name} is of a later version: upgrade manetd"
        )),
        _ => Err(unlike()),
    }
}

/// A line for each field that has a value, as TOML.
pub(crate) fn lines(fields: &impl Serialize) -> String {
    let fields = serde_json::json!(fields);
    let set = fields
        .as_object()
        .into_iter()
        .flatten()
        .filter(|it| !it.1.is_null());
    set.map(|(key, value)| format!("{key} = {value}\n"))
        .collect()
}

/// Both come from one descriptor, so that the file can't be swapped in between.
fn mode_and_content(path: &Path, limit: u64) -> io::Result<(u32, Vec<u8>)> {
    // Opening a pipe would otherwise stop the daemon until somebody wrote to it.
    let mut options = File::options();
    let file = options
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)?;
    let about = file.metadata()?;
    if !about.is_file() || about.len() > limit << 10 {
        return Err(io::Error::other(format!(
            "it isn't a plain file of at most {limit} KiB"
        )));
    }
    let mut bytes = Vec::new();
    file.take(limit << 10).read_to_end(&mut bytes)?;
    Ok((about.mode() & 0o7777, bytes))
}

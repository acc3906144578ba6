//! The identity file, which is all that a node of a closed mesh needs.

use std::path::Path;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::radio::CellOptions;
use super::secret::{self, Hex, VERSION};
use super::{Arguments, Config, Error};
use crate::closed::{Identity, Trust, public_key};
use crate::wire::Name;
use crate::wire::closed::{Member, Revocation, Secret, Signed};

#[derive(Serialize, Deserialize)]
struct File {
    name: Name,
    addresses: Vec<IpNet>,
    secret_key: Hex<32>,
    signature: Hex<64>,
    authority: Hex<32>,
    mesh_key: Hex<32>,
    #[serde(default)]
    revocations: Vec<String>,
    #[serde(flatten)]
    cell: CellOptions,
}

pub(crate) fn to_text(identity: &Identity, cell: &CellOptions) -> String {
    let Member {
        name, addresses, ..
    } = identity.member().clone();
    let head = format!(
        "# The identity of {name}, for `manetd --identity`. Keep it secret, and on that node alone.\n\
         manetd = \"identity\"\nversion = {VERSION}\n"
    );
    head + &secret::lines(&File {
        name,
        addresses,
        secret_key: Hex(identity.secret.0),
        signature: Hex(identity.certificate.signature),
        authority: Hex(identity.trust.0),
        mesh_key: Hex(identity.mesh_key.0),
        revocations: identity
            .revocations
            .iter()
            .map(Revocation::to_hex)
            .collect(),
        cell: cell.clone(),
    })
}

fn read(path: &Path) -> Result<(Identity, CellOptions), String> {
    let file: File = secret::read_toml("identity", "invite", path)?;
    let changed = || {
        format!(
            "the identity file {} is not as its authority signed it: copy it again, or make another \
             with `manetctl invite`",
            path.display()
        )
    };
    let (secret, trust) = (Secret(file.secret_key.0), Trust(file.authority.0));
    let statement = Member {
        key: public_key(&secret),
        name: file.name,
        addresses: file.addresses,
    };
    let is_whole = (1..=2).contains(&statement.addresses.len());
    let certificate = Signed {
        statement,
        signature: file.signature.0,
    };
    if !(is_whole && trust.verifies(&certificate)) {
        return Err(changed());
    }
    let revocations = file
        .revocations
        .iter()
        .map(|it| Revocation::from_hex(it).filter(|it| trust.verifies(it)));
    let identity = Identity {
        secret,
        certificate,
        trust,
        mesh_key: Secret(file.mesh_key.0),
        revocations: revocations.collect::<Option<_>>().ok_or_else(changed)?,
    };
    Ok((identity, file.cell))
}

/// Reads the file that the command line or the configuration names, and takes the node's name and
/// its cell from there. It comes after the other settings, which may name another cell.
pub(super) fn load(config: &mut Config, arguments: &Arguments) -> Result<(), Error> {
    let in_file = arguments.identity.is_none().then_some("identity");
    let invalid = |cause: String| Error::new(in_file.as_slice(), cause);
    let path = match (
        &arguments.identity,
        &arguments.config,
        &config.identity_file,
    ) {
        (Some(path), ..) => path.clone(),
        (None, Some(file), Some(name)) => file.parent().unwrap_or(file).join(name),
        _ => return Ok(()),
    };
    if config.key_file.is_some() {
        let cause = "an identity takes the place of a key: leave out --key-file and key_file";
        return Err(Error::new(&["key_file"], cause));
    }
    let (identity, cell) = read(&path).map_err(invalid)?;
    let member = identity.member();
    if let Some(name) = config.name.as_ref().filter(|&it| *it != member.name) {
        let cause = format!(
            "the identity calls this node {}, not {name}: leave the name out",
            member.name
        );
        return Err(Error::new(&["name"], cause));
    }
    if let Some(address) = config
        .radio
        .address
        .filter(|&it| !member.addresses.contains(&it.into()))
    {
        let cause = format!(
            "the identity gives this node {}, not {address}: leave the address out",
            member.addresses[0]
        );
        return Err(Error::new(&["address"], cause));
    }
    config.name = Some(member.name.clone());
    config.radio.cell = config.radio.cell.or(&cell);
    let whole = std::path::absolute(&path).unwrap_or(path);
    config.identity_file = Some(whole.to_string_lossy().into_owned());
    config.identity = Some(identity);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::closed::Authority;
    use crate::wire::closed::Expelled;

    /// Version 1, which every later release must read.
    const RELEASED: &str = include_str!("../../tests/compatibility/pi3.identity");

    fn load(bytes: impl AsRef<[u8]>, options: &str) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        crate::config::tests::load(format!("identity = {:?}", file.path()), options)
    }

    #[test]
    fn it_gives_the_name_and_the_cell_however_it_was_saved() {
        let windows = format!("\u{feff}{}", RELEASED.replace('\n', "\r\n"));
        let wide: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for form in [
            RELEASED.into(),
            RELEASED.trim().into(),
            wide,
            windows.into_bytes(),
        ] {
            let config = load(form, "--freq 2462").unwrap();
            let (identity, cell) = (
                config.identity.unwrap(),
                config.radio.cell().unwrap().unwrap(),
            );
            assert_eq!(config.name.unwrap().as_str(), "pi3");
            assert_eq!(identity.member().addresses[0].to_string(), "10.77.0.3/16");
            assert_eq!(identity.revocations[0].statement.name.as_str(), "stolen");
            assert!(cell.describe(None).contains("\"field\" on 2462"));
        }
    }

    #[test]
    fn what_is_written_reads_back_and_is_in_no_other_output() {
        let authority = Authority::generate();
        let mut identity =
            authority.invite("a".parse().unwrap(), vec!["fd77::1/64".parse().unwrap()]);
        let (key, name) = ([1; 32], "b".parse().unwrap());
        identity
            .revocations
            .push(authority.sign(Expelled { key, name }));
        let config = load(to_text(&identity, &CellOptions::default()), "").unwrap();
        assert_eq!(config.identity.as_ref(), Some(&identity));
        let shown = format!("{config} {config:?} {config:x?}");
        for secret in [identity.secret.0, identity.mesh_key.0] {
            assert!(
                !shown.contains(&hex::encode(secret)) && !shown.contains(&format!("{secret:?}"))
            );
        }
    }

    #[test]
    fn each_fault_names_its_cure_and_quotes_no_secret() {
        let secret = RELEASED
            .lines()
            .find_map(|it| it.strip_prefix("secret_key = "))
            .unwrap();
        let key = crate::auth::Key::new([1; 32]).reveal();
        for (text, options, cure) in [
            (
                RELEASED.replace("pi3", "base"),
                "",
                "not as its authority signed it",
            ),
            (
                RELEASED.replace("0.3/16", "0.1/16"),
                "",
                "not as its authority signed it",
            ),
            (
                RELEASED.replace("version = 1", "version = 2"),
                "",
                "upgrade manetd",
            ),
            (
                RELEASED.replace("\"identity\"", "\"authority\""),
                "",
                "is no identity file",
            ),
            (
                RELEASED.replace(secret, &secret[1..]),
                "",
                "can't use the identity file",
            ),
            (
                RELEASED.replace(&secret[50..60], ""),
                "",
                "64 hexadecimal digits",
            ),
            (RELEASED.replace("secret_key", "#"), "", "secret_key"),
            (String::new(), "", "`manetctl invite` makes one"),
            (key, "", "`manetctl invite` makes one"),
            (RELEASED.into(), "--name base", "leave the name out"),
            (
                RELEASED.into(),
                "--address 10.77.0.1/16",
                "leave the address out",
            ),
        ] {
            let error = load(text, options).unwrap_err();
            assert!(
                error.contains(cure) && !error.contains(&secret[9..25]),
                "{error}"
            );
        }
    }
}

//! The authority's file: its keys, the mesh's prefixes and cell, and whom it has invited.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};

use crate::closed::{Authority, Identity, MOST_REVOCATIONS};
use crate::config::CellOptions;
use crate::config::secret::{self, Hex, VERSION};
use crate::linux::files;
use crate::networks::policy;
use crate::wire::closed::{Expelled, Revocation, Secret};
use crate::wire::{Family, GUEST_SUFFIX, Name};

const MOST_NODES: usize = 4096;
const USUAL_PREFIX: &str = "10.77.0.0/16";

#[derive(Serialize, Deserialize)]
pub(super) struct Register {
    signing_key: Hex<32>,
    mesh_key: Hex<32>,
    /// Empty until the first node is invited, unless `init` was given some.
    prefixes: Vec<IpNet>,
    #[serde(flatten)]
    pub cell: CellOptions,
    #[serde(default, rename = "node", skip_serializing)]
    pub nodes: Vec<Invited>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Invited {
    pub name: Name,
    pub addresses: Vec<IpNet>,
    key: Hex<32>,
    pub revoked: bool,
}

/// Fails unless each prefix could be a mesh's, and there is at most one of each family.
fn check_prefixes(prefixes: &[IpNet]) -> Result<(), String> {
    for (at, &prefix) in prefixes.iter().enumerate() {
        let is_narrow = prefix.prefix_len() + 1 >= prefix.max_prefix_len();
        if let Some(why) =
            policy::unfit(prefix).or(is_narrow.then_some("it leaves no room for other nodes"))
        {
            return Err(format!("{prefix} can't be a mesh's prefix: {why}"));
        }
        if prefixes[..at]
            .iter()
            .any(|it| Family::of(it.addr()).has(prefix.addr()))
        {
            return Err(format!(
                "a node has one address of each family, and {prefix} is a second"
            ));
        }
    }
    Ok(())
}

fn is_host(address: IpNet) -> bool {
    ![address.network(), address.broadcast()].contains(&address.addr())
}

impl Register {
    pub fn new(prefixes: Vec<IpNet>, cell: CellOptions) -> Result<Self, String> {
        check_prefixes(&prefixes)?;
        cell.check().map_err(|it| it.to_string())?;
        let Authority {
            signing_key,
            mesh_key,
        } = Authority::generate();
        Ok(Self {
            signing_key: Hex(signing_key.0),
            mesh_key: Hex(mesh_key.0),
            prefixes,
            cell,
            nodes: Vec::new(),
        })
    }

    pub fn read(path: &Path) -> Result<Self, String> {
        secret::read_toml("authority", "init", path)
    }

    pub fn authority(&self) -> Authority {
        Authority {
            signing_key: Secret(self.signing_key.0),
            mesh_key: Secret(self.mesh_key.0),
        }
    }

    fn text(&self) -> String {
        let head = format!(
            "# The authority of a closed mesh. Whoever has it can invite and revoke nodes. Keep it secret,\n\
             # and keep a copy. `manetctl invite` and `manetctl revoke` rewrite it.\n\
             manetd = \"authority\"\nversion = {VERSION}\n"
        );
        let nodes = self
            .nodes
            .iter()
            .map(|it| format!("\n[[node]]\n{}", secret::lines(it)));
        head + &secret::lines(self) + &String::from_iter(nodes)
    }

    /// It never replaces a file.
    pub fn create(&self, path: &Path) -> Result<(), String> {
        let made = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        let written = made.and_then(|mut it| {
            it.write_all(self.text().as_bytes())
                .and_then(|()| it.sync_all())
        });
        written.map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => format!(
                "{} exists, and may be a mesh's only authority: name another file",
                path.display()
            ),
            _ => format!("can't write {}: {error}", path.display()),
        })
    }

    /// Reads the file, changes it and writes it back, while no other `manetctl` can.
    pub fn change<T>(
        path: &Path,
        change: impl FnOnce(&mut Self) -> Result<T, String>,
    ) -> Result<(T, Self), String> {
        let failed = |error: io::Error| {
            format!(
                "can't change the authority file {}: {error}",
                path.display()
            )
        };
        let whole: PathBuf = fs::canonicalize(path).map_err(failed)?;
        let folder = File::open(whole.parent().unwrap_or(&whole)).map_err(failed)?;
        let _lock = Flock::lock(folder, FlockArg::LockExclusive)
            .map_err(|(_, errno)| failed(errno.into()))?;
        let mut register = Self::read(path)?;
        let before = register.text();
        let outcome = change(&mut register)?;
        if register.text() != before {
            files::replace_durably(&whole, register.text().as_bytes()).map_err(failed)?;
        }
        Ok((outcome, register))
    }

    fn members(&self) -> impl Iterator<Item = &Invited> {
        self.nodes.iter().filter(|it| !it.revoked)
    }

    pub fn invite(&mut self, name: Name, given: &[IpNet]) -> Result<Identity, String> {
        if self.members().any(|it| it.name == name) {
            return Err(format!(
                "{name} has been invited already: choose another name, or revoke it first"
            ));
        } else if name.as_str().ends_with(GUEST_SUFFIX) {
            return Err(format!(
                "names that end in {GUEST_SUFFIX} are for phones: choose another"
            ));
        } else if self.nodes.len() >= MOST_NODES {
            return Err(format!(
                "this authority has invited {MOST_NODES} nodes, which is the most"
            ));
        }
        let wanted = Vec::from_iter(given.iter().map(IpNet::trunc));
        check_prefixes(&wanted)?;
        if self.prefixes.is_empty() {
            self.prefixes = wanted;
            (self.prefixes).extend(
                USUAL_PREFIX
                    .parse::<IpNet>()
                    .ok()
                    .filter(|_| given.is_empty()),
            );
        }
        for &address in given {
            let holder = self.members().find(|it| it.addresses.contains(&address));
            if !self.prefixes.contains(&address.trunc()) || !is_host(address) {
                let prefixes =
                    Vec::from_iter(self.prefixes.iter().map(IpNet::to_string)).join(" and ");
                return Err(format!(
                    "{address} is no node of this mesh: give a host's address in {prefixes}, with that length"
                ));
            } else if let Some(holder) = holder {
                return Err(format!(
                    "{address} is {}'s: leave --address out for the next free one",
                    holder.name
                ));
            }
        }
        let address = |&prefix: &IpNet| match given.iter().find(|it| it.trunc() == prefix) {
            Some(&address) => Ok(address),
            None => self
                .next_free(prefix)
                .ok_or(format!("{prefix} has no free address")),
        };
        let addresses: Vec<_> = self
            .prefixes
            .iter()
            .map(address)
            .collect::<Result<_, _>>()?;
        let mut identity = self.authority().invite(name.clone(), addresses.clone());
        identity.revocations = self.revocations();
        let key = Hex(identity.member().key);
        self.nodes.push(Invited {
            name,
            addresses,
            key,
            revoked: false,
        });
        Ok(identity)
    }

    /// A revoked node's address isn't free, since that node may still use it.
    fn next_free(&self, prefix: IpNet) -> Option<IpNet> {
        let taken: Vec<IpAddr> = self
            .nodes
            .iter()
            .flat_map(|it| &it.addresses)
            .map(IpNet::addr)
            .collect();
        let all = prefix
            .hosts()
            .map(|it| IpNet::new_assert(it, prefix.prefix_len()));
        all.filter(|&it| is_host(it))
            .find(|it| !taken.contains(&it.addr()))
    }

    /// Revokes the member with this name or address. One that is revoked already is no error.
    pub fn revoke(&mut self, node: &str) -> Result<Name, String> {
        let is_it = |it: &&mut Invited| {
            node.parse().ok().as_ref() == Some(&it.name)
                || it.addresses.iter().any(|it| node.parse() == Ok(it.addr()))
        };
        let count = self.nodes.len() - self.members().count();
        let found = self
            .nodes
            .iter_mut()
            .filter(is_it)
            .min_by_key(|it| it.revoked);
        let found = found.ok_or_else(|| {
            format!("this authority has invited no `{node}`: `manetctl members` lists its nodes")
        })?;
        if !found.revoked && count >= MOST_REVOCATIONS {
            return Err(format!(
                "this authority has revoked {count} nodes, which is the most: make a new one"
            ));
        }
        found.revoked = true;
        Ok(found.name.clone())
    }

    pub fn revocations(&self) -> Vec<Revocation> {
        let (authority, revoked) = (self.authority(), self.nodes.iter().filter(|it| it.revoked));
        revoked
            .map(|it| {
                authority.sign(Expelled {
                    key: it.key.0,
                    name: it.name.clone(),
                })
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invite(register: &mut Register, name: &str, addresses: &str) -> String {
        let given = Vec::from_iter(addresses.split_whitespace().map(|it| it.parse().unwrap()));
        let identity = register.invite(name.parse().unwrap(), &given);
        identity.map_or_else(|error| error, |it| format!("{:?}", it.member().addresses))
    }

    #[test]
    fn no_name_or_address_is_given_twice() {
        let mut register = Register::new(Vec::new(), CellOptions::default()).unwrap();
        for (name, addresses, outcome) in [
            ("a", "10.9.0.2/16 fd77::1/64", "[10.9.0.2/16, fd77::1/64]"),
            ("b", "", "[10.9.0.1/16, fd77::2/64]"),
            ("c", "fd77::9/64", "[10.9.0.3/16, fd77::9/64]"),
            ("A", "", "invited already"),
            ("d-guest", "", "for phones"),
            ("d", "10.9.0.2/16", "is a's"),
            ("d", "10.9.0.7/24", "in 10.9.0.0/16 and fd77::/64"),
            ("d", "10.9.255.255/16", "no node of this mesh"),
            ("d", "10.9.0.7/32", "no room"),
            ("d", "10.9.0.7/16 10.9.0.8/16", "is a second"),
        ] {
            let said = invite(&mut register, name, addresses);
            assert!(said.contains(outcome), "{name} {addresses}: {said}");
        }
        assert!(register.revoke("d").unwrap_err().contains("no `d`"));
        assert_eq!(register.revoke("10.9.0.1").unwrap().as_str(), "b");
        assert_eq!(invite(&mut register, "b", ""), "[10.9.0.4/16, fd77::3/64]");
        for _ in 0..2 {
            register.revoke("b").unwrap();
            assert_eq!(register.revocations().len(), 2);
        }
    }

    #[test]
    fn the_released_file_opens_and_invitations_at_one_moment_all_count() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (path, released) = (
            file.path().to_owned(),
            include_str!("../../../tests/compatibility/team.authority"),
        );
        fs::write(&path, released).unwrap();
        assert_eq!(Register::read(&path).unwrap().text(), released);
        std::thread::scope(|scope| {
            for name in ["a", "b", "c", "d"] {
                scope.spawn(|| {
                    Register::change(&path, |it| it.invite(name.parse().unwrap(), &[])).unwrap()
                });
            }
        });
        let register = Register::read(&path).unwrap();
        let addresses =
            std::collections::BTreeSet::from_iter(register.nodes.iter().map(|it| it.addresses[0]));
        assert_eq!(addresses.len(), 6);
        assert!(register.create(&path).unwrap_err().contains("exists"));
    }
}

//! `manetctl init`, `invite`, `members` and `revoke`. Only the last needs a daemon.

mod file;

use std::path::PathBuf;

use clap::Subcommand;
use ipnet::IpNet;
use serde_json::{Value, json};

use self::file::Register;
use super::table::Table;
use super::{Request, as_json, client, keygen, render};
use crate::config::{CellOptions, identity};
use crate::networks::policy::parse_prefix;
use crate::wire::Name;

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Make the authority of a new closed mesh
    Init {
        /// The file to make; it needs to be on no node
        #[arg(value_name = "FILE")]
        authority: PathBuf,
        /// The mesh's prefix, one of each family [default: that of the first node invited]
        #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = parse_prefix)]
        prefix: Vec<IpNet>,
        #[command(flatten, next_help_heading = "The cell that every identity names")]
        cell: CellOptions,
    },
    /// Print a new node's identity, for `manetd --identity`
    Invite {
        /// The file from `manetctl init`
        #[arg(long, value_name = "FILE")]
        authority: PathBuf,
        /// The node's address, with the mesh's prefix [default: the next free one, at first in 10.77.0.0/16]
        #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_address)]
        address: Vec<IpNet>,
        /// What others will call it
        name: Name,
    },
    /// List the nodes that an authority has invited
    Members {
        /// The file from `manetctl init`
        #[arg(long, value_name = "FILE")]
        authority: PathBuf,
    },
    /// Shut a node out of a closed mesh for ever; run it on any node
    Revoke {
        /// The file from `manetctl init`
        #[arg(long, value_name = "FILE")]
        authority: PathBuf,
        /// Its name or address
        node: String,
    },
}

fn parse_address(text: &str) -> Result<IpNet, &'static str> {
    (text.trim().parse()).map_err(|_| "give an address with the mesh's prefix, as in 10.77.0.3/16")
}

pub(super) fn run(command: &Command, json: bool) -> Result<String, String> {
    let (text, value) = match command {
        Command::Init {
            authority,
            prefix,
            cell,
        } => {
            let register = Register::new(prefix.clone(), cell.clone())?;
            register.create(authority)?;
            let (id, file) = (register.authority().trust().id(), authority.display());
            let text = format!(
                "Made the authority {id}. Next: manetctl invite --authority {file} NAME > NAME.identity\n"
            );
            (text, json!({"authority": id}))
        }
        Command::Invite {
            authority,
            address,
            name,
        } => {
            keygen::protect_output();
            let (made, register) =
                Register::change(authority, |it| it.invite(name.clone(), address))?;
            let (text, addresses) = (
                identity::to_text(&made, &register.cell),
                &made.member().addresses,
            );
            let value = json!({"name": name, "addresses": addresses, "identity": text});
            (text, value)
        }
        Command::Members { authority } => members(&Register::read(authority)?),
        Command::Revoke { authority, node } => {
            let (name, register) = Register::change(authority, |it| it.revoke(node))?;
            // Earlier ones may have been made where no daemon ran.
            for revocation in register.revocations().iter().rev() {
                let revocation = revocation.to_hex();
                client::call::<Value>(&Request::Revoke { revocation }).map_err(|why| {
                    format!("{name} is revoked in the authority file, but the mesh hasn't been told: {why}. Run this again on a node")
                })?;
            }
            (
                format!("{name} is revoked. This node is telling the others.\n"),
                json!({"revoked": name}),
            )
        }
    };
    Ok(if json { as_json(value) } else { text })
}

fn members(register: &Register) -> (String, Value) {
    let mut table = Table::titled("NAME,ADDRESS,STATE");
    for it in &register.nodes {
        let addresses = render::joined(&it.addresses, " ").unwrap_or_default();
        let state = if it.revoked { "revoked" } else { "member" };
        table.row([it.name.to_string(), addresses, state.to_owned()]);
    }
    (table.render(), json!(register.nodes))
}

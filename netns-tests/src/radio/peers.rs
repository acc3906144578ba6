//! The kernel's own mesh routers, which the radio benchmark measures beside manetd.

use anyhow::{Context, Result, ensure};

use crate::node::{INTERFACE, Node};

/// batman-adv routes below IP, so the node's address moves to its interface.
pub(crate) fn start_batman(node: &Node) -> Result<()> {
    let address = node.address();
    let started = node.ip_batch(&format!(
        "link add bat0 type batadv\n\
         link set {INTERFACE} mtu 1560 master bat0\n\
         address flush dev {INTERFACE}\n\
         address add {address}/16 dev bat0\n\
         link set bat0 up\n"
    ));
    started.context("batman-adv needs its kernel module, which the guest of `--radio` has")
}

/// 802.11s starts when the radio joins, which is the medium's doing.
pub(crate) fn check_mesh(node: &Node) -> Result<()> {
    let state = node.run(&format!("iw dev {INTERFACE} info"));
    ensure!(
        state.is_ok_and(|state| state.contains("type mesh point")),
        "802.11s needs radios: use `lab bench --radio`"
    );
    Ok(())
}

//! Puts nodes' names beside their addresses in text.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::diagnostics::NodeReport;
use crate::wire::Name;

/// The other nodes' names, by each of their addresses.
#[derive(Clone, Debug, Default)]
pub struct Names(BTreeMap<IpAddr, Name>);

impl Names {
    pub(crate) const fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn of(roster: &[NodeReport]) -> Self {
        let others = roster.iter().filter(|it| it.hops > 0);
        let pairs = others.flat_map(|node| {
            (node.addresses.iter()).filter_map(|&address| Some((address, node.name.clone()?)))
        });
        Self(pairs.collect())
    }

    /// Turns `10.77.0.3` into `van (10.77.0.3)`, except in a prefix or a quoted command.
    pub(crate) fn annotate(&self, text: &str) -> String {
        let is_inside = |it: char| it.is_ascii_alphanumeric() || ".:/".contains(it);
        let word = |piece: &str| {
            let address = piece
                .trim_end_matches(|it| !is_inside(it))
                .trim_end_matches(['.', ':']);
            match address.parse().ok().and_then(|it| self.0.get(&it)) {
                Some(name) => format!("{name} ({address}){}", &piece[address.len()..]),
                None => piece.to_owned(),
            }
        };
        let parts = text
            .split('`')
            .enumerate()
            .map(|(index, part)| match index % 2 {
                0 => part
                    .split_inclusive(|it| !is_inside(it))
                    .map(word)
                    .collect(),
                _ => part.to_owned(),
            });
        parts.collect::<Vec<String>>().join("`")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_addresses_outside_commands_get_their_names() {
        let van = |address: &str| (address.parse().unwrap(), "van".parse().unwrap());
        let names = Names([van("10.77.0.3"), van("fd77::3")].into());
        assert_eq!(
            names.annotate("to 10.77.0.3: via fd77::3, then 10.77.0.3."),
            "to van (10.77.0.3): via van (fd77::3), then van (10.77.0.3)."
        );
        let others = "é 10.77.0.30 110.77.0.3 10.77.0.3/16 10.77.0.3:53 `ping 10.77.0.3` …";
        assert_eq!(names.annotate(others), others);
    }
}

//! Reading `nft --json list ruleset`.

use std::net::IpAddr;

use serde_json::Value;

use super::{Applies, Chain, Probe, Table, Verdict, address_matches, name_matches, protocol};
use crate::wire::Family;

const UDP: u64 = 17;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A list's items, or the one thing that stands in its place.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

pub(super) fn tables(ruleset: &Value, probe: &Probe) -> Vec<Table> {
    let objects = items(&ruleset["nftables"]);
    let tables = objects.iter().filter_map(|object| object.get("table"));
    let tables = tables.filter(|table| {
        let dormant = items(&table["flags"]).iter().any(|flag| flag == "dormant");
        !dormant && [protocol(probe.family()), "inet"].contains(&text(&table["family"]))
    });
    let read = |table| {
        Reader {
            objects,
            table,
            probe,
        }
        .table()
    };
    tables.map(read).collect()
}

/// What the probe has in the place that a rule looks at.
#[derive(Clone, Copy)]
enum Field<'a> {
    Word(&'a str),
    Port(u16),
    Protocol,
    Address(IpAddr),
    /// It belongs to another protocol, so the rule doesn't apply, negated or not.
    Absent,
}

struct Reader<'a> {
    objects: &'a [Value],
    table: &'a Value,
    probe: &'a Probe<'a>,
}

impl Reader<'_> {
    /// The table's chains, rules, sets or maps.
    fn all(&self, kind: &str) -> impl Iterator<Item = &Value> {
        let all = self
            .objects
            .iter()
            .filter_map(move |object| object.get(kind));
        all.filter(|it| it["table"] == self.table["name"] && it["family"] == self.table["family"])
    }

    fn table(&self) -> Table {
        let chains = self.all("chain").map(|chain| {
            let rules = self.all("rule").filter(|r| r["chain"] == chain["name"]);
            Chain {
                name: text(&chain["name"]).to_owned(),
                hook: chain["hook"].as_str().map(str::to_owned),
                drops_by_default: chain["policy"] == "drop",
                rules: rules.filter_map(|rule| self.rule(&rule["expr"])).collect(),
            }
        });
        let (family, name) = (text(&self.table["family"]), text(&self.table["name"]));
        Table {
            tool: "nft".to_owned(),
            name: format!("{family} {name}"),
            chains: chains.collect(),
        }
    }

    fn rule(&self, statements: &Value) -> Option<(Applies, Verdict)> {
        let mut applies = Applies::Yes;
        for statement in items(statements) {
            if let Some(verdict) = verdict(statement) {
                return Some((applies, verdict));
            }
            if let Some(map) = statement.get("vmap") {
                let Some(key) = self.field(&map["key"]) else {
                    return Some((applies.min(Applies::Perhaps), Verdict::Accept));
                };
                let mut pairs = self.members(&map["data"])?.iter();
                let pair = pairs.find(|pair| self.is(key, &pair[0]) == Some(true))?;
                return Some((applies, verdict(&pair[1])?));
            }
            applies = applies.min(self.condition(statement));
        }
        None
    }

    fn condition(&self, statement: &Value) -> Applies {
        if statement.get("xt").is_some() {
            return Applies::Perhaps;
        }
        if statement["limit"]["inv"] == true {
            return Applies::No;
        }
        let Some(test) = statement.get("match") else {
            return Applies::Yes;
        };
        match (self.field(&test["left"]), text(&test["op"])) {
            (Some(Field::Absent), _) => Applies::No,
            (Some(field), op @ ("==" | "in" | "!=")) => {
                Applies::of(self.is(field, &test["right"]), op == "!=")
            }
            _ => Applies::Perhaps,
        }
    }

    fn field(&self, expression: &Value) -> Option<Field<'_>> {
        let (probe, ip) = (self.probe, protocol(self.probe.family()));
        let place = match expression.as_object()?.iter().next()? {
            (kind, it) if kind == "payload" => (it["protocol"].as_str()?, text(&it["field"])),
            (kind, it) if kind == "fib" && items(&it["flags"]) == ["daddr"] => {
                ("fib", text(&it["result"]))
            }
            (kind, it) => (kind.as_str(), text(&it["key"])),
        };
        Some(match place {
            ("meta", "iif" | "iifname") => Field::Word(probe.arrives_on()),
            ("meta", "oif" | "oifname") => Field::Word(probe.leaves_on()),
            ("meta", "nfproto") if probe.family() == Family::V4 => Field::Word("ipv4"),
            ("meta", "nfproto") => Field::Word("ipv6"),
            ("meta", "protocol") => Field::Word(ip),
            ("meta", "pkttype") => Field::Word(match probe.address_type() {
                "local" | "unicast" => "host",
                for_all => for_all,
            }),
            (header @ ("ip" | "ip6"), _) if header != ip => Field::Absent,
            ("meta", "l4proto") | ("ip", "protocol") | ("ip6", "nexthdr") => Field::Protocol,
            ("fib", "type") => Field::Word(probe.address_type()),
            ("ct", "state") => Field::Word(probe.state()),
            ("ct", "status") => Field::Word(""),
            ("ip" | "ip6", "saddr") => Field::Address(probe.source),
            ("ip" | "ip6", "daddr") => Field::Address(probe.destination),
            ("udp" | "th", "sport" | "dport") => Field::Port(probe.port),
            ("tcp" | "icmp" | "icmpv6" | "igmp" | "sctp" | "esp", _) => Field::Absent,
            _ => return None,
        })
    }

    /// What is in a list, a set or a map, written out or named.
    fn members<'a>(&'a self, value: &'a Value) -> Option<&'a [Value]> {
        if let Some(name) = text(value).strip_prefix('@') {
            let mut named = self.all("set").chain(self.all("map"));
            return Some(items(&named.find(|set| set["name"] == name)?["elem"]));
        }
        let listed = value.as_array().map(Vec::as_slice);
        listed.or_else(|| value.get("set").map(items))
    }

    /// Whether `field` is `value`, or one of them.
    fn is(&self, field: Field, value: &Value) -> Option<bool> {
        if let Some(members) = self.members(value) {
            // A set holds no sets, and following a name from here might never end.
            let each: Vec<_> = members.iter().map(|one| is_one(field, one)).collect();
            let found = each.contains(&Some(true));
            return (found || !each.contains(&None)).then_some(found);
        }
        is_one(field, value)
    }
}

fn is_one(field: Field, value: &Value) -> Option<bool> {
    let value = value["elem"].get("val").unwrap_or(value);
    let (low, high) = match items(&value["range"]) {
        [low, high] => (low, high),
        _ => (value, value),
    };
    Some(match field {
        Field::Absent => false,
        Field::Word(word) => name_matches(word, value.as_str()?, '*'),
        Field::Protocol => value == "udp" || value == UDP,
        Field::Port(port) => (low.as_u64()?..=high.as_u64()?).contains(&port.into()),
        Field::Address(address) => match value.get("prefix") {
            Some(it) => address_matches(address, &format!("{}/{}", text(&it["addr"]), it["len"]))?,
            None => {
                (text(low).parse::<IpAddr>().ok()?..=text(high).parse().ok()?).contains(&address)
            }
        },
    })
}

fn verdict(statement: &Value) -> Option<Verdict> {
    let (kind, details) = statement.as_object()?.iter().next()?;
    let target = || text(&details["target"]).to_owned();
    Some(match kind.as_str() {
        "accept" => Verdict::Accept,
        "drop" | "reject" => Verdict::Drop,
        "return" => Verdict::Return,
        "jump" => Verdict::Jump(target()),
        "goto" => Verdict::Goto(target()),
        _ => return None,
    })
}

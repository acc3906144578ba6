//! Meshes of old and new daemons with a key, and what `manetctl` shows of them.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;

use netns_tests::{FlowSpec, Lab, NodeId, Router, TIMEOUT, Topology, wait_until};
use serde_json::Value;

use crate::{commands, key_of, releases};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 3, 1);

/// A dual-stack mesh in which the nodes `old` run the release. Each announces a subnet.
fn mesh(release: &Path, topology: Topology, old: &[NodeId]) -> Lab {
    let key = key_of(release);
    let lab = Lab::builder(topology).ipv6().build(key.router()).unwrap();
    for (id, node) in lab.nodes().iter().enumerate() {
        node.install(old.contains(&id).then_some(release));
        let line = format!(
            "--key-file {} --position 50,8.000{id} --announce 10.78.{id}.0/24 --multicast {GROUP}",
            key.path().display()
        );
        node.start(&Router::manetd_with(line.split(' '))).unwrap();
    }
    lab
}

fn wait_for_subnets(lab: &Lab, id: NodeId) {
    wait_until("every node's subnet", || {
        let networks = lab.node(id).manetctl("networks")?;
        Ok((0..lab.nodes().len()).all(|it| networks.contains(&format!("10.78.{it}.0/24"))))
    })
    .unwrap();
}

#[test]
fn every_protocol_crosses_old_and_new_relays_in_both_directions() {
    for release in releases() {
        for (from, to) in [(0, 5), (5, 0)] {
            // Old, new, old, old, new, new: a message meets each pair of versions.
            let lab = mesh(&release, Topology::chain(6), &[0, 2, 3]);
            let (source, sink) = (lab.node(from), lab.node(to));
            source.ping(sink.address()).unwrap();
            source.ping(sink.address6()).unwrap();
            let nodes = source.manetctl_json("nodes").unwrap();
            assert_eq!(nodes[5]["name"], sink.name(), "{nodes:#}");
            let trace = source.manetctl_json(&format!("trace {}", sink.name()));
            assert_eq!(trace.unwrap()["hops"][4]["name"], sink.name());
            wait_for_subnets(&lab, from);

            let open = || Ok(UdpSocket::bind("0.0.0.0:6969")?);
            let [sender, member] = [source, sink].map(|it| it.netns().enter(open).unwrap());
            member
                .join_multicast_v4(&GROUP, &Ipv4Addr::UNSPECIFIED)
                .unwrap();
            member.set_read_timeout(Some(TIMEOUT)).unwrap();
            sender.send_to(b"hello", (GROUP, 6969)).unwrap();
            assert_eq!(member.recv(&mut [0; 8]).unwrap(), 5);
            for status in lab.nodes().iter().map(|node| node.status()) {
                assert_eq!(status["authentication"]["counters"]["unauthenticated"], 0);
            }
        }
    }
}

#[test]
fn a_mixed_mesh_fails_over_with_no_loss() {
    for release in releases() {
        for (from, to) in [(0, 5), (5, 0)] {
            let lab = mesh(&release, Topology::ladder(), &[0, 2, 4]);
            let flow = lab.flow(FlowSpec::new(from, to, 100.0)).unwrap();
            let next_hops = || lab.node(from).next_hops(lab.address(to));
            wait_until("two next hops", || Ok(next_hops()?.len() == 2)).unwrap();
            flow.wait_for_delivery(100).unwrap();
            let path = lab.data_path(from, to).unwrap();
            lab.cut(path[1], path[2]).unwrap();
            flow.wait_for_delivery(200).unwrap();
            let report = flow.finish().unwrap();
            assert_eq!(report.lost(), 0, "{report:#}");
        }
    }
}

/// Notes the path and type of each value, and the name and type of each metric.
fn note_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Array(items) => return items.iter().for_each(|it| note_fields(path, it, fields)),
        Value::Object(entries) => {
            let metric = entries
                .get("samples")
                .map(|_| format!("{}{}", value["name"], value["type"]));
            for (key, value) in entries {
                let path = format!("{path}{}.{key}", metric.as_deref().unwrap_or_default());
                fields.insert(path.clone());
                note_fields(&path, value, fields);
            }
            return;
        }
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    fields.insert(format!("{path}: {kind}"));
}

/// Runs every command of the release on node 0, and returns the fields of the answers.
fn fields(lab: &Lab, release: &Path) -> BTreeSet<String> {
    let mut fields = BTreeSet::new();
    for command in commands(release)
        .iter()
        .map(|it| &**it)
        .chain(["neighbours"])
    {
        let line = match command {
            "discover" | "trace" => format!("{command} {}", lab.address(2)),
            "watch" => "watch --count 1 --interval 1s".into(),
            _ => command.into(),
        };
        let node = lab.node(0);
        note_fields(command, &node.manetctl_json(&line).unwrap(), &mut fields);
        // A second survey of the links would have to wait, and no script reads its table.
        if command != "topology" {
            node.manetctl(&line).unwrap();
        }
    }
    fields
}

#[test]
fn every_command_gives_the_fields_and_metrics_that_it_did() {
    for release in releases() {
        let call = |old: &[NodeId]| {
            let lab = mesh(&release, Topology::chain(3), old);
            let flow = lab.flow(FlowSpec::new(0, 2, 50.0)).unwrap();
            flow.wait_for_delivery(50).unwrap();
            wait_for_subnets(&lab, 0);
            wait_until("the source to advertise a label", || {
                Ok(lab.node(0).manetctl_json("routes")?[0]["rank"].is_number())
            })
            .unwrap();
            (flow, lab)
        };
        let promised = fields(&call(&[0, 1, 2]).1, &release);
        let (_flow, lab) = &call(&[1]);
        for manetctl in [None, Some(&*release)] {
            lab.node(0).install(manetctl);
            let lost = &promised - &fields(lab, &release);
            assert!(
                lost.is_empty(),
                "with the manetctl of {manetctl:?}: {lost:#?}"
            );
        }
    }
}

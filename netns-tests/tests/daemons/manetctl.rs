//! `manetctl`, as tables and as JSON.

use netns_tests::{Lab, Router, Topology};
use serde_json::Value;

use crate::{SOURCE, call, mesh};

/// The sorted values of `key` in an array of objects.
fn column<'a>(array: &'a Value, key: &str) -> Vec<&'a str> {
    let rows = array
        .as_array()
        .unwrap_or_else(|| panic!("not an array: {array}"));
    let mut values: Vec<_> = rows.iter().map(|row| row[key].as_str().unwrap()).collect();
    values.sort();
    values
}

#[test]
fn each_namespace_finds_its_own_daemon() {
    let lab = mesh(Topology::chain(3));
    for node in lab.nodes() {
        let address = node.address().to_string();
        let status = node.status();
        assert_eq!(status["address"], address);
        assert_eq!(status["counters"]["searches"], 0);
        assert!(node.manetctl("status").unwrap().contains(&address));
    }
}

#[test]
fn neighbours_and_both_paths_are_shown() {
    let lab = mesh(Topology::ladder());
    let (node, _flow) = (lab.node(SOURCE), call(&lab, 50.0));
    let relays = ["10.77.0.2", "10.77.0.4"];

    let neighbors = node.manetctl_json("neighbors").unwrap();
    assert_eq!(column(&neighbors, "address"), relays);
    assert_eq!(neighbors[0].get("signal_dbm"), Some(&Value::Null));

    let routes = node.manetctl_json("routes").unwrap();
    let mut all = routes.as_array().unwrap().iter();
    let paths = &all
        .find(|route| route["destination"] == "10.77.0.6")
        .unwrap()["paths"];
    assert_eq!(column(paths, "next_hop"), relays);
    assert_eq!(column(paths, "state"), ["active", "active"]);
    assert_eq!(column(paths, "kind"), ["node-disjoint", "primary"]);
    assert_eq!(paths[0]["hops"], 3);

    let table = node.manetctl("neighbors").unwrap();
    assert!(relays.iter().all(|relay| table.contains(relay)), "{table}");
    let table = node.manetctl("routes").unwrap();
    for word in ["10.77.0.6", relays[0], relays[1], "primary"] {
        assert!(table.contains(word), "{table}");
    }
    let story = node.manetctl("routes 10.77.0.6").unwrap();
    assert!(story.contains("\nlast changed "), "{story}");
    assert_eq!(story.matches(" by airtime").count(), 2, "{story}");
}

#[test]
fn discover_finds_a_route_or_fails() {
    let lab = mesh(Topology::chain(4));
    let node = lab.node(0);
    let table = node.manetctl("discover 10.77.0.4").unwrap();
    assert!(table.contains("10.77.0.2"), "{table}");
    assert_eq!(node.next_hops(lab.address(3)).unwrap(), [lab.address(1)]);

    let route = node.manetctl_json("discover 10.77.0.3").unwrap();
    assert_eq!(route["paths"][0]["hops"], 2, "{route}");

    for hopeless in ["10.77.0.99", "192.0.2.1"] {
        let error = node
            .manetctl(&format!("discover {hopeless}"))
            .unwrap_err()
            .to_string();
        // Once in the quoted command, and once in the answer.
        assert!(error.matches(hopeless).count() >= 2, "{error}");
    }
}

#[test]
fn with_no_daemon_it_says_so() {
    let lab = Lab::start(Topology::chain(1), Router::None).unwrap();
    let error = lab.node(0).manetctl("status").unwrap_err().to_string();
    assert!(
        error.contains("manetd") && error.contains("running"),
        "{error}"
    );
}

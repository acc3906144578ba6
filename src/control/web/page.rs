//! The page's HTML. The template escapes every value, so text from the network stays text.

use std::net::IpAddr;

use maud::{DOCTYPE, Markup, html};

use super::lookout::{NODES_EVERY, View};
use super::map::{Map, Pin, short};
use crate::control::render::diagnostics::called;
use crate::control::render::diagnostics::sketch::{GRADES, Grade};
use crate::control::render::{coordinates, counted, joined, percent};
use crate::control::{Overview, printable};
use crate::diagnostics::NodeReport;
use crate::linux::clock;
use crate::time::within;

const LOW_CHARGE: f32 = 0.2;
/// A larger map can be zoomed.
const SMALL: usize = 12;
/// A sentence names at most so many nodes.
const MOST_NAMED: usize = 6;

/// The script replaces what is in each element of the class `live`.
pub fn write(view: &View) -> String {
    let overview = view.overview.as_ref().map(|(overview, _)| overview);
    let own = overview.and_then(|it| it.status.name.as_ref());
    let title = own.map_or("The mesh".to_owned(), |it| format!("The mesh, from {it}"));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "The mesh" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="page.css";
                script src="page.js" defer {}
                noscript { meta http-equiv="refresh" content="5"; }
            }
            body {
                h1.live #title { (title) }
                p.problem #offline hidden role="alert" {
                    "This device can't reach the node, so the page is out of date. It keeps trying."
                }
                section.live #summary { (summary(view)) }
                section #chart {
                    div.live #legend { @if let Some(map) = &view.map { (legend(map)) } }
                    input #zoom type="checkbox";
                    label for="zoom" { " Full size" }
                    div.live #map { @if let Some(map) = &view.map { (picture(map)) } }
                }
                section.live #nodes { (lists(view)) }
            }
        }
    };
    page.into_string()
}

/// As people say it, and no more exactly than it is known.
fn ago(millis: u64) -> String {
    let minutes = millis / 60_000;
    match minutes {
        0 => format!("{} s ago", millis / 1000),
        1..60 => format!("{minutes} min ago"),
        60..2880 => format!("{} h {} min ago", minutes / 60, minutes % 60),
        _ => format!("{} days ago", minutes / 1440),
    }
}

fn some_of(mut names: Vec<String>) -> Option<String> {
    if names.len() > MOST_NAMED {
        let rest = names.split_off(MOST_NAMED - 1).len();
        names.push(format!("and {rest} more"));
    }
    joined(&names, ", ")
}

fn is_low(node: &NodeReport) -> bool {
    node.charge.is_some_and(|it| it <= LOW_CHARGE)
}

fn problems(view: &View, overview: &Overview) -> Vec<String> {
    let names = overview.names();
    let mut problems = Vec::from_iter(overview.problems().iter().map(|it| names.annotate(it)));
    let mut tell = |what: &str, applies: &dyn Fn(&NodeReport) -> bool| {
        let nodes = some_of(
            overview
                .roster
                .iter()
                .filter(|it| applies(it))
                .map(short)
                .collect(),
        );
        problems.extend(nodes.map(|nodes| format!("{what}: {nodes}")));
    };
    tell("Missing", &|it| !it.reachable);
    tell("Battery low", &|it| it.reachable && is_low(it));
    tell("More than one node has the name", &|it| it.duplicate_name);
    tell("About to drop out, since every link is weak", &|node| {
        let lines = view.map.iter().flat_map(|map| {
            let is_its = move |&end: &usize| map.pins[end].node.address == node.address;
            map.lines
                .iter()
                .filter(move |it| it.ends.iter().any(is_its))
        });
        node.reachable && lines.map(|it| it.grade.is_dashed).min() == Some(true)
    });
    if view.surveyed.is_some() && overview.roster.iter().filter(|it| it.reachable).count() == 1 {
        problems.push("No other node answers. Move closer to one, or to higher ground".to_owned());
    }
    problems
}

fn summary(view: &View) -> Markup {
    let is_current = within(view.surveyed, NODES_EVERY * 2, clock::now());
    html! {
        @if let Some(error) = &view.error {
            p.problem { "This node's mesh service doesn't answer, so nothing here is current." br; small { (printable(error)) } }
        } @else if !is_current {
            p { "Asking the mesh who is there…" }
        }
        @if let Some((overview, _)) = view.overview.as_ref().filter(|_| view.surveyed.is_some()) {
            @let here = overview.roster.iter().filter(|it| it.reachable).count();
            @let problems = problems(view, overview);
            p.count { (counted(here, "node")) " here, " (overview.roster.len() - here) " missing" }
            p { "Gateway to the internet: " (overview.names().annotate(&overview.gateway())) }
            @for problem in &problems { p.problem { (printable(problem)) } }
            @if problems.is_empty() && is_current && view.error.is_none() { p.fine { "Nothing is wrong." } }
        }
    }
}

fn lists(view: &View) -> Markup {
    let Some((overview, fetched)) = view.overview.as_ref().filter(|_| view.surveyed.is_some())
    else {
        return html! {};
    };
    let since = (clock::now() - *fetched).as_millis() as u64;
    let name_of = |address: &IpAddr| {
        let node = overview.roster.iter().find(|it| it.address == *address);
        node.map_or(address.to_string(), short)
    };
    let state = |node: &NodeReport| match (node.reachable, node.hops) {
        (true, 0) => "this node".to_owned(),
        (true, hops) => format!("{} away", counted(hops.into(), "hop")),
        (false, _) => {
            let neighbors = view.last_neighbors.get(&node.address).into_iter().flatten();
            let near = some_of(neighbors.map(name_of).collect()).map(|it| format!(", near {it}"));
            format!(
                "last heard {}{}",
                ago(node.last_seen_ms.saturating_add(since)),
                near.unwrap_or_default()
            )
        }
    };
    let (here, missing): (Vec<_>, Vec<_>) = overview.roster.iter().partition(|it| it.reachable);
    html! {
        @for (title, nodes) in [("Missing", missing), ("Here", here)] {
            @if !nodes.is_empty() {
                h2 { (title) }
                ul { @for node in nodes {
                    li.missing[!node.reachable] {
                        b { (short(node)) }
                        @if let Some(charge) = node.charge {
                            span.charge.low[is_low(node)] { meter value=(charge) low=(LOW_CHARGE) {} " " (percent(charge)) }
                        }
                        div { (state(node)) }
                        small {
                            (node.address)
                            @if let Some(place) = node.position.map(coordinates) {
                                " at " a href={ "geo:" (place) } { (place) }
                            }
                        }
                    }
                } }
            }
        }
    }
}

fn line([x1, y1]: [f32; 2], [x2, y2]: [f32; 2], grade: &Grade) -> Markup {
    html! {
        line x1=(x1.round()) y1=(y1.round()) x2=(x2.round()) y2=(y2.round()) stroke=(grade.colour)
            stroke-width=(grade.width) stroke-dasharray=[grade.is_dashed.then_some("6 4")] {}
    }
}

fn legend(map: &Map) -> Markup {
    html! {
        h2 { @if map.scale.is_some() { "Map" } @else { "Links, not to scale" } }
        p.legend {
            "Share of frames that arrive: "
            @for grade in &GRADES {
                span { svg width="24" height="10" { (line([0.0, 5.0], [24.0, 5.0], grade)) } " " (grade.meaning) } " "
            }
            @if map.scale.is_some() && map.pins.iter().any(|it| it.place.is_none()) {
                br; "A node with a dotted outline has no position, and is drawn near its neighbours."
            }
        }
    }
}

fn picture(map: &Map) -> Markup {
    let [width, height] = map.size.map(f32::round);
    let anchor = |pin: &Pin| pin.place.unwrap_or(pin.centre);
    html! {
        svg.large[map.pins.len() > SMALL] viewBox={ "0 0 " (width) " " (height) } width=(width) height=(height)
            role="img" aria-label="The nodes and their links" {
            @for link in &map.lines {
                @let [from, to] = link.ends.map(|end| anchor(&map.pins[end]));
                g.link { title { (link.about) } (line(from, to, link.grade)) }
            }
            @for pin in &map.pins {
                @if let Some([x, y]) = pin.place {
                    line.leader x1=(x) y1=(y) x2=(pin.centre[0]) y2=(pin.centre[1]) {}
                    circle cx=(x) cy=(y) r="3" {}
                }
            }
            @for Pin { node, label, centre: [x, y], size: [width, height], place } in &map.pins {
                g.node.own[node.hops == 0].missing[!node.reachable].unplaced[map.scale.is_some() && place.is_none()] {
                    title { (called(node.name.as_ref(), node.address)) @if !node.reachable { ", missing" } }
                    rect x=(x - width / 2.0) y=(y - height / 2.0) width=(width) height=(height) rx="6" {}
                    text x=(x) y=(y + 4.5) { (label) }
                }
            }
            @if let Some((metres, length)) = map.scale {
                path.scale d={ "M12 " (height - 20.0) "v8h" (length) "v-8" } {}
                text x=(length + 20.0) y=(height - 11.0) {
                    @if metres < 1000.0 { (metres) " m" } @else { (metres / 1000.0) " km" } ", north up"
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Snapshot;
    use crate::control::nodes::tests::node;
    use crate::control::web::map::tests::chain;

    #[test]
    fn troubles_are_named_and_text_stays_text() {
        let mut overview = Overview::of(Snapshot::example().status);
        overview.status.border.withheld = vec!["<script>alert(1)</script>".into()];
        let low = NodeReport {
            charge: Some(0.1),
            ..node(2, true)
        };
        let gone = NodeReport {
            last_seen_ms: 125_000,
            ..node(3, false)
        };
        overview.roster = vec![node(1, true), low, gone];
        let [_, second, third] = [0, 1, 2].map(|it| overview.roster[it].address);
        let page = write(&View {
            map: Some(chain(&overview.roster)),
            overview: Some((overview, clock::now())),
            error: Some("<img src=x>".into()),
            surveyed: Some(clock::now()),
            last_neighbors: [(third, [second].into())].into(),
        });
        for words in [
            "2 nodes here, 1 missing",
            "Battery low: n2",
            "last heard 2 min ago, near n2",
            "&lt;script&gt;alert",
            "&lt;img src=x",
        ] {
            assert!(page.contains(words), "no {words} in {page}");
        }
        assert_eq!(page.matches("<script").count(), 1);
    }
}

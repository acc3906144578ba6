//! The mesh in Graphviz's language.

use super::sketch::Sketch;

pub(super) fn draw(sketch: &Sketch<'_>) -> String {
    let mut lines = vec![
        "graph mesh {".to_owned(),
        "  graph [layout=neato, overlap=scale, sep=\"+4\", outputorder=edgesfirst];".to_owned(),
        "  node [shape=box, style=\"rounded,filled\", fontname=\"sans-serif\", height=0.3];"
            .to_owned(),
        "  edge [fontname=\"sans-serif\", fontsize=11, len=2];".to_owned(),
    ];
    for (number, node) in sketch.nodes.iter().enumerate() {
        lines.push(format!(
            "  \"{}\" [label=\"{}\", fillcolor=\"{}\", tooltip=\"{}\"];",
            node.id,
            sketch.caption(number).join("\\n"),
            sketch.fill(number),
            sketch.about_node(number),
        ));
    }
    for edge in &sketch.edges {
        let grade = edge.grade();
        let mut looks = vec![
            format!("color=\"{}\", penwidth={}", grade.colour, grade.width),
            format!("tooltip=\"{}\"", sketch.about_edge(edge)),
        ];
        looks.extend(grade.is_dashed.then(|| "style=dashed".to_owned()));
        looks.extend(edge.is_one_way().then(|| "dir=forward".to_owned()));
        looks.extend(
            sketch
                .is_small()
                .then(|| format!("label=\"{}\"", edge.figure())),
        );
        let (from, to, looks) = (edge.link.source, edge.link.target, looks.join(", "));
        lines.push(format!("  \"{from}\" -- \"{to}\" [{looks}];"));
    }
    lines.join("\n") + "\n}\n"
}

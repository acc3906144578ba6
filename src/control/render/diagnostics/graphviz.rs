//! The mesh in Graphviz's language.

use super::sketch::Sketch;

pub(super) fn draw(sketch: &Sketch<'_>) -> String {
    let head = r#"graph mesh {
  graph [layout=neato, inputscale=72, outputorder=edgesfirst];
  node [shape=box, style="rounded,filled", fontname=monospace, fontsize=12, width=0, height=0, margin=0.06];
  edge [fontname="sans-serif", fontsize=11];"#;
    let mut lines = vec![head.to_owned()];
    // Left to itself, neato puts boxes on links and crosses links that need not cross.
    let (points, _) = sketch.lay_out();
    for (number, (node, [x, y])) in sketch.nodes.iter().zip(points).enumerate() {
        lines.push(format!(
            r#"  "{}" [label="{}", pos="{x:.0},{:.0}!", fillcolor="{}", tooltip="{}"];"#,
            node.id,
            sketch.caption(number).join("\\n"),
            -y,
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

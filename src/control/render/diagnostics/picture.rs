//! The mesh as one SVG file, with no script and no reference to anything outside it.

use super::layout::Point;
use super::sketch::{Edge, FILLS, GRADES, Grade, LETTER, Sketch};

const MARGIN: f32 = 24.0;
/// The title and the legend, above the graph.
const HEAD: Point = [640.0, 84.0];
const STYLE: &str = "\
text { font: 13px sans-serif; fill: #1c2128 }
.title { font-size: 18px; font-weight: bold }
.node text { font-family: monospace; text-anchor: middle; font-weight: bold }
.node text + text { font-weight: normal; fill: #57606a }
.node rect { stroke: #444c56; stroke-width: 1.2 }
.node:hover rect { stroke-width: 3 }
.link:hover line { stroke-width: 6 }
.link text { text-anchor: middle; paint-order: stroke; stroke: #fff; stroke-width: 7px; stroke-linejoin: round }";

pub(super) fn draw(sketch: &Sketch<'_>) -> String {
    let (mut points, sizes) = sketch.lay_out();
    let [width, height] = fit(&mut points, &sizes);

    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0} {height:.0}" preserveAspectRatio="xMidYMin" style="margin: auto; background: #fff; max-width: {:.0}px">"#,
            width * 1.5
        ),
        format!("<title>The mesh</title>\n<style>\n{STYLE}\n</style>"),
        format!(r##"<rect width="{width:.0}" height="{height:.0}" fill="#fff"/>"##),
        head(sketch),
    ];
    // The best links go on top.
    let mut edges: Vec<_> = sketch.edges.iter().collect();
    edges.sort_by(|a, b| a.delivery().total_cmp(&b.delivery()));
    parts.extend(edges.iter().map(|edge| link(sketch, edge, &points)));
    for (number, ([x, y], [width, height])) in points.iter().zip(sizes).enumerate() {
        let (left, top) = (x - width / 2.0, y - height / 2.0);
        let (about, fill) = (sketch.about_node(number), sketch.fill(number));
        parts.push(format!(
            r#"<g class="node"><title>{about}</title><rect x="{left:.1}" y="{top:.1}" width="{width}" height="{height}" rx="7" fill="{fill}"/>"#
        ));
        for (row, line) in (1u8..).zip(sketch.caption(number)) {
            let y = top + f32::from(row) * LETTER[1];
            parts.push(format!(r#"<text x="{x:.1}" y="{y:.1}">{line}</text>"#));
        }
        parts.push("</g>".to_owned());
    }
    parts.join("\n") + "\n</svg>\n"
}

/// Moves the boxes onto the page, below its head. Returns the page's size.
fn fit(points: &mut [Point], sizes: &[Point]) -> Point {
    [0, 1].map(|axis| {
        let (mut least, mut most) = (0.0f32, 0.0f32);
        for (point, size) in points.iter().zip(sizes) {
            least = least.min(point[axis] - size[axis] / 2.0);
            most = most.max(point[axis] + size[axis] / 2.0);
        }
        let before = [(HEAD[0] - (most - least)).max(0.0) / 2.0, HEAD[1]];
        let after = [before[0], 0.0];
        for point in points.iter_mut() {
            point[axis] += MARGIN + before[axis] - least;
        }
        2.0 * MARGIN + before[axis] + most - least + after[axis]
    })
}

fn head(sketch: &Sketch<'_>) -> String {
    let text = |x: f32, y: f32, words: &str| format!(r#"<text x="{x}" y="{y}">{words}</text>"#);
    let hint =
        "Share of frames that cross a link in its worse direction. Point at anything for more.";
    let mut parts = vec![
        format!(
            r#"<text class="title" x="{MARGIN}" y="34">{}</text>"#,
            sketch.size()
        ),
        text(MARGIN, 56.0, hint),
    ];
    let mut x = MARGIN;
    for grade in &GRADES {
        parts.push(line([x, 74.0], [x + 28.0, 74.0], grade));
        parts.push(text(x + 34.0, 78.0, grade.meaning));
        x += 54.0 + grade.meaning.len() as f32 * LETTER[0];
    }
    parts.push(format!(
        r##"<rect x="{x}" y="66" width="24" height="16" rx="5" fill="{}" stroke="#444c56"/>"##,
        FILLS[0]
    ));
    parts.push(text(x + 30.0, 78.0, "this node"));
    parts.join("\n")
}

fn line([x1, y1]: Point, [x2, y2]: Point, grade: &Grade) -> String {
    let Grade { colour, width, .. } = grade;
    let dashes = if grade.is_dashed { "6 4" } else { "none" };
    format!(
        r#"<line x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"/>"#
    )
}

fn link(sketch: &Sketch<'_>, edge: &Edge<'_>, points: &[Point]) -> String {
    let [from, to] = edge.ends.map(|end| points[end]);
    let along = |share: f32| [0, 1].map(|axis| from[axis] + share * (to[axis] - from[axis]));
    let (about, grade) = (sketch.about_edge(edge), edge.grade());
    let mut inside = line(from, to, grade);
    if edge.is_one_way() {
        let [x, y] = along(0.5);
        let turn = f32::atan2(to[1] - from[1], to[0] - from[0]).to_degrees();
        inside += &format!(
            r#"<path d="M7 0L-6 5V-5Z" fill="{}" transform="translate({x:.1} {y:.1}) rotate({turn:.0})"/>"#,
            grade.colour
        );
    } else if sketch.is_small() {
        // Off the middle, where the diagonals of a square would put theirs on each other.
        let ([x, y], figure) = (along(0.43), edge.figure());
        inside += &format!(r#"<text x="{x:.1}" y="{:.1}">{figure}</text>"#, y + 4.0);
    }
    format!(r#"<g class="link"><title>{about}</title>{inside}</g>"#)
}

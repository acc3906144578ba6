//! The results as an SVG: one small bar chart for each figure, each on a linear scale from zero.

use std::fmt::{self, Write};

use super::results::{Cell, OVERLOAD_NOTE};
use super::{Row, Target};
use crate::Router;

const COLUMNS: usize = 3;
const MARGIN: usize = 16;
const PANEL_WIDTH: usize = 320;
const HEADING: usize = 40;
const LINE: usize = 19;
/// Where the bars start, after the routers' names.
const AXIS: f64 = 88.0;
const LONGEST_BAR: f64 = 135.0;

pub(super) const STYLE: &str = "text{font:12px 'DejaVu Sans',Verdana,sans-serif;fill:#24292f}\
    .title{font-weight:bold}.small{font-size:10.5px;fill:#57606a}\
    .met{fill:#1a7f37}.missed{fill:#cf222e;font-weight:bold}\
    .ours{fill:#0969da}.peer{fill:#afb8c1}line{stroke:#24292f;stroke-dasharray:3 2}";

/// Draws `rows`, with a bar for each of `routers`.
pub fn chart(rows: &[&Row], routers: &[&str]) -> Result<String, fmt::Error> {
    let panel_height = HEADING + LINE * routers.len() + 20;
    let width = MARGIN + PANEL_WIDTH * COLUMNS;
    let height = 2 * MARGIN + panel_height * rows.len().div_ceil(COLUMNS);
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">"#
    )?;
    writeln!(svg, "<style>{STYLE}</style>")?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    for (index, row) in rows.iter().enumerate() {
        let x = MARGIN + PANEL_WIDTH * (index % COLUMNS);
        let y = MARGIN + panel_height * (index / COLUMNS);
        writeln!(svg, r#"<g transform="translate({x} {y})">"#)?;
        panel(&mut svg, row, routers)?;
        writeln!(svg, "</g>")?;
    }
    let overloaded = rows.iter().any(|row| !row.overloaded.is_empty());
    let note = if overloaded { OVERLOAD_NOTE } else { "" };
    let (key, y) = (
        "Each panel has its own scale, from zero. The dashed line is manetd's target.",
        height - 12,
    );
    writeln!(
        svg,
        r#"<text class="small" x="{MARGIN}" y="{y}">{key} {note}</text>"#
    )?;
    Ok(svg + "</svg>\n")
}

pub(super) fn panel(svg: &mut String, row: &Row, routers: &[&str]) -> fmt::Result {
    let value = |router: &str| match row.cells[router] {
        Cell::Measured(sample) => sample.value,
        _ => 0.0,
    };
    let target = row.figure.target;
    let greatest = routers
        .iter()
        .map(|r| value(r))
        .fold(target.value(), f64::max);
    let length = |value: f64| LONGEST_BAR * value / greatest.max(f64::MIN_POSITIVE);
    let better = match target {
        Target::AtMost(_) => "Less",
        Target::AtLeast(_) => "More",
    };
    let verdict = match row.met {
        Some(true) => r#": <tspan class="met">met</tspan>"#,
        Some(false) => r#": <tspan class="missed">missed</tspan>"#,
        None => "",
    };
    let (title, label, goal) = (row.title, row.figure.label, row.figure.show_target());
    writeln!(
        svg,
        r#"<text y="12"><tspan class="title">{title}:</tspan> {label}</text>"#
    )?;
    writeln!(
        svg,
        r#"<text class="small" y="28">{better} is better. Target {goal}{verdict}</text>"#
    )?;
    for (index, &router) in routers.iter().enumerate() {
        let (top, bar) = (HEADING + LINE * index, length(value(router)));
        let class = if router == Router::manetd().name() {
            "ours"
        } else {
            "peer"
        };
        let (baseline, figures) = (top + 11, AXIS + LONGEST_BAR + 6.0);
        writeln!(svg, r#"<text y="{baseline}">{router}</text>"#)?;
        writeln!(
            svg,
            r#"<rect class="{class}" x="{AXIS}" y="{top}" width="{bar:.1}" height="14"/>"#
        )?;
        writeln!(
            svg,
            r#"<text x="{figures}" y="{baseline}">{}</text>"#,
            row.show(router)
        )?;
    }
    let (x, top, bottom) = (
        AXIS + length(target.value()),
        HEADING - 4,
        HEADING + LINE * routers.len(),
    );
    writeln!(
        svg,
        r#"<line x1="{x:.1}" x2="{x:.1}" y1="{top}" y2="{bottom}"/>"#
    )
}

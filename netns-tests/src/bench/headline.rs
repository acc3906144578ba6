//! The README's chart: calls in time against load, and a cut, on shared air.

use std::fmt::{self, Write};

use super::Row;
use super::chart::{STYLE, panel};
use super::results::Cell;

const CALLS: [u8; 3] = [6, 8, 10];
/// The plot's left and top edges, its width and its height.
const PLOT: (f64, f64, f64, f64) = (56.0, 50.0, 270.0, 190.0);
/// Each router's colour and dashes, in turn.
const LINES: [(&str, &str); 4] = [
    ("#0969da", "none"),
    ("#57606a", "2 4"),
    ("#bc4c00", "none"),
    ("#8250df", "7 4"),
];

/// Draws those of its figures that `rows` hold.
pub fn headline(rows: &[&Row], routers: &[&str]) -> Result<String, fmt::Error> {
    let find = |scenario: &str, figure| {
        (rows.iter().copied()).find(|row| row.scenario == scenario && row.figure.name == figure)
    };
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="290" viewBox="0 0 820 290">
<style>{STYLE}</style>
<rect width="100%" height="100%" fill="white"/>
<text class="title" x="16" y="28">Packets in time, among 16 nodes on one channel</text>
"#
    );
    let (left, top, width, height) = PLOT;
    let x = |index: usize| left + 10.0 + (width - 20.0) * index as f64 / (CALLS.len() - 1) as f64;
    let y = |percent: f64| top + height * (1.0 - percent / 100.0);
    for percent in [0.0, 25.0, 50.0, 75.0, 100.0] {
        let (y, label) = (y(percent), left - 6.0);
        writeln!(svg, r##"<path d="M{left} {y}h{width}" stroke="#d8dee4"/>"##)?;
        writeln!(
            svg,
            r#"<text x="{label}" y="{y}" dy="4" text-anchor="end">{percent}%</text>"#
        )?;
    }
    for (index, calls) in CALLS.into_iter().enumerate() {
        let (x, y) = (x(index), y(0.0) + 20.0);
        writeln!(
            svg,
            r#"<text x="{x}" y="{y}" text-anchor="middle">{calls} calls</text>"#
        )?;
    }
    for (place, (&router, (colour, dashes))) in routers.iter().zip(LINES).enumerate() {
        let points = CALLS.into_iter().enumerate().filter_map(|(index, calls)| {
            match find(&format!("{calls}-calls"), "in_time")?.cells[router] {
                Cell::Measured(sample) => Some(format!("{},{:.1} ", x(index), y(sample.value))),
                _ => None,
            }
        });
        let points: String = points.collect();
        let pen = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}""#
        );
        let (x, y) = (left + width + 12.0, top + 6.0 + 22.0 * place as f64);
        writeln!(
            svg,
            r#"<polyline points="{points}" {pen}/><path d="M{x} {y}h22" {pen}/>"#
        )?;
        writeln!(
            svg,
            r#"<text x="{x}" y="{y}" dx="28" dy="4">{router}</text>"#
        )?;
    }
    let cut = ["gap", "lost"]
        .into_iter()
        .filter_map(|figure| find("air-cut", figure));
    for (y, row) in (16..).step_by(136).zip(cut) {
        writeln!(svg, r#"<g transform="translate(490 {y})">"#)?;
        panel(&mut svg, row, routers)?;
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

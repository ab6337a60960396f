//! What all charts share: their colours, their frame and their scales.

use plotters::chart::MeshStyle;
use plotters::coord::Shift;
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [(u8, u8, u8); 7] = [
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (60, 60, 60),
];

pub fn colour(index: usize) -> (u8, u8, u8) {
    COLOURS[index % COLOURS.len()]
}

/// The divisor and the prefix of an axis that reaches `top`.
pub fn scale_for(top: f64) -> (f64, &'static str) {
    [(1e9, "G"), (1e6, "M"), (1e3, "K")].into_iter().find(|&(scale, _)| top >= scale).unwrap_or((1.0, ""))
}

pub fn canvas(svg: &mut String) -> DrawingArea<SVGBackend<'_>, Shift> {
    SVGBackend::with_string(svg, (600, 260)).into_drawing_area()
}

pub fn frame<'a, B: DrawingBackend>(area: &'a DrawingArea<B, Shift>) -> ChartBuilder<'a, 'static, B> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).x_label_area_size(40).y_label_area_size(64);
    builder
}

pub fn grid<'m, 'a, 'b, X: Ranged, Y: Ranged, B: DrawingBackend>(
    mesh: &'m mut MeshStyle<'a, 'b, X, Y, B>,
    across: &str,
    up: String,
) -> &'m mut MeshStyle<'a, 'b, X, Y, B> {
    mesh.x_desc(across).y_desc(up).label_style(("sans-serif", 15)).y_labels(6).max_light_lines(0);
    mesh.bold_line_style(RGBColor(225, 228, 232))
}

/// The mark of a line's colour, in a table.
pub fn swatch(index: usize) -> String {
    let (red, green, blue) = colour(index);
    format!("<i style=\"background:rgb({red},{green},{blue})\"></i>")
}

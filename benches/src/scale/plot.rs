//! A grid of log-log charts, each with a line for the direct path and one for the trees.

use std::fmt::{Result, Write};

use super::SIZES;

const WIDTH: f64 = 215.0;
const HEIGHT: f64 = 170.0;
const MARGIN: f64 = 48.0;
const COLOURS: [&str; 2] = ["#e08214", "#2166ac"];

pub struct Chart {
    pub title: String,
    /// Without trees and with them, for each of [`SIZES`].
    pub values: [[f64; SIZES.len()]; 2],
}

pub fn grid(rows: &[Vec<Chart>]) -> anyhow::Result<String> {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{}' height='{}' font-family='sans-serif' font-size='11'>\n\
         <rect width='100%' height='100%' fill='white'/>\n<text x='8' y='18' font-size='13'>Simulated, against the number of nodes: \
         <tspan fill='{}'>● direct</tspan> and <tspan fill='{}'>● with access trees</tspan></text>\n",
        WIDTH * columns as f64 + 10.0,
        HEIGHT * rows.len() as f64 + 30.0,
        COLOURS[0],
        COLOURS[1]
    );
    for (row, charts) in (0..).zip(rows) {
        for (column, chart) in (0..).zip(charts) {
            let (x, y) = (WIDTH * f64::from(column), HEIGHT * f64::from(row) + 30.0);
            writeln!(svg, "<g transform='translate({x} {y})'>")?;
            chart.draw(&mut svg)?;
            svg += "</g>\n";
        }
    }
    Ok(svg + "</svg>\n")
}

impl Chart {
    fn draw(&self, svg: &mut String) -> Result {
        let logarithms = self.values.iter().flatten().map(|value| value.log10());
        let low = logarithms.clone().fold(f64::INFINITY, f64::min).floor();
        let high = logarithms.fold(low + 1.0, f64::max).ceil();
        let x = |index: usize| {
            MARGIN + (WIDTH - MARGIN - 15.0) * index as f64 / (SIZES.len() - 1) as f64
        };
        let y = |logarithm: f64| 24.0 + (HEIGHT - 54.0) * (high - logarithm) / (high - low);
        write!(svg, "<text x='12' y='12' font-weight='bold'>{}</text>", self.title)?;
        for decade in (0..).map(|step| low + f64::from(step)).take_while(|&decade| decade <= high) {
            let (label, y) = (10f64.powf(decade), y(decade));
            write!(
                svg,
                "<path d='M{MARGIN} {y:.0}H{}' stroke='#ddd'/><text x='{}' y='{:.0}' text-anchor='end'>{label}</text>",
                x(SIZES.len() - 1),
                MARGIN - 6.0,
                y + 4.0
            )?;
        }
        for (index, nodes) in SIZES.iter().enumerate() {
            let (x, y) = (x(index), HEIGHT - 14.0);
            write!(svg, "<text x='{x:.0}' y='{y}' text-anchor='middle'>{nodes}</text>")?;
        }
        for (values, colour) in self.values.iter().zip(COLOURS) {
            let points = Vec::from_iter(
                values.iter().enumerate().map(|(index, value)| (x(index), y(value.log10()))),
            );
            let line = String::from_iter(points.iter().map(|(x, y)| format!("{x:.0},{y:.0} ")));
            write!(
                svg,
                "<polyline points='{line}' fill='none' stroke='{colour}' stroke-width='2'/>"
            )?;
            points.iter().try_for_each(|(x, y)| {
                write!(svg, "<circle cx='{x:.0}' cy='{y:.0}' r='3' fill='{colour}'/>")
            })?;
        }
        Ok(())
    }
}

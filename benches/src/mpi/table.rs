//! The rows of the comparison, as Markdown and as a plot.

use std::fmt::Write;

use anyhow::Result;

use crate::sample::{Sample, is_chosen, print_head};

pub type Measure<'a> = Box<dyn Fn() -> Result<f64> + 'a>;

/// One way of running the product, and the highest ratio to the peer that is on target.
pub struct Variant<'a>(pub &'static str, pub Option<f64>, pub Measure<'a>);

struct ComparisonRow {
    label: String,
    ratio: f64,
    target: Option<f64>,
}

pub struct ComparisonTable {
    runs: u16,
    only: Vec<String>,
    rows: Vec<ComparisonRow>,
}

impl ComparisonTable {
    pub fn new(runs: u16, only: Vec<String>) -> Self {
        print_head("| Measure | Run as | pagemesh | Against | Ratio | Target |");
        Self { runs, only, rows: Vec::new() }
    }

    /// Each measure gives seconds, which are shown in `unit`: its name, and how many make a second.
    pub fn compare(
        &mut self,
        name: &str,
        unit: (&str, f64),
        peer: (&str, Measure),
        cases: Vec<Variant>,
    ) -> Result<()> {
        if !is_chosen(&self.only, name) {
            return Ok(());
        }
        let measures: Vec<_> =
            [&peer.1].into_iter().chain(cases.iter().map(|case| &case.2)).collect();
        let samples =
            Sample::take_all_in_turn(&measures, self.runs, |measure| Ok(measure()? * unit.1))?;
        for (index, (Variant(how, target, _), sample)) in
            cases.iter().zip(&samples[1..]).enumerate()
        {
            let (label, ratio) = (format!("{name}: {how}"), sample.ratio_to(&samples[0]));
            let row = ComparisonRow { label, ratio, target: *target };
            let verdict = if row.is_missed() { ", **missed**" } else { "" };
            let target = target.map_or(String::new(), |target| format!("≤ {target}{verdict}"));
            let (name, against) = match index {
                0 => (format!("{name}, {}", unit.0), format!("{}: {}", peer.0, samples[0])),
                _ => Default::default(),
            };
            println!("| {name} | {how} | {sample} | {against} | {:.2} | {target} |", row.ratio);
            self.rows.push(row);
        }
        Ok(())
    }

    pub fn is_on_target(&self) -> bool {
        !self.rows.is_empty() && !self.rows.iter().any(ComparisonRow::is_missed)
    }

    pub fn plot(&self) -> Result<String> {
        const LEFT: f64 = 400.0;
        const PER_UNIT: f64 = 160.0;
        let rows: Vec<_> = self.rows.iter().filter_map(|row| Some((row, row.target?))).collect();
        let (height, x) = (20 * rows.len() + 40, |ratio: f64| LEFT + PER_UNIT * ratio.min(2.5));
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='860' height='{height}' font-family='sans-serif' \
             font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n<text x='{LEFT}' y='16'>Time \
             against the peer (grey line), with the target (black mark)</text>\n<path d='M{} 24V{height}' \
             stroke='#bbb'/>\n",
            x(1.0)
        );
        for (y, (row, target)) in (30..).step_by(20).zip(rows) {
            let (colour, baseline) = (if row.is_missed() { "#e08214" } else { "#4393c3" }, y + 11);
            writeln!(
                svg,
                "<text x='{}' y='{baseline}' text-anchor='end'>{}</text><rect x='{LEFT}' y='{y}' width='{:.0}' \
                 height='14' fill='{colour}'/><path d='M{:.0} {y}v14' stroke='black' stroke-width='2'/>\
                 <text x='{:.0}' y='{baseline}'>{:.2}</text>",
                LEFT - 8.0,
                row.label,
                x(row.ratio) - LEFT,
                x(target),
                x(row.ratio.max(target)) + 6.0,
                row.ratio
            )?;
        }
        Ok(svg + "</svg>\n")
    }
}

impl ComparisonRow {
    fn is_missed(&self) -> bool {
        self.target.is_some_and(|target| self.ratio > target)
    }
}

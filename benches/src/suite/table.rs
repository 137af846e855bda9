//! The suite's rows and their means, as Markdown.

use super::programs::{Kind, PROGRAMS, Program, Size};
use crate::sample::{Sample, print_head};

/// The highest geometric mean of the core programs' ratios over TCP that is on target.
const CORE_MEAN_TARGET: f64 = 1.5;
/// The highest ratio of the whole suite's encrypted mean to its mean over TCP that is on target.
const ENCRYPTION_TARGET: f64 = 1.3;

/// One program at one size. The samples are in milliseconds.
pub struct Row {
    pub program: &'static Program,
    pub size: Size,
    pub mpi: Sample,
    pub tcp: Option<Sample>,
    pub encrypted: Option<Sample>,
    /// The medians of whole jobs, including their start and their checksum, over TCP if it was run.
    pub faults: f64,
    pub messages: f64,
}

impl Row {
    fn tcp_ratio(&self) -> Option<f64> {
        Some(self.tcp.as_ref()?.ratio_to(&self.mpi))
    }

    fn encrypted_ratio(&self) -> Option<f64> {
        Some(self.encrypted.as_ref()?.ratio_to(&self.mpi))
    }
}

pub struct SuiteTable {
    has_targets: bool,
    rows: Vec<Row>,
    is_on_target: bool,
}

impl SuiteTable {
    pub fn new(has_targets: bool) -> Self {
        print_head(
            "| Program | Size | MPI, ms | TCP, ms | Ratio | Target | Encrypted, ms | Ratio | Faults | Messages |",
        );
        Self { has_targets, rows: Vec::new(), is_on_target: true }
    }

    pub fn add(&mut self, row: Row) {
        let Row { program, size, mpi, faults, messages, .. } = &row;
        let [tcp, encrypted] = [&row.tcp, &row.encrypted]
            .map(|sample| sample.as_ref().map(Sample::to_string).unwrap_or_default());
        println!(
            "| {} | {size} | {mpi} | {tcp} | {} | {} | {encrypted} | {} | {faults:.0} | {messages:.0} |",
            program.name,
            cell(row.tcp_ratio()),
            self.judge(row.tcp_ratio(), program.target),
            cell(row.encrypted_ratio()),
        );
        self.rows.push(row);
    }

    /// Prints the means of each size, and returns whether every target was met.
    pub fn finish(mut self) -> bool {
        let mut rows = std::mem::take(&mut self.rows);
        rows.retain(|row| row.program.kind != Kind::Collective);
        if !rows.is_empty() {
            println!();
            print_head("| Against MPI | Size | TCP | Encrypted | Target |");
        }
        for rows in rows.chunk_by(|one, other| one.size == other.size) {
            self.summarise(rows);
        }
        self.is_on_target
    }

    /// Prints the means of rows of one size. A mean has a target only if no program was left out.
    fn summarise(&mut self, rows: &[Row]) {
        let (size, count) = (rows[0].size, rows.len());
        let ratios: [fn(&Row) -> Option<f64>; 2] = [Row::tcp_ratio, Row::encrypted_ratio];
        let print = |label: &str, [tcp, encrypted]: [String; 2], verdict: &str| {
            println!("| {label} | {size} | {tcp} | {encrypted} | {verdict} |");
        };

        let core: Vec<_> = rows.iter().filter(|row| row.program.kind == Kind::Core).collect();
        if core.len() == PROGRAMS.iter().filter(|program| program.kind == Kind::Core).count() {
            let means = ratios.map(|ratio| geometric_mean(core.iter().copied().map(ratio)));
            let verdict = self.judge(means[0], Some(CORE_MEAN_TARGET));
            print(
                &format!("Geometric mean of the first {}", core.len()),
                means.map(cell),
                &verdict,
            );
        }

        let means = ratios.map(|ratio| geometric_mean(rows.iter().map(ratio)));
        print(&format!("Geometric mean of all {count}"), means.map(cell), "");
        print("Worst case", ratios.map(|ratio| worst_case(rows, ratio)), "");

        if let [Some(tcp), Some(encrypted)] = means {
            let all = PROGRAMS.iter().filter(|program| program.kind != Kind::Collective).count();
            let ratio = Some(encrypted / tcp);
            let verdict = self.judge(ratio, (count == all).then_some(ENCRYPTION_TARGET));
            print("Encrypted mean over TCP mean", [String::new(), cell(ratio)], &verdict);
        }
    }

    /// Records whether a ratio meets its target, and returns the cell that says so.
    fn judge(&mut self, ratio: Option<f64>, target: Option<f64>) -> String {
        let (Some(ratio), Some(target), true) = (ratio, target, self.has_targets) else {
            return String::new();
        };
        let is_met = ratio <= target;
        self.is_on_target &= is_met;
        format!("≤ {target}, {}", if is_met { "met" } else { "**missed**" })
    }
}

fn cell(ratio: Option<f64>) -> String {
    ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default()
}

/// Returns `None` if the ratios were not measured.
fn geometric_mean(ratios: impl ExactSizeIterator<Item = Option<f64>>) -> Option<f64> {
    let count = ratios.len() as f64;
    Some(ratios.product::<Option<f64>>()?.powf(count.recip()))
}

/// The cell that gives the highest ratio and its program.
fn worst_case(rows: &[Row], ratio: fn(&Row) -> Option<f64>) -> String {
    let ratios = rows.iter().filter_map(|row| Some((ratio(row)?, row.program.name)));
    let worst = ratios.max_by(|one, other| one.0.total_cmp(&other.0));
    worst.map(|(ratio, name)| format!("{ratio:.2} ({name})")).unwrap_or_default()
}

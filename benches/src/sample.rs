//! Repeated measurements of one thing, and the tables that show them.

use std::fmt;

use anyhow::Result;

/// Starts a Markdown table whose first line is `titles`.
pub fn print_head(titles: &str) {
    println!("{titles}\n{}|", "| --- ".repeat(titles.matches('|').count() - 1));
}

/// Whether `name` contains one of the words in `only`. With no words, everything is chosen.
pub fn is_chosen(only: &[String], name: &str) -> bool {
    only.is_empty() || only.iter().any(|part| name.contains(part))
}

/// The measurements, in the order of the runs.
pub struct Sample(Vec<f64>);

impl Sample {
    /// Measures each case `runs` times. They take turns, so that drift in the machine's speed
    /// affects all alike.
    pub fn take_all_in_turn<C>(
        cases: &[C],
        runs: u16,
        mut measure: impl FnMut(&C) -> Result<f64>,
    ) -> Result<Vec<Self>> {
        let mut samples: Vec<_> = cases.iter().map(|_| Self(Vec::new())).collect();
        for _ in 0..runs {
            for (case, sample) in cases.iter().zip(&mut samples) {
                sample.0.push(measure(case)?);
            }
        }
        Ok(samples)
    }

    pub fn take_in_turn<C, const N: usize>(
        cases: &[C; N],
        runs: u16,
        measure: impl FnMut(&C) -> Result<f64>,
    ) -> Result<[Self; N]> {
        let mut samples = Self::take_all_in_turn(cases, runs, measure)?.into_iter();
        Ok(std::array::from_fn(|_| samples.next().expect("each case has one")))
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub fn median(&self) -> f64 {
        let (sorted, count) = (self.sorted(), self.0.len());
        sorted[(count - 1) / 2].midpoint(sorted[count / 2])
    }

    /// The median of each turn's ratio, which drift moves less than it does the ratio of medians.
    pub fn ratio_to(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect()).median()
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sorted, median) = (self.sorted(), self.median());
        // About three significant digits.
        let digits = [100.0, 10.0, 1.0].iter().filter(|&&limit| median < limit).count();
        let (low, high) = (sorted[0], sorted[sorted.len() - 1]);
        write!(formatter, "{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}

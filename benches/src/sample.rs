//! Repeated measurements of one thing.

use std::fmt;

use anyhow::Result;

pub struct Sample {
    sorted: Vec<f64>,
}

impl Sample {
    /// Measures each case `runs` times. They take turns, so that drift in the machine's speed
    /// affects all alike.
    pub fn take_in_turn<C, const N: usize>(
        cases: &[C; N],
        runs: u16,
        mut measure: impl FnMut(&C) -> Result<f64>,
    ) -> Result<[Self; N]> {
        let mut values = [const { Vec::new() }; N];
        for _ in 0..runs {
            for (case, values) in cases.iter().zip(&mut values) {
                values.push(measure(case)?);
            }
        }
        Ok(values.map(|mut sorted| {
            sorted.sort_by(f64::total_cmp);
            Self { sorted }
        }))
    }

    pub fn median(&self) -> f64 {
        let count = self.sorted.len();
        self.sorted[(count - 1) / 2].midpoint(self.sorted[count / 2])
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{:.3} ({:.3} to {:.3})",
            self.median(),
            self.sorted[0],
            self.sorted[self.sorted.len() - 1]
        )
    }
}

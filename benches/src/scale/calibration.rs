//! Fits the simulator's costs to real jobs on two nodes, and tries them on other such jobs.

use std::time::Duration;

use anyhow::Result;
use pagemesh_protocol::Arrangement;
use pagemesh_sim::timed::{Costs, Experiment, Fabric, PAGE_BYTES, Workload};

use crate::product::{Product, output, seconds};
use crate::sample::{Sample, print_head};

const TWO_NODES: &str = "-n 2 --transport tcp";
const MEBIBYTES: usize = 256;

/// The real programs, each with the simulated workload that stands for it on two nodes.
const PROGRAMS: [(&str, Workload); 4] = [
    ("MGS 2048", Workload::Mgs { size: 2048, steps: usize::MAX }),
    ("matmul 2048", Workload::Matmul { size: 2048 }),
    ("Jacobi 4096", Workload::Jacobi { size: 4096, sweeps: 50 }),
    ("MGS 1024", Workload::Mgs { size: 1024, steps: usize::MAX }),
];

/// The fitted costs, as medians over all runs.
pub struct Calibration {
    costs: Costs,
    /// The kernel's time for one element, for each of [`PROGRAMS`].
    element_seconds: Vec<f64>,
}

impl Calibration {
    pub fn costs_for(&self, workload: Workload) -> Costs {
        let is_alike = |(_, known): &(_, Workload)| {
            std::mem::discriminant(known) == std::mem::discriminant(&workload)
        };
        let index = PROGRAMS.iter().position(is_alike);
        let element_seconds = index.map_or(0.0, |index| self.element_seconds[index]);
        Costs { element_seconds, ..self.costs }
    }
}

fn real_seconds(product: &Product, workload: Workload, job: &str) -> Result<f64> {
    let words = match workload {
        Workload::Mgs { size, .. } => format!("mgs --size {size} --json {job}"),
        Workload::Matmul { size } => format!("matmul --size {size} --json {job}"),
        Workload::Jacobi { size, sweeps } => format!("run {job} -- ../jacobi {size} {sweeps}"),
        Workload::HotPage { .. } | Workload::Irregular { .. } => unreachable!("it is no program"),
    };
    seconds(&output(&mut product.command(&words))?)
}

/// Solves for the costs from three measurements. A barrier is a context switch and one message at
/// each end. A remote fault is a switch, and two messages and a page at each end. A stream goes at
/// the pace of one end.
fn fit(product: &Product) -> Result<Costs> {
    let measure = |workload: &str| product.job_seconds(TWO_NODES, workload);
    let pages = ((MEBIBYTES << 20) / PAGE_BYTES) as f64;
    let (barrier, fault) = (measure("barriers")?, measure("faults")?);
    let page = measure(&format!("stream {MEBIBYTES}"))? / pages;
    let fresh_page = measure(&format!("sweep {} 0", 2 * MEBIBYTES))? / pages;
    let message = ((fault - barrier) / 2.0 - page).clamp(0.0, barrier / 2.0);
    let [switch, message, page, fresh_page] =
        [barrier - 2.0 * message, message, page, fresh_page].map(Duration::from_secs_f64);
    Ok(Costs { switch, message, page, fresh_page, element_seconds: 0.0 })
}

/// Prints how well the costs of each turn predict the real jobs of that turn.
pub fn calibrate(product: &Product, runs: u16) -> Result<Calibration> {
    let mut fits = Vec::new();
    // For each program: its kernel's pace, and its real and simulated seconds.
    let mut results = PROGRAMS.map(|_| Vec::<[f64; 3]>::new());
    for _ in 0..runs {
        let costs = fit(product)?;
        fits.push(costs);
        for ((_, workload), results) in PROGRAMS.into_iter().zip(&mut results) {
            // Two ranks on one node compete for memory as those of two nodes do, and move no pages.
            let element_seconds =
                2.0 * real_seconds(product, workload, "--ranks 2")? / workload.elements() as f64;
            let (arrangement, costs) = (Arrangement::default(), Costs { element_seconds, ..costs });
            let experiment = Experiment {
                nodes: 2,
                workload,
                arrangement,
                fabric: Fabric::Loopback,
                costs,
                recovers: false,
            };
            let real = real_seconds(product, workload, TWO_NODES)?;
            results.push([element_seconds, real, experiment.run()?.time.as_secs_f64()]);
        }
    }
    let column = |results: &[[f64; 3]], index: usize| {
        Sample::from_iter(results.iter().map(|result| result[index]))
    };
    print_head("| On two nodes | Real, s | Simulated, s | Error |");
    for ((name, _), results) in PROGRAMS.iter().zip(&results) {
        let (real, simulated) = (column(results, 1), column(results, 2));
        let error = 100.0 * (simulated.ratio_to(&real) - 1.0);
        println!("| {name} | {real} | {simulated} | {error:+.0}% |");
    }
    let median = |of: fn(&Costs) -> Duration| {
        let seconds = Sample::from_iter(fits.iter().map(|costs| of(costs).as_secs_f64()));
        Duration::from_secs_f64(seconds.median())
    };
    let costs = Costs {
        switch: median(|costs| costs.switch),
        message: median(|costs| costs.message),
        page: median(|costs| costs.page),
        fresh_page: median(|costs| costs.fresh_page),
        element_seconds: 0.0,
    };
    println!("\n{costs:.1?}\n");
    let element_seconds = results.iter().map(|results| column(results, 0).median()).collect();
    Ok(Calibration { costs, element_seconds })
}

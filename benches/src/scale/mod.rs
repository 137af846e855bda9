//! The real protocol on up to 1,024 simulated nodes, with and without access trees.

mod calibration;
mod plot;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use pagemesh_protocol::{Arrangement, ManagerMap};
use pagemesh_sim::timed::{Experiment, Fabric, Outcome, Wire, Workload};

use self::calibration::Calibration;
use self::plot::Chart;
use crate::product::Product;
use crate::sample::print_head;

const SIZES: [usize; 4] = [16, 64, 256, 1024];
/// A link of 25 Gb/s.
const WIRE: Wire = Wire { latency: Duration::from_micros(2), bytes_per_second: 25e9 / 8.0 };
const RACKS: Fabric = Fabric::Racks {
    rack_nodes: 16,
    wire: WIRE,
    uplink: Wire { bytes_per_second: 100e9 / 8.0, ..WIRE },
};
const JACOBI: Workload = Workload::Jacobi { size: 4096, sweeps: 40 };
const PROGRAMS: [(&str, Workload); 3] = [
    ("MGS", Workload::Mgs { size: 4096, steps: 100 }),
    ("matmul", Workload::Matmul { size: 2048 }),
    ("Jacobi", JACOBI),
];
/// How many hot pages are tried. Each has its own manager and its own tree.
const HOT_PAGES: usize = 16;

type Metric = (&'static str, fn(&Outcome) -> f64);

const MEASURES: [Metric; 5] = [
    ("time, ms", |outcome| milliseconds(outcome.time)),
    ("busiest node, MB", |outcome| outcome.busiest_node.bytes as f64 / 1e6),
    ("busiest link, MB", |outcome| outcome.busiest_link_bytes as f64 / 1e6),
    ("checkpoint, ms", |outcome| milliseconds(outcome.checkpoint_time)),
    ("recovery, ms", |outcome| milliseconds(outcome.recovery_time)),
];

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

impl Calibration {
    fn experiment(
        &self,
        fabric: Fabric,
        nodes: usize,
        workload: Workload,
        has_trees: bool,
    ) -> Experiment {
        let (topology, costs) = (fabric.topology(nodes), self.costs_for(workload));
        let arrangement = Arrangement { topology, has_trees, managers: ManagerMap::default() };
        Experiment { nodes, workload, arrangement, fabric, costs, recovers: false }
    }

    /// Returns whether the trees meet their targets.
    fn hot_page(&self) -> Result<bool> {
        print_head(
            "| A page that all read | Busiest node: messages | Its kB | Busiest link on racks, kB | On a mesh |",
        );
        let (mut is_on_target, mut per_level) = (true, None);
        for nodes in SIZES {
            let worst = |has_trees| {
                (0..HOT_PAGES).try_fold([0; 4], |worst, stripe| {
                    let page = Workload::HotPage { stripe: 37 * stripe };
                    let run = |fabric| self.experiment(fabric, nodes, page, has_trees).run();
                    let (racks, mesh) =
                        (run(RACKS)?, run(Fabric::Mesh { side: nodes.isqrt(), wire: WIRE })?);
                    let node = racks.busiest_node;
                    let loads = [
                        node.messages,
                        node.bytes / 1000,
                        racks.busiest_link_bytes / 1000,
                        mesh.busiest_link_bytes / 1000,
                    ];
                    anyhow::Ok(std::array::from_fn(|index| loads[index].max(worst[index])))
                })
            };
            let (direct, trees) = (worst(false)?, worst(true)?);
            let cells = String::from_iter(
                direct.iter().zip(trees).map(|(direct, trees)| format!(" {direct} → {trees} |")),
            );
            println!("| {nodes} nodes |{cells}");
            let load = trees[0] as f64 / f64::from(nodes.ilog2());
            // Allow a quarter more, since the worst of a few random trees varies by that much.
            is_on_target &= load <= 1.25 * *per_level.get_or_insert(load);
            is_on_target &= nodes != 256 || (0..2).all(|index| direct[index] >= 10 * trees[index]);
        }
        Ok(is_on_target)
    }

    fn threshold(&self) -> Result<()> {
        let sizes = [4, 8, 12, 16, 24, 32, 48, 64];
        let head = String::from_iter(sizes.map(|nodes| format!(" {nodes} |")));
        print_head(&format!("\n| Time with trees against without, on nodes |{head}"));
        for (name, workload) in PROGRAMS {
            print!("| {name} |");
            for nodes in sizes {
                let time = |has_trees| {
                    anyhow::Ok(self.experiment(RACKS, nodes, workload, has_trees).run()?.time)
                };
                print!(" {:.2} |", time(true)?.div_duration_f64(time(false)?));
            }
            println!();
        }
        Ok(())
    }

    fn placement(&self) -> Result<()> {
        print_head(
            "\n| Jacobi, placed from a report | Time, ms | Messages | Most peers of a node |",
        );
        for nodes in SIZES {
            let mut stencil = self.experiment(RACKS, nodes, JACOBI, true);
            let before = stencil.run()?;
            stencil.arrangement.managers =
                ManagerMap::new(&before.uses, &stencil.arrangement.topology.positions(0..nodes));
            let after = stencil.run()?;
            let (times, messages) =
                ([before.time, after.time].map(milliseconds), [before.messages, after.messages]);
            println!(
                "| {nodes} nodes | {:.0} → {:.0} | {} → {} | {} → {} |",
                times[0], times[1], messages[0], messages[1], before.most_peers, after.most_peers
            );
        }
        Ok(())
    }

    fn programs(&self) -> Result<Vec<Vec<Chart>>> {
        let head = String::from_iter(MEASURES.map(|(name, _)| format!(" {name} |")));
        print_head(&format!("\n| Direct → trees |{head} most peers |"));
        let row = |(name, workload): (&str, Workload)| {
            let mut charts = MEASURES.map(|(measure, _)| Chart {
                title: format!("{name}: {measure}"),
                values: Default::default(),
            });
            for (index, nodes) in SIZES.into_iter().enumerate() {
                let run = |has_trees| {
                    let experiment = self.experiment(RACKS, nodes, workload, has_trees);
                    Experiment { recovers: true, ..experiment }.run()
                };
                let (direct, trees) = (run(false)?, run(true)?);
                print!("| {name} on {nodes} |");
                for (Chart { values, .. }, (_, measure)) in charts.iter_mut().zip(MEASURES) {
                    (values[0][index], values[1][index]) = (measure(&direct), measure(&trees));
                    print!(" {:.1} → {:.1} |", values[0][index], values[1][index]);
                }
                println!(" {} → {} |", direct.most_peers, trees.most_peers);
            }
            Ok(charts.into())
        };
        PROGRAMS.into_iter().map(row).collect()
    }
}

pub fn run(product: &Product, runs: u16, plot: Option<&Path>) -> Result<bool> {
    let calibration = calibration::calibrate(product, runs)?;
    println!("All that follows is simulated.\n");
    let is_on_target = calibration.hot_page()?;
    calibration.threshold()?;
    calibration.placement()?;
    let charts = calibration.programs()?;
    if let Some(path) = plot {
        std::fs::write(path, plot::grid(&charts)?)?;
    }
    Ok(is_on_target)
}

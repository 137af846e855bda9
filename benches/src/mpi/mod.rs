//! pagemesh against hand-written MPI programs, and against the floors that the kernel sets.

mod table;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use self::table::{ComparisonTable, Measure, Variant};
use crate::floors::{self, Transport};
use crate::peers::{CProgram, MPI_SHARED_MEMORY, MPI_TCP, Peers};
use crate::product::{Product, kill_node, output, seconds};

const TCP: &str = "-n 2 --transport tcp";
const TLS: &str = "-n 2 --transport tls";
const NO_HINTS: &str = "--env PAGEMESH_HINTS=off";
const SECONDS: (&str, f64) = ("s", 1.0);
const MILLISECONDS: (&str, f64) = ("ms", 1e3);
const JACOBI: &str = "jacobi 4096 200";

struct MpiComparison<'a> {
    product: &'a Product,
    peers: Peers<'a>,
    /// The total heat that the first run of Jacobi gave, which all others must match.
    heat: std::cell::OnceCell<f64>,
}

pub fn run(product: &Product, runs: u16, only: Vec<String>, plot: Option<&Path>) -> Result<bool> {
    let peers = Peers::build(product, &peer_programs(product))?;
    let bench = MpiComparison { product, peers, heat: Default::default() };
    let mut table = ComparisonTable::new(runs, only);
    bench.programs(&mut table)?;
    bench.floors(&mut table)?;
    bench.checkpoints(&mut table)?;
    bench.failure_and_start(&mut table)?;
    if let Some(path) = plot {
        std::fs::write(path, table.plot()?)?;
    }
    Ok(table.is_on_target())
}

/// The programs of `peers/`. One with a hyphen in its name has a kernel of its own, in place of ours.
fn peer_programs(product: &Product) -> [CProgram; 6] {
    ["mgs", "matmul", "jacobi", "restart", "mgs-gcc", "matmul-openblas"].map(|name| {
        let mut flags = vec![product.built("libpeer_kernels.so").into()];
        let mut source = name;
        if let Some((base, _)) = name.split_once('-') {
            source = base;
            flags.extend(["-DOWN_KERNEL", "-fopenmp-simd", "-lopenblas"].map(Into::into));
        }
        CProgram { name: name.into(), source: format!("peers/{source}.c"), uses_mpi: true, flags }
    })
}

fn wall_time(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    ensure!(command.stdout(Stdio::null()).status()?.success(), "{command:?} failed");
    Ok(start.elapsed().as_secs_f64())
}

impl MpiComparison<'_> {
    /// Runs a program, checks its result, and returns the time that it reports.
    fn checked_seconds(&self, mut command: Command) -> Result<f64> {
        let result = output(&mut command)?;
        let is_right = match result["heat"].as_f64() {
            Some(heat) => (heat / self.heat.get_or_init(|| heat) - 1.0).abs() < 1e-12,
            None => result["error"].as_f64().is_some_and(|error| error < 1e-9),
        };
        ensure!(is_right, "{command:?} is wrong: {result}");
        seconds(&result)
    }

    fn peer(&self, transport: &'static str, ranks: usize, program: &str) -> Measure<'_> {
        let program = program.to_owned();
        Box::new(move || self.checked_seconds(self.peers.command(transport, ranks, &program)))
    }

    /// Measures pagemesh on `program`, which is written as the MPI peer's command line.
    fn ours(&self, program: &str, job: &str) -> Measure<'_> {
        let (name, arguments) = program.split_once(' ').expect("each has a size");
        let words = match name {
            "jacobi" => format!("run {job} -- ../jacobi {arguments}"),
            _ => format!("{name} --size {arguments} --json {job}"),
        };
        Box::new(move || self.checked_seconds(self.product.command(&words)))
    }

    fn workload(&self, job: &'static str, workload: &'static str) -> Measure<'_> {
        Box::new(move || self.product.job_seconds(job, workload))
    }

    fn programs(&self, table: &mut ComparisonTable) -> Result<()> {
        // The targets are over TCP, over TCP without hints, and over TLS.
        let programs = [
            ("MGS 2048", "mgs 2048", 1.05, None, 1.35),
            ("MGS 1024", "mgs 1024", 1.3, None, 2.2),
            ("matmul 2048", "matmul 2048", 1.05, Some(1.05), 1.25),
            ("Jacobi 4096", JACOBI, 1.05, None, 1.25),
        ];
        for (name, program, over_tcp, unhinted, over_tls) in programs {
            let cases = vec![
                Variant("TCP", Some(over_tcp), self.ours(program, TCP)),
                Variant(
                    "TCP, no hints",
                    unhinted,
                    self.ours(program, &format!("{TCP} {NO_HINTS}")),
                ),
                Variant("TLS", Some(over_tls), self.ours(program, TLS)),
                Variant("TLS, no hints", None, self.ours(program, &format!("{TLS} {NO_HINTS}"))),
            ];
            let peer = ("MPI", self.peer(MPI_TCP, 2, program));
            table.compare(&format!("{name} on 2 nodes"), SECONDS, peer, cases)?;
        }
        for (name, program, ..) in
            programs.into_iter().filter(|&(_, program, ..)| program != "mgs 1024")
        {
            let cases = vec![
                Variant("2 ranks", Some(1.02), self.ours(program, "--ranks 2")),
                Variant("no hints", None, self.ours(program, &format!("--ranks 2 {NO_HINTS}"))),
            ];
            let peer = ("MPI, shared memory", self.peer(MPI_SHARED_MEMORY, 2, program));
            table.compare(&format!("{name} on 1 node"), SECONDS, peer, cases)?;
        }
        for (name, program, rival) in [("MGS", "mgs", "gcc"), ("matmul", "matmul", "openblas")] {
            let alone = |program: String| self.peer(MPI_SHARED_MEMORY, 1, &program);
            let cases = vec![Variant("1 rank", Some(1.10), alone(format!("{program} 2048")))];
            let peer = (rival, alone(format!("{program}-{rival} 2048")));
            table.compare(&format!("{name} kernel"), SECONDS, peer, cases)?;
        }
        Ok(())
    }

    fn floors(&self, table: &mut ComparisonTable) -> Result<()> {
        for (how, job, bare) in [("TCP", TCP, Transport::Tcp), ("TLS", TLS, Transport::Tls)] {
            let floor = Box::new(move || Ok(floors::fault()? + floors::round_trip(bare)?));
            let cases = vec![Variant(how, Some(1.5), self.workload(job, "faults"))];
            table.compare("One remote read fault", ("µs", 1e6), ("floor", floor), cases)?;
        }
        for (how, job, bare) in [("TCP", TCP, Transport::Tcp), ("TLS", TLS, Transport::Tls)] {
            let floor = Box::new(move || floors::stream(bare, 256 << 20));
            let cases = vec![Variant(how, Some(1.25), self.workload(job, "stream 256"))];
            table.compare("Streaming 256 MiB", MILLISECONDS, ("floor", floor), cases)?;
        }
        Ok(())
    }

    fn checkpoints(&self, table: &mut ComparisonTable) -> Result<()> {
        let pause = |job| self.workload(job, "checkpoint 256 --background");
        let cases = vec![
            Variant("TCP", Some(0.5), self.workload(TCP, "checkpoint 256")),
            Variant("TLS", Some(1.0), self.workload(TLS, "checkpoint 256")),
            Variant("background pause, TCP", Some(0.05), pause(TCP)),
            Variant("background pause, TLS", Some(0.05), pause(TLS)),
        ];
        let peer = ("write and fsync", self.peer(MPI_TCP, 2, "restart 256"));
        table.compare("Checkpoint of 256 MiB a rank", MILLISECONDS, peer, cases)?;
        let cases = [("TCP", TCP), ("TLS", TLS)].map(|(how, job)| {
            Variant(how, None, self.workload(job, "checkpoint 256 --with-writes"))
        });
        let peer = ("write and fsync", self.peer(MPI_TCP, 2, "restart with-writes 256"));
        table.compare("The same with rewriting the pages", MILLISECONDS, peer, cases.into())?;

        for (how, job) in [("TCP", TCP), ("TLS", TLS)] {
            let cases =
                vec![Variant(how, Some(0.05), self.workload(job, "checkpoint 256 --every 100"))];
            let peer = ("all dirty", self.workload(job, "checkpoint 256"));
            table.compare("Checkpoint with 1% dirty", MILLISECONDS, peer, cases)?;
        }
        let program = "mgs 2048 --checkpoint-every 250";
        let cases = vec![
            Variant("TCP", Some(1.0), self.ours(program, TCP)),
            Variant("TLS", Some(1.15), self.ours(program, TLS)),
        ];
        let peer = ("MPI, restart files", self.peer(MPI_TCP, 2, "mgs 2048 250"));
        table.compare("MGS 2048, checkpoints every 250", SECONDS, peer, cases)
    }

    fn failure_and_start(&self, table: &mut ComparisonTable) -> Result<()> {
        let cases = [("TCP", TCP), ("TLS", TLS)];
        let recoveries =
            cases.map(|(how, job)| Variant(how, Some(1.0), Box::new(move || self.recovery(job))));
        let peer = ("mpirun relaunching", Box::new(|| self.relaunch()) as Measure);
        table.compare("Node killed, to computing again", MILLISECONDS, peer, recoveries.into())?;

        let starts = [("TCP", "-n 4 --transport tcp"), ("TLS", "-n 4")].map(|(how, job)| {
            let start = move || wall_time(&mut self.product.job(job, "empty")?);
            Variant(how, Some(1.0), Box::new(start))
        });
        let peer: Measure =
            Box::new(|| wall_time(&mut self.peers.command(MPI_TCP, 4, "restart 0")));
        table.compare("Empty job of 4 nodes", MILLISECONDS, ("mpirun", peer), starts.into())
    }

    /// Times the peer's start from its restart files. The time that mpirun takes to notice a death
    /// and to end is left out.
    fn relaunch(&self) -> Result<f64> {
        let file = |name| self.product.scratch(name);
        if !file("restart-0-1").metadata().is_ok_and(|file| file.len() == 16 << 20) {
            for name in ["restart-0-0", "restart-0-1", "restart-1-0", "restart-1-1"] {
                let _ = std::fs::remove_file(file(name));
            }
            self.peer(MPI_TCP, 2, "mgs 2048 250")()?;
        }
        let start = Instant::now();
        let mut job =
            self.peers.command(MPI_TCP, 2, "mgs 2048 250 250").stdout(Stdio::piped()).spawn()?;
        let line = BufReader::new(job.stdout.take().expect("it is piped")).lines().next();
        let seconds = start.elapsed().as_secs_f64();
        ensure!(job.wait()?.success() && line.is_some(), "the peer did not restart");
        Ok(seconds)
    }

    fn recovery(&self, job: &str) -> Result<f64> {
        let mut command = self.product.job(&format!("{job} --dir recovering"), "recover")?;
        let mut job = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut lines = BufReader::new(job.stdout.take().expect("it is piped")).lines();
        lines.next().context("the job never took its checkpoint")??;
        let status = self.product.json("recovering/status.json")?;
        let start = Instant::now();
        kill_node(&status["nodes"][1])?;
        lines.next().context("the job never recovered")??;
        let seconds = start.elapsed().as_secs_f64();
        ensure!(job.wait()?.success(), "the job failed");
        Ok(seconds)
    }
}

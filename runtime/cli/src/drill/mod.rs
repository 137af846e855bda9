//! `pagemesh drill`: real failures at seeded moments, and a bit-for-bit comparison of the result.

mod job;
mod run;
mod scenario;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;
use fastrand::Rng;
use pagemesh_agent::overwrite;

use self::job::{BuiltIn, DrillJob, ResultHashes};
use self::run::{DrillRun, JobEndedEarly};
use self::scenario::DrillScenario;
use crate::console::print;
use crate::flags::arrangement::Trees;
use crate::flags::values::TransportFlag;
use crate::report::{self, DrillRecord};

/// A job may end before the fault is injected. The drill then tries again at an earlier moment, up to
/// this many times in all.
const MAX_ATTEMPTS: u32 = 6;

#[derive(Args)]
pub struct DrillOptions {
    /// [default: a tour of all but random]
    scenario: Option<DrillScenario>,

    /// Decides the moments and the victims
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,

    /// How many drills to run, with one seed after another
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: u64,

    /// The built-in program to run
    #[arg(long, value_enum, default_value_t = BuiltIn::Mgs, conflicts_with = "own_program")]
    program: BuiltIn,

    /// Let it use mapped files for its input and output
    #[arg(long, conflicts_with = "own_program")]
    mapped: bool,

    /// The number of nodes
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(2..=32))]
    nodes: u8,

    /// Each node's memory for shared pages
    #[arg(long, value_name = "SIZE")]
    memory: Option<String>,

    /// Whether the job uses access trees
    #[arg(long, value_enum, default_value_t = Trees::Auto)]
    trees: Trees,

    /// A file that your program writes, to compare along with those in its store
    #[arg(long, value_name = "FILE", requires = "own_program")]
    result: Vec<PathBuf>,

    /// Write the timelines and the jobs' reports to this .html or .json file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Your own program, with its arguments. It must take checkpoints or mark safe points
    #[arg(last = true, value_name = "PROGRAM")]
    own_program: Vec<OsString>,
}

impl DrillOptions {
    pub fn run(&self) -> Result<ExitCode> {
        let scenarios =
            self.scenario.map_or(DrillScenario::TOUR.to_vec(), |scenario| vec![scenario]);
        let mut references: Vec<(DrillJob, ResultHashes, Duration)> = Vec::new();
        let (mut passed, mut failed, mut drills) = (0, 0, Vec::new());
        if let Some(path) = &self.report {
            overwrite::check(&[("--report", path)], &[], None)?;
            report::check_path(path)?;
        }
        for seed in (0..self.count).map(|index| self.seed.wrapping_add(index)) {
            for &scenario in &scenarios {
                let rng = &mut Rng::with_seed(seed);
                let (scenario, job) = self.choose_scenario_and_job(scenario, rng);
                if !references.iter().any(|(known, ..)| *known == job) {
                    references.push(undisturbed(job.clone())?);
                }
                let (_, expected, length) =
                    references.iter().find(|(known, ..)| *known == job).expect("it was just added");
                let title = format!("{}, seed {seed}, on {job}", scenario.title());
                print(&format!("{title}\n"))?;
                let mut record = DrillRecord { title, ..DrillRecord::default() };
                let result = drill(scenario, &job, expected, *length, rng, &mut record);
                record.passed = result.is_ok();
                record.outcome = result.unwrap_or_else(|error| format!("FAILED: {error:#}"));
                *(if record.passed { &mut passed } else { &mut failed }) += 1;
                for event in &record.events {
                    print(&format!("  {:6.2} s  {}\n", event.at_seconds, event.description))?;
                }
                print(&format!("  {}\n\n", record.outcome))?;
                drills.extend(self.report.is_some().then_some(record));
            }
        }
        print(&format!("drills passed: {passed}, failed: {failed}\n"))?;
        self.report.iter().try_for_each(|path| report::write_drills(path, &drills))?;
        Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn choose_scenario_and_job(
        &self,
        scenario: DrillScenario,
        rng: &mut Rng,
    ) -> (DrillScenario, DrillJob) {
        let mut job = DrillJob {
            program: self.program,
            is_mapped: self.mapped,
            nodes: self.nodes.into(),
            memory: self.memory.clone(),
            transport: TransportFlag::default(),
            trees: self.trees,
            is_background: false,
            own_program: self.own_program.clone(),
            results: self.result.clone(),
        };
        if scenario != DrillScenario::Random {
            return (scenario, job);
        }
        if job.own_program.is_empty() {
            job.vary(rng);
        }
        (DrillScenario::TOUR[rng.usize(..DrillScenario::TOUR.len())], job)
    }
}

/// Runs the job with no faults. Also returns its results, and how long it took.
fn undisturbed(job: DrillJob) -> Result<(DrillJob, ResultHashes, Duration)> {
    let mut run = DrillRun::start(&job)?;
    let length = run.finish()?;
    let hashes = run.hash_results()?;
    drop(run);
    ensure!(
        !hashes.is_empty(),
        "the program leaves nothing to compare. Let it write a mapped file, or name its output with --result"
    );
    Ok((job, hashes, length))
}

/// Runs one drill, and puts its timeline in `record`. Returns the line that says that it has passed.
fn drill(
    scenario: DrillScenario,
    job: &DrillJob,
    expected: &ResultHashes,
    length: Duration,
    rng: &mut Rng,
    record: &mut DrillRecord,
) -> Result<String> {
    for attempt in 0..MAX_ATTEMPTS {
        let mut run = DrillRun::start(job)?;
        let result = scenario
            .play(&mut run, length / (1 << attempt), rng)
            .and_then(|()| if scenario.ends_well() { run.finish().map(drop) } else { Ok(()) });
        if result.as_ref().is_err_and(|error| error.is::<JobEndedEarly>()) {
            continue;
        }
        (record.events, record.job) = (run.timeline(), run.report());
        result?;
        if !scenario.ends_well() {
            return Ok("ok: the job gave up, with the program's own error".to_owned());
        }
        let hashes = run.hash_results()?;
        let mut names = expected.keys().chain(hashes.keys());
        if let Some(name) = names.find(|name| hashes.get(*name) != expected.get(*name)) {
            bail!("the result differs from the undisturbed run's, in {name:?}");
        }
        return Ok("ok: the result is the undisturbed run's, bit for bit".to_owned());
    }
    bail!(
        "the job always ended before the drill was through. Let it run longer, or take checkpoints more often"
    )
}

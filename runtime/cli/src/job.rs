//! `pagemesh run`, `mgs` and `matmul`: turns the command line into a job, runs it, and writes its report.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::{SigSet, Signal, raise};
use pagemesh_agent::bootstrap::{ExternalLauncher, RendezvousConfig};
use pagemesh_agent::console::say;
use pagemesh_agent::job::{self, BuiltInProgram, JobSpec, LaunchConfig};
use pagemesh_agent::overwrite;
use pagemesh_apps::command::Program;

use crate::arguments::JobOptions;
use crate::report;

pub fn run_program(options: JobOptions, program: Vec<OsString>) -> Result<ExitCode> {
    check_files(&options, &[], None)?;
    run(options, program, None)
}

/// Runs `mgs` or `matmul`.
pub fn run_built_in(options: JobOptions, program: &dyn Program) -> Result<ExitCode> {
    let operands = program.operands();
    let (inputs, output) = operands.local_files();
    check_files(&options, &inputs, output)?;
    program.check()?;
    let has_store = options.dir.is_some();
    ensure!(has_store || !operands.uses_store(), "store:NAME needs --dir, to say which store");
    let (identity, inputs) = (operands.identity(), inputs.into_iter().map(Into::into).collect());
    let built_in = BuiltInProgram { identity, inputs, output: output.map(Into::into) };
    // The ranks are this same command, given the same arguments.
    let arguments = ["rank".into(), "--".into()].into_iter().chain(std::env::args_os().skip(1));
    run(options, arguments.collect(), Some(built_in))
}

/// Checks, before any work starts, that the job's output and report would destroy nothing it uses.
fn check_files(job: &JobOptions, inputs: &[&Path], output: Option<&Path>) -> Result<()> {
    let given = |(flag, path): (_, Option<_>)| Some((flag, path?));
    let report = ("--report", job.report.as_deref());
    let written = Vec::from_iter([("--output", output), report].into_iter().filter_map(given));
    let settings = [
        ("--hostfile", job.cluster.hosts.hostfile.as_deref()),
        ("--key-file", job.cluster.key_file.as_deref()),
    ];
    let settings = Vec::from_iter(settings.into_iter().filter_map(given));
    overwrite::check(&written, &settings, job.dir.as_deref())?;
    // The output may replace an input: that is how a matrix is changed in place.
    let inputs = Vec::from_iter(inputs.iter().map(|&path| ("--input", path)));
    overwrite::check(given(report).as_slice(), &inputs, job.dir.as_deref())
}

fn run(
    options: JobOptions,
    program: Vec<OsString>,
    built_in: Option<BuiltInProgram>,
) -> Result<ExitCode> {
    let cluster = options.cluster;
    let spec = JobSpec {
        program,
        built_in,
        environment: cluster.resolve_environment()?,
        dir: options.dir.map(Into::into),
        ranks: options.ranks,
        node_memory_bytes: options.memory,
        transport: options.transport.into(),
        injects: !options.no_injection,
        background_checkpoints: options.background_checkpoints,
        pins: !options.no_pin,
        counts_uses: options.report.is_some(),
        resume: options.resume,
        allow_changed_program: options.allow_changed_program,
        discard_checkpoint: options.discard_checkpoint,
        only_restripe: options.only_restripe,
        standing_groups: Vec::new(),
    };
    let coordinator = cluster.coordinator.zip(cluster.key_file);
    let launch = LaunchConfig {
        nodes: options.nodes,
        cluster: cluster.hosts.into(),
        rendezvous: RendezvousConfig { folder: cluster.rendezvous, coordinator },
        arrangement: options.arrangement.into(),
        retries: options.retries,
        node_timeout: options.node_timeout,
        disk_timeout: options.disk_timeout,
        partition_timeout: cluster.partition_timeout,
        checkpoint_intervals: [options.checkpoint_interval, options.permanent_interval],
    };
    let (title, external) = (spec.description(), ExternalLauncher::detect()?);
    if external.as_ref().is_none_or(|launcher| launcher.place == 0) {
        options.report.as_deref().map_or(Ok(()), report::check_path)?;
    }
    let mut outcome = job::run(spec, launch, external.as_ref())?;
    if let Some((path, report)) = options.report.zip(outcome.report)
        && !outcome.yields_to_report_since.is_some_and(|time| has_changed_since(&path, time))
        && let Err(error) = report::write_job(&path, &title, &report)
    {
        say(format_args!("{error:#}"));
        outcome.exit_code = outcome.exit_code.max(1);
    }
    if outcome.is_interrupted {
        // A shell stops its script or loop only if the command died of the interrupt.
        raise(Signal::SIGINT).and_then(|()| SigSet::from(Signal::SIGINT).thread_unblock())?;
    }
    Ok(outcome.exit_code.into())
}

fn has_changed_since(path: &Path, time: Instant) -> bool {
    let changed = path.metadata().and_then(|file| file.modified());
    changed.is_ok_and(|changed| changed.elapsed().unwrap_or_default() < time.elapsed())
}

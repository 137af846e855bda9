//! The `pagemesh` command: its arguments, its output, the drills and the report. The crate
//! `pagemesh-agent` runs jobs and standing stores.

mod arguments;
mod console;
mod doctor;
mod drill;
mod flags;
mod fs;
mod job;
mod report;
mod show_status;
mod standing;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use pagemesh_agent::console::say;
use pagemesh_apps::command::Program;
use tracing_subscriber::filter::LevelFilter;

use crate::arguments::CommandLine;
use crate::console::print;
use crate::standing::manage;

#[allow(unsafe_code)]
fn main() -> ExitCode {
    // SAFETY: this is the start of `main`, so nothing has opened a descriptor yet.
    unsafe { pagemesh_os::process::record_inherited() };
    let level =
        std::env::var("PAGEMESH_LOG").ok().and_then(|name| name.parse::<LevelFilter>().ok());
    if let Some(level) = level {
        tracing_subscriber::fmt().with_max_level(level).with_writer(std::io::stderr).init();
    }
    run(CommandLine::parse()).unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn run(command: CommandLine) -> Result<ExitCode> {
    match command {
        CommandLine::Run { job, program } => return job::run_program(job, program),
        CommandLine::Mgs { options, job } => return job::run_built_in(job, &options),
        CommandLine::Matmul { options, job } => return job::run_built_in(job, &options),
        CommandLine::Agent { descriptor } => {
            return pagemesh_agent::job::run_launched_agent(descriptor, identify)
                .map(ExitCode::from);
        }
        CommandLine::Drill(options) => return options.run(),
        CommandLine::Rejoin { dir } => manage::rejoin(&dir)?,
        CommandLine::Up(options) => options.run()?,
        CommandLine::Down(options) => options.run()?,
        CommandLine::Join(options) => manage::join(options)?,
        CommandLine::Retire { node, dir } => pagemesh_agent::standing::retire(&dir, node)?,
        CommandLine::Reconfigure { node, memory, dir } => {
            pagemesh_agent::standing::reconfigure(&dir, node, memory)?
        }
        CommandLine::Block(command) => command.run()?,
        CommandLine::Tuple(command) => return command.run(),
        CommandLine::StandingAgent => pagemesh_agent::standing::run_agent()?,
        CommandLine::Provider { channel, lock } => pagemesh_node::provider::run(channel, lock)?,
        CommandLine::Doctor => return doctor::run(),
        CommandLine::Status { dir, json, watch: false } => show_status::once(&dir, json)?,
        CommandLine::Status { dir, json, watch: true } => show_status::watch(&dir, json)?,
        CommandLine::Completions { shell } => print(&arguments::completions(shell))?,
        CommandLine::Fs(command) => command.run()?,
        CommandLine::Node { channel, store_lock } => pagemesh_node::run(channel, store_lock)?,
        CommandLine::Rank { arguments } => {
            let command = CommandLine::parse_from(["pagemesh".into()].into_iter().chain(arguments));
            built_in(command).context("only mgs and matmul run as ranks")?.run()?
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// `rank_arguments` are `rank --`, and then the arguments that the user gave.
fn identify(rank_arguments: &[OsString]) -> Result<Vec<OsString>> {
    // The parser takes its first word, which is `--` here, for the command's name.
    let command = CommandLine::try_parse_from(rank_arguments.iter().skip(1))?;
    Ok(built_in(command).context("only mgs and matmul are built in")?.operands().identity())
}

fn built_in(command: CommandLine) -> Option<Box<dyn Program>> {
    match command {
        CommandLine::Mgs { options, .. } => Some(Box::new(options)),
        CommandLine::Matmul { options, .. } => Some(Box::new(options)),
        _ => None,
    }
}

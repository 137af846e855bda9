//! `pagemesh tuple`.

mod json;

use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use pagemesh::{ErrorKind, Pattern, Space, SpaceOptions, Store, binding};
use pagemesh_agent::console::say;
use pagemesh_agent::standing::StoreAdmin;
use pagemesh_blockstore_client::GroupId;
use serde_json::{Value, json};

use crate::console::{deliver, print, printable};
use crate::flags::values::{required_dir, seconds, size, term};

/// The exit code for a time-out, so that a script can tell it from an error.
const TIMED_OUT: u8 = 3;

#[derive(Args)]
pub struct TupleCommand {
    #[command(subcommand)]
    action: TupleAction,
    /// The store's folder, or a copy of its key file (required)
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    /// The space, which is made when it is first used
    #[arg(long, global = true, value_name = "NAME", default_value = "default")]
    space: String,
}

#[derive(Args)]
struct TupleArguments {
    /// An array. In a template, null matches anything, {"type": "int"} a type, and {"min": 0, "max": 9} a range
    json: String,
    /// Give up after this long, with exit code 3; 0 is at once [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
}

#[derive(Subcommand)]
enum TupleAction {
    /// Add a tuple, once there is room for it
    Insert(TupleArguments),
    /// Wait for a tuple that matches, and print it
    Read(TupleArguments),
    /// The same, and remove it
    Take {
        #[command(flatten)]
        arguments: TupleArguments,
        /// It comes back after this long unless it is completed. Prints {"lease": ..., "tuple": ...}
        #[arg(long, value_name = "SECONDS", value_parser = term)]
        lease: Option<Duration>,
    },
    /// Remove a leased tuple for good and insert its results, in one step
    Complete {
        #[arg(value_parser = lease_id)]
        lease: (GroupId, u64),
        #[arg(value_name = "JSON")]
        results: Vec<String>,
    },
    /// Give a leased tuple back
    Release {
        #[arg(value_parser = lease_id)]
        lease: (GroupId, u64),
    },
    /// Make a space with settings of your own
    Create {
        /// How many nodes may crash at once [default: 1, or 0 on fewer than three nodes]
        #[arg(long, value_name = "CRASHES")]
        tolerance: Option<usize>,
        /// On n nodes there are δn classes with 1/δ copies each [default: the most that the tolerance allows]
        #[arg(long)]
        delta: Option<f64>,
        /// The room for tuples [default: 256MiB a class, or a quarter of what a node has free]
        #[arg(long, value_name = "SIZE", value_parser = size)]
        memory: Option<usize>,
    },
    /// Remove a space, with all its tuples
    Free,
    /// List the spaces
    Ls {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

fn lease_id(text: &str) -> Result<(GroupId, u64), &'static str> {
    let parts = text
        .split_once('-')
        .and_then(|(class, token)| Some((GroupId::parse(class)?, GroupId::parse(token)?.0)));
    parts.ok_or("write the lease that `tuple take --lease` has printed")
}

impl TupleArguments {
    fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::MAX)
    }
}

impl TupleCommand {
    pub fn run(&self) -> Result<ExitCode> {
        let dir = required_dir(self.dir.as_deref());
        let store = Store::connect(dir)?;
        let space = || store.space(&self.space, &SpaceOptions::new());
        match &self.action {
            TupleAction::Insert(arguments) => {
                let tuple = json::parse_tuple(&arguments.json)?;
                return insert(&space()?, &tuple, arguments.timeout());
            }
            TupleAction::Read(arguments) => {
                let template = json::parse_template(&arguments.json)?;
                let found = space()?.read_within(&template, arguments.timeout())?;
                return self.print_found(found.map(|tuple| json::show(&tuple)));
            }
            TupleAction::Take { arguments, lease } => {
                let template = json::parse_template(&arguments.json)?;
                return self.print_found(take(&space()?, &template, arguments.timeout(), *lease)?);
            }
            TupleAction::Complete { lease, results } => {
                let results: Vec<_> =
                    results.iter().map(|text| json::parse_tuple(text)).collect::<Result<_>>()?;
                binding::end_lease(&store, *lease, Some(&results))?
            }
            TupleAction::Release { lease } => binding::end_lease(&store, *lease, None)?,
            &TupleAction::Create { tolerance, delta, memory } => {
                store.space(&self.space, &binding::space_options(tolerance, delta, memory))?;
            }
            TupleAction::Free => binding::existing_space(&store, &self.space)?.free()?,
            TupleAction::Ls { json } => list(&store, dir, *json)?,
        }
        Ok(ExitCode::SUCCESS)
    }

    /// `None` means that the wait for a tuple has timed out.
    fn print_found(&self, found: Option<Value>) -> Result<ExitCode> {
        let Some(found) = found else {
            say(format_args!("no tuple in the space {:?} has matched in time", self.space));
            return Ok(ExitCode::from(TIMED_OUT));
        };
        deliver(format!("{found}\n").as_bytes())
            .with_context(|| format!("cannot print {found}"))?;
        Ok(ExitCode::SUCCESS)
    }
}

fn take(
    space: &Space,
    template: &[Pattern],
    timeout: Duration,
    term: Option<Duration>,
) -> Result<Option<Value>> {
    let Some(term) = term else {
        return Ok(space.take_within(template, timeout)?.map(|tuple| json::show(&tuple)));
    };
    Ok(binding::lease_for_term(space, template, timeout, term)?.map(|(tuple, (class, token))| {
        json!({"lease": format!("{class}-{token:016x}"), "tuple": json::show(&tuple)})
    }))
}

fn insert(space: &Space, tuple: &[pagemesh::Field], timeout: Duration) -> Result<ExitCode> {
    let is_full = |error: &pagemesh::Error| error.kind() == ErrorKind::Refused;
    let outcome = match space.insert_within(tuple, Duration::ZERO) {
        Err(error) if is_full(&error) && !timeout.is_zero() => {
            say(format_args!("the space {:?} is full; waiting for room", space.name()));
            space.insert_within(tuple, timeout)
        }
        outcome => outcome,
    };
    match outcome {
        Err(error) if is_full(&error) => {
            say(error);
            Ok(ExitCode::from(TIMED_OUT))
        }
        outcome => Ok(outcome.map(|()| ExitCode::SUCCESS)?),
    }
}

fn list(store: &Store, dir: &Path, as_json: bool) -> Result<()> {
    let (mut text, mut all) = (String::new(), Vec::<Value>::new());
    for space in StoreAdmin::connect(dir)?.describe()?.spaces {
        let count =
            (!space.is_lost()).then(|| binding::existing_space(store, &space.name)?.count());
        let count = match count.transpose() {
            // It has been freed since it was listed.
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            count => count?,
        };
        writeln!(
            text,
            "{:>10} tuples  tolerance {}  {} classes of {} copies  {:>10}  {}",
            count.map_or("has lost".to_owned(), |count| count.to_string()),
            space.tolerance,
            space.classes.len(),
            space.copies,
            ByteSize(space.bytes as u64).to_string(),
            printable(&space.name)
        )?;
        let mut entry = json!(space);
        entry["tuples"] = json!(count);
        all.push(entry);
    }
    print(&if as_json { format!("{}\n", json!({"spaces": all})) } else { text })
}

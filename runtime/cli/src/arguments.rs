//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser};
use clap_complete::Shell;
use pagemesh_apps::command::{MatmulOptions, MgsOptions};

use crate::drill::DrillOptions;
use crate::flags::arrangement::ArrangementOptions;
use crate::flags::cluster::ClusterOptions;
use crate::flags::values::{
    TransportFlag, memory_size, node_count, rank_count, seconds, silence, size,
};
use crate::fs::FsCommand;
use crate::standing::block::BlockCommand;
use crate::standing::manage::{DownOptions, NodeOptions, UpOptions};
use crate::standing::tuple::TupleCommand;

/// Shared arrays across the machines of a cluster, as plain memory.
#[derive(Parser)]
#[command(name = "pagemesh", version)]
pub enum CommandLine {
    /// Run a program as a job
    Run {
        #[command(flatten)]
        job: JobOptions,

        /// The program that each rank runs, with its arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
        program: Vec<OsString>,
    },

    /// Make the rows of a matrix orthonormal, by modified Gram-Schmidt
    Mgs {
        #[command(flatten)]
        options: MgsOptions,
        #[command(flatten)]
        job: JobOptions,
    },

    /// Multiply two matrices
    Matmul {
        #[command(flatten)]
        options: MatmulOptions,
        #[command(flatten)]
        job: JobOptions,
    },

    /// Kill parts of a job at random moments, and compare its result with an undisturbed run's
    Drill(DrillOptions),

    /// Bring back the nodes that a running job or a standing store has lost
    Rejoin {
        /// The job's folder
        #[arg(long)]
        dir: PathBuf,
    },

    /// Show the store that is up in a folder, and the job that is running or last ran there
    Status {
        /// The job's folder
        #[arg(long)]
        dir: PathBuf,

        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Show it again every second, until the job and the store have ended
        #[arg(long)]
        watch: bool,
    },

    /// Work on the files of a store, with no job running
    Fs(FsCommand),

    /// Start a standing store, with all that it had when it went down. Flags that are left out are those of the last `up`
    Up(UpOptions),
    /// Save what a standing store holds, and end its nodes
    Down(DownOptions),
    /// Add nodes to a standing store, and print their numbers
    Join(NodeOptions),
    /// Take a node out of a standing store, once it has handed over its data
    Retire {
        node: usize,
        /// The store's folder
        #[arg(long)]
        dir: PathBuf,
    },
    /// Change how much memory a node of a standing store offers
    Reconfigure {
        node: usize,
        /// Such as 4GiB. What no longer fits is handed over first
        #[arg(long, value_name = "SIZE", value_parser = size)]
        memory: usize,
        /// The store's folder
        #[arg(long)]
        dir: PathBuf,
    },
    /// Work on the blocks of a standing store
    Block(BlockCommand),
    /// Work on the tuple spaces of a standing store
    Tuple(TupleCommand),
    /// Check that this machine can run a job, and say what to do if not
    Doctor,
    /// Print a script that makes a shell complete these commands
    Completions { shell: Shell },

    #[command(hide = true)]
    Agent { descriptor: Option<i32> },

    #[command(hide = true)]
    Node { channel: i32, store_lock: i32 },

    #[command(hide = true)]
    StandingAgent,
    #[command(hide = true)]
    Provider { channel: i32, lock: i32 },
    #[command(hide = true)]
    Rank { arguments: Vec<OsString> },
}

#[derive(Args)]
#[command(next_help_heading = "Job options")]
pub struct JobOptions {
    /// The number of nodes [default: one a host; on this machine the store's, or 1]
    #[arg(short, long, value_name = "N", value_parser = node_count)]
    pub nodes: Option<usize>,

    /// The number of ranks in all [default: one a node, or the hosts' slots]
    #[arg(long, value_name = "R", value_parser = rank_count)]
    pub ranks: Option<usize>,

    /// The store's folder [default: a temporary one, removed on success]
    #[arg(long)]
    pub dir: Option<PathBuf>,

    /// Each node's memory for shared pages, such as 64MiB [default: its part of what is available]
    #[arg(long, value_name = "SIZE", value_parser = memory_size)]
    pub memory: Option<usize>,

    /// Evict pages straight to disk, never to another node's memory
    #[arg(long)]
    pub no_injection: bool,

    /// How nodes talk to each other
    #[arg(long, value_enum, default_value_t)]
    pub transport: TransportFlag,

    /// Write the job's report to this .html or .json file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,

    /// Go on from the store's last permanent checkpoint, or start if it has none
    #[arg(long, requires = "dir")]
    pub resume: bool,

    /// Resume even a checkpoint of another program, or of other arguments
    #[arg(long, requires = "resume")]
    pub allow_changed_program: bool,

    /// Give up an unfinished job's checkpoint, and start. Its files stay as the checkpoint has them
    #[arg(long, conflicts_with = "resume")]
    pub discard_checkpoint: bool,

    /// Take a memory checkpoint at the first safe point this long after the last checkpoint
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub checkpoint_interval: Option<Duration>,

    /// The same for permanent checkpoints
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub permanent_interval: Option<Duration>,

    /// Commit every memory checkpoint while the program runs on
    #[arg(long)]
    pub background_checkpoints: bool,

    /// How often in a row the job goes back to one checkpoint after a crash; ten times as often
    /// after other failures
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub retries: u32,

    /// How long a node may stay silent before it counts as failed
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = silence)]
    pub node_timeout: Duration,

    /// How long a node's disk may take over one request, such as a commit, before the job gives the
    /// node up
    #[arg(long, value_name = "SECONDS", default_value = "1800", value_parser = silence)]
    pub disk_timeout: Duration,

    /// Leave scheduling to the kernel: tie no process to a core, and change no priority
    #[arg(long)]
    pub no_pin: bool,

    /// Stripe the store's files over the job's nodes, and end without running the program
    #[arg(long, hide = true, requires = "dir")]
    pub only_restripe: bool,

    #[command(flatten)]
    pub cluster: ClusterOptions,

    #[command(flatten)]
    pub arrangement: ArrangementOptions,
}

pub fn completions(shell: Shell) -> String {
    // The generator would offer the hidden commands too.
    let all = CommandLine::command();
    let visible = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut command =
        clap::Command::new("pagemesh").version(env!("CARGO_PKG_VERSION")).subcommands(visible);
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "pagemesh", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

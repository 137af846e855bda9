//! Why a job fails, and how it ends.

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use crate::{NodeError, ProcessExit, ResourceFailure};

pub(crate) const RESUME_HINT: &str = "Unless `pagemesh status` on one of its hosts says that the job has finished, run it with --resume";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Success,
    RankExited {
        rank: usize,
        code: i32,
    },
    RankKilled {
        rank: usize,
        signal: i32,
    },
    /// The rank's program was killed behind a wrapper, which exited with this code.
    RankVanished {
        rank: usize,
        code: i32,
    },
    FolderGone {
        node: usize,
    },
    Resource(ResourceFailure),
    /// The job has stopped at a permanent checkpoint, after SIGTERM.
    Suspended,
    NodeDied {
        node: usize,
        ending: ProcessExit,
    },
    NodeSilent {
        node: usize,
        seconds: u64,
    },
    /// Not even the node's agent answers.
    HostSilent {
        node: usize,
        host: String,
        seconds: u64,
    },
    AgentGone {
        node: usize,
        host: String,
    },
    /// The node halted, for want of a majority.
    CutOff {
        node: usize,
    },
    Interrupted(i32),
    Error(NodeError),
}

fn signal_name(number: i32) -> String {
    Signal::try_from(number)
        .map_or_else(|_| format!("signal {number}"), |signal| signal.to_string())
}

impl Verdict {
    pub(crate) fn of_rank(rank: usize, ending: ProcessExit) -> Option<Self> {
        match ending {
            ProcessExit::Exited(0) => None,
            ProcessExit::Exited(code) => Some(Self::RankExited { rank, code }),
            ProcessExit::Killed(signal) => Some(Self::RankKilled { rank, signal }),
            ProcessExit::Vanished(code) => Some(Self::RankVanished { rank, code }),
        }
    }

    /// Whether a rollback may help.
    pub(crate) fn is_curable(&self) -> bool {
        match self {
            // Whoever was reading the job's output has seen enough.
            Self::RankKilled { signal, .. } => *signal != libc::SIGPIPE,
            Self::Error(error) => matches!(error, NodeError::LinkLost { .. }),
            Self::Success | Self::RankExited { .. } | Self::Suspended | Self::Interrupted(_) => {
                false
            }
            _ => true,
        }
    }

    pub(crate) fn is_a_ranks_death(&self) -> bool {
        matches!(self, Self::RankKilled { .. } | Self::RankVanished { .. })
    }

    pub(crate) fn is_root_cause(&self) -> bool {
        matches!(self, Self::NodeDied { .. } | Self::AgentGone { .. } | Self::Interrupted(_))
    }

    /// Whether this may be only the first thing noticed of something that explains it better.
    pub(crate) fn may_be_a_symptom(&self) -> bool {
        self.is_a_ranks_death()
            || matches!(self, Self::CutOff { .. } | Self::Error(NodeError::LinkLost { .. }))
    }

    /// Whether the same is likely to happen again when the work is repeated.
    pub(crate) fn is_crash(&self) -> bool {
        match *self {
            Self::RankKilled { signal, .. } => ![libc::SIGKILL, libc::SIGTERM].contains(&signal),
            Self::RankVanished { code, .. } => code != 128 + libc::SIGKILL,
            Self::Resource(_) => true,
            _ => false,
        }
    }

    /// The exit code that a shell would give for such an end.
    pub fn exit_code(&self) -> u8 {
        let code = match *self {
            Self::Success => 0,
            Self::RankExited { code, .. } => code,
            Self::RankKilled { signal, .. } => 128 + signal,
            Self::RankVanished { code, .. } => code.max(1),
            Self::Suspended => 128 + libc::SIGTERM,
            Self::Interrupted(signal) => 128 + signal,
            Self::Error(NodeError::CannotStart { exit_code, .. }) => exit_code.into(),
            _ => 1,
        };
        code.try_into().unwrap_or(1)
    }

    pub fn reason(&self) -> Option<String> {
        Some(match self {
            Self::Success => return None,
            Self::RankExited { rank, code } => format!("rank {rank} exited with code {code}"),
            Self::RankKilled { rank, signal } => {
                format!("rank {rank} was killed by {}", signal_name(*signal))
            }
            Self::NodeDied { node, ending: ProcessExit::Exited(code) | ProcessExit::Vanished(code) } => {
                format!("node {node} died with code {code}")
            }
            Self::NodeDied { node, ending: ProcessExit::Killed(signal) } => {
                format!("node {node} was killed by {}", signal_name(*signal))
            }
            Self::NodeSilent { node, seconds } => format!(
                "node {node} has not answered for {seconds} s (see --node-timeout)"
            ),
            Self::RankVanished { rank, .. } => format!("the program of rank {rank} ended without calling exit, behind its wrapper"),
            Self::FolderGone { node } => format!("the folder of node {node} is gone"),
            Self::Resource(failure) => failure.to_string(),
            Self::Suspended => "the job was stopped by SIGTERM, at a permanent checkpoint. To go on, run it with --resume, and with its folder as --dir".to_owned(),
            Self::Interrupted(signal) => format!("the job was stopped by {}", signal_name(*signal)),
            Self::HostSilent { node, host, seconds } => format!(
                "node {node} has not answered for {seconds} s, nor has its agent on {host} (see --node-timeout)"
            ),
            Self::AgentGone { node, host } => format!("the agent of node {node} on {host} has ended"),
            Self::CutOff { node } => format!("node {node} was cut off from the others"),
            Self::Error(error) => error.to_string(),
        })
    }
}

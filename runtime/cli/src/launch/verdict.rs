//! How a job ended.

use nix::sys::signal::Signal;
use pagemesh_node::control::{Ending, Problem};

use crate::status::State;

#[derive(Debug)]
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
    /// Its program was killed behind a wrapper, which exited with this code.
    RankVanished {
        rank: usize,
        code: i32,
    },
    FolderGone {
        node: usize,
    },
    /// After SIGTERM, at a permanent checkpoint.
    Suspended,
    NodeDied {
        node: usize,
        ending: Ending,
    },
    NodeSilent {
        node: usize,
        seconds: u32,
    },
    Interrupted(Signal),
    Problem(Problem),
}

fn signal_name(number: i32) -> String {
    Signal::try_from(number)
        .map_or_else(|_| format!("signal {number}"), |signal| signal.to_string())
}

impl Verdict {
    /// Whether this may be only the first thing noticed of something that explains it better.
    pub fn may_be_a_symptom(&self) -> bool {
        matches!(
            self,
            Self::RankKilled { .. }
                | Self::RankVanished { .. }
                | Self::Problem(Problem::LinkLost { .. })
        )
    }

    /// Whether the program is likely to do the same again.
    pub fn is_crash(&self) -> bool {
        match *self {
            Self::RankKilled { signal, .. } => ![libc::SIGKILL, libc::SIGTERM].contains(&signal),
            Self::RankVanished { code, .. } => code != 128 + libc::SIGKILL,
            _ => false,
        }
    }

    /// As a shell would give it.
    pub fn exit_code(&self) -> u8 {
        let code = match *self {
            Self::Success => 0,
            Self::RankExited { code, .. } => code,
            Self::RankKilled { signal, .. } => 128 + signal,
            Self::RankVanished { code, .. } => code.max(1),
            Self::Suspended => 128 + libc::SIGTERM,
            Self::Interrupted(signal) => 128 + signal as i32,
            Self::Problem(Problem::CannotStart { exit_code, .. }) => exit_code.into(),
            Self::NodeDied { .. }
            | Self::NodeSilent { .. }
            | Self::FolderGone { .. }
            | Self::Problem(_) => 1,
        };
        code.try_into().unwrap_or(1)
    }

    pub fn state(&self) -> State {
        match self {
            Self::Success => State::Finished,
            Self::Interrupted(_) | Self::Suspended => State::Stopped,
            _ => State::Failed,
        }
    }

    pub fn reason(&self) -> Option<String> {
        Some(match self {
            Self::Success => return None,
            Self::RankExited { rank, code } => format!("rank {rank} exited with code {code}"),
            Self::RankKilled { rank, signal } => {
                format!("rank {rank} was killed by {}", signal_name(*signal))
            }
            Self::NodeDied { node, ending: Ending::Exited(code) | Ending::Vanished(code) } => {
                format!("node {node} died with code {code}")
            }
            Self::NodeDied { node, ending: Ending::Killed(signal) } => {
                format!("node {node} was killed by {}", signal_name(*signal))
            }
            Self::NodeSilent { node, seconds } => format!(
                "node {node} has not answered for {seconds} s (see --node-timeout)"
            ),
            Self::RankVanished { rank, .. } => format!("the program of rank {rank} ended without calling exit, behind its wrapper"),
            Self::FolderGone { node } => format!("the folder of node {node} is gone"),
            Self::Suspended => "the job was stopped by SIGTERM, at a permanent checkpoint. To go on, run it with --resume, and with its folder as --dir".to_owned(),
            Self::Interrupted(signal) => format!("the job was stopped by {signal}"),
            Self::Problem(problem) => problem.to_string(),
        })
    }
}

//! The manifest: all of a checkpoint but its pages. `docs/storage.md` has the byte layout.

use std::fmt;

use pagemesh_pfs::record::{Reader, Writer};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Level {
    Memory,
    Permanent,
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Memory { "memory" } else { "permanent" })
    }
}

/// How many checkpoints of each level led to a state of the job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CheckpointCounts {
    pub memory: u64,
    pub permanent: u64,
}

impl CheckpointCounts {
    pub fn total(self) -> u64 {
        self.memory + self.permanent
    }

    pub fn of(&mut self, level: Level) -> &mut u64 {
        match level {
            Level::Memory => &mut self.memory,
            Level::Permanent => &mut self.permanent,
        }
    }
}

/// What a job must have in common with a checkpoint to go on from it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProgramIdentity {
    /// The command, for messages.
    pub description: String,
    /// A hash of the executable, its arguments, and a built-in program's inputs.
    pub fingerprint: u64,
    pub ranks: usize,
    pub space_address: usize,
    pub space_bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ArrayRecord {
    pub name: String,
    pub is_file: bool,
    pub is_writable: bool,
    pub first_page: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Manifest {
    pub program: ProgramIdentity,
    /// The counts include this checkpoint.
    pub counts: CheckpointCounts,
    pub arrays: Vec<ArrayRecord>,
    /// Each rank's private state.
    pub states: Vec<Vec<u8>>,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let (mut writer, program) = (Writer::default(), &self.program);
        writer.blob(program.description.as_bytes()).number(program.fingerprint).size(program.ranks);
        writer.size(program.space_address).size(program.space_bytes);
        writer.number(self.counts.memory).number(self.counts.permanent).size(self.arrays.len());
        for array in &self.arrays {
            let flags = [array.is_file.into(), array.is_writable.into()];
            writer.blob(array.name.as_bytes()).bytes(&flags).size(array.first_page);
        }
        self.states.iter().for_each(|state| _ = writer.blob(state));
        writer.into_bytes()
    }

    /// Returns `None` for empty bytes, which is what a catalogue without a checkpoint has.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader(bytes);
        let program = ProgramIdentity {
            description: reader.text()?,
            fingerprint: reader.number()?,
            ranks: reader.size()?,
            space_address: reader.size()?,
            space_bytes: reader.size()?,
        };
        let counts = CheckpointCounts { memory: reader.number()?, permanent: reader.number()? };
        let mut arrays = Vec::new();
        for _ in 0..reader.size()? {
            let (name, [is_file, is_writable]) =
                (reader.text()?, reader.array()?.map(|flag: u8| flag != 0));
            arrays.push(ArrayRecord { name, is_file, is_writable, first_page: reader.size()? });
        }
        let states =
            (0..program.ranks).map(|_| reader.blob().map(<[u8]>::to_vec)).collect::<Option<_>>()?;
        Some(Self { program, counts, arrays, states })
    }
}

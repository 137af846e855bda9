//! The job that a drill is run on, and what counts as its result.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use pagemesh_agent::local_store;
use pagemesh_node::TransportKind;
use xxhash_rust::xxh3::Xxh3Default;

use crate::flags::arrangement::Trees;
use crate::flags::values::{TransportFlag, json_word};

pub const REPORT_FILE: &str = "report.json";

#[derive(ValueEnum, Clone, Copy, PartialEq, Eq)]
pub enum BuiltIn {
    Mgs,
    Matmul,
}

#[derive(Clone, PartialEq, Eq)]
pub struct DrillJob {
    pub program: BuiltIn,
    pub is_mapped: bool,
    pub nodes: usize,
    pub memory: Option<String>,
    pub transport: TransportFlag,
    pub trees: Trees,
    pub is_background: bool,
    pub own_program: Vec<OsString>,
    pub results: Vec<PathBuf>,
}

/// A 128-bit hash of each result, by its name.
pub type ResultHashes = BTreeMap<String, u128>;

fn words(text: &str) -> impl Iterator<Item = OsString> {
    text.split_whitespace().map(OsString::from)
}

impl DrillJob {
    /// Chooses the program and its options at random.
    pub fn vary(&mut self, rng: &mut Rng) {
        self.program = if rng.u32(..3) == 0 { BuiltIn::Matmul } else { BuiltIn::Mgs };
        let transports = TransportFlag::value_variants();
        self.is_mapped = rng.bool();
        self.transport = transports[rng.usize(..transports.len())];
        self.nodes = rng.usize(3..=4);
        self.is_background = rng.u32(..3) == 0;
        if rng.u32(..4) == 0 {
            (self.trees, self.nodes) = (Trees::On, 8);
        }
        self.memory = (rng.u32(..3) == 0)
            .then(|| if self.program == BuiltIn::Mgs { "1MiB" } else { "12MiB" }.to_owned());
    }

    /// A size of matrix that is large enough to run for about a second.
    fn size(&self) -> usize {
        match (self.program, &self.memory) {
            (BuiltIn::Mgs, None) if self.nodes <= 4 => 1024,
            (BuiltIn::Mgs, _) => 512,
            (BuiltIn::Matmul, None) => 2048,
            (BuiltIn::Matmul, Some(_)) => 1024,
        }
    }

    /// The command that makes a mapped input.
    pub fn preparation(&self, store: &Path) -> Option<Vec<OsString>> {
        let command =
            format!("matmul --size {} --output store:input -n {} --dir", self.size(), self.nodes);
        self.is_mapped.then(|| words(&command).chain([store.into()]).collect())
    }

    pub fn command(&self, scratch: &Path, nodes: usize, is_resumed: bool) -> Vec<OsString> {
        let (size, transport) = (self.size(), json_word(TransportKind::from(self.transport)));
        let program = match (self.program, self.is_mapped) {
            _ if !self.own_program.is_empty() => {
                "run --checkpoint-interval 0.1 --permanent-interval 0.4".to_owned()
            }
            (BuiltIn::Mgs, false) => format!("mgs --size {size}"),
            (BuiltIn::Mgs, true) => "mgs --input store:input".to_owned(),
            (BuiltIn::Matmul, false) => format!("matmul --size {size}"),
            (BuiltIn::Matmul, true) => "matmul --input store:input --input store:input".to_owned(),
        };
        let mut command: Vec<_> =
            words(&format!("{program} -n {nodes} --transport {transport} --node-timeout 2 --dir"))
                .collect();
        command.push(scratch.join("store").into());
        command.extend(["--report".into(), scratch.join(REPORT_FILE).into()]);
        command.extend(self.memory.iter().flat_map(|memory| ["--memory".into(), memory.into()]));
        command.extend(self.is_background.then(|| "--background-checkpoints".into()));
        command.extend(["--trees".into(), json_word(self.trees).into()]);
        command.extend(is_resumed.then(|| "--resume".into()));
        if !self.own_program.is_empty() {
            command.push("--".into());
            command.extend(self.own_program.clone());
            return command;
        }
        let period = if self.program == BuiltIn::Mgs { size / 20 } else { size / self.nodes / 12 };
        let flags = format!("--checkpoint-every {period} --permanent-every {}", 3 * period);
        let output =
            if self.is_mapped { "store:result".into() } else { scratch.join("result.npy") };
        command.extend(words(&flags).chain(["--output".into(), output.into()]));
        command
    }

    /// Hashes the files in the store at `dir`, and the results outside it, which must be newer than `began`.
    pub fn hash_results(&self, dir: &Path, began: SystemTime) -> Result<ResultHashes> {
        let mut hashes = ResultHashes::new();
        let mut store = local_store::open(dir)?;
        let names = store.catalogue().users_files().map(|(name, _)| name.to_owned());
        for name in Vec::from_iter(names) {
            let mut hasher = Xxh3Default::new();
            store.export(&name, &mut hasher, drop)?;
            hashes.insert(format!("store:{name}"), hasher.digest128());
        }
        let built_in = (self.own_program.is_empty() && !self.is_mapped)
            .then(|| dir.with_file_name("result.npy"));
        let named = self.results.iter().map(|path| (path.display().to_string(), path));
        for (name, path) in named.chain(built_in.iter().map(|path| ("the output".to_owned(), path)))
        {
            let mut file =
                File::open(path).with_context(|| format!("cannot read the result {path:?}"))?;
            let mut hasher = Xxh3Default::new();
            // Else the last run's file would pass for this one's.
            ensure!(file.metadata()?.modified()? >= began, "the job did not write {path:?}");
            std::io::copy(&mut file, &mut hasher)?;
            hashes.insert(name, hasher.digest128());
        }
        Ok(hashes)
    }
}

impl fmt::Display for DrillJob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.own_program.is_empty() {
            let name = if self.program == BuiltIn::Mgs { "mgs" } else { "matmul" };
            write!(formatter, "{name} of size {}", self.size())?;
        } else {
            write!(formatter, "{:?}", self.own_program.join(" ".as_ref()))?;
        }
        write!(formatter, " with {} nodes", self.nodes)?;
        self.memory.iter().try_for_each(|memory| write!(formatter, " of {memory}"))?;
        [
            (self.is_mapped, ", mapped"),
            (self.transport == TransportFlag::Quic, ", over QUIC"),
            (self.transport == TransportFlag::Tcp, ", over TCP"),
            (self.trees == Trees::On, ", with trees"),
            (self.is_background, ", with checkpoints in the background"),
        ]
        .iter()
        .filter(|(is_so, _)| *is_so)
        .try_for_each(|(_, text)| formatter.write_str(text))
    }
}

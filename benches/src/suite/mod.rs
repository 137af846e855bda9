//! The untuned programs of `suite/`, against their MPI twins over TCP.

mod programs;
mod python;
mod table;

use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use self::programs::{Kind, PROGRAMS, Program, Size};
use self::python::Python;
use self::table::{Row, SuiteTable};
use crate::peers::{CProgram, MPI_TCP, Peers};
use crate::product::{Product, in_repository, output, seconds};
use crate::sample::{Sample, is_chosen};

/// The targets hold for this many nodes. Other numbers are measured without targets.
const TARGET_NODES: u16 = 2;

/// The relative difference allowed in a checksum that is a number. Reductions add in another order
/// on each side, which changes the last few of a double's 16 digits.
const TOLERANCE: f64 = 1e-10;

#[derive(clap::Args)]
pub struct Options {
    /// Only the programs whose names contain one of these
    only: Vec<String>,
    /// Nodes, each with one rank. The targets are for 2
    #[arg(long, default_value_t = TARGET_NODES, value_parser = clap::value_parser!(u16).range(1..=16))]
    nodes: u16,
    /// Only this size [default: both]
    #[arg(long)]
    size: Option<Size>,
    /// Only this transport, such as tcp or quic [default: tcp, and pagemesh's encrypted default]
    #[arg(long)]
    transport: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Mpi,
    Tcp,
    Encrypted,
}

struct Suite<'a> {
    product: &'a Product,
    options: &'a Options,
    peers: Peers<'a>,
    /// Set up only if a NumPy program is chosen.
    python: Option<Python>,
}

pub fn run(product: &Product, runs: u16, options: &Options) -> Result<bool> {
    let programs: Vec<_> =
        PROGRAMS.iter().filter(|program| is_chosen(&options.only, program.name)).collect();
    ensure!(
        !programs.is_empty(),
        "no program has such a name. They are: {}",
        PROGRAMS.map(|program| program.name).join(", ")
    );
    let (in_numpy, in_c): (Vec<&Program>, _) =
        programs.iter().partition(|program| program.kind == Kind::NumPy);
    let pairs: Vec<_> = in_c.iter().flat_map(|program| c_pair(product, program.name)).collect();
    let peers = Peers::build(product, &pairs)?;
    let python = (!in_numpy.is_empty()).then(|| Python::set_up(product)).transpose()?;
    let suite = Suite { product, options, peers, python };

    let mut table = SuiteTable::new(options.nodes == TARGET_NODES);
    for size in Size::ALL.into_iter().filter(|&size| options.size.is_none_or(|only| only == size)) {
        for program in &programs {
            table.add(suite.measure(program, size, runs)?);
        }
    }
    Ok(table.finish())
}

/// A C program and its MPI twin, with the same compiler flags.
fn c_pair(product: &Product, name: &str) -> [CProgram; 2] {
    let program = |name: String, uses_mpi| CProgram {
        source: format!("suite/{name}.c"),
        name,
        uses_mpi,
        // Without fused multiply-adds, the results' bits do not depend on the compiler's choices.
        flags: vec!["-std=c11".into(), "-ffp-contract=off".into()],
    };
    let mut ours = program(name.into(), false);
    let (header, library) = (in_repository("runtime/c/include"), product.built("libpagemesh_c.so"));
    ours.flags.extend(["-I".into(), header.into(), library.into()]);
    [ours, program(format!("{name}_mpi"), true)]
}

/// A checksum is a string if it must match exactly, and a number if it may differ by rounding.
fn checksums_agree(one: &Value, other: &Value) -> bool {
    match (one.as_f64(), other.as_f64()) {
        (Some(one), Some(other)) => (one - other).abs() <= TOLERANCE * other.abs(),
        _ => one.is_string() && one == other,
    }
}

impl Suite<'_> {
    /// The ways in which each program is run. MPI comes first, so its checksum is the reference.
    fn sides(&self) -> &'static [Side] {
        match self.options.transport.as_deref() {
            None => &[Side::Mpi, Side::Tcp, Side::Encrypted],
            Some("tcp") => &[Side::Mpi, Side::Tcp],
            Some(_) => &[Side::Mpi, Side::Encrypted],
        }
    }

    fn measure(&self, program: &'static Program, size: Size, runs: u16) -> Result<Row> {
        let (sides, mut expected) = (self.sides(), None);
        let (mut faults, mut messages) = (Vec::new(), Vec::new());
        let samples = Sample::take_all_in_turn(sides, runs, |&side| {
            let mut command = self.command(program, size, side);
            let result = output(&mut command)?;
            let checksum = &result["checksum"];
            let expected = expected.get_or_insert_with(|| checksum.clone());
            ensure!(
                checksums_agree(checksum, expected),
                "{command:?} gave the checksum {checksum}, but MPI's first run gave {expected}"
            );
            if side == sides[1] {
                faults.push(self.total("read_faults")? + self.total("write_faults")?);
                messages.push(self.total("messages_sent")?);
            }
            Ok(seconds(&result)? * 1e3)
        })?;
        let mut samples = samples.into_iter();
        let mut next_if_run = |side| sides.contains(&side).then(|| samples.next()).flatten();
        Ok(Row {
            program,
            size,
            mpi: next_if_run(Side::Mpi).expect("MPI is always run"),
            tcp: next_if_run(Side::Tcp),
            encrypted: next_if_run(Side::Encrypted),
            faults: Sample::from_iter(faults).median(),
            messages: Sample::from_iter(messages).median(),
        })
    }

    /// A counter of the last job, summed over its nodes.
    fn total(&self, counter: &str) -> Result<f64> {
        Ok(self.product.counters(counter)?.iter().sum::<u64>() as f64)
    }

    fn command(&self, program: &Program, size: Size, side: Side) -> Command {
        let (mut command, name) = match side {
            Side::Mpi => (self.mpirun(), format!("{}_mpi", program.name)),
            Side::Tcp => (self.job(Some("tcp")), program.name.into()),
            Side::Encrypted => (self.job(self.options.transport.as_deref()), program.name.into()),
        };
        match &self.python {
            Some(python) if program.kind == Kind::NumPy => python.add_script(&mut command, &name),
            _ => command.arg(self.product.scratch(&name)),
        };
        command.args(program.arguments(size).split_whitespace());
        command
    }

    fn mpirun(&self) -> Command {
        let mut command = self.peers.mpirun(MPI_TCP, self.options.nodes.into());
        // Otherwise one-sided calls between ranks of one machine would go through shared memory.
        command.args(["--mca", "osc", "pt2pt"]);
        command
    }

    /// `pagemesh run` with its flags. The caller adds the program.
    fn job(&self, transport: Option<&str>) -> Command {
        let words = format!("run -n {} --report report.json", self.options.nodes);
        let mut command = self.product.command(&words);
        command.args(transport.map(|name| format!("--transport={name}"))).arg("--");
        command
    }
}

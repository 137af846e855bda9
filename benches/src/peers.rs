//! Compiles C programs, and starts those that use MPI.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::packages::{install, succeeds};
use crate::product::{Product, in_repository};

const PACKAGES: [&str; 3] = ["openmpi-bin", "libopenmpi-dev", "libopenblas-serial-dev"];

/// Open MPI's names for its transports.
pub const MPI_TCP: &str = "tcp";
pub const MPI_SHARED_MEMORY: &str = "vader";

/// A C program, which is compiled into the scratch folder.
pub struct CProgram {
    pub name: String,
    /// The source file's path within `benches/`.
    pub source: String,
    pub uses_mpi: bool,
    /// Further flags and libraries.
    pub flags: Vec<OsString>,
}

pub struct Peers<'a> {
    product: &'a Product,
}

/// Finds one of Open MPI's tools. Debian's name is tried first, since the plain one may be MPICH's.
fn open_mpi(tool: &str) -> Command {
    let debians = format!("/usr/bin/{tool}.openmpi");
    Command::new(if Path::new(&debians).exists() { &debians } else { tool })
}

impl<'a> Peers<'a> {
    /// Compiles the programs. If that fails, installs Open MPI and tries again.
    pub fn build(product: &'a Product, programs: &[CProgram]) -> Result<Self> {
        let peers = Self { product };
        if peers.compile_all(programs, Stdio::null).is_err() {
            ensure!(
                install(&PACKAGES),
                "install Open MPI and OpenBLAS, with their headers, and run this again"
            );
            peers.compile_all(programs, Stdio::inherit)?;
        }
        Ok(peers)
    }

    fn compile_all(&self, programs: &[CProgram], errors: fn() -> Stdio) -> Result<()> {
        for CProgram { name, source, uses_mpi, flags } in programs {
            let mut compiler = if *uses_mpi { open_mpi("mpicc") } else { Command::new("cc") };
            compiler.args(["-O3", "-march=native", "-o"]).arg(self.product.scratch(name));
            compiler.arg(in_repository("benches").join(source));
            compiler.args(flags).arg("-lm").stderr(errors());
            ensure!(succeeds(&mut compiler), "cannot compile {name}");
        }
        Ok(())
    }

    /// Starts a compiled program. `program` is its name and its arguments.
    pub fn command(&self, transport: &str, ranks: usize, program: &str) -> Command {
        let mut command = self.mpirun(transport, ranks);
        command.args(format!("./{program}").split_whitespace());
        command
    }

    /// `mpirun` with its flags. The caller adds the program.
    pub fn mpirun(&self, transport: &str, ranks: usize) -> Command {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let placement = match cores / ranks {
            0 => "--oversubscribe",
            1 => "--use-hwthread-cpus --bind-to hwthread",
            // Keep two ranks off the two hardware threads of one core.
            _ => "--map-by core --bind-to core",
        };
        let words = format!(
            "--allow-run-as-root -n {ranks} {placement} --mca pml ob1 --mca btl self,{transport} \
             --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo"
        );
        let mut command = open_mpi("mpirun");
        command
            .args(words.split_whitespace())
            .current_dir(self.product.scratch(""))
            .stderr(Stdio::inherit());
        // Nothing may hold OpenBLAS to a kernel for older processors.
        command
            .env("OPENBLAS_NUM_THREADS", "1")
            .env_remove("OPENBLAS_CORETYPE")
            .env_remove("OPENBLAS_L2_SIZE");
        command
    }
}

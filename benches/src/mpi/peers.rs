//! Builds the MPI programs of `peers/`, and starts them.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::packages::{install, succeeds};
use crate::product::Product;

const PACKAGES: [&str; 3] = ["openmpi-bin", "libopenmpi-dev", "libopenblas-serial-dev"];

/// Open MPI's names for its transports.
pub const MPI_TCP: &str = "tcp";
pub const MPI_SHARED_MEMORY: &str = "vader";

pub struct Peers<'a> {
    product: &'a Product,
}

/// Finds one of Open MPI's tools. Debian's name is tried first, since the plain one may be MPICH's.
fn open_mpi(tool: &str) -> Command {
    let debians = format!("/usr/bin/{tool}.openmpi");
    Command::new(if Path::new(&debians).exists() { &debians } else { tool })
}

impl<'a> Peers<'a> {
    pub fn build(product: &'a Product) -> Result<Self> {
        let peers = Self { product };
        if peers.compile_all(Stdio::null).is_err() {
            ensure!(
                install(&PACKAGES),
                "install Open MPI and OpenBLAS, with their headers, and run this again"
            );
            peers.compile_all(Stdio::inherit)?;
        }
        Ok(peers)
    }

    fn compile_all(&self, errors: fn() -> Stdio) -> Result<()> {
        let kernels = self.product.built("libpeer_kernels.so");
        let own_kernel = ["-DOWN_KERNEL", "-fopenmp-simd", "-lopenblas"];
        for program in ["mgs", "matmul", "jacobi", "restart", "mgs-gcc", "matmul-openblas"] {
            let (source, flags) =
                program.split_once('-').map_or((program, &[][..]), |(name, _)| (name, &own_kernel));
            let mut compiler = open_mpi("mpicc");
            compiler.args(["-O3", "-march=native", "-o"]).arg(self.product.scratch(program));
            compiler.arg(format!("{}/peers/{source}.c", env!("CARGO_MANIFEST_DIR"))).arg(&kernels);
            compiler.args(flags).arg("-lm").stderr(errors());
            ensure!(succeeds(&mut compiler), "cannot compile the peer {program}");
        }
        Ok(())
    }

    pub fn command(&self, transport: &str, ranks: usize, program: &str) -> Command {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let placement = match cores / ranks {
            0 => "--oversubscribe",
            1 => "--use-hwthread-cpus --bind-to hwthread",
            // Keep two ranks off the two hardware threads of one core.
            _ => "--map-by core --bind-to core",
        };
        let words = format!(
            "--allow-run-as-root -n {ranks} {placement} --mca pml ob1 --mca btl self,{transport} \
             --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo ./{program}"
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

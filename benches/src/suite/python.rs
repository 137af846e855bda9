//! A Python that has NumPy, mpi4py and this build's module.

use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::packages::{install, succeeds};
use crate::product::{Product, cargo_build, in_repository};

pub struct Python {
    interpreter: PathBuf,
    /// The folder that holds the package `pagemesh`.
    packages: PathBuf,
}

impl Python {
    pub fn set_up(product: &Product) -> Result<Self> {
        Ok(Self { interpreter: virtual_environment(product)?, packages: link_package(product)? })
    }

    /// Ends a launcher's command line with the interpreter and a script of the suite.
    pub fn add_script<'a>(&self, launcher: &'a mut Command, name: &str) -> &'a mut Command {
        let script = in_repository(&format!("benches/suite/{name}.py"));
        // Each rank has one core, so its BLAS gets one thread.
        launcher.env("OPENBLAS_NUM_THREADS", "1");
        // glibc may give NumPy's temporaries back to the kernel in every step, depending on how the
        // heap happens to lie. That can triple the time of either side, so both keep their heaps.
        launcher.env("MALLOC_TRIM_THRESHOLD_", (1 << 30).to_string());
        launcher.env("MALLOC_MMAP_THRESHOLD_", (32 << 20).to_string());
        launcher.env("PYTHONPATH", &self.packages);
        launcher.arg(&self.interpreter).arg("-B").arg(script)
    }
}

/// Returns the interpreter of an environment with NumPy and mpi4py, in the versions that the tests
/// use. The environment is kept beside the build, so that only the first run downloads them.
fn virtual_environment(product: &Product) -> Result<PathBuf> {
    let folder = product.built("suite-venv");
    let (interpreter, pip) = (folder.join("bin/python"), folder.join("bin/pip"));
    let create = || succeeds(Command::new("python3").args(["-m", "venv"]).arg(&folder));
    ensure!(
        pip.exists() || create() || install(&["python3-venv"]) && create(),
        "install Python 3 with its venv module, and run this again"
    );
    let mut pip = Command::new(pip);
    pip.args(["install", "--quiet", "--disable-pip-version-check", "numpy", "mpi4py"]);
    pip.arg("--constraint").arg(in_repository(".ci/requirements.txt"));
    ensure!(succeeds(&mut pip), "cannot install NumPy and mpi4py in {}", folder.display());
    Ok(interpreter)
}

/// Builds the native module, and puts the package together from links in the scratch folder. A wheel
/// would build the command a second time.
fn link_package(product: &Product) -> Result<PathBuf> {
    cargo_build(Some("--package=pagemesh-python"))?;
    let packages = product.scratch("python");
    let package = packages.join("pagemesh");
    std::fs::create_dir_all(&package)?;
    for entry in std::fs::read_dir(in_repository("runtime/python/pagemesh"))? {
        let entry = entry?;
        if entry.path().extension().is_some_and(|extension| extension == "py") {
            symlink(entry.path(), package.join(entry.file_name()))?;
        }
    }
    symlink(product.built("lib_native.so"), package.join("_native.so"))?;
    Ok(packages)
}

//! A standing store for a benchmark to use.

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pagemesh::Store;
use serde_json::Value;

use crate::product::{Product, output};

/// It is ended when this is dropped.
pub struct Standing<'a> {
    product: &'a Product,
    dir: String,
}

impl<'a> Standing<'a> {
    pub fn up(product: &'a Product, dir: &str, flags: &str) -> Result<Self> {
        product.run(&format!("up --dir {dir} {flags}"))?;
        Ok(Self { product, dir: dir.to_owned() })
    }

    pub fn connect(&self) -> Result<Store> {
        Ok(Store::connect(self.product.scratch(&self.dir))?)
    }

    pub fn status(&self) -> Result<Value> {
        output(&mut self.product.command(&format!("status --json --dir {}", self.dir)))
    }
}

/// `node` is an entry of the status of a store that this program has started.
pub fn kill_node(node: &Value) -> Result<()> {
    let pid = node["pid"].as_i64().filter(|&pid| pid > 0).context("the node does not run")?;
    Ok(kill(Pid::from_raw(pid.try_into()?), Signal::SIGKILL)?)
}

impl Drop for Standing<'_> {
    fn drop(&mut self) {
        let _ = self.product.run(&format!("down --without-saving --dir {}", self.dir));
    }
}

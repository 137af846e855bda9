//! A standing store for a benchmark to use.

use anyhow::Result;
use pagemesh::Store;
use serde_json::Value;

use crate::product::{Product, output};

/// A running store, which is taken down when this is dropped.
pub struct StandingStore<'a> {
    product: &'a Product,
    dir: String,
}

impl<'a> StandingStore<'a> {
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

impl Drop for StandingStore<'_> {
    fn drop(&mut self) {
        let _ = self.product.run(&format!("down --without-saving --dir {}", self.dir));
    }
}

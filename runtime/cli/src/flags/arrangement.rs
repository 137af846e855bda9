//! The flags that fit a job to its network: groups or a mesh, access trees, and managers.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use pagemesh_agent::job::ArrangementConfig;
use serde::Serialize;

use super::values::group_name;

#[derive(ValueEnum, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Trees {
    /// In a job of 16 nodes or more
    Auto,
    On,
    Off,
}

#[derive(Args)]
#[command(next_help_heading = "Options for large jobs")]
pub struct ArrangementOptions {
    /// Whether pages that many nodes read spread through access trees
    #[arg(long, value_enum, default_value_t = Trees::Auto)]
    trees: Trees,

    /// The nodes' groups, such as racks: one name for each node, or fewer for equal runs of them [default: a standing store's]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = group_name)]
    groups: Vec<String>,

    /// The nodes form a mesh with these sides, such as 8x8 or 4x4x8, and are listed row by row; not with --groups
    #[arg(long, value_name = "SIDES", value_parser = mesh, conflicts_with = "groups")]
    mesh: Option<[usize; 3]>,

    /// Put each part of an array in the charge of the nodes that used it in an earlier run's JSON report
    #[arg(long, value_name = "REPORT")]
    place_from: Option<PathBuf>,
}

fn mesh(text: &str) -> Result<[usize; 3], &'static str> {
    let sides: Option<Vec<u16>> =
        text.split(['x', 'X', '×']).map(|side| side.parse().ok()).collect();
    match sides.as_deref() {
        Some(&[rows, columns]) => Ok([1, rows, columns].map(usize::from)),
        Some(&[planes, rows, columns]) => Ok([planes, rows, columns].map(usize::from)),
        _ => Err("write two or three sides, such as 8x8 or 4x4x8"),
    }
}

impl From<ArrangementOptions> for ArrangementConfig {
    fn from(ArrangementOptions { trees, groups, mesh, place_from }: ArrangementOptions) -> Self {
        let has_trees = (trees != Trees::Auto).then_some(trees == Trees::On);
        Self { has_trees, groups, mesh, place_from }
    }
}

//! What the command line says about the store that a job opens.

use std::path::PathBuf;

use pagemesh_pfs::Catalogue;

#[derive(Clone, Debug)]
pub struct StoreOptions {
    /// The store's path, for messages.
    pub root: PathBuf,
    /// The catalogue to begin with if there is no store yet.
    pub blank: Catalogue,
    /// The store is deleted when the job ends, as the user gave no `--dir`.
    pub is_temporary: bool,
    /// Stripe the store over the job's nodes, and run no program.
    pub only_restripe: bool,
    pub ranks: Option<usize>,
    pub node_memory_bytes: Option<usize>,
    pub resume: bool,
    pub discard_checkpoint: bool,
    pub allow_changed_program: bool,
    /// Why `--resume` must not start from the beginning in a used store that has no checkpoint.
    pub reason_not_to_start_over: Option<String>,
    pub is_built_in: bool,
    pub is_on_standing_store: bool,
}

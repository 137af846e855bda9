//! `pagemesh fs`: the files of a store, while no job runs.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use nix::unistd::{AccessFlags, access};
use pagemesh_examples::Output;
use pagemesh_pfs::{Error, Layout, Scrutiny};

use crate::console::{print, say};
use crate::job_folder::{Holder, JobFolder};
use crate::store::{self, LocalStore, progress, warn_if_single};

#[derive(Args, Debug)]
pub struct FsCommand {
    #[command(subcommand)]
    action: Action,

    /// The store's folder (required)
    #[arg(long, global = true)]
    dir: Option<PathBuf>,

    /// The number of nodes: of a new store [default: 1, or as many as are up], or to resize to
    #[arg(short, long, global = true, value_name = "N", value_parser = crate::values::node_count)]
    nodes: Option<usize>,
}

#[derive(Subcommand, Debug)]
enum Action {
    /// Copy a file into the store, in place of any of that name
    Import {
        /// A path, or - for standard input
        local: PathBuf,
        name: String,
    },
    /// Copy a file out of the store
    Export {
        name: String,
        /// A path, or - for standard output
        local: PathBuf,
    },
    /// List the files, with their lengths in bytes
    Ls {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Remove a file
    Rm { name: String },
    /// Verify both copies of every page, and repair one from the other
    Check,
    /// Stripe the files over another number of nodes
    Resize,
}

impl FsCommand {
    pub fn run(&self) -> Result<()> {
        let root = crate::values::required_dir(self.dir.as_deref());
        pagemesh_node::process::survive_size_limit()?;
        match &self.action {
            Action::Import { local, name } => self.import(root, local, name),
            Action::Export { name, local } => self.export(root, name, local),
            Action::Ls { json } => self.list(root, *json),
            Action::Rm { name } => change(root, || {
                let mut store = self.existing(root)?;
                check_not_mapped(&store, name)?;
                Ok(store.remove(name)?)
            }),
            Action::Check => change(root, || self.check(root)),
            Action::Resize => change(root, || self.resize(root)),
        }
    }

    fn existing(&self, root: &Path) -> Result<LocalStore> {
        let store = store::open(root, None)?;
        ensure!(store.exists(), "{}", no_store(root));
        store::check_node_count(
            &store,
            root,
            self.nodes.filter(|_| !matches!(self.action, Action::Resize)),
        )?;
        Ok(store)
    }

    fn import(&self, root: &Path, local: &Path, name: &str) -> Result<()> {
        pagemesh_pfs::check_name(name)?;
        let cannot_read = || format!("cannot read {local:?}");
        let source = crate::console::open_input(local).with_context(cannot_read)?;
        let metadata = source.metadata().with_context(cannot_read)?;
        ensure!(!metadata.is_dir(), "{local:?} is a folder. Import its files one by one");
        let length = metadata.is_file().then(|| metadata.len().try_into()).transpose()?;

        let _claim = JobFolder::claim(Some(root), Holder::Command)?;
        tidy_if_failed(root, || {
            let mut store = store::open(root, self.nodes.or_else(|| standing_nodes(root)))?;
            store::check_node_count(
                &store,
                root,
                self.nodes.filter(|_| !store.catalogue().files.is_empty()),
            )?;
            let nodes = self.nodes.unwrap_or(store.catalogue().layout.nodes);
            store::make_writable(&mut store, root, Layout::full(nodes))?;
            check_not_mapped(&store, name)?;
            match store.import(name, source, progress("importing", length)) {
                Err(Error::Stream(error)) => Err(error).with_context(cannot_read)?,
                result => result?,
            }
            warn_if_single(&store);
            Ok(())
        })
    }

    fn export(&self, root: &Path, name: &str, local: &Path) -> Result<()> {
        ensure!(root.is_dir(), "{}", no_store(root));
        // An archived store cannot be locked, and nobody can be changing it through this path.
        let claim = access(root, AccessFlags::W_OK)
            .is_ok()
            .then(|| JobFolder::claim(Some(root), Holder::Command))
            .transpose()?;
        ensure!(claim.is_some() || !JobFolder::is_in_use(root), "{}", JobFolder::busy(root));
        let mut store = self.existing(root)?;
        let bytes = store.catalogue().get(name)?.bytes;
        if claim.is_some() && store.missing_folders().is_empty() {
            // Without this the export still works, but repairs nothing.
            let _ = store.settle();
        }
        let mut bad_copies = 0;
        let mut copy = |sink: &mut dyn Write| {
            bad_copies =
                store.export(name, sink, progress("exporting", Some(bytes))).map_err(|error| {
                    match error {
                        Error::Stream(error) => anyhow::Error::from(error),
                        error => error.into(),
                    }
                })?;
            Ok(())
        };
        if local == "-" {
            copy(&mut File::from(nix::unistd::dup(std::io::stdout())?))?
        } else {
            Output::prepare(local)?.write(copy)?
        }
        if bad_copies > 0 {
            say(format_args!(
                "{bad_copies} pages were damaged or out of date, and came from their other copy. Run `pagemesh fs check`"
            ));
        }
        warn_if_missing(&store);
        store::warn_if_unfinished(&store, Some(name))
    }

    /// Takes no lock, so it also works during a job, and shows the last commit.
    fn list(&self, root: &Path, as_json: bool) -> Result<()> {
        ensure!(root.is_dir(), "{}", no_store(root));
        let store = self.existing(root)?;
        let catalogue = store.catalogue();
        if as_json {
            let files: Vec<_> = catalogue
                .users_files()
                .map(|(name, entry)| serde_json::json!({"name": name, "bytes": entry.bytes}))
                .collect();
            return print(&format!(
                "{}\n",
                serde_json::json!({"nodes": catalogue.layout.nodes, "files": files})
            ));
        }
        let mut text = String::new();
        for (name, entry) in catalogue.users_files() {
            writeln!(text, "{:>14}  {}", entry.bytes, crate::console::printable(name))?;
        }
        warn_if_single(&store);
        warn_if_missing(&store);
        store::warn_if_unfinished(&store, None)?;
        print(&text)
    }

    fn check(&self, root: &Path) -> Result<()> {
        let mut store = self.existing(root)?;
        store.settle()?;
        let findings = store::check(&mut store, Scrutiny::EveryFile)?;
        let lost: usize = findings.lost.iter().map(|&(_, _, pages)| pages).sum();
        print(&format!(
            "files: {}, pages: {}, copies repaired: {}, pages lost: {lost}\n",
            store.catalogue().users_files().count(),
            findings.pages_checked,
            findings.copies_repaired
        ))?;
        warn_if_single(&store);
        ensure!(lost == 0, "some files cannot be repaired");
        Ok(())
    }

    fn resize(&self, root: &Path) -> Result<()> {
        let nodes = self.nodes.context("give the new number of nodes with -n")?;
        let mut store = self.existing(root)?;
        store::restripe(&mut store, Layout::full(nodes))?;
        warn_if_single(&store);
        Ok(())
    }
}

fn standing_nodes(root: &Path) -> Option<usize> {
    crate::standing::Remote::find(root).ok()?.map(|(_, overview)| overview.nodes.len())
}

fn check_not_mapped(store: &LocalStore, name: &str) -> Result<()> {
    let arrays = store::checkpoint(store)?.map_or(Vec::new(), |manifest| manifest.arrays);
    ensure!(
        !arrays.iter().any(|array| array.is_file && array.name == name),
        "an unfinished job's checkpoint has {name:?} mapped. Resume that job, or give it up with \
         `pagemesh run --discard-checkpoint --dir DIR -- true`"
    );
    Ok(())
}

fn no_store(root: &Path) -> String {
    format!("there is no store in {root:?}. `pagemesh fs import` makes one")
}

/// Does `work` on an existing store, under its lock.
fn change(root: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    ensure!(root.is_dir(), "{}", no_store(root));
    let _claim = JobFolder::claim(Some(root), Holder::Command)?;
    tidy_if_failed(root, work)
}

fn tidy_if_failed(root: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    work().inspect_err(|_| {
        if let Ok(mut store) = store::open(root, None) {
            store::tidy(&mut store, false);
        }
    })
}

fn warn_if_missing(store: &LocalStore) {
    for node in store.missing_folders() {
        say(format_args!(
            "the folder node-{node} is missing or cannot be read. Put it back; if it is the only one, `pagemesh fs check` can rebuild it"
        ));
    }
}

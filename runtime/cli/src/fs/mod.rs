//! `pagemesh fs`: the files of a store, while no job runs.

mod sources;

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use nix::unistd::{AccessFlags, access};
use pagemesh_agent::console::{Terminal, say};
use pagemesh_agent::job_folder::{FolderUser, JobFolder};
use pagemesh_agent::local_store::{self, LocalStore, tidy_if_failed};
use pagemesh_agent::overwrite;
use pagemesh_agent::standing::{StoreAdmin, files as standing_files};
use pagemesh_membership::opening::Console;
use pagemesh_membership::opening::store::{self, warn_if_single};
use pagemesh_os::Output;
use pagemesh_pfs::{CheckScope, Error, FolderId, Layout, resize_folders};
use serde_json::json;

use self::sources::ImportSource;
use crate::console::{open_input, print, print_line, printable};
use crate::flags::values::{node_count, required_dir};

#[derive(Args)]
pub struct FsCommand {
    #[command(subcommand)]
    action: FsAction,

    /// The store's folder (required)
    #[arg(long, global = true)]
    dir: Option<PathBuf>,

    /// The number of nodes: of a new store [default: 1, or as many as are up], or to resize to
    #[arg(short, long, global = true, value_name = "N", value_parser = node_count)]
    nodes: Option<usize>,
}

#[derive(Subcommand)]
enum FsAction {
    /// Copy a file, or all files under a folder, into the store, in place of any of the same name
    Import {
        /// A file, a folder, or - for standard input
        local: PathBuf,
        /// The file's name in the store. A folder's files are named NAME/PATH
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
    /// Stripe the files over another number of nodes, or without -n over the nodes that are up
    Resize,
}

impl FsCommand {
    pub fn run(&self) -> Result<()> {
        let root = required_dir(self.dir.as_deref());
        pagemesh_os::process::survive_size_limit()?;
        match &self.action {
            FsAction::Import { local, name } => self.import(root, local, name),
            FsAction::Export { name, local } => self.export(root, name, local),
            FsAction::Ls { json } => self.list(root, *json),
            FsAction::Rm { name } => change(root, || {
                let mut store = self.existing(root)?;
                check_not_mapped(&store, [name.as_str()])?;
                Ok(store.remove(name)?)
            }),
            FsAction::Check => change(root, || self.check(root)),
            FsAction::Resize => self.resize(root),
        }
    }

    fn existing(&self, root: &Path) -> Result<LocalStore> {
        let store = local_store::open(root)?;
        ensure!(store.exists(), "{}", no_store(root));
        let expected = self.nodes.filter(|_| !matches!(self.action, FsAction::Resize));
        store::check_node_count(&store, root, expected)?;
        Ok(store)
    }

    fn import(&self, root: &Path, local: &Path, name: &str) -> Result<()> {
        let sources = sources::find(local, name, root)?;
        let _claim = JobFolder::claim(Some(root), FolderUser::Command)?;
        tidy_if_failed(root, || {
            let mut store = local_store::open(root)?;
            let folders = if store.catalogue().files.is_empty() {
                self.wanted_folders(root, &store)
            } else {
                store::check_node_count(&store, root, self.nodes)?;
                store.catalogue().folders()
            };
            let layout = Layout::full(folders.len());
            store::make_writable(&mut store, root, layout, &folders, &Terminal)?;
            check_not_mapped(&store, sources.iter().map(|source| source.name.as_str()))?;
            let mut on_progress =
                Terminal.progress("importing", sources.iter().map(|source| source.bytes).sum());
            let mut import = store.begin_import()?;
            for ImportSource { path, name, .. } in &sources {
                let cannot_read = || format!("cannot read {path:?}");
                let source = open_input(path).with_context(cannot_read)?;
                match import.add(name, source, &mut on_progress) {
                    Err(Error::Stream(error)) => Err(error).with_context(cannot_read)?,
                    result => result?,
                }
            }
            import.commit()?;
            warn_if_single(&store, &Terminal);
            Ok(())
        })
    }

    /// The folders of the nodes that are up, or else those that the store has, fitted to `-n`.
    fn wanted_folders(&self, root: &Path, store: &LocalStore) -> Vec<FolderId> {
        let up = StoreAdmin::find(root).ok().flatten();
        let up = up.map(|(_, overview)| standing_files::folders(&overview));
        let folders = up.filter(|up| !up.is_empty()).unwrap_or_else(|| store.catalogue().folders());
        resize_folders(&folders, self.nodes.unwrap_or(folders.len()))
    }

    fn export(&self, root: &Path, name: &str, local: &Path) -> Result<()> {
        ensure!(root.is_dir(), "{}", no_store(root));
        overwrite::check(&[("the copy", local)], &[], Some(root))?;
        // An archived store cannot be locked, and nobody can be changing it through this path.
        let claim = access(root, AccessFlags::W_OK)
            .is_ok()
            .then(|| JobFolder::claim(Some(root), FolderUser::Command))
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
            bad_copies = store
                .export(name, sink, Terminal.progress("exporting", Some(bytes)))
                .map_err(|error| match error {
                    Error::Stream(error) => anyhow::Error::from(error),
                    error => error.into(),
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
        store::warn_if_unfinished(&store, Some(name), &Terminal)
    }

    /// Lists the files of the last commit. It takes no lock, so it also works during a job.
    fn list(&self, root: &Path, as_json: bool) -> Result<()> {
        ensure!(root.is_dir(), "{}", no_store(root));
        let store = self.existing(root)?;
        let catalogue = store.catalogue();
        if as_json {
            let mut files = Vec::new();
            for (name, entry) in catalogue.users_files() {
                files.push(json!({"name": name, "bytes": entry.bytes}));
            }
            return print_line(json!({"nodes": catalogue.layout.nodes, "files": files}));
        }
        let mut text = String::new();
        for (name, entry) in catalogue.users_files() {
            writeln!(text, "{:>14}  {}", entry.bytes, printable(name))?;
        }
        warn_if_single(&store, &Terminal);
        warn_if_missing(&store);
        store::warn_if_unfinished(&store, None, &Terminal)?;
        print(&text)
    }

    fn check(&self, root: &Path) -> Result<()> {
        let mut store = self.existing(root)?;
        store.settle()?;
        let files = store.files_to_check(CheckScope::EveryFile)?;
        let findings = store::check(&mut store, files, &Terminal)?;
        let lost: usize = findings.lost.iter().map(|&(_, _, pages)| pages).sum();
        print(&format!(
            "files: {}, pages: {}, copies repaired: {}, pages lost: {lost}\n",
            store.catalogue().users_files().count(),
            findings.pages_checked,
            findings.copies_repaired
        ))?;
        warn_if_single(&store, &Terminal);
        ensure!(lost == 0, "some files cannot be repaired");
        Ok(())
    }

    fn resize(&self, root: &Path) -> Result<()> {
        if self.nodes.is_none() {
            let (_, overview) =
                StoreAdmin::find(root)?.context("give the new number of nodes with -n")?;
            return standing_files::restripe(root, &overview);
        }
        change(root, || {
            let mut store = self.existing(root)?;
            let folders = self.wanted_folders(root, &store);
            store::restripe(&mut store, Layout::full(folders.len()), &folders, &Terminal)?;
            warn_if_single(&store, &Terminal);
            Ok(())
        })
    }
}

fn check_not_mapped<'a>(
    store: &LocalStore,
    names: impl IntoIterator<Item = &'a str>,
) -> Result<()> {
    let arrays = store::checkpoint(store)?.map_or(Vec::new(), |manifest| manifest.arrays);
    for name in names {
        ensure!(
            !arrays.iter().any(|array| array.is_file && array.name == name),
            "an unfinished job's checkpoint has {name:?} mapped. Resume that job, or give it up with \
             `pagemesh run --discard-checkpoint --dir DIR -- true`"
        );
    }
    Ok(())
}

fn no_store(root: &Path) -> String {
    format!("there is no store in {root:?}. `pagemesh fs import` makes one")
}

/// Does `work` on an existing store, under its lock.
fn change(root: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    ensure!(root.is_dir(), "{}", no_store(root));
    let _claim = JobFolder::claim(Some(root), FolderUser::Command)?;
    tidy_if_failed(root, work)
}

fn warn_if_missing(store: &LocalStore) {
    for folder in store.missing_folders() {
        say(format_args!(
            "the folder {folder} is missing or cannot be read. Put it back; if it is the only one, `pagemesh fs check` can rebuild it"
        ));
    }
}

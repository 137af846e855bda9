//! Opening the store in a folder, for a job or for `pagemesh fs`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pagemesh_checkpoint::Manifest;
use pagemesh_pfs::{Catalogue, Findings, LocalDisks, Scrutiny, Store, Striping};

use crate::say;

pub type LocalStore = Store<LocalDisks>;

/// Changes nothing. `nodes` is for a store that does not exist yet.
pub fn open(root: &Path, nodes: Option<usize>) -> Result<LocalStore> {
    let identity = pagemesh_node::random_bytes()?;
    let blank = Catalogue::empty(
        identity,
        nodes.unwrap_or(1),
        pagemesh_link::page_bytes(),
        Striping::WIDEST,
    );
    Store::open(LocalDisks { root: root.to_owned() }, blank)
        .with_context(|| format!("cannot open the store in {root:?}"))
}

/// The store, ready to be written by the given number of nodes, and with every file on two of them
/// again if a folder was lost. Also returns whether its files have all their copies.
pub fn open_for_writing(root: &Path, nodes: Option<usize>) -> Result<(LocalStore, bool)> {
    let mut store = open(root, nodes)?;
    if let Some(nodes) = nodes.filter(|_| store.catalogue().files.is_empty()) {
        store.resize(nodes, drop)?;
    }
    check_node_count(&store, root, nodes)?;
    store.settle().with_context(|| format!("cannot use the store in {root:?}"))?;
    if !store.catalogue().layout.lost.is_empty() {
        say("the store has lost nodes; striping it over all of them again");
        resize(&mut store, None)?;
    }
    let mut is_redundant = store.catalogue().layout.nodes > 1;
    if !store.files_to_check(Scrutiny::MissingFiles)?.is_empty() {
        say(
            "a node's folder is new, damaged or out of date; rebuilding its pages from their other copies",
        );
        is_redundant &= check(&mut store, Scrutiny::MissingFiles)?.lost.is_empty();
    }
    Ok((store, is_redundant))
}

pub fn check_node_count(store: &LocalStore, root: &Path, wanted: Option<usize>) -> Result<()> {
    let nodes = store.catalogue().layout.nodes;
    let wanted = wanted.unwrap_or(nodes);
    ensure!(
        wanted == nodes,
        "the store in {root:?} is striped over {nodes} nodes, not {wanted}. Leave -n out, or first run \
         `pagemesh fs resize -n {wanted}` on it"
    );
    Ok(())
}

/// With `None`, over the nodes that it had before it lost any.
pub fn resize(store: &mut LocalStore, nodes: Option<usize>) -> Result<()> {
    let bytes = store.catalogue().files.values().map(|entry| entry.bytes).sum();
    Ok(store.resize(
        nodes.unwrap_or(store.catalogue().layout.nodes),
        progress("resizing", Some(bytes)),
    )?)
}

/// The checkpoint of an unfinished job.
pub fn checkpoint(store: &LocalStore) -> Result<Option<Manifest>> {
    let bytes = &store.catalogue().checkpoint;
    let manifest = Manifest::decode(bytes);
    ensure!(manifest.is_some() || bytes.is_empty(), "the store's checkpoint cannot be read");
    Ok(manifest)
}

/// Names the files, or the one file, that an unfinished job was writing.
pub fn warn_if_unfinished(store: &LocalStore, only: Option<&str>) -> Result<()> {
    let arrays = checkpoint(store)?.map_or(Vec::new(), |manifest| manifest.arrays);
    for array in arrays.iter().filter(|array| {
        array.is_file && array.is_writable && only.is_none_or(|name| name == array.name)
    }) {
        say(format_args!(
            "{:?} is as an unfinished job left it at a checkpoint; giving the checkpoint up does not undo that",
            array.name
        ));
    }
    Ok(())
}

/// Removes the swap areas, and after a failure also what was written but never committed. Whatever
/// cannot be removed now goes when the store is next used.
pub fn tidy_after(root: &Path, has_succeeded: bool) {
    if let Some(mut store) =
        open(root, None).ok().filter(|store| store.exists() && store.missing_folders().is_empty())
    {
        let _ = if has_succeeded { store.settle() } else { store.reclaim() };
    }
}

/// Says which files have pages with no good copy.
pub fn check(store: &mut LocalStore, scrutiny: Scrutiny) -> Result<Findings> {
    let bytes = store.files_to_check(scrutiny)?.iter().map(|(_, entry)| entry.bytes).sum();
    let findings = store.check(scrutiny, progress("checking", Some(bytes)))?;
    for (name, offset, pages) in &findings.lost {
        let error = pagemesh_pfs::Error::Lost { name: name.clone(), offset: *offset };
        say(format_args!("{error} (pages lost: {pages})"));
    }
    Ok(findings)
}

/// Shows a bar on a terminal, until the returned function is dropped.
pub fn progress(activity: &'static str, bytes: Option<usize>) -> impl FnMut(usize) {
    let template = match bytes {
        Some(_) => "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}",
        None => "{msg} {bytes}, {bytes_per_sec}",
    };
    let style = ProgressStyle::with_template(template).expect("both templates are valid");
    let bar = ProgressBar::new(bytes.unwrap_or(0) as u64)
        .with_style(style)
        .with_message(activity)
        .with_finish(ProgressFinish::AndClear);
    move |bytes| bar.inc(bytes as u64)
}

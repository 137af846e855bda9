//! Stores of many files, and the import of a folder.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Sandbox, alter, as_rank, noise};

fn write(sandbox: &Sandbox, name: &str, bytes: &[u8]) {
    let path = sandbox.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn listing(sandbox: &Sandbox) -> Vec<String> {
    let text = sandbox.run("fs ls --dir store").succeeded().stdout;
    text.lines().map(|line| line[16..].to_owned()).collect()
}

#[test]
fn a_folder_is_imported_in_one_commit_or_not_at_all() {
    let sandbox = Sandbox::unprivileged();
    let files = [("a b", noise(1, 300_000)), ("deep/er/名", noise(2, 1)), ("empty", Vec::new())];
    files.iter().for_each(|(name, bytes)| write(&sandbox, &format!("in/{name}"), bytes));
    symlink("a b", sandbox.path("in/link")).unwrap();
    sandbox.import("run/a b", b"old", 3);
    let commit = || sandbox.node_files(0, ".committed")[0].file_name().unwrap().to_owned();
    assert_eq!(commit(), "catalogue-2.committed");

    let refused = |message: &str| {
        sandbox.run("fs import in run --dir store").failed(1, message);
        assert!(listing(&sandbox) == ["run/a b"] && sandbox.export("run/a b") == b"old");
        fs::remove_file(sandbox.path("in/z")).unwrap();
    };
    symlink("nowhere", sandbox.path("in/z")).unwrap();
    refused("in/z");
    symlink(".", sandbox.path("in/z")).unwrap();
    refused("loop");
    nix::unistd::mkfifo(&sandbox.path("in/z"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    refused("is a pipe");
    write(&sandbox, "in/z", b"private");
    sandbox.set_mode("in/z", 0o0);
    refused("cannot read \"in/z\"");
    sandbox.run(&format!("fs import in {} --dir store", "p".repeat(250))).failed(1, "255 bytes");

    sandbox.run("fs import in/ run/ --dir store").succeeded();
    assert_eq!(commit(), "catalogue-3.committed");
    assert_eq!(listing(&sandbox), ["run/a b", "run/deep/er/名", "run/empty", "run/link"]);
    assert!(files.iter().all(|(name, bytes)| sandbox.export(&format!("run/{name}")) == *bytes));
}

#[test]
fn a_store_inside_the_imported_folder_is_left_out() {
    let sandbox = Sandbox::new();
    write(&sandbox, "in/data", b"1");
    for _ in 0..2 {
        sandbox.run("fs import in x --dir in/store").succeeded();
    }
    assert_eq!(sandbox.run("fs ls --dir in/store").succeeded().stdout.lines().count(), 1);
    sandbox.run("fs import tmp x --dir in/store").failed(1, "no file to import");
}

const FILES: usize = 300;

fn make_files(job: pagemesh::Job) -> anyhow::Result<()> {
    for number in 0..FILES {
        let mut file = job.create::<usize>(&number.to_string(), 1)?;
        file.write(pagemesh::Split::only(0))?.iter_mut().for_each(|(_, word)| *word = number + 1);
        file.free()?;
    }
    Ok(())
}

/// The `read` calls of the command and of all its processes, which the kernel adds to its shell's.
fn reads(sandbox: &Sandbox, words: &str) -> usize {
    let script = format!("\"$PAGEMESH\" {words}; sed -n 's/^syscr: //p' /proc/$$/io");
    let ended = sandbox.shell("sh", &script).succeeded();
    ended.stdout.trim().parse().unwrap()
}

#[test]
fn a_small_command_does_not_read_every_file_and_still_finds_what_a_node_lacks() {
    as_rank(make_files);
    let sandbox = Sandbox::new();
    sandbox.run_job("-n 2 --dir store").succeeded();
    write(&sandbox, "tiny", b"1");
    assert!(reads(&sandbox, "fs import tiny tiny --dir store") < FILES / 2);

    let of_node = |suffix| sandbox.node_files(1, suffix);
    let (index, pages) = (&of_node(".index")[0], &of_node(".pages")[7]);
    fs::remove_file(index).and_then(|()| fs::remove_file(pages)).unwrap();
    sandbox.run("run --dir store -- true").said("rebuilding");
    sandbox.run("fs check --dir store").printed("repaired: 0");

    // The largest files are always looked at.
    sandbox.import("large", &noise(1, 1 << 20), 2);
    let largest = of_node(".pages").into_iter().max_by_key(|path| path.metadata().unwrap().len());
    alter(&largest.unwrap(), |bytes| bytes.truncate(5000));
    sandbox.run("run --dir store -- true").said("rebuilding");
}

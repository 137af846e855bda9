//! `pagemesh fs`, on real folders and real damage.

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::examples::load;
use crate::harness::{Sandbox, alter, assert_says, noise, signal, wait_for_file};

const STRIPE: usize = 64 * 4096;

fn store_with_data(nodes: usize) -> (Sandbox, Vec<u8>) {
    let (sandbox, data) = (Sandbox::new(), noise(1, 13 * STRIPE + 5));
    sandbox.import("data", &data, nodes);
    (sandbox, data)
}

fn check(sandbox: &Sandbox) -> String {
    sandbox.run("fs check --dir store").succeeded().stdout
}

#[test]
fn files_of_any_length_and_name_come_back_whole() {
    let sandbox = Sandbox::unprivileged();
    let holed = [noise(2, 100), vec![0; 3 * STRIPE], noise(3, 9000), vec![0; 5000]].concat();
    let files = [
        ("../../escape", noise(1, 0)),
        ("/a b/$(c)", noise(1, 1)),
        ("-n", noise(1, 4097)),
        ("two\nlines", noise(1, STRIPE)),
        ("名前", holed),
    ];
    files.iter().for_each(|(name, bytes)| sandbox.import(name, bytes, 3));
    assert!(files.iter().all(|(name, bytes)| sandbox.export(name) == *bytes));

    let listing = sandbox.run("fs ls --dir store").succeeded().stdout;
    assert_eq!(listing.lines().count(), 5, "{listing}");
    assert_says(&listing, &["4097  -n", "\"two\\nlines\""]);
    sandbox.run("fs rm 名前 --dir store").succeeded();
    sandbox.run("fs export 名前 out --dir store").failed(1, "no file named \"名前\"");
    let listing: serde_json::Value =
        serde_json::from_str(&sandbox.run("fs ls --json --dir store").succeeded().stdout).unwrap();
    assert_eq!(listing["files"][3], serde_json::json!({"name": "two\nlines", "bytes": STRIPE}));
    sandbox
        .run(&format!("fs import imported {} --dir store", "n".repeat(256)))
        .failed(1, "1 to 255 bytes");
    sandbox.run("fs ls --dir elsewhere").failed(1, "there is no store");
}

#[test]
fn each_page_is_on_two_nodes_and_removing_a_file_frees_them() {
    let sandbox = Sandbox::new();
    sandbox.import("data", &noise(1, 12 * STRIPE), 4);
    for node in 0..4 {
        let bytes = sandbox.node_files(node, ".pages")[0].metadata().unwrap().len();
        assert_eq!(bytes, (4096 + 6 * STRIPE) as u64);
    }
    sandbox.run("fs rm data --dir store").succeeded();
    assert!(sandbox.store_bytes(4) < 1000);
}

#[test]
fn a_one_node_store_works_and_says_that_it_has_no_redundancy() {
    let (sandbox, data) = store_with_data(1);
    assert!(sandbox.export("data") == data);
    sandbox.run("fs check --dir store").said("no redundancy");
}

#[test]
fn export_works_without_any_one_folder_and_check_rebuilds_it() {
    let (sandbox, data) = store_with_data(4);
    for node in 0..4 {
        sandbox.remove_folder(node);
        assert!(sandbox.export("data") == data);
        assert!(!check(&sandbox).contains("copies repaired: 0"));
    }
}

#[test]
fn a_folder_that_cannot_be_read_stops_writing_but_not_export() {
    let (sandbox, data) = (Sandbox::unprivileged(), noise(1, 5 * STRIPE));
    sandbox.import("data", &data, 3);
    sandbox.set_mode("store/node-1", 0);
    assert!(sandbox.export("data") == data);
    sandbox.run("fs rm data --dir store").failed(1, "cannot use the folder node-1");
    sandbox.set_mode("store/node-1", 0o700);
    assert!(check(&sandbox).contains("files: 1, pages: 320, copies repaired: 0"));
}

#[test]
fn flipped_bytes_and_truncation_in_any_file_are_never_served_and_are_repaired() {
    let (sandbox, data) = store_with_data(3);
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| *bytes.iter_mut().nth_back(20).unwrap() ^= 1,
        |bytes| bytes.truncate(bytes.len() / 2 + 1),
        |bytes| bytes.clear(),
    ];
    for (node, damage) in damages.into_iter().enumerate() {
        for suffix in [".pages", ".index", ".committed"] {
            alter(&sandbox.node_files(node, suffix)[0], damage);
            assert!(sandbox.export("data") == data, "{suffix}");
            check(&sandbox);
            assert!(check(&sandbox).contains("copies repaired: 0, pages lost: 0"));
        }
    }
}

#[test]
fn export_repairs_the_copy_that_it_finds_bad() {
    let (sandbox, data) = store_with_data(2);
    alter(&sandbox.node_files(0, ".pages")[0], |bytes| bytes[5000] ^= 1);
    assert!(sandbox.export("data") == data);
    sandbox.remove_folder(1);
    assert!(sandbox.export("data") == data);
}

#[test]
fn with_both_copies_bad_the_file_and_offset_are_named() {
    let (sandbox, _) = store_with_data(2);
    (0..2).for_each(|node| {
        alter(&sandbox.node_files(node, ".pages")[0], |bytes| bytes[4096 + 70 * 4096] ^= 1)
    });
    sandbox.write("out", "precious");
    let message = format!("\"data\" is damaged or missing at offset {}", 70 * 4096);
    for words in ["export data out", "check", "resize -n 3"] {
        sandbox.run(&format!("fs {words} --dir store")).failed(1, &message);
    }
    assert_eq!(sandbox.read("out"), b"precious");
    sandbox.run("fs rm data --dir store").succeeded();
}

#[test]
fn resizing_keeps_the_files_and_their_mirrors() {
    let (sandbox, data) = store_with_data(4);
    sandbox.run("run -n 2 --dir store -- true").failed(1, "fs resize -n 2");
    for nodes in [2, 1, 5] {
        sandbox.run(&format!("fs resize -n {nodes} --dir store")).succeeded();
        assert!(sandbox.export("data") == data);
        assert!(!sandbox.path(format!("store/node-{nodes}")).exists());
    }
    sandbox.remove_folder(4);
    assert!(sandbox.export("data") == data);
}

#[test]
fn a_killed_import_or_resize_leaves_the_old_file() {
    let (sandbox, data) = (Sandbox::new(), noise(1, 200 * STRIPE));
    sandbox.import("data", &data, 2);
    let bytes_before = sandbox.store_bytes(2);

    let (reader, mut writer) = std::io::pipe().unwrap();
    let import =
        sandbox.start(sandbox.command("fs import - data --dir store").stdin(Stdio::from(reader)));
    writer.write_all(&noise(2, 10 * STRIPE)).unwrap();
    sandbox.start_command("fs rm data --dir store").wait().failed(1, "in use");
    signal(import.pid(), Signal::SIGKILL);
    import.wait();
    assert!(sandbox.export("data") == data && sandbox.store_bytes(2) == bytes_before);

    let resize = sandbox.start_command("fs resize -n 3 --dir store");
    wait_for_file(sandbox.path("store/node-2"));
    signal(resize.pid(), Signal::SIGKILL);
    resize.wait();
    assert!(sandbox.export("data") == data);
    sandbox.run("fs resize -n 3 --dir store").succeeded();
    assert!(sandbox.export("data") == data);
}

#[test]
fn foreign_swapped_missing_and_newer_folders_are_refused() {
    let (sandbox, data) = store_with_data(3);
    let swap = |one, other| {
        [(one, "aside"), (other, one), ("aside", other)].map(|(from, to)| sandbox.rename(from, to))
    };
    let refused = |message| {
        ["fs check --dir store", "run --dir store -- true"]
            .map(|words| sandbox.run(words).failed(1, message))
    };

    sandbox.run("fs import imported data --dir other -n 3").succeeded();
    swap("store/node-0", "other/node-0");
    refused("node-0 belongs to another store");
    swap("store/node-0", "other/node-0");

    swap("store/node-1", "store/node-2");
    refused("node-1 is the folder of node 2");
    swap("store/node-1", "store/node-2");

    sandbox.rename("store/node-1", "one");
    sandbox.rename("store/node-2", "two");
    refused("node-1, node-2 are missing");
    sandbox.rename("one", "store/node-1");
    sandbox.rename("two", "store/node-2");
    assert!(sandbox.export("data") == data);

    (0..3).for_each(|node| alter(&sandbox.node_files(node, ".committed")[0], |bytes| bytes[8] = 3));
    refused("a newer pagemesh wrote");
}

#[test]
fn a_folder_from_a_copy_that_has_changed_is_refused() {
    let (sandbox, _) = store_with_data(4);
    let shell = |script| sandbox.finish(sandbox.program("sh").args(["-ec", script])).succeeded();
    shell("cp -a store copy");
    sandbox.import("precious", b"1", 4);
    shell(
        r#"for name in x y; do "$PAGEMESH" fs import imported $name --dir copy; done; rm -r store/node-1; mv copy/node-1 store"#,
    );
    sandbox.run("fs check --dir store").failed(1, "changed separately");
}

/// Every later release must pass this with the folders as they are.
#[test]
fn a_store_of_format_1_opens_whole() {
    let sandbox = Sandbox::new();
    sandbox.copy_fixture("format-1");
    assert!(check(&sandbox).contains("files: 2, pages: 75, copies repaired: 0"));
    assert!(sandbox.export("sparse") == [b"first", &[0; 65 * 4096][..], b"last"].concat());
    assert_eq!(sandbox.export("naïve name"), b"hello\n");

    sandbox.run("mgs --size 8 --output fresh.npy").succeeded();
    let resumed = sandbox.run("mgs --size 8 --output resumed.npy --dir store --resume").succeeded();
    assert!(resumed.stderr.contains("resuming from permanent checkpoint 1"));
    assert_eq!(load(&sandbox, "resumed.npy"), load(&sandbox, "fresh.npy"));
}

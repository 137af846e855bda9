//! C programs, built by the system's compiler against the shared library.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use crate::harness::{Sandbox, assert_says};
use crate::standing::Standing;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const LIBRARY: &str = "libpagemesh_c.so";

pub fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// An ordinary user's sandbox, with the program as `./program`.
pub fn built(source: &str) -> Sandbox {
    built_with(source, &[])
}

pub fn built_with(source: &str, compiler_flags: &[&str]) -> Sandbox {
    let sandbox = Sandbox::unprivileged();
    std::fs::copy(std::env::current_exe().unwrap().with_file_name(LIBRARY), sandbox.path(LIBRARY))
        .unwrap();
    sandbox.write("program.c", source);
    let mut compiler = Command::new("cc");
    compiler.current_dir(sandbox.path(""));
    compiler.args(
        "-std=c11 -Wall -Wextra -Wpedantic -Werror -O1 -pthread program.c -o program".split(' '),
    );
    compiler.args(
        ["runtime/c/include", "runtime/cli/tests/c"].map(|folder| format!("-I{ROOT}/{folder}")),
    );
    // cargo's library path, which may have a stale build, would come before a newer kind of tag.
    compiler.args(["-L.", "-Wl,--disable-new-dtags,-rpath,$ORIGIN", "-lpagemesh_c"]);
    sandbox.finish(compiler.args(compiler_flags)).succeeded();
    sandbox
}

#[test]
fn every_call_works_across_a_rollback() {
    let sandbox = built(&read("runtime/cli/tests/c/calls.c"));
    sandbox.import("input", &[7; 100_000], 2);
    sandbox.run("run --ranks 3 --dir store --report report.json -- ./program").succeeded();
    assert_eq!(sandbox.json("report.json")["rollbacks"], 1);
    assert!(sandbox.export("output") == [8; 100_000]);
}

#[test]
fn misuse_gives_errors() {
    let sandbox = built(&read("runtime/cli/tests/c/misuse.c"));
    sandbox.run("run -n 2 -- ./program").succeeded();
    let alone = sandbox.finish(&mut sandbox.program(sandbox.path("program")));
    assert!(alone.failed(3, "").stdout.contains("pagemesh run"));
}

#[test]
fn a_node_that_runs_out_of_descriptors_is_restarted_and_then_given_up() {
    let sandbox = built(&read("runtime/cli/tests/c/exhausted.c"));
    let messages = sandbox.run("run -n 3 -- ./program first second").succeeded().stderr;
    let parts = ["node 1 has run out", "restarted it and went back to memory", "gave up node 1"];
    assert_says(&messages, &parts);
    sandbox.run("run -n 3 --retries 1 -- ./program third fourth").failed(1, "`ulimit -Hn`");
}

#[test]
fn the_store_is_used_from_outside_and_from_a_job() {
    let store = Standing::up_in(built(&read("runtime/cli/tests/c/store.c")), "-n 3");
    store.0.start(&mut store.0.program(store.0.path("program"))).wait().succeeded();
    store.0.start_command("run --dir store ./program").wait().succeeded();
    store.down();
}

#[test]
fn the_example_survives_a_lost_node() {
    let sandbox = built(&read("examples/c/heat.c"));
    sandbox.run("drill lost -n 3 --seed 4 -- ./program 512 1500").succeeded();
}

#[test]
fn the_program_in_the_docs_runs() {
    let page = read("docs/c.md");
    let program = page.split_once("```c\n").unwrap().1.split_once("```").unwrap().0;
    let ended = built(program).run("run -n 3 -- ./program").succeeded();
    assert_eq!(ended.stdout.matches("sees the sum 333328333350000").count(), 3);
}

#[test]
fn the_fortran_module_has_every_call_of_the_header() {
    let calls = |path| {
        let text = read(path);
        let calls = text
            .match_indices("pm_")
            .filter_map(|(start, _)| text[start..].split_once('('))
            .map(|(name, _)| name);
        calls.filter(|name| !name.contains([' ', '\n'])).map(str::to_owned).collect::<BTreeSet<_>>()
    };
    let (header, module) =
        (calls("runtime/c/include/pagemesh.h"), calls("runtime/c/include/pagemesh.f90"));
    assert!(header.len() > 20);
    assert_eq!(Vec::from_iter(header.symmetric_difference(&module)), ["pm_check"]);
}

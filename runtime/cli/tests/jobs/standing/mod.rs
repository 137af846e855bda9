//! A standing store, through the built command and the library.

mod blocks;
mod failures;
mod flags;
mod forced;
mod jobs;
mod last_copy;
mod members;
mod repair;
mod saves;
mod tuples;

use std::path::PathBuf;

use nix::sys::signal::Signal;
use pagemesh::Store;
use serde_json::Value;

use crate::harness::{Ended, Json, Sandbox, signal, wait_until};

/// A store in the sandbox's folder `store`.
pub struct Standing(pub Sandbox);

impl Standing {
    /// A store that is down, with the files of one in `tests/stores`.
    fn from_fixture(name: &str) -> Self {
        let sandbox = Sandbox::new();
        sandbox.copy_fixture(name);
        Self(sandbox)
    }

    pub fn up(flags: &str) -> Self {
        Self::up_in(Sandbox::new(), flags)
    }

    pub fn up_in(sandbox: Sandbox, flags: &str) -> Self {
        let store = Self(sandbox);
        store.run(&format!("up {flags}")).succeeded();
        store
    }

    pub fn run(&self, words: &str) -> Ended {
        self.0.start_command(&format!("{words} --dir store")).wait()
    }

    /// Runs a job of the current test on the store.
    fn run_job(&self, flags: &str) -> Ended {
        self.0.start_job(&format!("--dir store {flags}")).wait()
    }

    #[track_caller]
    fn output(&self, words: &str) -> String {
        self.run(words).succeeded().stdout.trim_end().to_owned()
    }

    /// Also checks that no process is left.
    #[track_caller]
    pub fn down(&self) {
        self.run("down").succeeded();
        assert_eq!(self.0.processes(), [0; 0]);
    }

    #[track_caller]
    fn restart(&self) {
        self.down();
        self.output("up");
    }

    /// The save files in the folders of the first eight nodes, oldest first.
    fn saves(&self) -> Vec<PathBuf> {
        let nodes = (0..8).filter(|node| self.0.path(format!("store/node-{node}")).is_dir());
        let mut files = Vec::from_iter(nodes.flat_map(|node| self.0.node_files(node, "")));
        files.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with("save-"));
        files.sort_by_key(|path| path.file_name().map(ToOwned::to_owned));
        files
    }

    fn folder(&self, node: u64) -> PathBuf {
        self.0.path(format!("store/node-{node}"))
    }

    fn connect(&self) -> Store {
        Store::connect(self.0.path("store")).unwrap()
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.output("status --json")).unwrap()
    }

    fn node(&self, id: u64) -> Value {
        self.status()["nodes"].items().find(|node| node["id"] == id).unwrap().clone()
    }

    /// `process` is "pid" or "agent_pid". Returns the process's number.
    fn signal(&self, id: u64, process: &str, which: Signal) -> u64 {
        let pid = self.node(id)[process].number();
        signal(pid, which);
        pid
    }

    /// Kills the nodes at once, and waits until the store has done all that it can about it.
    fn kill(&self, ids: &[u64]) {
        let pids: Vec<_> = ids.iter().map(|&id| self.signal(id, "pid", Signal::SIGSTOP)).collect();
        pids.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
        self.wait_until(|status| {
            status["nodes"]
                .items()
                .all(|node| node["state"] == "running" && !pids.contains(&node["pid"].number()))
        });
    }

    fn wait_until(&self, is_so: impl Fn(&Value) -> bool) {
        wait_until("the store", || is_so(&self.status()));
    }

    fn wait_for_state(&self, id: u64, state: &str) {
        wait_until(state, || self.node(id)["state"] == state);
    }

    fn wait_until_whole(&self) {
        self.wait_until(|status| {
            status["redundant"] == true
                && status["nodes"].items().all(|node| node["state"] == "running")
        });
    }

    /// The nodes that have a block, the first leader first.
    fn holders(&self, name_or_id: &str) -> Vec<u64> {
        let blocks = self.status()["store"]["blocks"].take();
        let block =
            blocks.items().find(|block| block["name"] == name_or_id || block["id"] == name_or_id);
        serde_json::from_value(block.unwrap()["nodes"].clone()).unwrap()
    }

    fn put(&self, flags: &str, bytes: &[u8]) -> String {
        self.0.write("put", bytes);
        let id = self.output(&format!("block alloc {} {flags}", bytes.len()));
        self.output(&format!("block put {id} put"));
        id
    }

    #[track_caller]
    fn get(&self, words: &str) -> Vec<u8> {
        self.output(&format!("block get {words} got"));
        self.0.read("got")
    }
}

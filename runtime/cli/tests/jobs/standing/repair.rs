//! Calls during the repair of many blocks.

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use pagemesh::BlockOptions;

use super::Standing;
use crate::harness::{Json, signal};

const BLOCKS: u64 = 300;
/// What a node is charged for a small copy.
const COPY_BYTES: u64 = 4096;

/// All new copies go to a node that is frozen, and never given up, so no repair ends. The node's used
/// bytes then show how many have been started.
#[test]
fn calls_are_answered_before_the_repair_of_most_blocks_has_begun() {
    let store = Standing::up("-n 2 --memory 4MiB --node-timeout 86400");
    let client = store.connect();
    let alloc = |_| client.alloc(1, &BlockOptions::new()).unwrap();
    let blocks = Vec::from_iter((0..BLOCKS).map(alloc));
    store.wait_until_whole();
    store.output("join --memory 64MiB");
    let spare = store.signal(2, "pid", SIGSTOP);
    store.signal(0, "pid", SIGKILL);
    // Some have lost their leader and some a follower. A new client knows of neither.
    for (index, block) in blocks.iter().enumerate().step_by(15) {
        block.put(&[7u8]).unwrap();
        let other = store.connect().map(blocks[index + 1].id()).unwrap();
        other.put(&[8u8]).unwrap();
        assert_eq!((block.get().unwrap(), other.get().unwrap()), (vec![7u8], vec![8u8]));
    }
    let started = store.node(2)["used_bytes"].number() / COPY_BYTES;
    assert!((1..BLOCKS / 2).contains(&started), "{started} repairs were started");
    signal(spare, SIGCONT);
    store.wait_until_whole();
    store.down();
}

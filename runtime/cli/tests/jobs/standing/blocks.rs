//! Blocks while nothing fails.

use pagemesh::{BlockOptions, ErrorKind, Protocol, Store};

use super::Standing;
use crate::harness::{Json, Sandbox, assert_kind, noise};

#[test]
fn an_ordinary_user_keeps_blocks_through_the_command() {
    let store = Standing::up_in(Sandbox::unprivileged(), "-n 3 --memory 8MiB");
    let mut bytes = noise(1, 700_001);
    let id = store.put("--name näive --copies 3", &bytes);
    store.0.write("part", [9; 1000]);
    store.output("block put näive part --offset 262000");
    bytes[262_000..263_000].fill(9);
    assert!(store.get(&id) == bytes);
    assert!(store.get("--offset 261999 --length 3 näive") == bytes[261_999..262_002]);
    assert!(store.output("block ls").contains("700001  write-all  3/3"));

    let token = store.output("block lock näive");
    store.output(&format!("block put näive part --token {token}"));
    store.output(&format!("block unlock näive {token}"));
    store
        .run(&format!("block put näive put --token {token}"))
        .failed(1, "has lost the block's lock");
    store.run("block put näive put --offset 1").failed(1, "more than the 700000 bytes");
    store.run("block get näive got --offset 700002").failed(1, "no offset 700002");
    bytes[..1000].fill(9);
    assert!(store.get(&id) == bytes);

    store.run("block alloc 1 --name näive").failed(1, "already has a block \"näive\"");
    store
        .run("block alloc 8MiB")
        .failed(1, "2 copies of 8.0 MiB (8388608 bytes): 22.0 MiB is free");
    store.run("block alloc 1 --copies 4").failed(1, "the store has 3 in service");
    store.run("block alloc 1 --copies 0").failed(1, "1 to 15 copies");
    store.run("up -n 3").failed(1, "already up");
    store.output(&format!("block free {id}"));
    store.run(&format!("block get {id} got")).failed(1, "has no block");
    store.output("block alloc 8MiB --copies 3");
    store.down();
    store.run("block ls").failed(1, "no store is up");
}

#[test]
fn threads_count_under_a_lock_and_a_freed_block_is_gone_for_all() {
    for (protocol, transport) in [(Protocol::WriteAll, "quic"), (Protocol::Majority, "tcp")] {
        let standing = Standing::up(&format!("-n 3 --transport {transport}"));
        let store = standing.connect();
        let block = store.alloc(8, &BlockOptions::new().protocol(protocol)).unwrap();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                let mut block = store.map(block.id()).unwrap();
                scope.spawn(move || {
                    for _ in 0..50 {
                        let guard = block.lock().unwrap();
                        guard.put(&[guard.get::<u64>().unwrap()[0] + 1]).unwrap();
                    }
                });
            }
        });
        assert_eq!(block.get::<u64>().unwrap(), [200]);
        let large = store.alloc(9_000_001, &BlockOptions::new().protocol(protocol)).unwrap();
        large.put(&noise(2, 9_000_001)).unwrap();
        assert!(large.get::<u8>().unwrap() == noise(2, 9_000_001));
        let empty = store.alloc(0, &BlockOptions::new()).unwrap();
        assert_eq!(empty.put::<u8>(&[]).and_then(|()| empty.get::<f64>()).unwrap().len(), 0);

        let misuses =
            [block.put(&[0u8]), block.put_at(usize::MAX, &[0u8]), large.get::<u16>().map(drop)];
        assert_eq!(misuses.map(|result| result.unwrap_err().kind()), [ErrorKind::InvalidUse; 3]);
        block.clone().free().unwrap();
        assert_kind(block.get::<u64>(), ErrorKind::NotFound);
        standing.down();
        assert_kind(large.get::<u8>(), ErrorKind::Unavailable);
    }
}

#[test]
fn a_client_needs_the_key_and_nothing_else() {
    let standing = Standing::up("-n 2");
    standing.put("--name n", b"text");
    let path = standing.0.path("copied");
    std::fs::copy(standing.0.path("store/key"), &path).unwrap();
    assert_eq!(Store::connect(&path).unwrap().map("n").unwrap().get::<u8>().unwrap(), b"text");

    let key = std::fs::read_to_string(&path).unwrap();
    std::fs::write(&path, format!("secret {}\n{key}", "0".repeat(64))).unwrap();
    assert_kind(Store::connect(&path).unwrap().map("n"), ErrorKind::Unavailable);
    standing.down();
}

#[test]
fn copies_prefer_the_clients_group_until_it_is_full() {
    let store = Standing::up("-n 6 --groups a,b,c --memory 3MiB");
    let alloc = |group: &str, flags: &str| {
        let mut command = store.0.command(&format!("block alloc --dir store {flags}"));
        let mut holders = store.holders(
            store.0.start(command.env("PAGEMESH_GROUP", group)).wait().succeeded().stdout.trim(),
        );
        holders.sort();
        Vec::from_iter(holders.into_iter().map(|node| node / 2))
    };
    assert_eq!(alloc("b", "2MiB"), [1, 1]);
    assert_eq!(alloc("c", "1KiB --copies 3 --spread"), [0, 1, 2]);
    assert!(!alloc("b", "2MiB").contains(&1));
    let group = &store.status()["store"]["groups"][1];
    assert_eq!(
        *group,
        serde_json::json!({"name": "b", "manager": 2, "standby": 3, "free_bytes": (2 << 20) - 4096})
    );
    store.down();
}

#[test]
fn hashed_blocks_lie_all_over_the_store_and_a_batch_on_them_outlasts_a_death() {
    const BYTES: usize = 64 << 10;
    let standing = Standing::up("-n 4 --groups a,b");
    let store = standing.connect();
    let blocks = Vec::from_iter((0..64).map(|seed| {
        let block = store.alloc(BYTES, &BlockOptions::new().hashed(true)).unwrap();
        block.put(&noise(seed, BYTES)).map(|()| block).unwrap()
    }));
    let listed = standing.status()["store"]["blocks"].take();
    let pairs = listed.items().map(|block| block["nodes"].to_string());
    assert!(std::collections::BTreeSet::from_iter(pairs).len() >= 9, "{listed}");
    let get_all = || {
        let mut bytes = vec![0u8; blocks.len() * BYTES];
        let rooms = blocks.iter().zip(bytes.chunks_mut(BYTES));
        store.get_all(rooms.map(|(block, room)| (block, 0, room))).unwrap();
        assert!((0..).zip(bytes.chunks(BYTES)).all(|(seed, got)| got == noise(seed, BYTES)));
    };
    get_all();
    standing.kill(&[0]);
    get_all();
    let past_the_end = store.get_all([(&blocks[0], BYTES, &mut [0u8][..])]);
    assert_kind(past_the_end, ErrorKind::InvalidUse);
    standing.down();
}

//! `up` remembers its flags.

use std::fs;

use serde_json::{Value, json};

use super::Standing;
use crate::harness::{Json, Sandbox, alter};

fn of_nodes(store: &Standing, field: &str) -> Value {
    store.status()["nodes"].items().map(|node| node[field].clone()).collect()
}

#[test]
fn up_uses_the_last_flags_where_it_is_given_none() {
    let store = Standing::up("-n 2 --memory 4MiB --groups a,b --transport tcp --client-timeout 7");
    store.output("join --groups c");
    store.output("down --without-saving");
    store.output("up");
    assert_eq!(of_nodes(&store, "group"), json!(["a", "b", "c"]));
    assert_eq!(of_nodes(&store, "offered_bytes")[2], 4 << 20);
    assert_eq!(store.status()["transport"], "tcp");
    assert!(store.0.text("store/key").contains("timeout-ms 7000"));
    store.down();

    store.output("up -n 1 --transport tls --accept-loss");
    store.put("--name x", b"saved");
    store.restart();
    assert_eq!(of_nodes(&store, "offered_bytes"), json!([4 << 20]));
    assert_eq!(store.status()["transport"], "quic");
    assert!(store.0.text("store/up.json").contains(r#""transport": "quic""#));
    store.down();

    let flags = store.0.path("store/up.json");
    alter(&store.saves()[0], |file| _ = file.pop());
    store.run("up").failed(1, "--accept-loss");
    store.0.wait_until_empty();
    fs::write(&flags, r#"{"format": 2}"#).unwrap();
    store.run("up").failed(1, "has format 2");
    fs::write(&flags, "{").unwrap();
    store.run("up --accept-loss").said("the flags of the last `up` are not used");
    store.down();
}

#[test]
fn up_reaches_the_same_hosts_in_the_same_way() {
    let sandbox = Sandbox::new();
    // In place of ssh: notes the host, and runs the command here as a child, which outlives it.
    let script = "shift $(($# - 2)); echo $1 >>hosts; sh -c \"$2\"; exit";
    sandbox.write("ssh", script);
    let mut up = sandbox.command("up --dir store --hosts 127.0.0.2,127.0.0.3 --groups a,b --ssh");
    sandbox.start(up.arg("sh ssh")).wait().succeeded();
    let store = Standing(sandbox);
    let hosts_reached_by = |words: &str| {
        store.output("down");
        store.0.wait_until_empty();
        fs::remove_file(store.0.path("hosts")).unwrap();
        store.output(words);
        let hosts = store.0.text("hosts");
        let mut hosts = Vec::from_iter(hosts.lines());
        hosts.sort();
        hosts.join(",")
    };
    assert_eq!(hosts_reached_by("up"), "127.0.0.2,127.0.0.3");
    store.output("join --hosts 127.0.0.4 --groups c");
    store.output("retire 0");
    assert_eq!(hosts_reached_by("up"), "127.0.0.3,127.0.0.4");
    assert_eq!(hosts_reached_by("up --hosts 127.0.0.4,127.0.0.5"), "127.0.0.4,127.0.0.5");
    assert_eq!(of_nodes(&store, "group"), json!(["c", "default"]));
    store.output("down");
}

//! A standing store's part in `pagemesh status`.

use std::fmt::Write as _;

use anyhow::Result;
use bytesize::ByteSize;
use pagemesh_agent::status::JobStatus;
use pagemesh_blockstore::{GroupView, NodeView, Overview};
use pagemesh_net::Privacy;
use pagemesh_node::TransportKind;
use serde_json::{Value, json};

use crate::flags::values::json_word;

/// `job` is the one that runs on the store, or ran last.
pub fn show_json(overview: &Overview, privacy: Privacy, job: Option<&JobStatus>) -> Result<Value> {
    // Scripts know an encrypted store as `quic`, whichever of its two names `up` was given.
    let transport =
        if privacy == Privacy::Clear { TransportKind::Tcp } else { TransportKind::Quic };
    let mut status = serde_json::to_value(job.unwrap_or(&JobStatus::starting(transport)))?;
    let running = job.filter(|job| job.state.is_live());
    let node = |(index, node): (usize, &NodeView)| {
        let of_job = running.and_then(|job| job.nodes.get(index));
        let mut value = json!(node);
        value["counters"] = json!(of_job.map(|node| node.counters.clone()).unwrap_or_default());
        value
    };
    status["job_nodes"] = running.map_or(json!([]), |job| json!(job.nodes));
    status["nodes"] = overview.nodes.iter().enumerate().map(node).collect();
    status["redundant"] = json!(overview.redundant && running.is_none_or(|job| job.redundant));
    if running.is_none() {
        status["transport"] = json!(transport);
        (status["state"], status["ranks"], status["reason"]) =
            (json!("up"), json!([]), Value::Null);
    }
    let Overview { leader, groups, blocks, spaces, .. } = overview;
    status["store"] =
        json!({"leader": leader, "groups": groups, "blocks": blocks, "spaces": spaces});
    Ok(status)
}

pub fn show_table(overview: &Overview) -> Result<String> {
    let size = |bytes: usize| ByteSize(bytes as u64).to_string();
    let lost = overview.blocks.iter().filter(|block| block.nodes.is_empty()).count();
    let state = match overview.leader {
        None => {
            "has no majority of its agents. If they have ended, `pagemesh down --force` saves what the others hold"
        }
        Some(_) if overview.is_closing || overview.is_saving => "is going down",
        Some(_) => "is up",
    };
    let mut text = format!(
        "the store {state}\nblocks: {}, of {} in all{}; tuple spaces: {}; {}\n",
        overview.blocks.len(),
        size(overview.blocks.iter().map(|block| block.bytes).sum()),
        if lost > 0 { format!(", and {lost} of them lost") } else { String::new() },
        overview.spaces.len(),
        if overview.redundant { "redundant" } else { "not redundant" }
    );
    writeln!(text, "\nnode      pid  state          used    offered  role     group  host")?;
    for NodeView { id, pid, state, host, group, offered_bytes, used_bytes, .. } in &overview.nodes {
        let has = |role: fn(&GroupView) -> Option<usize>| {
            overview.groups.iter().any(|group| role(group) == Some(*id))
        };
        let role = if has(|group| group.manager) {
            "manager"
        } else if has(|group| group.standby) {
            "standby"
        } else {
            ""
        };
        let (state, used, offered) = (json_word(state), size(*used_bytes), size(*offered_bytes));
        writeln!(
            text,
            "{id:>4} {pid:>8}  {state:<8} {used:>10} {offered:>10}  {role:<7}  {group}  {host}"
        )?;
    }
    Ok(text)
}

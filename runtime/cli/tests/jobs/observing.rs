//! `status` and `--report`.

use pagemesh::Split;

use crate::harness::{Json, Sandbox, as_rank, total, wait_for, wait_for_file};

#[test]
fn status_and_report_describe_the_job() {
    as_rank(|job| {
        let mut array = job.array::<u8>("bytes", 10 * job.page_size())?;
        array.write(Split::only(0))?.blocks_mut().for_each(|(_, bytes)| bytes.fill(1));
        assert!(array.read()?.iter().all(|&byte| byte == 1));
        std::fs::write(format!("pid{}", job.rank()), std::process::id().to_string())?;
        wait_for_file("enough");
        Ok(())
    });
    let sandbox = Sandbox::new();
    sandbox.run("status --dir store").failed(1, "no job has run in \"store\"");
    let running = sandbox.start_job("-n 2 --ranks 3 --dir store --report report.json");
    let status = wait_for("live counters", || {
        Some(sandbox.running_status()).filter(|status| total(status, "pages_received") == 10)
    });

    // Nothing secret is visible to other users or to the ranks.
    let node = format!("/proc/{}", status["nodes"][1]["pid"]);
    let command_line = std::fs::read_to_string(format!("{node}/cmdline")).unwrap();
    assert!(
        matches!(command_line.split('\0').collect::<Vec<_>>()[..], [_, "node", channel, lock, ""] if channel.len() + lock.len() < 7)
    );

    sandbox.write("enough", "");
    running.wait().succeeded();
    assert_eq!(status["nodes"][1]["id"], 1);
    assert_eq!(status["nodes"][1]["state"], "running");
    for (rank, node) in [0, 0, 1].into_iter().enumerate() {
        let entry = &status["ranks"][rank];
        assert_eq!((&entry["rank"], &entry["node"]), (&rank.into(), &node.into()));
        assert_eq!(entry["pid"].to_string(), sandbox.text(format!("pid{rank}")));
    }

    let report = sandbox.json("report.json");
    assert_eq!((&report["state"], &report["exit_code"]), (&"finished".into(), &0.into()));
    assert_eq!(total(&report, "messages_sent"), total(&report, "messages_received"));
    assert!(total(&report, "bytes_sent") > 10 * report["page_bytes"].number());
    assert!(report["nodes"][1]["counters"]["stalled_seconds"].as_f64().unwrap() > 0.0);
    assert!(sandbox.run("status --dir store").succeeded().stdout.starts_with("finished"));
}

#[test]
fn a_report_is_checked_first_and_written_after_a_failure_too() {
    let sandbox = Sandbox::new();
    sandbox
        .run("run --report absent/report.json -- touch ran")
        .failed(1, "cannot write the report");
    sandbox.run("run --report report.txt -- touch ran").failed(1, ".json");
    assert!(!sandbox.path("ran").exists());
    sandbox.run("run --report report.json -- false").failed(1, "rank 0 exited with code 1");
    assert_eq!(sandbox.json("report.json")["ranks"][0]["state"], "failed");
}

#[test]
fn a_status_from_a_newer_release_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("status.json", r#"{"format_version": 99}"#);
    sandbox.run("status --dir .").failed(1, "newer pagemesh");
}

#[test]
fn a_watch_follows_the_job_to_its_end() {
    as_rank(|_| {
        wait_for_file("enough");
        Ok(())
    });
    let sandbox = Sandbox::new();
    let job = sandbox.start_job("-n 2 --dir store");
    sandbox.running_status();
    let mut watch = sandbox.start_command("status --dir store --watch");
    watch.wait_for_output("running after", 2);
    sandbox.write("enough", "");
    job.wait().succeeded();
    assert_eq!(watch.wait().succeeded().stdout.matches("finished after").count(), 1);
}

#[test]
fn bash_completes_the_visible_commands_and_their_flags() {
    let sandbox = Sandbox::new();
    let script = r#"eval "$("$PAGEMESH" completions bash)"
        complete_last() { COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)); _pagemesh pagemesh "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"; }
        complete_last pagemesh r
        complete_last pagemesh status --w"#;
    let ended = sandbox.shell("bash", script).succeeded();
    assert_eq!(ended.stdout, "run rejoin retire reconfigure\n--watch\n");
}

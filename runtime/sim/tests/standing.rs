//! A standing store through deaths, freezes and partitions.

use pagemesh_sim::standing::{self, CaseCounts, PlantedBug, StoreFault};

/// Runs so many seeds, which must all pass, and each of the cases must happen more than five times.
fn assert_seeds_pass(
    seeds: u64,
    cases: &[&str],
    run: fn(u64, &mut CaseCounts) -> Result<(), String>,
) {
    let mut tally = CaseCounts::new();
    for seed in 0..seeds {
        run(seed, &mut tally).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    }
    assert!(cases.iter().all(|&case| tally.get(case) > Some(&5)), "{tally:?}");
}

#[test]
fn blocks_are_linearizable_and_become_whole_again() {
    let faults = StoreFault::ALL.map(|fault| format!("{fault:?}"));
    let mut cases = vec!["Tolerated", "BadNetwork", "Minority", "Storm", "fenced", "failed"];
    cases.extend(faults.iter().map(String::as_str));
    assert_seeds_pass(300, &cases, |seed, tally| standing::run(seed, None, tally));
}

#[test]
fn a_read_past_the_end_of_a_lease_would_be_noticed() {
    let run =
        |seed| standing::run(seed, Some(PlantedBug::EndlessLeases), &mut CaseCounts::new()).err();
    assert!((0..300).find_map(run).unwrap().contains("no order of the calls explains"));
}

#[test]
fn no_save_destroys_the_last_good_copy_or_hides_a_stale_one() {
    let cases = [
        "Down saved",
        "Signal saved",
        "Force saved",
        "Force refused",
        "PowerCut",
        "forced without a majority",
        "saved past a bad disk",
        "back from an earlier save",
        "back in place of its successor",
        "lagging copy",
        "freed",
        "foreign file",
    ];
    assert_seeds_pass(200, &cases, |seed, tally| standing::saves::run(seed, None, tally));
}

#[test]
fn a_save_that_removes_too_much_or_hides_staleness_would_be_noticed() {
    for (bug, complaint) in [
        (PlantedBug::RemovesNeededSaves, "has lost its saved contents"),
        (PlantedBug::RemovesForeignSaves, "which the store does not come from, is gone"),
        (PlantedBug::HidesStaleness, "is out of date, and not reported"),
    ] {
        let run = |seed| standing::saves::run(seed, Some(bug), &mut CaseCounts::new()).err();
        let error = (0..200).find_map(run).unwrap();
        assert!(error.contains(complaint), "{bug:?}: {error}");
    }
}

#[test]
fn a_power_cut_at_any_disk_call_loses_nothing_that_was_saved() {
    let mut tally = CaseCounts::new();
    for seed in 0..2 {
        let calls = standing::saves::run_with_cut(seed, None, None, &mut tally).unwrap();
        for call in 0..calls {
            standing::saves::run_with_cut(seed, None, Some(call), &mut tally)
                .unwrap_or_else(|error| panic!("seed {seed}, call {call}: {error}"));
        }
    }
    for (activity, calls) in [
        ("find", &["present", "list", "length", "read"][..]),
        ("load", &["length", "read"]),
        ("prepare", &["list", "create", "write", "truncate", "sync", "sync names", "sync folders"]),
        ("commit", &["rename", "sync names", "list", "remove"]),
    ] {
        let is_reached = |call| tally.contains_key(&format!("power cut at {activity}: {call}"));
        assert!(calls.iter().all(is_reached), "{tally:?}");
    }
}

#[test]
fn a_save_that_leaves_out_a_sync_would_be_noticed() {
    for (bug, complaint) in [
        (PlantedBug::NoSyncBeforeRename, "the store's save"),
        (PlantedBug::NoSyncAfterRename, "is not marked any more"),
    ] {
        let run = |seed| standing::saves::run(seed, Some(bug), &mut CaseCounts::new()).err();
        assert!((0..200).filter_map(run).any(|error| error.contains(complaint)), "{bug:?}");
    }
}

#[test]
fn a_worker_outlives_every_agent_that_it_first_knew() {
    let mut tally = CaseCounts::new();
    assert_eq!(standing::space::run(81, &mut tally), Ok(()));
    assert!(tally["key read again"] > 0, "this seed no longer reaches the case; find another");
}

#[test]
fn a_tuple_space_keeps_the_papers_rules() {
    let cases = [
        "KillNode",
        "KillHost",
        "Partition",
        "Take Nothing",
        "Lease died",
        "Complete died",
        "Complete Nothing",
        "Release Done",
    ];
    assert_seeds_pass(200, &cases, standing::space::run);
}

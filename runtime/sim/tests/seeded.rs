//! Random jobs keep every invariant, and planted bugs do not go unnoticed.

use pagemesh_protocol::Metric;
use pagemesh_sim::{Bug, Case, Tally, Violation, failures, seeded};

fn run_with_failures(seed: u64, bug: Option<Bug>) -> Result<(), Violation> {
    failures::run(seed, bug, &mut Tally::default(), &|_| {})
}

#[test]
fn random_jobs_stay_coherent_and_finish() {
    let mut tally = Tally::default();
    for seed in 0..5_000 {
        assert_eq!(seeded::run(seed, None, &mut tally, drop), Ok(()), "seed {seed}");
    }
    let cases = [
        tally.transfers_with_several_replies,
        tally.refused_guesses,
        tally.upgrades,
        tally.deferred_orders,
        tally.kept_frames,
        tally.early_writes,
    ];
    assert!(cases.iter().all(|&count| count > 1_000), "a case was barely reached: {tally:?}");
    // A turn is counted once, for the first transfer that has to wait.
    assert!(tally.metrics.get(&Metric::AwaitedTurn) > Some(&100), "{tally:?}");
    let metrics = [
        Metric::ReadLocalPrimary,
        Metric::ReadLocalMirror,
        Metric::ReadRemoteFile,
        Metric::SwappedIn,
        Metric::Dropped,
        Metric::Injected,
        Metric::InjectionRefused,
        Metric::SwappedOut,
        Metric::WrittenBack,
        Metric::Repaired,
        Metric::CopyReused,
        Metric::CopyCreated,
        Metric::RecoveryCopySpilled,
        Metric::Replayed,
        Metric::Withheld,
        Metric::Scattered,
        Metric::Expedited,
        Metric::CopiedOnWrite,
        Metric::ServedByRelay,
        Metric::FetchedByRelay,
        Metric::ForwardedByRelay,
        Metric::RelayedCopyInvalidated,
        Metric::AskedOfMirror,
    ];
    assert!(
        metrics.iter().all(|metric| tally.metrics.get(metric) > Some(&1_000)),
        "a case was barely reached: {tally:?}"
    );
}

/// Both seeds fail if the manager takes the end of an eviction for that of a transfer. When the
/// generator of jobs changes, plant that bug and search for new ones.
#[test]
fn a_relayed_request_may_overtake_the_end_of_an_eviction_of_the_same_pages() {
    assert_eq!(seeded::run(3_858, None, &mut Tally::default(), drop), Ok(()));
    assert_eq!(run_with_failures(2_945, None), Ok(()));
}

/// This seed hangs if a transfer that grants nothing keeps its `not_before`: its one order goes to the
/// requester, as a relay, and nothing expedites that.
#[test]
fn a_refused_request_does_not_wait_for_the_barrier() {
    assert_eq!(seeded::run(496, None, &mut Tally::default(), drop), Ok(()));
}

/// A node that was cut off returns with a commit that only it had decided, while the store is
/// opened. No rank has run since, so the job may go on from that checkpoint.
#[test]
fn a_returning_node_may_bring_a_newer_checkpoint() {
    assert_eq!(run_with_failures(66_191, None), Ok(()));
}

#[test]
fn a_power_cut_at_any_call_to_any_disk_leaves_the_old_file_or_the_new() {
    let mut outcomes = [0; 2];
    for seed in 0..150 {
        let [old, new] = seeded::run_with_power_cuts(seed, None)
            .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        outcomes = [outcomes[0] + old, outcomes[1] + new];
    }
    assert!(outcomes.iter().all(|&count| count > 1_000), "{outcomes:?}");
}

#[test]
fn jobs_come_through_failures_at_random_steps() {
    let mut tally = Tally::default();
    for seed in 0..3_000 {
        assert_eq!(failures::run(seed, None, &mut tally, &|_| {}), Ok(()), "seed {seed}");
    }
    let cases_met = tally.cases.values().filter(|&&count| count >= 5).count();
    assert_eq!(cases_met, Case::COUNT, "{:?}", tally.cases);
    for metric in [Metric::KeptClean, Metric::Restriped] {
        assert!(tally.metrics.get(&metric) > Some(&1_000), "{metric:?}");
    }
}

#[test]
fn a_recovery_copy_that_is_set_aside_too_late_is_caught() {
    let violation =
        (0..2_000).find_map(|seed| run_with_failures(seed, Some(Bug::SetAsideLate)).err());
    assert!(matches!(violation, Some(Violation::StaleRead { .. })), "{violation:?}");
}

#[test]
fn a_director_that_forgets_a_restart_and_an_opening_without_syncs_are_caught() {
    for bug in [Bug::ForgetRestart, Bug::OpenWithoutSync] {
        assert!((0..2_000).any(|seed| run_with_failures(seed, Some(bug)).is_err()), "{bug:?}");
    }
}

#[test]
fn a_hasty_commit_and_a_lying_disk_are_caught() {
    for bug in [Bug::CommitEarly, Bug::SkipSync] {
        let violation =
            (0..100).find_map(|seed| seeded::run_with_power_cuts(seed, Some(bug)).err());
        assert!(
            matches!(violation, Some(Violation::BadStore(_) | Violation::Unreadable(_))),
            "{bug:?}: {violation:?}"
        );
    }
}

#[test]
fn a_seed_replays_step_for_step() {
    let steps = |seed| {
        let mut steps = Vec::new();
        seeded::run(seed, None, &mut Tally::default(), |step| steps.push(step)).unwrap();
        steps
    };
    assert_eq!(steps(7), steps(7));
    assert_ne!(steps(7), steps(8));
}

fn first_violation(bug: Bug) -> Violation {
    let mut failures = (0..2_000)
        .filter_map(|seed| seeded::run(seed, Some(bug), &mut Tally::default(), drop).err());
    failures.next().expect("the bug went unnoticed")
}

#[test]
fn a_skipped_invalidation_is_caught() {
    assert!(matches!(first_violation(Bug::SkipInvalidation), Violation::TwoWriters(_)));
}

#[test]
fn a_skipped_invalidation_at_a_relay_is_caught() {
    assert!(matches!(first_violation(Bug::SkipRelayedInvalidation), Violation::TwoWriters(_)));
}

#[test]
fn a_skipped_protection_is_caught() {
    assert!(matches!(
        first_violation(Bug::SkipProtection),
        Violation::TwoWriters(_) | Violation::StaleRead { .. }
    ));
}

#[test]
fn a_store_lost_between_copying_and_protecting_is_caught() {
    assert!(matches!(first_violation(Bug::ProtectLate), Violation::StaleRead { .. }));
}

#[test]
fn a_frame_that_is_kept_while_a_rank_still_maps_it_is_caught() {
    assert!(matches!(first_violation(Bug::KeepMappedFrames), Violation::ImpossibleAction(_)));
}

#[test]
fn a_lost_message_is_caught() {
    assert_eq!(first_violation(Bug::LoseDone), Violation::Deadlock);
}

#[test]
fn giving_pages_up_too_soon_is_caught() {
    assert_eq!(first_violation(Bug::IgnoreHolds), Violation::Livelock);
}

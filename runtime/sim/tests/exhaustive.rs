//! Small jobs and small replicated groups, in every order. `.ci/long exhaustive` adds the large
//! searches.

use pagemesh_blockstore_client::Protocol::{self, Majority, WriteAll};
use pagemesh_sim::exhaustive::{Findings, Search};
use pagemesh_sim::standing::group::{
    Budget, GroupBug, GroupSearch, GroupViolation, LEADER_CHANGE, MEMBER_CHANGE, NEWCOMER, READ,
};
use pagemesh_sim::{Bug, Kind, Shape, Violation};

fn search(stripe_pages: usize, accesses: [usize; 3], bug: Option<Bug>) -> Findings {
    let shape = Shape { bug, ..Shape::new(3, 2, stripe_pages) };
    Search { shape, kind: Kind::Array, accesses: accesses.into() }.run()
}

fn is_long() -> bool {
    std::env::var_os("PAGEMESH_TEST_LARGE_SEARCHES").is_some()
}

/// Each node's number of accesses in each search to make. The large search takes minutes.
fn sizes(small: [usize; 3], large: [usize; 3]) -> Vec<[usize; 3]> {
    if is_long() { vec![small, large] } else { vec![small] }
}

fn assert_sound(findings: Findings) {
    assert_eq!(findings.violation, None);
    assert!(findings.cases_missed.is_empty(), "{findings:?}");
}

#[test]
fn pages_with_different_managers() {
    for accesses in sizes([2, 1, 1], [2, 2, 2]) {
        assert_sound(search(1, accesses, None));
    }
}

#[test]
fn pages_in_one_stripe() {
    for accesses in sizes([2, 1, 1], [2, 2, 2]) {
        assert_sound(search(2, accesses, None));
    }
}

#[test]
fn nodes_with_room_for_one_page() {
    for kind in [Kind::Array, Kind::WritableFile] {
        let shape = Shape { budget_pages: 1, ..Shape::new(3, 2, 1) };
        for accesses in sizes([1, 1, 1], [2, 1, 1]) {
            assert_sound(Search { shape, kind, accesses: accesses.into() }.run());
        }
    }
}

#[test]
fn a_relay_with_two_children() {
    // Node 0 manages the page, and the last three are a subtree.
    let shape = Shape { tree_fan_out: Some(2), ..Shape::new(5, 1, 1) };
    let findings = Search { shape, kind: Kind::Array, accesses: vec![1, 0, 1, 1, 1] }.run();
    assert_eq!(findings.violation, None);
    assert_eq!(findings.cases_missed, ["every node holds a copy"]);
}

#[test]
fn the_search_finds_planted_bugs() {
    let violation = |bug| search(1, [1, 1, 1], Some(bug)).violation.map(|(violation, _)| violation);
    assert!(matches!(violation(Bug::SkipInvalidation), Some(Violation::TwoWriters(_))));
    assert_eq!(violation(Bug::LoseDone), Some(Violation::Deadlock));
    assert_eq!(violation(Bug::IgnoreHolds), Some(Violation::Livelock));
}

/// A search of a replicated group. `budget` names each thing as often as it may happen.
fn group(protocol: Protocol, copies: usize, spares: usize, budget: &str) -> GroupSearch {
    let mut words = Vec::from_iter(budget.split(' '));
    let mut count = |word| words.extract_if(.., |other| *other == word).count().try_into().unwrap();
    let budget = Budget {
        puts: count("put"),
        repeats: count("repeat"),
        reads: count("read"),
        takeovers: count("takeover"),
        crashes: count("crash"),
        absences: count("absence"),
        returns: count("return"),
        retirements: count("retirement"),
        delays: count("delay"),
        timeouts: count("timeout"),
    };
    assert!(words.is_empty(), "{words:?}");
    GroupSearch { protocol, copies, spares, has_leases: protocol == WriteAll, budget, bug: None }
}

/// The search must break no rule, and must meet the cases that it is meant to cover.
fn assert_safe(search: GroupSearch, cases: &[&str]) {
    let findings = search.run();
    println!("{} states: {search:?}", findings.states);
    assert_eq!(findings.violation, None, "{search:?}");
    let is_missed = |case| findings.cases_missed.contains(case);
    assert!(!cases.iter().any(is_missed), "{search:?}: {findings:?}");
}

const REPAIR: &[&str] = &[LEADER_CHANGE, MEMBER_CHANGE];
const REPAIR_AND_READ: &[&str] = &[LEADER_CHANGE, MEMBER_CHANGE, READ];
const REPLACEMENT: &[&str] = &[LEADER_CHANGE, MEMBER_CHANGE, NEWCOMER];

#[test]
fn write_all_groups() {
    let without_leases = |search| GroupSearch { has_leases: false, ..search };
    assert_safe(group(WriteAll, 2, 0, "put put repeat read crash delay"), REPAIR_AND_READ);
    assert_safe(group(WriteAll, 2, 0, "put read absence return"), REPAIR_AND_READ);
    assert_safe(without_leases(group(WriteAll, 2, 0, "put read absence return")), REPAIR_AND_READ);
    assert_safe(group(WriteAll, 2, 1, "put read crash timeout"), REPLACEMENT);
    assert_safe(group(WriteAll, 3, 0, "put read crash"), REPAIR_AND_READ);
    if is_long() {
        assert_safe(
            group(WriteAll, 2, 0, "put put repeat read crash delay timeout timeout"),
            REPAIR_AND_READ,
        );
        assert_safe(group(WriteAll, 2, 1, "put read crash timeout timeout"), REPLACEMENT);
        assert_safe(group(WriteAll, 2, 1, "put retirement"), REPLACEMENT);
        assert_safe(group(WriteAll, 3, 0, "put read absence"), REPAIR_AND_READ);
        assert_safe(group(WriteAll, 3, 0, "put read crash crash"), REPAIR_AND_READ);
        assert_safe(without_leases(group(WriteAll, 3, 0, "put read crash")), REPAIR_AND_READ);
        assert_safe(group(WriteAll, 3, 1, "put crash"), REPLACEMENT);
    }
}

#[test]
fn majority_groups() {
    assert_safe(
        group(Majority, 2, 0, "put put read takeover takeover delay timeout"),
        &[LEADER_CHANGE, READ],
    );
    assert_safe(group(Majority, 2, 1, "put crash timeout timeout"), REPLACEMENT);
    assert_safe(group(Majority, 3, 0, "put put takeover delay"), &[LEADER_CHANGE]);
    assert_safe(group(Majority, 3, 0, "put read crash"), REPAIR_AND_READ);
    assert_safe(group(Majority, 3, 0, "put absence"), REPAIR);
    if is_long() {
        assert_safe(
            group(Majority, 2, 0, "put put read takeover absence timeout"),
            REPAIR_AND_READ,
        );
        assert_safe(group(Majority, 3, 0, "put put read takeover"), &[LEADER_CHANGE, READ]);
        assert_safe(group(Majority, 3, 0, "put put takeover crash"), REPAIR);
        assert_safe(group(Majority, 3, 0, "put read absence"), REPAIR_AND_READ);
        assert_safe(group(Majority, 3, 1, "put crash"), REPLACEMENT);
    }
}

#[test]
fn the_search_of_groups_finds_planted_bugs() {
    let violation =
        |search, bug| GroupSearch { bug: Some(bug), ..search }.run().violation.unwrap().0;
    assert_eq!(
        violation(group(Majority, 3, 0, "put crash"), GroupBug::ForgetsFormerMembers),
        GroupViolation::LostUpdate
    );
    assert_eq!(
        violation(group(WriteAll, 2, 0, "put read absence"), GroupBug::DropsLeaseHolder),
        GroupViolation::StaleRead
    );
}

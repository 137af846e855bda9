//! Three nodes and two pages, in every order. `.ci/long exhaustive` adds the large searches.

use pagemesh_sim::exhaustive::{Findings, Search};
use pagemesh_sim::{Bug, Kind, Shape, Violation};

fn search(stripe_pages: usize, accesses: [usize; 3], bug: Option<Bug>) -> Findings {
    Search {
        shape: Shape { bug, ..Shape::new(3, 2, stripe_pages) },
        kind: Kind::Array,
        accesses: accesses.into(),
    }
    .run()
}

/// Each node's number of accesses in each search to make. The large search takes minutes.
fn sizes(small: [usize; 3], large: [usize; 3]) -> Vec<[usize; 3]> {
    let is_long = std::env::var_os("PAGEMESH_TEST_LARGE_SEARCHES").is_some();
    if is_long { vec![small, large] } else { vec![small] }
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
    assert_eq!(
        (findings.violation, findings.cases_missed),
        (None, vec!["every node holds a copy"])
    );
}

#[test]
fn the_search_finds_planted_bugs() {
    let violation = |bug| search(1, [1, 1, 1], Some(bug)).violation.map(|(violation, _)| violation);
    assert!(matches!(violation(Bug::SkipInvalidation), Some(Violation::TwoWriters(_))));
    assert_eq!(violation(Bug::LoseDone), Some(Violation::Deadlock));
    assert_eq!(violation(Bug::IgnoreHolds), Some(Violation::Livelock));
}

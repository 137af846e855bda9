//! A standing store through deaths, freezes and partitions.

use pagemesh_sim::standing::{self, Blow, Tally};

#[test]
fn blocks_are_linearizable_and_become_whole_again() {
    let mut tally = Tally::new();
    for seed in 0..300 {
        standing::run(seed, false, &mut tally)
            .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    }
    let blows = Blow::ALL.map(|blow| format!("{blow:?}"));
    let cases = ["Tolerated", "BadNetwork", "Minority", "Storm", "fenced", "failed"];
    assert!(blows.iter().map(String::as_str).chain(cases).all(|case| tally[case] > 5), "{tally:?}");
}

#[test]
fn a_read_past_the_end_of_a_lease_would_be_noticed() {
    let mut errors = (0..300).filter_map(|seed| standing::run(seed, true, &mut Tally::new()).err());
    assert!(errors.next().unwrap().contains("no order of the calls explains"));
}

#[test]
fn a_worker_outlives_every_agent_that_it_first_knew() {
    assert_eq!(standing::space::run(1159, &mut Tally::new()), Ok(()));
}

#[test]
fn a_tuple_space_keeps_the_papers_rules() {
    let mut tally = Tally::new();
    for seed in 0..200 {
        standing::space::run(seed, &mut tally)
            .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    }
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
    assert!(cases.iter().all(|&case| tally[case] > 5), "{tally:?}");
}

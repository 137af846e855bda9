//! The commands that work on a store with no job, interrupted at every call that they make.

use fastrand::Rng;
use pagemesh_pfs::{CheckScope, Disk, Error, FolderId, Layout, NodeId, Result, Store};
use pagemesh_sim::disks::{SimDisks, StoredFiles};

type StoreCommand = fn(&mut Store<SimDisks>) -> Result<()>;

fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    (0..length).map(|index| if index % 40 < 9 { 0 } else { rng.u8(..) }).collect()
}

fn folders(numbers: std::ops::Range<usize>) -> Vec<FolderId> {
    numbers.map(FolderId).collect()
}

fn filled_disks(nodes: usize) -> SimDisks {
    let disks = SimDisks::default();
    let mut store = disks.store(nodes, 2).unwrap();
    for (name, length) in [("long", 101), ("empty", 0), ("short", 1)] {
        store.import(name, &bytes(1, length)[..], drop).unwrap();
    }
    disks
}

const COMMANDS: [(&str, StoreCommand); 8] = [
    ("replace", |store| store.import("long", &bytes(2, 64)[..], drop)),
    ("add", |store| store.import("more", &bytes(3, 9)[..], drop)),
    ("remove", |store| store.remove("long")),
    ("grow", |store| store.restripe(Layout::full(4), &folders(0..4), drop)),
    ("shrink", |store| store.restripe(Layout::full(2), &folders(0..2), drop)),
    ("check", |store| store.check(CheckScope::EveryFile, drop).map(drop)),
    ("move", |store| store.restripe(Layout::full(3), &folders(2..5), drop)),
    ("add several", |store| {
        let mut import = store.begin_import()?;
        import.add("long", &bytes(4, 30)[..], drop)?;
        import.add("more", &bytes(5, 50)[..], drop)?;
        import.commit()
    }),
];

/// Each state in which `command` can be killed, and last the one in which it ends.
fn interruptions(start: &SimDisks, command: StoreCommand) -> Vec<SimDisks> {
    let mut states = Vec::new();
    for calls_left in 0.. {
        let disks = start.copy();
        disks.fail_after(Some(calls_left));
        let result = disks.open_store().and_then(|mut store| command(&mut store));
        disks.fail_after(None);
        states.push(disks);
        match result {
            Ok(()) => break,
            Err(error) => assert!(error.to_string().contains("no power"), "{error}"),
        }
    }
    states
}

fn after_cut(disks: &SimDisks, rng: &mut Rng) -> SimDisks {
    let disks = disks.copy();
    disks.cut_power(rng);
    disks
}

#[track_caller]
fn assert_one_of(disks: &SimDisks, allowed: &[&StoredFiles], what: &str) {
    let found = disks.contents().unwrap_or_else(|error| panic!("{what}: {error}"));
    assert!(allowed.contains(&&found), "{what}");
}

#[test]
fn a_command_cut_off_anywhere_leaves_the_old_files_or_the_new() {
    let (start, rng) = (filled_disks(3), &mut Rng::with_seed(0));
    let old = start.contents().unwrap();
    for (name, command) in COMMANDS {
        let states = interruptions(&start, command);
        let ended = states.last().unwrap();
        let new = ended.contents().unwrap();
        assert_eq!(new == old, ["grow", "shrink", "check", "move"].contains(&name));
        for state in states.iter().flat_map(|state| [state; 10]) {
            let disks = after_cut(state, rng);
            let allowed: &[_] = if std::ptr::eq(state, ended) { &[&new] } else { &[&old, &new] };
            assert_one_of(&disks, allowed, name);
            for folder in disks.folders() {
                assert_one_of(&disks.without(folder), allowed, name);
            }
        }
    }
}

#[test]
fn a_power_cut_while_tidying_up_after_a_kill_loses_nothing() {
    let rng = &mut Rng::with_seed(0);
    for nodes in [1, 3] {
        let start = filled_disks(nodes);
        let killed = interruptions(&start, COMMANDS[0].1);
        let (old, new) = (start.contents().unwrap(), killed.last().unwrap().contents().unwrap());
        for state in killed.iter().flat_map(|state| interruptions(state, Store::settle)) {
            (0..10).for_each(|_| assert_one_of(&after_cut(&state, rng), &[&old, &new], "settle"));
        }
    }
}

#[test]
fn a_folder_that_comes_back_with_a_commit_that_the_others_dropped_does_no_harm() {
    let start = filled_disks(3);
    for state in interruptions(&start, COMMANDS[0].1) {
        let (absent, rest) = (state.disk(FolderId(0)), state.without(FolderId(0)));
        let mut store = rest.open_store().unwrap();
        store.check(CheckScope::MissingFiles, drop).unwrap();
        COMMANDS[1].1(&mut store).unwrap();
        let expected = rest.contents().unwrap();
        rest.replace(FolderId(0), Some(absent));
        assert_one_of(&rest, &[&expected], "returned");
    }
}

#[test]
fn a_repair_cut_off_anywhere_loses_nothing_and_a_whole_one_restores_both_copies() {
    let contents = filled_disks(3).contents().unwrap();
    for seed in 0..60 {
        let (disks, rng) = (filled_disks(3), &mut Rng::with_seed(seed));
        let folder = FolderId(rng.usize(..3));
        disks.with(folder, |disk| (0..4).for_each(|_| disk.damage(rng))).unwrap();
        let disks = if seed % 10 == 0 { disks.without(folder) } else { disks };

        let states = interruptions(&disks, COMMANDS[5].1);
        states
            .iter()
            .for_each(|state| assert_one_of(&after_cut(state, rng), &[&contents], "repair"));
        let repaired = after_cut(states.last().unwrap(), rng);
        (0..3).for_each(|node| {
            assert_one_of(&repaired.without(FolderId(node)), &[&contents], "repaired")
        });
    }
}

#[test]
fn an_old_copy_of_a_folder_is_never_served() {
    let disks = filled_disks(2);
    let stale = disks.disk(FolderId(0));
    COMMANDS[0].1(&mut disks.open_store().unwrap()).unwrap();
    let current = disks.contents().unwrap();
    disks.replace(FolderId(0), Some(stale));
    assert_one_of(&disks, &[&current], "stale");
}

#[test]
fn pages_with_no_good_copy_stay_lost_and_never_turn_into_zeros() {
    let disks = filled_disks(3);
    for node in [0, 1] {
        disks.replace(FolderId(node), None);
    }
    assert!(matches!(disks.open_store().unwrap().settle(), Err(Error::FoldersMissing(_))));
    for node in [0, 1] {
        disks.replace(FolderId(node), Some(Default::default()));
    }
    for _ in 0..2 {
        let findings = disks.open_store().unwrap().check(CheckScope::EveryFile, drop).unwrap();
        assert_eq!(findings.lost, [("long".to_owned(), 0, 10), ("short".to_owned(), 0, 1)]);
        assert!(matches!(disks.contents(), Err(Error::Lost { offset: 0, .. })));
    }
}

#[test]
fn a_damaged_catalogue_never_leads_back_to_an_older_one() {
    let disks = filled_disks(2);
    let stale = disks.disk(FolderId(1));
    COMMANDS[1].1(&mut disks.open_store().unwrap()).unwrap();
    disks.replace(FolderId(1), Some(stale));
    let mut disk = disks.disk(FolderId(0));
    let catalogue =
        disk.list().unwrap().into_iter().find(|name| name.ends_with(".committed")).unwrap();
    disk.truncate(&catalogue, 50).unwrap();
    disks.replace(FolderId(0), Some(disk));
    assert!(matches!(disks.contents(), Err(Error::NewestUnreadable { .. })));
}

#[test]
fn going_on_without_a_host_is_safe_to_cut_off_whether_or_not_it_comes_back() {
    let (start, rng, away) = (filled_disks(3), &mut Rng::with_seed(0), FolderId(1));
    let old = start.contents().unwrap();
    let command: StoreCommand =
        |store| store.restripe(Layout { nodes: 3, lost: vec![NodeId(1)] }, &folders(0..3), drop);
    let states = interruptions(&start.without(away), command);
    for state in states.iter().flat_map(|state| [state; 10]).map(|state| after_cut(state, rng)) {
        assert!(!state.folders().contains(&away));
        assert_one_of(&state, &[&old], "without it");
        state.replace(away, Some(start.disk(away)));
        assert_one_of(&state, &[&old], "with it");
    }
    assert_one_of(&states.last().unwrap().without(FolderId(0)), &[&old], "after a further loss");
}

/// Damages several disks, as long as every page keeps one good copy somewhere.
fn disks_with_last_copies(rng: &mut Rng) -> SimDisks {
    let (mut disks, contents) = (filled_disks(3), filled_disks(3).contents().unwrap());
    for _ in 0..12 {
        let (damaged, folder) = (disks.copy(), FolderId(rng.usize(..3)));
        damaged.with(folder, |disk| disk.damage(rng)).unwrap();
        if damaged.contents().is_ok_and(|found| found == contents) {
            disks = damaged;
        }
    }
    disks
}

#[test]
fn no_command_destroys_the_last_good_copy_of_a_page() {
    let leave_out: StoreCommand = |store| {
        store.mark_failed(FolderId(1));
        store.restripe(Layout { nodes: 3, lost: vec![NodeId(1)] }, &folders(0..3), drop)
    };
    let mut stores_with_last_copies = 0;
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let start = disks_with_last_copies(rng);
        stores_with_last_copies += usize::from(start.without(FolderId(1)).contents().is_err());
        let old = start.contents().unwrap();
        for (name, command) in COMMANDS.into_iter().chain([("leave out", leave_out)]) {
            let states = interruptions(&start, command);
            let new = states.last().unwrap().contents().unwrap();
            assert_eq!(new["short"], old["short"], "{name}, seed {seed}");
            for state in &states {
                assert_one_of(&after_cut(state, rng), &[&old, &new], name);
            }
        }
    }
    assert!(stores_with_last_copies >= 4);
}

#[test]
fn a_rebuild_of_many_files_that_is_cut_off_anywhere_is_finished_by_the_next() {
    let (disks, rng) = (SimDisks::default(), &mut Rng::with_seed(0));
    let mut store = disks.store(2, 2).unwrap();
    let mut import = store.begin_import().unwrap();
    (0..30).for_each(|seed| import.add(&seed.to_string(), &bytes(seed, 20)[..], drop).unwrap());
    import.commit().unwrap();
    let contents = disks.contents().unwrap();
    let rebuild: StoreCommand = |store| store.check(CheckScope::MissingFiles, drop).map(drop);
    for state in interruptions(&disks.without(FolderId(0)), rebuild) {
        let state = after_cut(&state, rng);
        rebuild(&mut state.open_store().unwrap()).unwrap();
        assert_one_of(&state.without(FolderId(1)), &[&contents], "rebuilt");
    }
}

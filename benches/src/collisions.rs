//! The figures of Meyer auf der Heide and Vöcking for redundant hashing, with the product's scheduler.

use pagemesh_pfs::collision::{CopyChoice, hash_below, schedule};

use crate::sample::print_head;

const REQUESTS: usize = 1_000_000;

/// Returns the contention and the phases.
fn serve(requests: impl Iterator<Item = Vec<usize>>, needed: usize, modules: usize) -> [usize; 2] {
    let mut loads = vec![0; modules];
    let CopyChoice { phases, .. } = schedule(&Vec::from_iter(requests), needed, &mut loads);
    [loads.into_iter().max().unwrap_or(0), phases]
}

pub fn run(runs: u16) -> bool {
    print_head("| Placement | Objects | Contention | Phases | The paper |");
    let mut is_on_target = true;
    let mut row = |name: &str,
                   objects: &str,
                   paper: Option<(usize, &str)>,
                   serve: &dyn Fn(u64) -> [usize; 2]| {
        let results = Vec::from_iter((0..runs.into()).map(serve));
        let [contention, phases] = [0, 1].map(|index| {
            let values = results.iter().map(|result| result[index]);
            (values.clone().min().unwrap_or(0), values.max().unwrap_or(0))
        });
        is_on_target &= paper.is_none_or(|(limit, _)| contention.1 <= limit);
        let show =
            |(low, high)| if low == high { format!("{low}") } else { format!("{low} to {high}") };
        let phases = paper.map_or(String::new(), |_| show(phases));
        let (contention, paper) = (show(contention), paper.map_or("", |(_, words)| words));
        println!("| {name} | {objects} | {contention} | {phases} | {paper} |");
    };
    let at_random = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        std::iter::repeat_with(move || rng.u64(..1 << 40)).take(REQUESTS)
    };
    let strided = |seed| (seed..).step_by(1000).take(REQUESTS);
    for (copies, needed, paper) in [(2, 1, (2, "2")), (3, 2, (3, "At most 3, in about 3 phases"))] {
        let place = |object| {
            let module = |class| class * REQUESTS + hash_below(class as u64, object, REQUESTS);
            Vec::from_iter((0..copies).map(module))
        };
        let name = format!("a = {copies}, b = {needed}");
        row(&name, "At random", Some(paper), &|seed| {
            serve(at_random(seed).map(place), needed, copies * REQUESTS)
        });
        row(&name, "Every 1,000th", Some(paper), &|seed| {
            serve(strided(seed).map(place), needed, copies * REQUESTS)
        });
    }
    // With one copy there is nothing to schedule. These have as many modules as a = 2.
    let modules = 2 * REQUESTS;
    let alone = |objects: &mut dyn Iterator<Item = u64>, place: &dyn Fn(u64) -> usize| {
        let mut loads = vec![0; modules];
        objects.for_each(|object| loads[place(object)] += 1);
        [loads.into_iter().max().unwrap_or(0), 0]
    };
    let round_robin = |object| usize::try_from(object).expect("it has 40 bits") % modules;
    let places: [(_, &dyn Fn(u64) -> usize); 2] =
        [("One hash", &|object| hash_below(0, object, modules)), ("Round robin", &round_robin)];
    for (name, place) in places {
        row(name, "At random", None, &|seed| alone(&mut at_random(seed), place));
        row(name, "Every 1,000th", None, &|seed| alone(&mut strided(seed), place));
    }
    is_on_target
}

//! Figure 2 of Kermarrec and Morin: how many of MGS's recovery copies were there already.

use anyhow::Result;

use crate::product::Product;
use crate::sample::print_head;

/// Returns whether more than half of the copies existed, as in the paper.
pub fn run(product: &Product) -> Result<bool> {
    print_head("| Interval | Recovery copies that existed | Pages that needed no transfer |");
    let mut is_on_target = true;
    for interval in [100, 250, 500] {
        product.run(&format!(
            "mgs -n 4 --size 1024 --checkpoint-every {interval} --report report.json"
        ))?;
        let total = |name| product.counters(name).map(|nodes| nodes.iter().sum::<u64>() as f64);
        let (reused, created) =
            (total("recovery_copies_reused")?, total("recovery_copies_created")?);
        // A page has two recovery copies, and its owner's always exists.
        let (of_copies, of_pages) =
            (1.0 - created / (2.0 * (reused + created)), reused / (reused + created));
        println!("| {interval} | {:.0}% | {:.0}% |", 100.0 * of_copies, 100.0 * of_pages);
        is_on_target &= of_copies > 0.5;
    }
    Ok(is_on_target)
}

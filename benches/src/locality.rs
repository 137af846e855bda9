//! Figure 5 of Kermarrec and Morin: where MGS's reads of its mapped input come from, on 4 nodes.

use anyhow::Result;

use crate::product::Product;
use crate::sample::print_head;

/// Returns whether about half of the reads are local, as in the paper.
pub fn run(product: &Product) -> Result<bool> {
    product.run("mgs -n 4 --size 1024 --dir store --output store:input")?;
    product.run("mgs --dir store --input store:input --report report.json")?;
    let [primary, mirror, remote] = ["local_primary_reads", "local_mirror_reads", "remote_reads"]
        .map(|name| product.counters(name));
    let (primary, mirror, remote) = (primary?, mirror?, remote?);

    print_head("| Node | Local primary | Local mirror | Remote |");
    let print_row = |name: String, pages: [u64; 3]| {
        let shares = pages.map(|part| 100.0 * part as f64 / pages.iter().sum::<u64>() as f64);
        println!("| {name} | {:.0}% | {:.0}% | {:.0}% |", shares[0], shares[1], shares[2]);
        shares
    };
    (0..primary.len()).for_each(|node| {
        _ = print_row(node.to_string(), [primary[node], mirror[node], remote[node]])
    });
    let [_, _, remote_share] =
        print_row("all".to_owned(), [primary, mirror, remote].map(|nodes| nodes.iter().sum()));
    Ok((45.0..=55.0).contains(&remote_share))
}

//! Put and get of a large block, against streaming the same bytes over a bare transport.

use std::time::Instant;

use anyhow::{Result, ensure};
use pagemesh::{BlockOptions, Protocol};

use crate::floors::{self, Transport};
use crate::product::Product;
use crate::sample::{Sample, print_head};
use crate::standing::StandingStore;

const BYTES: usize = 64 << 20;
const TARGET: f64 = 0.5;

enum Case {
    Floor(Transport),
    Put(Protocol, usize),
    Get(Protocol),
}

pub fn run(product: &Product, runs: u16) -> Result<bool> {
    print_head("| 64 MiB | Milliseconds: median (range) | Share of the bare rate, for each copy |");
    let (mut bytes, mut is_on_target) = (vec![0; BYTES], true);
    fastrand::fill(&mut bytes);
    for (flag, transports) in
        [("quic", &[Transport::Tls, Transport::Quic][..]), ("tcp", &[Transport::Tcp])]
    {
        let standing = StandingStore::up(product, "blocks", &format!("-n 3 --transport {flag}"))?;
        let store = standing.connect()?;
        let (all, majority) = (Protocol::WriteAll, Protocol::Majority);
        let mut cases = Vec::from_iter(transports.iter().copied().map(Case::Floor));
        cases.extend([1, 2, 3].map(|copies| Case::Put(all, copies)));
        cases.extend([Case::Put(majority, 3), Case::Get(all), Case::Get(majority)]);
        let samples = Sample::take_all_in_turn(&cases, runs, |case| {
            let (protocol, copies) = match *case {
                Case::Floor(transport) => return Ok(1e3 * floors::stream(transport, BYTES)?),
                Case::Put(protocol, copies) => (protocol, copies),
                Case::Get(protocol) => (protocol, 3),
            };
            let block =
                store.alloc(BYTES, &BlockOptions::new().protocol(protocol).copies(copies))?;
            let start = Instant::now();
            block.put(&bytes)?;
            let put = start.elapsed();
            // The last copy of a majority's put may still be on its way.
            std::thread::sleep(put);
            let start = Instant::now();
            let (read, get) = (block.get::<u8>()?, start.elapsed());
            ensure!(read == bytes, "a wrong value was read");
            block.free()?;
            Ok(1e3 * if matches!(case, Case::Put(..)) { put } else { get }.as_secs_f64())
        })?;
        let floor = samples[..transports.len()]
            .iter()
            .min_by(|a, b| a.median().total_cmp(&b.median()))
            .expect("there is one");
        for (case, sample) in cases.iter().zip(&samples) {
            let (name, copies) = match *case {
                Case::Floor(transport) => {
                    println!("| Bare {transport:?} | {sample} | |");
                    continue;
                }
                // A majority's put need not wait for more than two.
                Case::Put(protocol, copies) => (
                    format!("put, {protocol:?}, copies: {copies}"),
                    if protocol == majority { 2 } else { copies },
                ),
                Case::Get(protocol) => (format!("get, {protocol:?}"), 1),
            };
            let share = copies as f64 * floor.ratio_to(sample);
            println!("| {flag}: {name} | {sample} | {:.0}% |", 100.0 * share);
            is_on_target &= share >= TARGET;
        }
    }
    Ok(is_on_target)
}

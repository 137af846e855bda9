//! `pagemesh mgs` and `pagemesh matmul`, against plain serial code.

use std::fmt::Write;

use serde_json::Value;

use crate::harness::{Sandbox, as_rank, total};

type Rows = Vec<Vec<f64>>;

fn sample(rows: u32, columns: u32) -> Rows {
    let value =
        |row: u32, column: u32| f64::from((row + 1) * (column + 2) * (row + column + 3)).sin();
    (0..rows).map(|row| (0..columns).map(|column| value(row, column)).collect()).collect()
}

fn save(sandbox: &Sandbox, name: &str, rows: &Rows) {
    let mut text =
        format!("%%MatrixMarket matrix array real general\n{} {}\n", rows.len(), rows[0].len());
    for column in 0..rows[0].len() {
        rows.iter().for_each(|row| writeln!(text, "{:e}", row[column]).unwrap());
    }
    sandbox.write(name, text);
}

pub fn load(sandbox: &Sandbox, name: &str) -> (Vec<u64>, Vec<f64>) {
    let file = npyz::NpyFile::new(std::fs::File::open(sandbox.path(name)).unwrap()).unwrap();
    (file.shape().to_vec(), file.into_vec().unwrap())
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}

#[track_caller]
fn assert_close(sandbox: &Sandbox, name: &str, expected: &Rows) {
    let (shape, values) = load(sandbox, name);
    assert_eq!(shape, [expected.len() as u64, expected[0].len() as u64]);
    let mut pairs = values.iter().zip(expected.concat());
    assert!(pairs.all(|(value, expected)| (value - expected).abs() < 1e-11));
}

#[test]
fn mgs_matches_serial_code_with_the_same_bits_on_any_nodes() {
    let sandbox = Sandbox::unprivileged();
    let mut rows = sample(90, 700);
    save(&sandbox, "a.mtx", &rows);
    for k in 0..rows.len() {
        let (done, rest) = rows.split_at_mut(k + 1);
        let length = dot(&done[k], &done[k]).sqrt();
        done[k].iter_mut().for_each(|value| *value /= length);
        for row in rest {
            let component = dot(row, &done[k]);
            row.iter_mut().zip(&done[k]).for_each(|(value, pivot)| *value -= component * pivot);
        }
    }
    let results =
        ["-n 1", "-n 2 --transport tcp", "-n 4 --transport quic", "-n 5 --ranks 7"].map(|job| {
            let ended =
                sandbox.run(&format!("mgs {job} --input a.mtx --output q.npy --json")).succeeded();
            let outcome: Value = serde_json::from_str(&ended.stdout).unwrap();
            assert!(outcome["seconds"].as_f64().unwrap() > 0.0);
            assert!((1e-17..1e-13).contains(&outcome["error"].as_f64().unwrap()));
            assert_eq!(ended.stderr, "");
            assert_close(&sandbox, "q.npy", &rows);
            load(&sandbox, "q.npy")
        });
    assert!(results.iter().all(|result| result == &results[0]));
}

#[test]
fn inputs_and_outputs_in_the_store_give_the_same_bits_as_local_ones() {
    let sandbox = Sandbox::new();
    let mut rows = sample(300, 300);
    rows.iter_mut().enumerate().for_each(|(index, row)| row[index] += 30.0);
    save(&sandbox, "a.mtx", &rows);
    for words in [
        "mgs --input a.mtx --output q.npy",
        "matmul -n 3 --input q.npy --input a.mtx --output c.npy",
        "matmul -n 3 --input q.npy --input q.npy --output square.npy",
        "fs import a.mtx text --dir store -n 3",
        "fs import q.npy native --dir store",
        "mgs --dir store --input store:text --output store:q",
        "matmul --dir store --input store:q --input store:text --output store:c",
        "matmul --dir store --input store:native --input store:native --output store:square",
    ] {
        sandbox.run(words).succeeded();
    }
    for name in ["q", "c", "square"] {
        sandbox.run(&format!("fs export {name} exported.npy --dir store")).succeeded();
        assert!(load(&sandbox, "exported.npy") == load(&sandbox, &format!("{name}.npy")), "{name}");
    }

    let mut bytes = sandbox.read("q.npy");
    *bytes.last_chunk_mut().unwrap() = f64::NAN.to_le_bytes();
    for (bytes, cause) in [(&bytes[..], "row 300, column 300"), (&bytes[..5000], "truncated")] {
        sandbox.write("bad.npy", bytes);
        sandbox.run("fs import bad.npy bad --dir store").succeeded();
        sandbox.run("mgs --dir store --input store:bad --output store:q").failed(1, cause);
        sandbox.run("matmul --dir store --input store:bad --input store:q").failed(1, cause);
    }
}

#[test]
fn the_bits_are_the_same_with_four_times_more_data_than_memory() {
    let sandbox = Sandbox::new();
    // Few but long rows keep MGS's passes over the disk few.
    let mut text = "%%MatrixMarket matrix coordinate real general\n32 65536 4000\n".to_owned();
    for index in 0..4000u32 {
        let (row, column) = (index % 32 + 1, index * 131 % 65521 % 997 * 65 + 1);
        writeln!(text, "{row} {column} {}", f64::from(index).cos()).unwrap();
    }
    sandbox.write("wide.mtx", text);
    for program in ["mgs --input wide.mtx", "matmul --size 840"] {
        sandbox.run(&format!("{program} -n 4 --output ample.npy")).succeeded();
        sandbox
            .run(&format!("{program} -n 4 --memory 1MiB --output tight.npy --report report.json"))
            .succeeded();
        assert!(load(&sandbox, "ample.npy") == load(&sandbox, "tight.npy"), "{program}");
        assert!(total(&sandbox.json("report.json"), "pages_swapped_in") > 3000);
    }
}

#[test]
fn checkpoints_change_no_bit_of_the_result() {
    let sandbox = Sandbox::new();
    for program in ["mgs -n 3 --size 300", "matmul -n 3 --size 700"] {
        sandbox.run(&format!("{program} --output plain.npy")).succeeded();
        sandbox.run(&format!("{program} --output saved.npy --checkpoint-every 50 --permanent-every 100 --report report.json")).succeeded();
        assert!(load(&sandbox, "plain.npy") == load(&sandbox, "saved.npy"), "{program}");
        assert_eq!(sandbox.json("report.json")["checkpoints"]["permanent"], 2);
    }
}

#[test]
fn a_random_matrix_does_not_depend_on_the_job() {
    let sandbox = Sandbox::new();
    sandbox.run("mgs -n 1 --size 150 --output one.npy").succeeded();
    sandbox.run("mgs -n 3 --ranks 4 --size 150 --output four.npy").succeeded();
    assert_eq!(load(&sandbox, "one.npy"), load(&sandbox, "four.npy"));
}

#[test]
fn matmul_matches_serial_code_for_awkward_shapes() {
    let sandbox = Sandbox::new();
    for (rows, inner, columns) in [(1, 1, 1), (2, 700, 3), (131, 67, 259)] {
        let (a, b) = (sample(rows, inner), sample(inner, columns));
        save(&sandbox, "a.mtx", &a);
        save(&sandbox, "b.mtx", &b);
        let b_columns: Rows =
            (0..b[0].len()).map(|column| b.iter().map(|row| row[column]).collect()).collect();
        let product =
            a.iter().map(|row| b_columns.iter().map(|column| dot(row, column)).collect()).collect();
        sandbox.run("matmul -n 4 --input a.mtx --input b.mtx --output c.npy").succeeded();
        assert_close(&sandbox, "c.npy", &product);
    }
}

#[test]
fn mgs_copes_with_very_large_and_very_small_numbers() {
    let sandbox = Sandbox::new();
    save(&sandbox, "a.mtx", &vec![vec![3e300, 4e300], vec![-4e-300, 3e-300]]);
    sandbox.run("mgs -n 2 --input a.mtx --output q.npy").succeeded();
    assert_close(&sandbox, "q.npy", &vec![vec![0.6, 0.8], vec![-0.8, 0.6]]);
}

#[test]
fn bad_input_is_named_and_leaves_the_output_untouched() {
    let sandbox = Sandbox::new();
    let mut dependent = sample(5, 9);
    dependent[3] = dependent[0].iter().zip(&dependent[2]).map(|(a, b)| 0.3 * a - b).collect();
    save(&sandbox, "dependent.mtx", &dependent);
    save(&sandbox, "tall.mtx", &sample(3, 2));
    save(&sandbox, "zero.mtx", &vec![vec![1.0, 0.0], vec![0.0, 0.0]]);
    save(&sandbox, "nan.mtx", &vec![vec![1.0, f64::NAN]]);
    save(&sandbox, "big.mtx", &vec![vec![1e200]]);
    let header = "%%MatrixMarket matrix coordinate real general\n";
    sandbox.write("cut.mtx", format!("{header}2 2 2\n1 1 1\n"));
    sandbox.write("vast.mtx", format!("{header}9000000000 9000000000 0\n"));
    sandbox.write("out.npy", "precious");

    for (words, cause) in [
        ("mgs --input dependent.mtx", "linearly dependent: row 4"),
        ("mgs --input tall.mtx", "linearly dependent: there are 3"),
        ("mgs --input zero.mtx", "row 2 is all zeros"),
        ("mgs --input nan.mtx", "is NaN"),
        ("mgs --input cut.mtx", "truncated"),
        ("mgs --input vast.mtx", "too large for this job"),
        ("matmul --size 3000000", "too large for this job"),
        ("mgs --input store:absent --dir store", "no file named \"absent\""),
        ("mgs --input store:a", "needs --dir"),
        ("mgs --input absent.mtx", "No such file"),
        ("matmul --input tall.mtx --input tall.mtx", "A is 3 × 2 and B is 3 × 2"),
        ("matmul --input big.mtx --input big.mtx", "overflows"),
        ("matmul --input tall.mtx", "two matrices"),
    ] {
        let ended = sandbox.run(&format!("{words} -n 3 --output out.npy")).failed(1, cause);
        assert_eq!((ended.stdout.as_str(), ended.stderr.matches(cause).count()), ("", 1));
        assert_eq!(sandbox.read("out.npy"), b"precious");
    }
    sandbox.run("mgs --size 10 --output absent/q.npy").failed(1, "cannot write \"absent/q.npy\"");
}

#[test]
fn the_hello_program_prints_the_sum_on_every_rank() {
    mod hello {
        include!("../../../../examples/src/bin/hello.rs");
        pub fn run() -> pagemesh::Result<()> {
            main()
        }
    }
    as_rank(|_| Ok(hello::run()?));
    let output = Sandbox::new().run_job("-n 4").succeeded().stdout;
    assert_eq!(output.matches("sees the sum 333328333350000").count(), 4);
}

#[test]
fn mgs_gets_its_pivots_with_the_barriers() {
    let sandbox = Sandbox::new();
    sandbox.run("mgs -n 3 --size 500 --report report.json").succeeded();
    // Each of the 500 pivots is one page, which two other nodes read.
    let foreseen = total(&sandbox.json("report.json"), "pages_foreseen");
    assert!((850..=1000).contains(&foreseen), "{foreseen}");
}

#[test]
fn jacobi_is_the_plain_loop_on_any_layout() {
    const SIZE: usize = 100;
    const SWEEPS: usize = 90;
    as_rank(|job| {
        let mut grid = pagemesh_examples::jacobi::Grid::new(job, SIZE)?;
        let mut plain: Vec<f64> =
            (0..SIZE * SIZE).map(|index| 1.0 / (1 + index / SIZE % 7) as f64).collect();
        for _ in 0..SWEEPS {
            grid.sweep(job)?;
            let old = plain.clone();
            for at in (SIZE..(SIZE - 1) * SIZE).filter(|at| (1..SIZE - 1).contains(&(at % SIZE))) {
                plain[at] = 0.25 * (old[at - SIZE] + old[at + SIZE] + old[at - 1] + old[at + 1]);
            }
        }
        assert!((grid.total_heat(job)? / plain.iter().sum::<f64>() - 1.0).abs() < 1e-12);
        Ok(())
    });
    for options in ["--ranks 2", "-n 4", "-n 3 --ranks 5 --env PAGEMESH_HINTS=off"] {
        Sandbox::new().run_job(options).succeeded();
    }
}

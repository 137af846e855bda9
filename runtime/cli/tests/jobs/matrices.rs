//! The matrix files that `mgs` and `matmul` read and write.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;

use rawzip::CompressionMethod;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::examples::load;
use crate::harness::{Ended, Json, Sandbox, assert_says, signal, wait_until};

/// The matrix in every input below, by rows.
const MATRIX: [f64; 8] = [1.5, 0.0, -2.0, 0.0, 0.0, 3.0, 0.0, 4.25];
const MARKET: &[u8] =
    b"%%MatrixMarket matrix coordinate real general\n2 4 4\n1 1 1.5\n1 3 -2\n2 2 3\n2 4 4.25\n";
const IDENTITY: &str =
    "%%MatrixMarket matrix coordinate pattern general\n4 4 4\n1 1\n2 2\n3 3\n4 4\n";

fn npy(element: &str, order: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let is_fortran = if order == "F" { "True" } else { "False" };
    let header =
        format!("{{'descr': '{element}', 'fortran_order': {is_fortran}, 'shape': ({shape}), }}\n");
    let length = u16::try_from(header.len()).unwrap().to_le_bytes();
    [b"\x93NUMPY\x01\x00", &length[..], header.as_bytes(), data].concat()
}

fn floats(order: &str, shape: &str, values: &[f64]) -> Vec<u8> {
    npy("<f8", order, shape, bytemuck::cast_slice(values))
}

fn integers(values: &[i32]) -> Vec<u8> {
    npy("<i4", "C", &format!("{},", values.len()), bytemuck::cast_slice(values))
}

fn dense() -> Vec<u8> {
    floats("C", "2, 4", &MATRIX)
}

fn encoded(mut encoder: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    encoded(flate2::read::GzEncoder::new(bytes, flate2::Compression::fast()))
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    encoded(bzip2::read::BzEncoder::new(bytes, bzip2::Compression::fast()))
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    let options = lzma_rust2::XzOptions::with_preset(0);
    let mut encoder = lzma_rust2::XzWriter::new(Vec::new(), options).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for &(name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, bytes).unwrap();
    }
    archive.into_inner().unwrap()
}

/// Compresses `bytes` with the LZMA header of a zip archive's member.
fn lzma(bytes: &[u8]) -> Vec<u8> {
    let options = lzma_rust2::LzmaOptions::with_preset(0);
    let start = [&[9, 4, 5, 0, options.get_props()][..], &options.dict_size.to_le_bytes()].concat();
    let mut encoder = lzma_rust2::LzmaWriter::new_no_header(start, &options, false).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn npz(arrays: &[(&str, Vec<u8>)], method: CompressionMethod) -> Vec<u8> {
    let mut archive = rawzip::ZipArchiveWriter::new(Vec::new());
    for (name, bytes) in arrays {
        let packed = match method {
            CompressionMethod::DEFLATE => {
                encoded(flate2::read::DeflateEncoder::new(&bytes[..], Default::default()))
            }
            CompressionMethod::LZMA => lzma(bytes),
            _ => bytes.clone(),
        };
        let name = format!("{name}.npy");
        let (mut entry, _) = archive.new_file(&*name).compression_method(method).start().unwrap();
        entry.write_all(&packed).unwrap();
        let totals = rawzip::DataDescriptorOutput::new(rawzip::crc32(bytes), bytes.len() as u64);
        entry.finish(totals).unwrap();
    }
    archive.finish().unwrap()
}

fn sparse(layout: &str, arrays: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let common = [("format", npy("|S3", "C", "", layout.as_bytes())), ("shape", integers(&[2, 4]))];
    npz(&[arrays, &common].concat(), CompressionMethod::DEFLATE)
}

fn csr_arrays(indices: &[i32]) -> [(&'static str, Vec<u8>); 3] {
    let data = floats("C", "4,", &[1.5, -2.0, 3.0, 4.25]);
    [("indices", integers(indices)), ("indptr", integers(&[0, 2, 4])), ("data", data)]
}

/// Multiplies the file `a`, which gets `bytes`, by the identity matrix.
fn multiply(sandbox: &Sandbox, bytes: &[u8], flags: &str) -> Ended {
    sandbox.write("a", bytes);
    sandbox.write("identity", IDENTITY);
    sandbox.run(&format!("matmul --input a --input identity {flags}"))
}

#[track_caller]
fn assert_result(sandbox: &Sandbox) {
    assert_eq!(load(sandbox, "c.npy"), (vec![2, 4], MATRIX.to_vec()));
    fs::remove_file(sandbox.path("c.npy")).unwrap();
}

#[track_caller]
fn assert_read(sandbox: &Sandbox, bytes: &[u8]) -> Ended {
    let ended = multiply(sandbox, bytes, "--output c.npy").succeeded();
    assert_result(sandbox);
    ended
}

#[test]
fn npy_files_of_python_2_and_of_other_writers_are_read() {
    let sandbox = Sandbox::new();
    assert_read(&sandbox, &floats("C", "2L, 4L", &MATRIX));
    assert_read(&sandbox, &floats("C", "2, 4, 1", &MATRIX));
    assert_read(&sandbox, &npy("float64", "C", "2, 4", bytemuck::cast_slice(&MATRIX)));
    let long_doubles = MATRIX.map(|value| {
        let bits = u128::from(value.to_bits());
        let (sign, exponent) = (bits >> 63, (bits >> 52 & 0x7ff) + 16383 - 1023);
        let x86 = sign << 79 | exponent << 64 | 1 << 63 | (bits & ((1 << 52) - 1)) << 11;
        if value == 0.0 { 0 } else { x86 }.to_le_bytes()
    });
    assert_read(&sandbox, &npy("<f16", "C", "2, 4", &long_doubles.concat()));
}

#[test]
fn market_files_with_remarks_are_read() {
    let text = "%%MatrixMarket matrix coordinate real general from a solver\n2 4 4\n\
                1 1 1.5 % first\n1 3-2\n2 2 3\n2 4 4.25\n";
    assert_read(&Sandbox::new(), text.as_bytes());
}

#[test]
fn every_compression_is_read_in_parts_and_its_damage_is_named() {
    let sandbox = Sandbox::new();
    for (name, compress) in
        [("bzip2", bzip2 as fn(&[u8]) -> _), ("xz", xz), ("zstd", zstd), ("gzip", gzip)]
    {
        assert_read(&sandbox, &[compress(&MARKET[..60]), compress(&MARKET[60..])].concat());
        let mut file = compress(&dense());
        multiply(&sandbox, &file[..file.len() - 9], "").failed(1, "truncated");
        let in_checksum = file.len() - if name == "gzip" { 5 } else { 3 };
        file[in_checksum] ^= 1;
        multiply(&sandbox, &file, "").failed(1, &format!("its {name} data is damaged"));
    }
    assert_read(&sandbox, &zstd(&xz(&dense())));
}

#[test]
fn a_suitesparse_download_gives_its_main_matrix() {
    let sandbox = Sandbox::new();
    let other = IDENTITY.as_bytes();
    let download = tar(&[("m/m_b.mtx", other), ("m/m.mtx", MARKET), ("m/m_x.mtx", other)]);
    assert_read(&sandbox, &[gzip(&download), vec![0; 100]].concat());
    assert_read(&sandbox, &tar(&[("README", b"text"), ("._a.npy", b"x"), ("a.npy", &dense())]));
    multiply(&sandbox, &tar(&[("m/m.mtx", MARKET), ("n/n.mtx", other)]), "")
        .failed(1, "2 files, [\"m/m.mtx\", \"n/n.mtx\"]");
    multiply(&sandbox, &download[..1600], "").failed(1, "truncated");
}

#[test]
fn an_npz_file_is_read_if_it_has_one_array() {
    let sandbox = Sandbox::new();
    assert_read(&sandbox, &npz(&[("arr_0", dense())], CompressionMethod::DEFLATE));
    assert_read(&sandbox, &npz(&[("arr_0", dense())], CompressionMethod::LZMA));
    let mut stored = npz(&[("arr_0", dense())], CompressionMethod::STORE);
    assert_read(&sandbox, &stored);
    let number = stored.windows(8).position(|bytes| bytes == 1.5f64.to_le_bytes()).unwrap();
    stored[number] ^= 1;
    multiply(&sandbox, &stored, "").failed(1, "wrong checksum");
    multiply(&sandbox, &npz(&[("x", dense()), ("y", dense())], CompressionMethod::DEFLATE), "")
        .failed(1, "numpy.save('A.npy', numpy.load(FILE)[\"x\"])");
}

#[test]
fn every_layout_of_a_sparse_npz_file_is_read() {
    let sandbox = Sandbox::new();
    assert_read(&sandbox, &sparse("csr", &csr_arrays(&[0, 2, 1, 3])));
    let by_columns = ("data", floats("C", "4,", &[1.5, 3.0, -2.0, 4.25]));
    let (indices, pointers) = (integers(&[0, 1, 0, 1]), integers(&[0, 1, 2, 3, 4]));
    let arrays = [("indices", indices), ("indptr", pointers), by_columns];
    assert_read(&sandbox, &sparse("csc", &arrays));

    // The last entry is given in two parts.
    let data = ("data", floats("C", "5,", &[1.5, -2.0, 3.0, 4.0, 0.25]));
    let (rows, columns) = ([0, 0, 1, 1, 1], [0, 2, 1, 3, 3]);
    let apart = [("row", integers(&rows)), ("col", integers(&columns)), data.clone()];
    assert_read(&sandbox, &sparse("coo", &apart));
    for (order, pairs) in
        [("C", [rows, columns].concat()), ("F", vec![0, 0, 0, 2, 1, 1, 1, 3, 1, 3])]
    {
        let coordinates = npy("<i4", order, "2, 5", bytemuck::cast_slice(&pairs));
        assert_read(&sandbox, &sparse("coo", &[("coords", coordinates), data.clone()]));
    }

    // Each 9 pads a diagonal outside the matrix.
    for data in [
        floats("C", "2, 4", &[1.5, 3.0, 9.0, 9.0, 9.0, 9.0, -2.0, 4.25]),
        floats("F", "2, 4", &[1.5, 9.0, 3.0, 9.0, 9.0, -2.0, 9.0, 4.25]),
    ] {
        assert_read(&sandbox, &sparse("dia", &[("offsets", integers(&[0, 2])), ("data", data)]));
    }
    for data in [
        floats("C", "2, 2, 2", &[1.5, 0.0, 0.0, 3.0, -2.0, 0.0, 0.0, 4.25]),
        floats("F", "2, 2, 2", &[1.5, -2.0, 0.0, 0.0, 0.0, 0.0, 3.0, 4.25]),
    ] {
        let arrays =
            [("indices", integers(&[0, 1])), ("indptr", integers(&[0, 2])), ("data", data)];
        assert_read(&sandbox, &sparse("bsr", &arrays));
    }
}

#[test]
fn the_parts_of_a_sparse_matrix_are_not_taken_for_a_matrix() {
    let sandbox = Sandbox::new();
    let arrays = csr_arrays(&[0, 2, 1, 3]);
    let ended = multiply(&sandbox, &npz(&arrays, CompressionMethod::DEFLATE), "")
        .failed(1, "scipy.sparse.save_npz");
    assert!(!ended.stderr.contains("Unpack"), "{ended:?}");
    multiply(&sandbox, &sparse("csr", &csr_arrays(&[0, 2, 1, 4])), "")
        .failed(1, "outside its shape");
    multiply(&sandbox, &sparse("csc", &arrays), "").failed(1, "do not fit together");

    for name in ["data.npy", "format.npy", "shape.npy"] {
        sandbox.write(name, &arrays[2].1);
    }
    sandbox.run("mgs --input data.npy").said("one array of an unpacked sparse matrix");
}

#[test]
fn delimited_text_is_read_or_its_doubt_is_named() {
    let sandbox = Sandbox::new();
    let from_numpy = b"# saved\n1.5e+00 0e+00 -2e+00 0e+00\n0e+00 3e+00 0e+00 4.25e+00\n";
    assert_eq!(assert_read(&sandbox, from_numpy).stderr, "");
    let from_spreadsheet = "\u{feff};a;b;c;d\r\nx;1,5;0;-2;0\r\ny;0;3;0;4,25\r\n;;;;\r\n";
    let notes = assert_read(&sandbox, from_spreadsheet.as_bytes()).stderr;
    assert_says(&notes, &["line 1 is skipped", "column 1 is skipped"]);
    multiply(&sandbox, b"1;2;3;4\n1,500;2;3;4\n", "").failed(1, "line 2: the comma in \"1,500\"");
    multiply(&sandbox, b"1,2,3,4\n#N/A,2,3,4\n", "").failed(1, "line 2, column 1: \"#N/A\"");
}

#[test]
fn pipes_and_stored_files_may_hold_any_format() {
    let sandbox = Sandbox::new();
    sandbox.write("identity", IDENTITY);
    let text = b"1.5,0,-2,0\n0,3,0,4.25\n".to_vec();
    for bytes in [sparse("csr", &csr_arrays(&[0, 2, 1, 3])), gzip(&tar(&[("a", &dense())])), text] {
        sandbox.import("a", &bytes, 2);
        sandbox
            .run("matmul --dir store --input store:a --input identity --output c.npy")
            .succeeded();
        assert_result(&sandbox);
        let line =
            "cat imported | $PAGEMESH matmul --input /dev/stdin --input identity --output c.npy";
        sandbox.shell("sh", line).succeeded();
        assert_result(&sandbox);
    }
}

#[test]
fn hdf5_and_mat_files_are_named_with_the_line_that_converts_them() {
    let sandbox = Sandbox::new();
    let hdf5 = b"\x89HDF\r\n\x1a\n\0\0\0\0";
    let mat = |version| format!("{:512}", format!("MATLAB {version} MAT-file, Platform: GLNXA64"));
    for (bytes, name, line) in [
        (hdf5.to_vec(), "an HDF5 file", "h5py.File(FILE)['NAME'][()])"),
        (mat("5.0").into(), "a MATLAB .mat file", "scipy.io.loadmat(FILE)['NAME']"),
        ([mat("7.3").as_bytes(), hdf5].concat(), "a MATLAB 7.3 .mat file", "['NAME'][()].T"),
    ] {
        multiply(&sandbox, &bytes, "").failed(1, name).failed(1, line);
    }
}

#[test]
fn decompression_bombs_are_refused_but_well_compressed_matrices_are_not() {
    let sandbox = Sandbox::new();
    // A frame of `blocks` runs of 128 KiB of zeros, each in four bytes.
    let zeros = |blocks: usize| {
        [&b"\x28\xb5\x2f\xfd\0\x38"[..], &b"\x02\0\x10\0".repeat(blocks), b"\x01\0\0"].concat()
    };
    for start in [dense(), b"PK\x03\x04".to_vec(), tar(&[("a", MARKET)])] {
        let bomb = gzip(&[zstd(&start), zeros(80_000)].concat());
        multiply(&sandbox, &bomb, "").failed(1, "decompression bomb");
    }
    let nested = (0..7).fold(dense(), |bytes, _| gzip(&bytes));
    multiply(&sandbox, &nested, "").failed(1, "more than 6 times over");

    // 20 MiB of zeros follow the first number of one long row.
    let start = floats("C", &format!("{},", 1 + (160 << 14)), &[2.0]);
    sandbox.write("row", [zstd(&start), zeros(160)].concat());
    sandbox.run("mgs --input row").printed("1 × 2621441");
}

#[test]
fn an_output_gets_the_format_of_its_name_with_every_bit() {
    let sandbox = Sandbox::new();
    let values =
        [0.1 + 0.2, -1e-300, 5e-324, 1e300, 1.0 / 3.0, 0.0, 123_456_789_012_345_680.0, 1.0];
    let first = "0.30000000000000004";
    let market =
        format!("%%MatrixMarket matrix array real general\n2 4\n{first}\n0.3333333333333333\n");
    for (name, start) in [
        ("q.mtx", market.as_bytes()),
        ("q.CSV", format!("{first},-1e-300,5e-324,1e300\n").as_bytes()),
        ("q.tsv", format!("{first}\t").as_bytes()),
        ("q.txt", format!("{first} ").as_bytes()),
        ("q.npz", b"PK\x03\x04"),
        ("q.mtx.gz", market.as_bytes()),
        ("q.gz", b"\x93NUMPY"),
        ("q.csv.bz2", b"BZh"),
        ("q.npy.xz", b"\xfd7zXZ"),
        ("q.result", b"\x93NUMPY"),
    ] {
        multiply(&sandbox, &floats("C", "2, 4", &values), &format!("--output {name}")).succeeded();
        let file = sandbox.read(name);
        let gunzip = || encoded(flate2::read::GzDecoder::new(&file[..]));
        let inner = if name.ends_with(".gz") { gunzip() } else { file.clone() };
        assert!(inner.starts_with(start), "{name}: {}", String::from_utf8_lossy(&inner));
        multiply(&sandbox, &file, "--output c.npy").succeeded();
        assert_eq!(load(&sandbox, "c.npy"), (vec![2, 4], values.to_vec()), "{name}");
    }
}

#[test]
fn an_output_name_that_would_mislead_is_refused() {
    let sandbox = Sandbox::new();
    for name in ["q.h5", "q.mat", "q.xlsx", "q.npy.zst", "q.tar.gz"] {
        sandbox.run(&format!("mgs --size 2 --output {name}")).failed(1, "files are not written");
        assert!(!sandbox.path(name).exists());
    }
    sandbox.run("matmul --size 2 --dir store --output store:c.mtx").said("always a .npy file");
}

#[test]
fn a_row_that_looks_like_a_comment_is_not_dropped_silently() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "1.5,2\n#####,7\n3,5\n");
    sandbox.run("mgs --input a.csv").said("line 2, and any later one");
}

#[test]
fn one_file_for_the_output_and_the_report_is_refused_before_the_job_starts() {
    let sandbox = Sandbox::new();
    symlink(".", sandbox.path("here")).unwrap();
    symlink("new.json", sandbox.path("dangling.npy")).unwrap();
    sandbox.write("old.json", "precious");
    fs::hard_link(sandbox.path("old.json"), sandbox.path("linked.npy")).unwrap();
    for (output, report) in [
        ("new.json", "new.json"),
        ("tmp/../new.json", "here/./new.json"),
        ("dangling.npy", "new.json"),
        ("linked.npy", "old.json"),
    ] {
        sandbox
            .run(&format!("mgs --size 2 --dir store --output {output} --report {report}"))
            .failed(1, "are the same file");
        assert!(!sandbox.path("new.json").exists() && !sandbox.path("store").exists());
    }
    assert_eq!(sandbox.read("old.json"), b"precious");
}

#[test]
fn the_output_may_replace_an_input_but_the_report_may_not() {
    let sandbox = Sandbox::new();
    sandbox.write("a.npy", IDENTITY);
    symlink("a.npy", sandbox.path("a.json")).unwrap();
    sandbox.run("mgs --input a.npy --report a.json").failed(1, "would replace");
    assert_eq!(sandbox.text("a.npy"), IDENTITY);
    sandbox.run("mgs --input a.npy --output ./a.npy").succeeded();
    assert!(sandbox.read("a.npy").starts_with(b"\x93NUMPY"));
}

#[test]
fn a_job_does_not_start_again_on_an_input_that_its_output_has_replaced() {
    let sandbox = Sandbox::new();
    sandbox.write("a.npy", dense());
    let doubling: Vec<_> = (0..16).map(|index| if index % 5 == 0 { 2.0 } else { 0.0 }).collect();
    sandbox.write("doubling", floats("C", "4, 4", &doubling));
    // A full pipe holds rank 0 up between writing the result and printing its last line.
    let script = r#"set -o pipefail
        { dd if=/dev/zero of=/dev/stdout oflag=nonblock 2>/dev/null
          "$PAGEMESH" matmul --input a.npy --input doubling --output a.npy --dir store --resume
        } | { until [ -e go ]; do sleep 0.05; done; cat >/dev/null; }"#;
    let job = sandbox.start(sandbox.program("bash").args(["-c", script]));
    let rank = sandbox.running_status()["ranks"][0]["pid"].number();
    wait_until("the result", || sandbox.read("a.npy") != dense());
    signal(rank, nix::sys::signal::Signal::SIGKILL);
    sandbox.write("go", "");
    let ended = job.wait();
    let resumed =
        sandbox.run("matmul --input a.npy --input doubling --output a.npy --dir store --resume");
    assert_eq!(load(&sandbox, "a.npy").1, MATRIX.map(|value| 2.0 * value));
    ended.failed(1, "holds the finished result");
    resumed.failed(1, "run the job without --resume");
}

#[test]
fn a_job_is_not_resumed_on_another_input_of_the_same_size_and_time() {
    let sandbox = Sandbox::new();
    let job = "mgs -n 2 --input a.npy --permanent-every 1 --dir store";
    let write = |diagonal: f64| {
        let values = Vec::from_iter((0..16).map(|at| if at % 5 == 0 { diagonal } else { 1.0 }));
        sandbox.write("a.npy", floats("C", "4, 4", &values));
        let file = fs::File::options().write(true).open(sandbox.path("a.npy")).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    };
    write(2.0);
    sandbox.run(&format!("{job} --output /dev/full")).failed(1, "No space");
    write(3.0);
    sandbox.run(&format!("{job} --resume")).failed(1, "changed input");
    write(2.0);
    sandbox.run(&format!("{job} --resume")).succeeded().said("resuming");
}

#[test]
fn a_stored_input_cannot_be_replaced_under_a_checkpoint_but_the_result_may_take_its_name() {
    for (program, output) in [("mgs", "store:a"), ("matmul --input store:a", "c.npy")] {
        let sandbox = Sandbox::new();
        sandbox.import("a", IDENTITY.as_bytes(), 2);
        let job = format!("{program} -n 2 --input store:a --permanent-every 1 --dir store");
        sandbox.run(&format!("{job} --output /dev/full")).failed(1, "No space");
        sandbox.run("fs import --dir store imported a").failed(1, "has \"a\" mapped");
        sandbox.run(&format!("{job} --resume --output {output}")).succeeded().said("resuming");
        assert_eq!(sandbox.export("a").starts_with(b"\x93NUMPY"), output == "store:a");
    }
}

#[test]
fn a_report_is_written_through_a_link_to_a_file_that_is_yet_to_be_made() {
    let sandbox = Sandbox::new();
    symlink("target.json", sandbox.path("link.json")).unwrap();
    sandbox.run("run --report link.json -- true").succeeded();
    assert!(sandbox.path("link.json").is_symlink());
    assert_eq!(sandbox.json("target.json")["state"], "finished");
}

#[test]
fn neither_the_output_nor_the_report_replaces_a_file_of_a_store() {
    let sandbox = Sandbox::new();
    sandbox.import("only", b"precious", 1);
    let pages = sandbox.node_files(0, ".pages").remove(0);
    symlink(&pages, sandbox.path("link.json")).unwrap();
    for flags in [
        &format!("--output {}", pages.display()),
        "--report link.json",
        "--dir store --output store/lock",
        "--dir store --report store/status.json",
        "--dir new --report new/status.json",
    ] {
        sandbox.run(&format!("mgs --size 2 {flags}")).failed(1, "a store's own files");
    }
    for words in ["fs export only link.json --dir store", "drill --report link.json"] {
        sandbox.run(words).failed(1, "a store's own files");
    }
    sandbox
        .run("mgs --size 2 --dir store --output store/q.npy --report store/job.json")
        .succeeded();
    assert_eq!(sandbox.export("only"), b"precious");
}

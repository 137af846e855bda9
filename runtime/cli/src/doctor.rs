//! `pagemesh doctor`: can this machine run a job?

use std::fmt::Write;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::ExitCode;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use nix::sys::resource::{Resource, getrlimit};
use pagemesh_agent::job_folder::{FolderUser, JobFolder};
use pagemesh_agent::machine::{AddressSpace, Cores, FULL_SPACE_BYTES, available_memory};

/// Below this, QUIC drops packets when pages stream at full speed.
const WANTED_SOCKET_BUFFER: ByteSize = ByteSize::mib(4);
const WANTED_OPEN_FILES: u64 = 1024;

enum Diagnosis {
    Good(String),
    /// Jobs run, with a drawback.
    Note(String),
}

fn shared_memory(space: &AddressSpace) -> [(&'static str, Result<Diagnosis>); 3] {
    let size = ByteSize(space.range.len() as u64);
    let room = match space.limit {
        None => Diagnosis::Good(format!("{size} for a job's arrays")),
        Some(limit) => Diagnosis::Note(format!(
            "only {size} for a job's arrays. Run `{limit} unlimited` to have {}",
            ByteSize(FULL_SPACE_BYTES as u64)
        )),
    };
    let system_calls = if space.catches_kernel_faults {
        "this user may give them shared memory directly"
    } else {
        "use pagemesh::io to read or write shared memory, as is usual without root"
    };
    let faults = "catches missing, minor and write faults on shared memory";
    [
        ("userfaultfd", Ok(Diagnosis::Good(faults.to_owned()))),
        ("system calls", Ok(Diagnosis::Good(system_calls.to_owned()))),
        ("address space", Ok(room)),
    ]
}

fn loopback() -> Result<Diagnosis> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .and_then(|listener| TcpStream::connect(listener.local_addr()?))
        .context("the loopback interface does not work; bring it up with `ip link set lo up`")?;
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max")
        .ok()
        .and_then(|text| text.trim().parse().ok());
    Ok(match limit.map(ByteSize) {
        Some(limit) if limit < WANTED_SOCKET_BUFFER => Diagnosis::Good(format!(
            "loopback works. Socket buffers are limited to {limit}, which slows only --transport \
             quic; for that, ask for `sysctl net.core.rmem_max={0} net.core.wmem_max={0}`",
            WANTED_SOCKET_BUFFER.as_u64()
        )),
        _ => Diagnosis::Good("loopback works".to_owned()),
    })
}

fn open_files() -> Result<Diagnosis> {
    Ok(match getrlimit(Resource::RLIMIT_NOFILE)? {
        (_, hard) if hard < WANTED_OPEN_FILES => Diagnosis::Note(format!(
            "at most {hard}, and a node needs one for each peer and up to three for each thread. Ask for a higher `ulimit -Hn`"
        )),
        (soft, hard) => Diagnosis::Good(format!("up to {hard} a node and {soft} a rank")),
    })
}

fn resources() -> Result<Diagnosis> {
    let (cores, memory) = (Cores::find()?.usable, ByteSize(available_memory()? as u64));
    Ok(Diagnosis::Good(format!("{cores} cores, {memory} of memory available")))
}

fn temporary_folder() -> Result<Diagnosis> {
    JobFolder::claim(None, FolderUser::Command)?.close(true, None);
    Ok(Diagnosis::Good(format!("{:?} can be written", std::env::temp_dir())))
}

pub fn run() -> Result<ExitCode> {
    let mut findings = match AddressSpace::probe() {
        Ok(space) => shared_memory(&space).into(),
        Err(obstacle) => vec![("shared memory", Err(obstacle))],
    };
    findings.extend([
        ("network", loopback()),
        ("open files", open_files()),
        ("resources", resources()),
        ("job folder", temporary_folder()),
    ]);

    let mut text = String::new();
    for (subject, finding) in &findings {
        match finding {
            Ok(Diagnosis::Good(detail)) => writeln!(text, "ok    {subject}: {detail}")?,
            Ok(Diagnosis::Note(detail)) => writeln!(text, "note  {subject}: {detail}")?,
            Err(error) => writeln!(text, "FAIL  {subject}: {error:#}")?,
        }
    }
    let can_run = findings.iter().all(|(_, finding)| finding.is_ok());
    let verb = if can_run { "can" } else { "cannot" };
    writeln!(text, "\nThis machine {verb} run a pagemesh job.")?;
    crate::console::print(&text)?;
    Ok(if can_run { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

//! Runs the command, with this test program as its ranks.
//!
//! A test that needs ranks begins with [`as_rank`]. Its job starts this program again, with only
//! that test selected, and there `as_rank` does the rank's work and exits.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::RwLock;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, geteuid};
use serde_json::Value;
use tempfile::TempDir;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(300);
const NOBODY: u32 = 65534;
/// Marks every process that descends from one sandbox.
const MARK: &str = "PAGEMESH_TEST_SANDBOX";
/// Names another build of the command to test, to show that a new test fails on an older release.
const OTHER_COMMAND: &str = "PAGEMESH_TEST_COMMAND";

/// A shell script that runs its arguments as a child.
pub const WRAPPER: &str = "\"$@\"\nexit $?\n";

/// A child that is forked while a program is being copied keeps the copy open for writing, and
/// the copy then cannot be run.
static FORKING: RwLock<()> = RwLock::new(());

pub fn is_rank() -> bool {
    std::env::var_os("PAGEMESH_RANK").is_some()
}

fn this_test() -> [String; 5] {
    let name = std::thread::current().name().unwrap().to_owned();
    [&name, "--exact", "--nocapture", "--quiet", "--test-threads=1"].map(str::to_owned)
}

pub fn as_rank(work: impl FnOnce(pagemesh::Job) -> anyhow::Result<()>) {
    if is_rank() {
        work(pagemesh::init().unwrap()).unwrap();
        std::process::exit(0);
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    wait_for(what, || is_so().then_some(()));
}

#[track_caller]
pub fn wait_for_file(path: impl AsRef<Path>) {
    wait_until(&path.as_ref().to_string_lossy(), || path.as_ref().exists());
}

pub fn signal(pid: u64, signal: Signal) {
    kill(Pid::from_raw(pid.try_into().unwrap()), signal).unwrap();
}

#[track_caller]
pub fn assert_kind<T>(result: pagemesh::Result<T>, kind: pagemesh::ErrorKind) {
    assert_eq!(result.map(drop).unwrap_err().kind(), kind);
}

#[track_caller]
pub fn assert_error<T>(result: pagemesh::Result<T>, part: &str) {
    assert_says(&result.map(drop).unwrap_err().to_string(), &[part]);
}

#[track_caller]
pub fn assert_says(messages: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| messages.contains(part)), "{messages}");
}

/// A folder that commands run in. Dropping it kills what they left, and removes it.
pub struct Sandbox {
    folder: TempDir,
    pagemesh: PathBuf,
    tests: PathBuf,
    user: Option<u32>,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("tmp")).unwrap();
        Self {
            folder,
            pagemesh: std::env::var_os(OTHER_COMMAND)
                .map_or(env!("CARGO_BIN_EXE_pagemesh").into(), PathBuf::from),
            tests: std::env::current_exe().unwrap(),
            user: None,
        }
    }

    /// Runs commands as an ordinary user, even when the tests run as root.
    pub fn unprivileged() -> Self {
        let mut sandbox = Self::new();
        if geteuid().is_root() {
            let _no_forks = FORKING.write().unwrap();
            sandbox.set_mode("", 0o777);
            sandbox.set_mode("tmp", 0o777);
            // The build folder may be closed to other users.
            for (name, program) in
                [("pagemesh", &mut sandbox.pagemesh), ("tests", &mut sandbox.tests)]
            {
                let copy = sandbox.folder.path().join(name);
                fs::copy(&program, &copy).unwrap();
                *program = copy;
            }
            sandbox.user = Some(NOBODY);
        }
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub fn text(&self, name: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.path("")).env("TMPDIR", self.path("tmp")).env(MARK, self.path(""));
        command.env("PAGEMESH", &self.pagemesh).env("RUST_BACKTRACE", "0");
        command.stdin(Stdio::null()).process_group(0);
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(&self.pagemesh);
        command.args(words.split_whitespace());
        command
    }

    /// A job whose ranks run the current test. `words` may end with `--` and a wrapper.
    pub fn job(&self, words: &str) -> Command {
        let mut command = self.command(&format!("run {words}"));
        command.arg(&self.tests).args(this_test());
        command
    }

    /// The current test as a program outside any job, for which `is_rank` holds all the same.
    pub fn outsider(&self) -> Command {
        let mut command = self.program(&self.tests);
        command.args(this_test()).env("PAGEMESH_RANK", "none");
        command
    }

    pub fn start(&self, command: &mut Command) -> Running {
        let capture =
            || tempfile::Builder::new().tempfile_in(self.path("")).unwrap().keep().unwrap();
        let ((stdout_file, stdout), (stderr_file, stderr)) = (capture(), capture());
        let _may_fork = FORKING.read().unwrap();
        let child = command.stdout(stdout_file).stderr(stderr_file).spawn().unwrap();
        Running { child, stdout, stderr }
    }

    pub fn start_command(&self, words: &str) -> Running {
        self.start(&mut self.command(words))
    }

    pub fn start_job(&self, words: &str) -> Running {
        self.start(&mut self.job(words))
    }

    /// Runs a command to its end, and checks that no process outlives it.
    pub fn finish(&self, command: &mut Command) -> Ended {
        let ended = self.start(command).wait();
        assert_eq!(self.processes(), [0; 0], "{ended:?}");
        ended
    }

    pub fn run(&self, words: &str) -> Ended {
        self.finish(&mut self.command(words))
    }

    pub fn run_job(&self, words: &str) -> Ended {
        self.finish(&mut self.job(words))
    }

    /// Runs a job that must succeed, and returns its report.
    #[track_caller]
    pub fn report_of(&self, words: &str) -> Value {
        self.run_job(&format!("{words} --report report.json")).succeeded();
        self.json("report.json")
    }

    pub fn shell(&self, shell: &str, script: &str) -> Ended {
        self.finish(self.program(shell).args(["-c", script]))
    }

    /// Puts a file in the store in the folder `store`.
    pub fn import(&self, name: &str, bytes: &[u8], nodes: usize) {
        self.write("imported", bytes);
        let words = format!("fs import --dir store -n {nodes} -- imported");
        self.finish(self.command(&words).arg(name)).succeeded();
    }

    /// Makes that store a copy of one in `tests/stores`.
    pub fn copy_fixture(&self, name: &str) {
        let fixture = format!("{}/tests/stores/{name}", env!("CARGO_MANIFEST_DIR"));
        self.finish(self.program("cp").args(["-r", &fixture, "store"])).succeeded();
    }

    /// Removes the folder of one node of that store.
    pub fn remove_folder(&self, node: usize) {
        fs::remove_dir_all(self.path(format!("store/node-{node}"))).unwrap();
    }

    #[track_caller]
    pub fn export(&self, name: &str) -> Vec<u8> {
        self.finish(self.command("fs export --dir store --").args([name, "exported"])).succeeded();
        self.read("exported")
    }

    /// The files of one node of that store whose names end in `suffix`.
    pub fn node_files(&self, node: usize, suffix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path(format!("store/node-{node}"))).unwrap();
        let paths = entries.map(|entry| entry.unwrap().path());
        paths.filter(|path| path.to_str().unwrap().ends_with(suffix)).collect()
    }

    pub fn store_bytes(&self, nodes: usize) -> u64 {
        let files = (0..nodes).flat_map(|node| self.node_files(node, ""));
        files.map(|path| path.metadata().unwrap().len()).sum()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// The status of the job in the folder `store`, once all its ranks have started.
    pub fn running_status(&self) -> Value {
        wait_for("the job to run", || {
            let text = self.start_command("status --dir store --json").wait().stdout;
            serde_json::from_str::<Value>(&text).ok().filter(|status| status["state"] == "running")
        })
    }

    pub fn processes(&self) -> Vec<u64> {
        let mark = format!("{MARK}={}", self.path("").display());
        let is_ours = |pid: &u64| {
            let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            environment.split(|&byte| byte == 0).any(|variable| variable == mark.as_bytes())
        };
        let pids = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        pids.filter(is_ours).collect()
    }

    pub fn wait_until_empty(&self) {
        wait_until("all processes to end", || self.processes().is_empty());
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        for pid in self.processes() {
            let _ = kill(Pid::from_raw(pid.try_into().unwrap()), Signal::SIGKILL);
        }
    }
}

pub struct Running {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

fn text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned()
}

impl Running {
    pub fn pid(&self) -> u64 {
        self.child.id().into()
    }

    pub fn signal_group(&self, signal: Signal) -> nix::Result<()> {
        killpg(Pid::from_raw(self.child.id().cast_signed()), signal)
    }

    pub fn wait_for_output(&mut self, wanted: &str, times: usize) {
        wait_until(wanted, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let is_there = text(&self.stdout).matches(wanted).count() >= times;
            assert!(is_there || !has_ended, "ended early: {}", text(&self.stderr));
            is_there
        });
    }

    pub fn wait(mut self) -> Ended {
        let status = wait_for("the command to end", || self.child.try_wait().unwrap());
        Ended { code: status.code(), stdout: text(&self.stdout), stderr: text(&self.stderr) }
    }
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Checks that the command has succeeded, with this in its standard error.
    #[track_caller]
    pub fn said(self, message: &str) -> Self {
        self.failed(0, message)
    }

    /// Checks that the command has succeeded, with this in its standard output.
    #[track_caller]
    pub fn printed(self, text: &str) -> Self {
        assert!(self.code == Some(0) && self.stdout.contains(text), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn failed(self, code: i32, message: &str) -> Self {
        assert!(self.code == Some(code) && self.stderr.contains(message), "{self:#?}");
        self
    }
}

/// Reads a JSON value that must be of the expected type.
pub trait Json {
    fn items(&self) -> std::slice::Iter<'_, Value>;
    fn number(&self) -> u64;
}

impl Json for Value {
    fn items(&self) -> std::slice::Iter<'_, Value> {
        self.as_array().unwrap().iter()
    }

    fn number(&self) -> u64 {
        self.as_u64().unwrap()
    }
}

/// The sum of one counter over a report's nodes.
pub fn total(report: &Value, counter: &str) -> u64 {
    report["nodes"].items().map(|node| node["counters"][counter].number()).sum()
}

/// Bytes that differ from page to page and from seed to seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn alter(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

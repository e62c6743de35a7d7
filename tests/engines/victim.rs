//! Runs a test again in a child process, and kills that.

use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

const DIRECTORY: &str = "PAGEPOOL_VICTIM_DIRECTORY";
const PREFIX: &str = "committed ";

/// Where to work, if this process is the child.
pub fn directory() -> Option<PathBuf> {
    env::var_os(DIRECTORY).map(PathBuf::from)
}

/// Tells the parent of a commit. The child ends here if the parent has gone.
pub fn acknowledge(commit: u64) {
    if writeln!(io::stdout(), "\n{PREFIX}{commit}").is_err() {
        std::process::exit(1);
    }
}

/// Starts `test` as a child, and kills it `delay` after it has acknowledged `commits` commits.
/// Returns the highest that it acknowledged.
pub fn run_and_kill(test: &str, directory: &Path, commits: usize, delay: Duration) -> u64 {
    let mut child = Command::new(env::current_exe().unwrap())
        .args(["--exact", test, "--nocapture"])
        .env(DIRECTORY, directory)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut acknowledged =
        lines.filter_map(|line| line.unwrap().strip_prefix(PREFIX)?.parse().ok());
    let early: Vec<u64> = acknowledged.by_ref().take(commits).collect();
    thread::sleep(delay);
    let ended = child.try_wait().unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(
        early.len() == commits && ended.is_none(),
        "the child ended by itself"
    );
    acknowledged.chain(early).max().unwrap()
}

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use crate::{BINARY, assert_fails, skewed_trace};

/// The length of the file that `process` has open in `directory`.
fn scratch_size(process: u32, directory: &Path) -> Option<u64> {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).ok()?;
    let mut links = descriptors.flatten().map(|entry| entry.path());
    let link = links.find(|link| link.read_link().is_ok_and(|to| to.starts_with(directory)))?;
    Some(link.metadata().ok()?.len())
}

#[test]
fn a_killed_run_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path().canonicalize().unwrap();
    // Far more work than is done before the kill.
    let sizes: Vec<_> = (1..1000).map(|frames| frames.to_string()).collect();
    let mut compare = Command::new(BINARY);
    compare.args([
        "compare",
        "-",
        "--store",
        "file",
        "--frames",
        &sizes.join(","),
    ]);
    compare.arg("--scratch-dir").arg(&directory);
    let mut child = compare.stdin(Stdio::piped()).spawn().unwrap();
    let trace = skewed_trace(20_000, 2000);
    child
        .stdin
        .take()
        .unwrap()
        .write_all(trace.as_bytes())
        .unwrap();

    while scratch_size(child.id(), &directory) < Some(1 << 20) {
        assert_eq!(child.try_wait().unwrap(), None, "it ended by itself");
        sleep(Duration::from_millis(2));
    }
    child.kill().unwrap();
    assert!(!child.wait().unwrap().success());
    assert_eq!(fs::read_dir(directory).unwrap().count(), 0);
}

#[test]
fn a_file_that_would_not_fit_is_refused_before_the_trace_ends() {
    let mut limited = assert_cmd::Command::new("sh");
    limited.args(["-c", "ulimit -f 100000 && exec \"$0\" replay -", BINARY]);
    limited.write_stdin("0 1000000 0 0\nnever parsed\n");
    assert_fails(&mut limited, 1, "has room for");
}

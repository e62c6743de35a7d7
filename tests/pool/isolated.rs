//! For tests that measure or use up something of the whole process.

use std::process::Command;
use std::{env, thread};

const IS_CHILD: &str = "PAGEPOOL_TEST_CHILD";
/// The emulator, with its arguments, where the kernel cannot run this binary by itself.
const RUNNER: &str = "PAGEPOOL_TEST_RUNNER";

/// Runs the calling test again, alone in a new process, and only there runs `test`.
pub fn in_own_process(test: impl FnOnce() -> pagepool::Result<()>) {
    if env::var_os(IS_CHILD).is_some() {
        return test().unwrap();
    }
    let runner = env::var(RUNNER).unwrap_or_default();
    let mut words = (runner.split_whitespace().map(Into::into)).chain(env::current_exe());
    let output = Command::new(words.next().unwrap())
        .args(words)
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    print!("{report}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && report.contains(" 1 passed"));
}

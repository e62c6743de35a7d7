use std::io::Write;
use std::process::{Command, Stdio};

use crate::{BINARY, assert_fails, assert_has, counts, json, pagepool, skewed_trace, stdout};

const COUNTS: [&str; 5] = ["requests", "hits", "misses", "reads", "writes"];

/// With two frames and LRU: page 1 is written when 3 evicts it, and 3 by the final flush.
const SHORT: &str = "1,1\n0,2\n0,2\n1,3\n0,1\n0,3\n";

#[test]
fn counts_are_those_of_an_empty_pool_and_its_final_flush() {
    for store in [
        "file",
        "memory",
        "none",
        "file --doublewrite",
        "file --page-size 512",
    ] {
        let mut replay = pagepool(&format!("replay - --frames 2 --policy lru --store {store}"));
        let result = json(replay.write_stdin(SHORT));
        assert_eq!(counts(&result, COUNTS), [6, 2, 4, 4, 2], "{store}");
        assert!(result["seconds"].as_f64().unwrap() > 0.0);
    }
}

#[test]
fn json_and_csv_have_the_documented_keys() {
    const KEYS: &str = "policy,k,frames,instances,threads,store,page_size,doublewrite,\
                        background_writer,pages,requests,hits,misses,hit_percent,reads,writes,\
                        evictions,seconds,requests_per_second";
    let flags = "replay - --frames 2 --policy lru --doublewrite";
    let object = json(pagepool(flags).write_stdin(SHORT));
    assert!(object.as_object().unwrap().keys().eq(KEYS.split(',')));
    let csv = stdout(
        &pagepool(flags)
            .arg("--csv")
            .write_stdin(SHORT)
            .assert()
            .success(),
    );
    assert_has(
        &csv,
        &format!("{KEYS}\nlru,,2,1,1,file,4096,true,false,3,6,2,4,33.3"),
    );
}

#[test]
fn every_store_gives_the_same_counts() {
    let trace = skewed_trace(5000, 700);
    let replay = |store: &str| {
        let mut replay = pagepool(&format!("replay - --frames 64 --store {store}"));
        // The temporary directory may be in memory, where direct I/O may be refused.
        replay.env("TMPDIR", env!("CARGO_TARGET_TMPDIR"));
        counts(&json(replay.write_stdin(&*trace)), COUNTS)
    };
    let expected = replay("none");
    let direct = cfg!(target_os = "linux").then_some("direct");
    for store in ["file", "memory"].into_iter().chain(direct) {
        assert_eq!(replay(store), expected, "{store}");
    }
}

#[test]
fn each_request_is_a_hit_or_a_miss_at_any_thread_count() {
    let trace = skewed_trace(5003, 100);
    for flags in [
        "--threads 3 --frames 32 --instances 4",
        "--threads 16 --frames 2 --instances 1",
        "--threads 16 --frames 2 --instances 5 --policy lru",
        "--threads 4 --frames 32 --background-writer --store memory",
    ] {
        let result = json(pagepool(&format!("replay - {flags}")).write_stdin(&*trace));
        let [requests, hits, misses, ..] = counts(&result, COUNTS);
        assert_eq!((requests, hits + misses), (5003, 5003), "{flags}");
    }
}

#[test]
fn prints_a_summary_and_no_progress_into_a_pipe() {
    let mut replay = pagepool("replay - --frames 2 --policy LRU-K --k 1");
    let summary = stdout(&replay.write_stdin(SHORT).assert().success().stderr(""));
    assert_has(&summary, "lru-k (K=1)");
    assert_has(&summary, "33.33%");
}

#[test]
fn wrong_arguments_exit_with_2() {
    for (flags, message) in [
        ("--frames 0", "from 1 up"),
        ("--threads 0", "--threads"),
        ("--policy arc", "lru-k-recent"),
        ("--policy lru --k 2", "takes no K"),
        ("--page-size 1000", "power of two"),
        ("--store none --doublewrite", "--doublewrite needs"),
        ("--store memory --scratch-dir .", "--scratch-dir needs"),
        ("--page-column 0", "numbered from 1"),
        ("--json --csv", "cannot be used with"),
    ] {
        assert_fails(&mut pagepool(&format!("replay - {flags}")), 2, message);
    }
}

#[test]
fn failures_exit_with_1_and_print_no_result() {
    for (arguments, trace, message) in [
        ("missing.txt", "", "cannot open missing.txt"),
        ("-", "0,1\n\n7,2\n", "standard input: line 3: the operation"),
        ("-", "Zipf\n0,1\n0,x", "note: line 1 is taken as a title"),
        ("- --scratch-dir missing", "", "scratch file in missing"),
    ] {
        let mut replay = pagepool(&format!("replay {arguments}"));
        assert_eq!(assert_fails(replay.write_stdin(trace), 1, message), "");
    }
}

#[test]
fn closed_pipes_are_no_failure() {
    let mut replay = Command::new(BINARY);
    replay.args(["replay", "-"]).stdin(Stdio::piped());
    let mut child = replay
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop((child.stdout.take(), child.stderr.take()));
    // The header causes a note on standard error.
    write!(child.stdin.take().unwrap(), "op,page\n{SHORT}").unwrap();
    assert!(child.wait().unwrap().success());
}

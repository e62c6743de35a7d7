use std::fs;

use serde_json::json;

use crate::{assert_fails, assert_has, counts, json, pagepool, skewed_trace, stdout};

/// The trace on which FIFO does worse with four frames than with three.
const ANOMALY: &str = "1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n";
const FLAGS: &str = "compare - --policy fifo,lru --frames 3,4";

#[test]
fn json_has_every_run_beside_the_optimum() {
    let results = json(pagepool(FLAGS).write_stdin(ANOMALY));
    let rows = results.as_array().unwrap().iter();
    let keys = ["policy", "frames", "misses", "belady_misses"];
    let rows: Vec<_> = rows.map(|row| keys.map(|key| &row[key])).collect();
    let expected = json!([
        ["fifo", 3, 9, 7],
        ["lru", 3, 10, 7],
        ["fifo", 4, 10, 6],
        ["lru", 4, 8, 6]
    ]);
    assert_eq!(json!(rows), expected);
}

#[test]
fn the_table_and_csv_hold_the_same_results() {
    let table = stdout(
        &pagepool(FLAGS)
            .write_stdin(ANOMALY)
            .assert()
            .success()
            .stderr(""),
    );
    let last: Vec<_> = table.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(
        last[..8],
        ["lru", "4", "1", "1", "33.33%", "50.00%", "8", "0"]
    );

    let csv = stdout(
        &pagepool(FLAGS)
            .arg("--csv")
            .write_stdin(ANOMALY)
            .assert()
            .success(),
    );
    let rows: Vec<Vec<_>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let misses = rows[0].iter().position(|&key| key == "misses").unwrap();
    let column: Vec<_> = rows[1..].iter().map(|row| row[misses]).collect();
    assert_eq!(column, ["9", "10", "10", "8"]);
    assert!(rows.iter().all(|row| row.len() == rows[0].len()));
}

#[test]
fn runs_that_share_a_scratch_file_each_start_empty() {
    let trace = skewed_trace(3000, 300);
    let run = |arguments: &str| json(pagepool(arguments).write_stdin(&*trace));
    let together = run("compare - --store file --policy 2q,lru-k --k 2,3 --frames 20,20");
    let keys = ["hits", "reads", "writes"];
    let policies = ["2q", "lru-k --k 2", "lru-k --k 3"];
    assert_eq!(together.as_array().unwrap().len(), policies.len());
    for (index, policy) in policies.iter().enumerate() {
        let alone = run(&format!("replay - --frames 20 --policy {policy}"));
        assert_eq!(counts(&together[index], keys), counts(&alone, keys));
    }
}

#[test]
fn with_no_flags_every_policy_runs_at_sizes_that_suit_the_trace() {
    for (trace, sizes) in [
        (skewed_trace(3000, 300), vec![4, 8, 16, 32, 64, 128]),
        ("7".into(), vec![1]),
    ] {
        let results = json(pagepool("compare -").write_stdin(trace));
        let by_size = results
            .as_array()
            .unwrap()
            .chunks(pagepool::PolicyKind::ALL.len());
        let found: Vec<_> = by_size.map(|rows| rows[0]["frames"].clone()).collect();
        assert_eq!(found, sizes);
    }
}

#[test]
fn the_chart_follows_what_varies() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("chart.svg");
    for (flags, parts) in [
        ("--frames 3,4", ["Hit rate on", "Belady"]),
        (
            "--frames 3 --threads 1,2",
            ["Throughput on", "store none, 3 frames"],
        ),
        (
            "--frames 3,4 --threads 1,2",
            ["Hit rate on", "fifo, 2 threads"],
        ),
        (
            "--frames 3,4 --threads 1,2 --plot-kind throughput",
            ["Throughput on", "fifo, 4 frames"],
        ),
    ] {
        let mut compare = pagepool(&format!("compare - --policy fifo {flags} --plot"));
        compare.arg(&file).write_stdin(ANOMALY).assert().success();
        let svg = fs::read_to_string(&file).unwrap();
        parts.iter().for_each(|part| assert_has(&svg, part));
    }
}

#[test]
fn wrong_arguments_are_refused_before_the_trace_is_read() {
    for (flags, message) in [
        ("--plot chart.png", ".svg"),
        ("--plot missing/chart.svg", "does not exist"),
        ("--policy lru,fifo --k 2", "none of the policies"),
        ("--frames 4,,8", "from 1 up"),
    ] {
        assert_fails(
            &mut pagepool(&format!("compare missing.txt {flags}")),
            2,
            message,
        );
    }
}

#[test]
fn a_pool_that_is_too_large_is_refused_before_the_others_run() {
    // Far more runs than end before the timeout.
    let sizes: Vec<_> = (1..10_000).map(|frames| frames.to_string()).collect();
    let mut compare = pagepool(&format!(
        "compare - --frames {},{}",
        sizes.join(","),
        usize::MAX
    ));
    compare.write_stdin("0 100000 0 0\n");
    assert_fails(&mut compare, 1, "cannot map");
}

//! The binary against the published traces and the figures that come with them.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{counts, json, pagepool};

const ZIPF: &str = "data-5w-50w-zipf.txt";

fn shared(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../shared/traces")
        .join(name)
}

fn run(arguments: &str, trace: &str) -> Value {
    json(pagepool(arguments).arg(shared(trace)))
}

/// The cells of the lines of `file` that have `separator`, without the heading.
fn rows(file: &str, separator: char) -> Vec<Vec<String>> {
    let text = fs::read_to_string(shared(file)).unwrap();
    let lines = text.lines().filter(|line| line.contains(separator)).skip(1);
    let cell = |cell: &str| cell.trim_matches([' ', '`']).to_string();
    lines
        .map(|line| line.split(separator).map(cell).collect())
        .collect()
}

fn number(cell: &str) -> u64 {
    cell.replace(',', "").parse().unwrap()
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn textbook_policies_give_the_exact_counts() {
    let rows = rows("exact-counts.tsv", '\t');
    assert_eq!(rows.len(), 8);
    for row in rows {
        let store = if row[0] == "lru" { "" } else { "--store none" };
        let k = if row[1].is_empty() { "" } else { "--k" };
        let flags = format!("--policy {} {k} {} {store}", row[0], row[1]);
        let result = run(
            &format!("replay --frames 1024 --instances 1 --threads 1 {flags}"),
            ZIPF,
        );
        let expected = [2, 3, 4].map(|column| number(&row[column]));
        assert_eq!(
            counts(&result, ["hits", "reads", "writes"]),
            expected,
            "{flags}"
        );
    }
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn the_default_policy_keeps_its_hit_rate_across_instances_and_threads() {
    for (instances, threads) in [(1, 1), (1, 16), (4, 1), (4, 16)] {
        let flags = format!("replay --frames 1024 --instances {instances} --threads {threads}");
        let [hits, misses] = counts(&run(&flags, ZIPF), ["hits", "misses"]);
        assert_eq!(hits + misses, 500_000, "{flags}");
        assert!(hits as f64 / 500_000.0 >= 0.435, "{flags}: {hits} hits");
    }
}

/// One test, so that the long traces are read only once.
#[test]
#[ignore = "needs the traces in ../shared"]
fn every_trace_has_its_published_size_and_lru_and_belady_hit_rates() {
    let references = rows("reference-hit-rates.tsv", '\t');
    let mut traces = rows("README.md", '|');
    traces.retain(|row| row.len() == 7 && shared(&row[1]).is_file());
    assert_eq!(traces.len(), 9);
    for trace in traces {
        let name = &trace[1];
        let references: Vec<_> = references.iter().filter(|row| row[0] == *name).collect();
        let sizes: Vec<_> = references.iter().map(|row| row[1].as_str()).collect();
        let results = run(
            &format!("compare --policy lru --frames {}", sizes.join(",")),
            name,
        );
        let size = [number(&trace[3]), number(&trace[4])];
        assert_eq!(counts(&results[0], ["requests", "pages"]), size, "{name}");
        for (index, reference) in references.iter().enumerate() {
            for (key, column) in [("hit_percent", 2), ("belady_hit_percent", 12)] {
                let found = format!("{:.2}", results[index][key].as_f64().unwrap());
                assert_eq!(
                    found, reference[column],
                    "{key} of {name} at {}",
                    reference[1]
                );
            }
        }
    }
}

//! The figures on public traces: exact counts for the textbook policies, hit rates for the default.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::LazyLock;

use pagepool::PolicyKind;

use crate::harness::{Request, counting, hit_rate, run, run_on_threads, sized};

const ZIPF: &str = "data-5w-50w-zipf.txt";

fn text(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/traces");
    let file = File::open(folder.join(name)).unwrap();
    let reader: Box<dyn Read> = match name.rsplit('.').next() {
        Some("gz") => Box::new(flate2::read::GzDecoder::new(file)),
        Some("zst") => Box::new(zstd::Decoder::new(file).unwrap()),
        _ => Box::new(file),
    };
    io::read_to_string(reader).unwrap()
}

/// The rows of a tab-separated file, by column name.
fn table(name: &str) -> Vec<HashMap<String, String>> {
    let text = text(name);
    let mut rows = text.lines().map(|line| line.split('\t').map(String::from));
    let header = rows.next().unwrap();
    rows.map(|row| header.clone().zip(row).collect()).collect()
}

/// A trace, with its pages renumbered densely in ascending order.
fn trace(name: &str) -> Vec<Request> {
    let mut requests = Vec::new();
    for line in text(name)
        .lines()
        .filter(|line| !["", "*"].contains(&line.trim()))
    {
        let mut fields = line
            .trim()
            .split([',', ' '])
            .map(|field| field.parse::<i64>().unwrap());
        let (pages, write) = match (fields.next().unwrap(), fields.next()) {
            (op, Some(page)) if name == ZIPF => (page..page + 1, op == 1),
            (first, count) => (first..first + count.unwrap_or(1), false),
        };
        requests.extend(pages.map(|page| Request {
            page: page as u64,
            write,
        }));
    }
    let mut distinct: Vec<_> = requests.iter().map(|request| request.page).collect();
    distinct.sort_unstable();
    distinct.dedup();
    for request in &mut requests {
        request.page = distinct.binary_search(&request.page).unwrap() as u64;
    }
    requests
}

/// A row of the reference hit rates, and the default policy's on it.
struct Row {
    trace: String,
    frames: usize,
    lru: f64,
    arc: f64,
    s3_fifo: f64,
    one_instance: f64,
    four_instances: f64,
}

/// Measured once for all tests. `--nocapture` shows the table.
static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let mut rows = Vec::new();
    let references = table("reference-hit-rates.tsv");
    for group in references.chunk_by(|one, next| one["trace"] == next["trace"]) {
        let requests = trace(&group[0]["trace"]);
        for reference in group {
            let frames = reference["frames"].parse().unwrap();
            let [one_instance, four_instances] = [1, 4].map(|instances| {
                let pool = counting(sized(frames).instances(instances));
                run(&pool, requests.iter().copied());
                hit_rate(&pool)
            });
            let trace = reference["trace"].clone();
            println!("{trace:22} {frames:7} {one_instance:6.2} {four_instances:6.2}");
            let [lru, arc, s3_fifo] =
                ["LRU", "ARC", "S3-FIFO"].map(|column| reference[column].parse().unwrap());
            rows.push(Row {
                trace,
                frames,
                lru,
                arc,
                s3_fifo,
                one_instance,
                four_instances,
            });
        }
    }
    assert_eq!(rows.len(), 19);
    rows
});

fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().sum::<f64>() / values.count() as f64
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn textbook_policies_give_the_exact_counts() {
    let (requests, rows) = (trace(ZIPF), table("exact-counts.tsv"));
    assert_eq!(rows.len(), 8);
    for row in rows {
        let mut kind: PolicyKind = row["policy"].parse().unwrap();
        if let Ok(k) = row["k"].parse() {
            kind = kind.with_k(k).unwrap();
        }
        let pool = counting(sized(1024).policy(kind));
        run(&pool, requests.iter().copied());
        pool.flush_all().unwrap();
        let stats = pool.stats();
        let expected =
            ["hits", "reads", "writes"].map(|column| row[column].parse::<u64>().unwrap());
        assert_eq!(
            [stats.hits, stats.reads, stats.writes],
            expected,
            "{kind:?}"
        );
    }
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn the_mean_beats_s3_fifo_and_the_best_policy_of_each_row() {
    const MEAN_OF_THE_BEST: f64 = 55.35;
    let ours = mean(ROWS.iter().map(|row| row.one_instance));
    println!("mean {ours:.2}");
    assert!(ours > mean(ROWS.iter().map(|row| row.s3_fifo)), "{ours}");
    assert!(ours > MEAN_OF_THE_BEST, "{ours}");
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn no_row_is_a_point_below_lru() {
    for row in ROWS.iter() {
        assert!(
            row.one_instance >= row.lru - 1.0,
            "{} at {}",
            row.trace,
            row.frames
        );
    }
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn oltp_is_at_or_above_arc() {
    let oltp = ROWS.iter().filter(|row| row.trace.starts_with("OLTP"));
    let leads: Vec<_> = oltp.map(|row| row.one_instance - row.arc).collect();
    assert!(
        leads.len() == 3 && leads.iter().all(|&lead| lead >= 0.0),
        "{leads:?}"
    );
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn four_instances_lose_at_most_half_a_point() {
    let large = ROWS.iter().filter(|row| row.frames >= 1000);
    let loss = mean(large.map(|row| row.one_instance - row.four_instances));
    println!("four instances lose {loss:.2}");
    assert!(loss <= 0.5, "{loss}");
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn zipf_gets_more_hits_and_needs_less_io_than_with_any_textbook_policy() {
    let pool = counting(sized(1024));
    run(&pool, trace(ZIPF));
    pool.flush_all().unwrap();
    let (rate, io) = (hit_rate(&pool), pool.stats().reads + pool.stats().writes);
    println!("{rate:.2}% hits, {io} reads and writes");
    assert!(rate >= 44.7, "{rate}");
    assert!(io < 410_000, "{io}");
}

#[test]
#[ignore = "needs the traces in ../shared"]
fn zipf_holds_up_on_many_threads_and_instances() {
    let requests = trace(ZIPF);
    for (instances, threads) in [(1, 1), (4, 1), (1, 16), (4, 16)] {
        let pool = counting(sized(1024).instances(instances));
        run_on_threads(&pool, &requests, threads);
        let rate = hit_rate(&pool);
        println!("{instances} instances, {threads} threads: {rate:.2}");
        assert!(
            rate >= 43.5,
            "{rate} on {instances} instances and {threads} threads"
        );
    }
}

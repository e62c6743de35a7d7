//! A concurrent, persistent B+tree with latch coupling: `cargo run --example btree`.
//!
//! Four threads fill a tree that is far larger than its pool. Then the file is opened again.

#![forbid(unsafe_code)]

mod tree;

use std::{io, thread};

use pagepool::BufferPool;
use tree::BTree;

const KEYS: u64 = 200_000;
const THREADS: u64 = 4;

fn main() -> io::Result<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("squares.pages");

    let pool = BufferPool::builder().frames(64).open(&path)?;
    let tree = BTree::open(&pool)?;
    let fill = |first| {
        let mut keys = (first..KEYS).step_by(THREADS as usize);
        keys.try_for_each(|key| tree.insert(key, key * key).map(drop))
    };
    thread::scope(|scope| {
        let writers = Vec::from_iter((0..THREADS).map(|first| scope.spawn(move || fill(first))));
        (writers.into_iter()).try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    tree.remove(12)?;
    let (pages, frames) = (pool.main_file().page_count()?, pool.frames());
    println!("stored {KEYS} squares in {pages} pages, through {frames} frames");
    pool.close()?;

    let pool = BufferPool::builder().frames(8).open(&path)?;
    let tree = BTree::open(&pool)?;
    println!("after reopening, 1234 has {:?}", tree.get(1234)?);
    let entries = tree.range(10..15).collect::<Result<Vec<_>, _>>()?;
    println!("10..15, with 12 removed: {entries:?}");
    Ok(())
}

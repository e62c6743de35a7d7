//! redb on the pool, checked by stock redb.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use pagepool::{BufferPool, FileId};
use redb::{
    CompactionMode, Database, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition,
};

use crate::{backend, victim};

const ROWS: TableDefinition<u64, &[u8]> = TableDefinition::new("rows");
const POOL_BYTES: usize = 256 << 10;
const ROWS_PER_COMMIT: u64 = 100;

fn pool() -> Arc<BufferPool> {
    let builder = BufferPool::builder().bytes(POOL_BYTES).instances(2);
    Arc::new(builder.background_writer(true).in_memory().unwrap())
}

/// Scatters the rows of a commit over the whole tree.
fn key(row: u64) -> u64 {
    row.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// About 1 KiB, but now and then several pages.
fn value(row: u64) -> Vec<u8> {
    let words = if row.is_multiple_of(97) {
        2000
    } else {
        100 + row % 50
    };
    (0..words)
        .flat_map(|word| key(row + word).to_le_bytes())
        .collect()
}

/// Commits the next rows, and returns how many there are then.
fn commit_rows(database: &Database) -> u64 {
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(ROWS).unwrap();
    let first = table.len().unwrap();
    for row in first..first + ROWS_PER_COMMIT {
        table.insert(key(row), value(row).as_slice()).unwrap();
    }
    drop(table);
    transaction.commit().unwrap();
    first + ROWS_PER_COMMIT
}

/// Checks every `step`th row of a snapshot, and returns how many rows it has.
fn check_rows(database: &Database, step: usize) -> u64 {
    let table = database.begin_read().unwrap().open_table(ROWS).unwrap();
    let rows = table.len().unwrap();
    assert_eq!(rows % ROWS_PER_COMMIT, 0, "a commit shows in part");
    for row in (0..rows).step_by(step) {
        let stored = table.get(key(row)).unwrap().expect("a committed row");
        assert!(stored.value() == value(row), "row {row} differs");
    }
    rows
}

/// Runs two writers of `commits` transactions each, beside two readers.
fn transact(database: &Database, commits: u64, committed: impl Fn(u64) + Sync) {
    committed(commit_rows(database));
    thread::scope(|scope| {
        let write = || (0..commits).for_each(|_| committed(commit_rows(database)));
        let writers = Arc::new([scope.spawn(write), scope.spawn(write)]);
        for step in [7, 11] {
            let writers = Arc::clone(&writers);
            scope.spawn(move || {
                let mut seen = 0;
                while writers.iter().any(|writer| !writer.is_finished()) {
                    let rows = check_rows(database, step);
                    assert!(rows >= seen, "a later snapshot has fewer rows");
                    seen = rows;
                }
            });
        }
    });
}

fn rows_that_stock_redb_finds(path: &Path) -> u64 {
    let mut stock = Database::open(path).unwrap();
    assert!(stock.check_integrity().unwrap(), "it had to be repaired");
    check_rows(&stock, 1)
}

fn assert_ten_times_the_pool(rows: u64) {
    let bytes: usize = (0..rows).map(|row| value(row).len()).sum();
    assert!(bytes >= 10 * POOL_BYTES, "only {bytes} bytes");
}

#[test]
fn concurrent_transactions_on_two_databases_in_one_pool() {
    let (directory, pool) = (tempfile::tempdir().unwrap(), pool());
    let run = |number: u16| {
        let path = directory.path().join(format!("{number}.redb"));
        let database = backend::open(&pool, number.into(), &path).unwrap();
        transact(&database, 14, |_| {});
        let stats = pool.file(number.into()).stats().unwrap();
        assert!(stats.hits > 0 && stats.evictions > 1000, "{stats:?}");
        database.close().unwrap();
        let rows = rows_that_stock_redb_finds(&path);
        assert_eq!(rows, 29 * ROWS_PER_COMMIT);
        assert_ten_times_the_pool(rows);
    };
    thread::scope(|scope| {
        scope.spawn(|| run(1));
        run(2);
    });
}

#[test]
fn compacts_a_database_that_stock_redb_made() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("rows.redb");
    let stock = Database::create(&path).unwrap();
    let rows = (0..20).map(|_| commit_rows(&stock)).max().unwrap();
    stock.close().unwrap();
    let size_before = path.metadata().unwrap().len();

    let mut database = backend::open(&pool(), FileId::from(1), &path).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(ROWS).unwrap();
    for row in ROWS_PER_COMMIT..rows {
        assert!(table.remove(key(row)).unwrap().is_some());
    }
    drop(table);
    transaction.commit().unwrap();
    database.compact(CompactionMode::default()).unwrap();
    database.close().unwrap();

    assert!(path.metadata().unwrap().len() < size_before / 2);
    assert_eq!(rows_that_stock_redb_finds(&path), ROWS_PER_COMMIT);
}

#[test]
fn committed_rows_survive_a_kill() {
    if let Some(directory) = victim::directory() {
        let database = backend::open(&pool(), FileId::from(1), &directory.join("rows.redb"));
        return transact(&database.unwrap(), u64::MAX, victim::acknowledge);
    }
    let directory = tempfile::tempdir().unwrap();
    let (path, copy) = (
        directory.path().join("rows.redb"),
        directory.path().join("copy.redb"),
    );
    let mut rows = 0;
    for kill in 0..6 {
        let test = "redb_on_pool::committed_rows_survive_a_kill";
        let committed =
            victim::run_and_kill(test, directory.path(), 5, Duration::from_millis(3 * kill));
        // Stock redb gets a copy, so that the next child recovers the file through the pool.
        std::fs::copy(&path, &copy).unwrap();
        rows = rows_that_stock_redb_finds(&copy);
        assert!(rows >= committed, "{rows} of {committed} committed rows");
    }
    assert_ten_times_the_pool(rows);
}

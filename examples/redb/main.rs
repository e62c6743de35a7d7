//! The embedded database redb, with a pool for its cache: `cargo run --example redb`.

#![forbid(unsafe_code)]

mod backend;

use std::error::Error;
use std::sync::Arc;

use pagepool::{BufferPool, FileId};
use redb::{Database, ReadableDatabase, ReadableTableMetadata, TableDefinition};

const ROWS: TableDefinition<u64, &[u8]> = TableDefinition::new("rows");

fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("rows.redb");
    // The main file stays empty: each database is attached under an id of its own.
    let builder = BufferPool::builder().bytes(1 << 20).background_writer(true);
    let pool = Arc::new(builder.in_memory()?);

    let database = backend::open(&pool, FileId::from(1), &path)?;
    let transaction = database.begin_write()?;
    let mut rows = transaction.open_table(ROWS)?;
    for key in 0..10_000 {
        rows.insert(key, [key as u8; 1000].as_slice())?;
    }
    drop(rows);
    transaction.commit()?;
    database.close()?;
    println!("through a pool of 1 MiB: {:?}", pool.stats());

    let mut stock = Database::open(&path)?;
    println!("stock redb finds it intact: {}", stock.check_integrity()?);
    println!("rows: {}", stock.begin_read()?.open_table(ROWS)?.len()?);
    Ok(())
}

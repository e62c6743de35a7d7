//! Write-ahead logging: `cargo run --example wal DIRECTORY`.
//!
//! It moves money for ten seconds. Kill it at any moment and run it again: the books still balance.

#![forbid(unsafe_code)]

mod bank;

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bank::{ACCOUNTS, Bank, Transfer};

fn main() -> Result<(), Box<dyn Error>> {
    let directory = std::env::args_os().nth(1).map(PathBuf::from);
    let directory = directory.ok_or("name a directory for the bank's two files")?;
    std::fs::create_dir_all(&directory)?;

    let mut bank = Bank::open(&directory)?;
    let (transfers, sum) = (bank.commit()?, bank.balances()?.iter().sum::<i64>());
    println!("recovered {transfers} transfers; the balances add up to {sum}");

    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(10) {
        let from = rand::random_range(0..ACCOUNTS);
        let to = (from + rand::random_range(1..ACCOUNTS)) % ACCOUNTS;
        let amount = rand::random();
        bank.transfer(Transfer { from, to, amount })?;
    }
    println!("committed {} transfers", bank.commit()?);
    Ok(())
}

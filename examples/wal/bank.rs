//! Accounts, one a page, whose transfers survive a crash whole or not at all.
//!
//! A transfer changes two pages, and the pool may write either at any time. The log hook sees to it
//! that the transfer's record is durable first, so recovery can always redo the other half.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use pagepool::{BufferPool, Lsn};

/// The number of accounts. Each starts at zero.
pub const ACCOUNTS: u8 = 64;

/// Moves `amount` between two accounts.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub from: u8,
    pub to: u8,
    pub amount: u8,
}

impl Transfer {
    /// The last byte tells a record from the zeros that a power cut can leave. A log with longer
    /// records needs a checksum.
    fn encode(self) -> [u8; 4] {
        [self.from, self.to, self.amount, 0xff]
    }

    fn decode(&[from, to, amount, mark]: &[u8; 4]) -> Option<Self> {
        (mark == 0xff).then_some(Self { from, to, amount })
    }
}

/// The LSN of a record is its number, from 1.
#[derive(Debug)]
struct Log {
    file: BufWriter<File>,
    appended: u64,
    durable: u64,
}

impl Log {
    /// Also returns the records, and cuts off what follows the last whole one.
    fn open(path: &Path) -> io::Result<(Self, Vec<Transfer>)> {
        let mut file = (File::options().read(true).append(true).create(true)).open(path)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let records = Vec::from_iter(bytes.as_chunks().0.iter().map_while(Transfer::decode));
        let appended = records.len() as u64;
        file.set_len(appended * 4)?;
        let log = Self {
            file: BufWriter::new(file),
            appended,
            // A killed process can leave records that are readable, but not synced.
            durable: 0,
        };
        Ok((log, records))
    }

    fn append(&mut self, transfer: Transfer) -> io::Result<Lsn> {
        self.file.write_all(&transfer.encode())?;
        self.appended += 1;
        Ok(self.appended.into())
    }

    fn make_durable(&mut self, lsn: Lsn) -> io::Result<()> {
        if u64::from(lsn) > self.durable {
            self.file.flush()?;
            self.file.get_ref().sync_data()?;
            self.durable = self.appended;
        }
        Ok(())
    }
}

fn lock(log: &Mutex<Log>) -> MutexGuard<'_, Log> {
    log.lock().expect("nothing panics with the log locked")
}

/// The accounts and their log. After an error, open it again.
#[derive(Debug)]
pub struct Bank {
    pool: BufferPool,
    log: Arc<Mutex<Log>>,
}

impl Bank {
    /// Opens the bank in `directory`, or founds it, and redoes what its pages lack.
    pub fn open(directory: &Path) -> io::Result<Self> {
        let (log, records) = Log::open(&directory.join("bank.log"))?;
        let log = Arc::new(Mutex::new(log));
        let hooked = Arc::clone(&log);
        // Creating this file syncs the directory, and so the name of the log as well.
        let pool = BufferPool::builder()
            .frames(16)
            .write_ahead_log(move |lsn| lock(&hooked).make_durable(lsn))
            .open(directory.join("bank.pages"))?;
        while pool.main_file().page_count()? < ACCOUNTS.into() {
            drop(pool.new_page()?);
        }
        pool.checkpoint()?;
        let bank = Self { pool, log };
        for (number, transfer) in (1..).zip(records) {
            bank.apply(transfer, Lsn::from(number))?;
        }
        Ok(bank)
    }

    /// Logs a transfer and makes it. It is durable after [`commit`](Self::commit), or sooner.
    pub fn transfer(&mut self, transfer: Transfer) -> io::Result<()> {
        if transfer.from == transfer.to || transfer.from.max(transfer.to) >= ACCOUNTS {
            let reason = "a transfer needs two different accounts that exist";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
        }
        // The log is unlocked again before the pool is called, since the pool may call the hook.
        let lsn = lock(&self.log).append(transfer)?;
        self.apply(transfer, lsn)
    }

    fn apply(&self, Transfer { from, to, amount }: Transfer, lsn: Lsn) -> io::Result<()> {
        for (account, change) in [(from, -i64::from(amount)), (to, amount.into())] {
            let mut page = self.pool.write(u64::from(account).into())?;
            // In recovery, the page's LSN tells whether it has this change already.
            if page.lsn() < lsn {
                let balance = balance_in(&page) + change;
                page[..8].copy_from_slice(&balance.to_le_bytes());
                page.set_lsn(lsn);
            }
        }
        Ok(())
    }

    /// Makes all transfers durable without writing a page, and returns how many there ever were.
    pub fn commit(&self) -> io::Result<u64> {
        let mut log = lock(&self.log);
        let last = log.appended;
        log.make_durable(last.into()).map(|()| last)
    }

    /// The balance of every account.
    pub fn balances(&self) -> io::Result<Vec<i64>> {
        let balance = |account: u64| Ok(balance_in(&self.pool.read(account.into())?));
        (0..ACCOUNTS.into()).map(balance).collect()
    }
}

fn balance_in(page: &[u8]) -> i64 {
    i64::from_le_bytes(page.as_chunks().0[0])
}

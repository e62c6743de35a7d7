//! A storage that orders nothing, so that it hides no missing edge of the pool's.

use std::io;
use std::sync::{Mutex, MutexGuard};

use loom::cell::UnsafeCell;
use pagepool_loom::Storage;

use super::{COUNTER, NUMBER, PAGE_SIZE};

const PAGES: usize = 32;

#[derive(Default)]
struct Page {
    written: u8,
    durable: u8,
    reads: usize,
    fail_next_read: bool,
    fail_next_write: bool,
    fail_next_sync: bool,
    /// Makes loom report two transfers of the page that the pool has not ordered.
    transfers: UnsafeCell<()>,
}

/// Its lock is the standard one, which loom does not see.
#[derive(Default)]
pub struct Disk(Mutex<[Page; PAGES]>);

impl Disk {
    fn pages(&self) -> MutexGuard<'_, [Page; PAGES]> {
        self.0.lock().unwrap()
    }

    /// The page's counter as last written.
    pub fn written(&self, page: u8) -> u8 {
        self.pages()[usize::from(page)].written
    }

    /// The page's counter as of the last sync.
    pub fn durable(&self, page: u8) -> u8 {
        self.pages()[usize::from(page)].durable
    }

    pub fn reads(&self, page: u8) -> usize {
        self.pages()[usize::from(page)].reads
    }

    pub fn fail_next_read(&self, page: u8) {
        self.pages()[usize::from(page)].fail_next_read = true;
    }

    pub fn fail_next_write(&self, page: u8) {
        self.pages()[usize::from(page)].fail_next_write = true;
    }

    pub fn fail_next_sync(&self) {
        self.pages()[0].fail_next_sync = true;
    }

    pub fn has_yet_to_fail_a_sync(&self) -> bool {
        self.pages()[0].fail_next_sync
    }
}

fn fail_once(armed: &mut bool) -> io::Result<()> {
    match std::mem::take(armed) {
        true => Err(io::Error::other("injected")),
        false => Ok(()),
    }
}

/// Each call moves one page, and the pool continues a longer transfer.
impl Storage for Disk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let number = offset as usize / PAGE_SIZE;
        let page = &mut self.pages()[number];
        page.transfers.with(|_| ());
        fail_once(&mut page.fail_next_read)?;
        page.reads += 1;
        (buf[NUMBER], buf[COUNTER]) = (number as u8, page.written);
        Ok(PAGE_SIZE)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let number = offset as usize / PAGE_SIZE;
        let page = &mut self.pages()[number];
        page.transfers.with_mut(|_| ());
        fail_once(&mut page.fail_next_write)?;
        page.written = super::counter(buf, number as u8);
        Ok(PAGE_SIZE)
    }

    fn size(&self) -> io::Result<u64> {
        Ok((PAGES * PAGE_SIZE) as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        for page in &mut self.pages()[size as usize / PAGE_SIZE..] {
            page.transfers.with_mut(|_| ());
            page.written = 0;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        fail_once(&mut self.pages()[0].fail_next_sync)?;
        (self.pages().iter_mut()).for_each(|page| page.durable = page.written);
        Ok(())
    }
}

//! A custom storage chooses how long a flush's writes are, and can take scattered ones together.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use pagepool::{BufferPool, FileId, FileOptions, Layout, PageId, Storage};

const MIB: usize = 1 << 20;

#[derive(Debug, PartialEq)]
enum Call {
    Write(usize),
    /// The offset, length and first byte of each part.
    Batch(Vec<(u64, usize, u8)>),
    Sync,
}

#[derive(Default)]
struct Sink {
    batch_size: Option<usize>,
    full: AtomicBool,
    calls: Mutex<Vec<Call>>,
}

impl Storage for Sink {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        Ok(0)
    }

    fn write_at(&self, buf: &[u8], _: u64) -> io::Result<usize> {
        self.calls.lock().unwrap().push(Call::Write(buf.len()));
        Ok(buf.len())
    }

    fn write_batch(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        if self.full.load(Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let parts = writes.iter().map(|(at, buf)| (*at, buf.len(), buf[0]));
        self.calls
            .lock()
            .unwrap()
            .push(Call::Batch(parts.collect()));
        Ok(())
    }

    fn batch_size(&self) -> usize {
        self.batch_size.expect("this storage panics")
    }

    fn size(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.calls.lock().unwrap().push(Call::Sync);
        Ok(())
    }
}

/// A pool that has checkpointed 3 MiB of new pages.
fn filled(batch_size: Option<usize>) -> (BufferPool, Arc<Sink>) {
    let sink = Arc::new(Sink {
        batch_size,
        ..Sink::default()
    });
    let builder = BufferPool::builder().frames(1024).background_writer(false);
    let builder = builder.file_options(FileOptions::new().layout(Layout::Plain));
    let pool = builder.open_storage(Arc::clone(&sink)).unwrap();
    for _ in 0..3 * MIB / pool.page_size() {
        pool.new_page().unwrap().fill(1);
    }
    pool.checkpoint().unwrap();
    (pool, sink)
}

#[test]
fn adjacent_pages_come_in_writes_of_the_size_that_the_storage_asks_for() {
    let cases = [
        (Some(2 * MIB + 1), 2 * MIB),
        (Some(usize::MAX), 3 * MIB),
        (Some(0), MIB),
        (None, MIB),
    ];
    for (batch_size, expected) in cases {
        let (_pool, sink) = filled(batch_size);
        let calls = sink.calls.lock().unwrap();
        assert!(calls.contains(&Call::Write(expected)), "{calls:?}");
    }
}

#[test]
fn scattered_pages_come_together_are_synced_and_stay_dirty_after_a_failure() {
    let (pool, sink) = filled(Some(MIB));
    for number in [9, 2, 3] {
        let id = PageId::new(FileId::MAIN, number).unwrap();
        pool.write(id).unwrap().fill(number as u8);
    }
    sink.full.store(true, Relaxed);
    let error = io::Error::from(pool.flush_all().unwrap_err());
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    assert_eq!(pool.dirty_pages().len(), 3);

    sink.full.store(false, Relaxed);
    sink.calls.lock().unwrap().clear();
    pool.checkpoint().unwrap();
    let batch = Call::Batch(vec![(2 * 4096, 8192, 2), (9 * 4096, 4096, 9)]);
    assert_eq!(*sink.calls.lock().unwrap(), [batch, Call::Sync]);
}

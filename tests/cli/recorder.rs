//! The recorder, and writers that fail, panic or stall.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use pagepool::{BufferPool, Error, IoOp, PageId};

use crate::assert_has;

/// More than the two batches that a recording holds in memory.
const MANY: u64 = 140_000;

/// A writer that calls a function before each write, and keeps what it gets.
struct Hooked<F>(F, Vec<u8>);

impl<F: FnMut() -> io::Result<()>> Write for Hooked<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0().and_then(|()| self.1.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn pool_of(pages: u64) -> BufferPool {
    let pool = BufferPool::builder().frames(8).in_memory().unwrap();
    (0..pages).for_each(|_| drop(pool.new_page().unwrap()));
    pool
}

fn read(pool: &BufferPool, page: u64, times: u64) {
    (0..times).for_each(|_| drop(pool.read(PageId::from(page)).unwrap()));
}

fn requests(text: &[u8]) -> Vec<&str> {
    str::from_utf8(text).unwrap().lines().skip(2).collect()
}

#[test]
fn a_recording_holds_what_was_granted_between_its_start_and_its_stop() {
    let pool = pool_of(2);
    for page in [0, 1] {
        // Hot enough for the quickest kind of hit.
        read(&pool, page, 300);
        let recording = pool.record(Vec::new()).unwrap();
        assert!(matches!(
            pool.record(io::sink()),
            Err(Error::AlreadyRecording)
        ));
        read(&pool, page, 2);
        pool.read(PageId::from(9)).unwrap_err();
        drop(pool.write(PageId::from(page)).unwrap());
        let recorded = recording.stop().unwrap();
        let expected = ["read", "read", "write"].map(|word| format!("{word},0,{page}"));
        assert_eq!(requests(&recorded.writer), expected);
        assert_eq!((recorded.requests, recorded.lost), (3, 0));
    }
}

#[test]
fn a_recording_is_whole_if_it_is_dropped_or_outlives_its_pool() {
    let (pool, file) = (pool_of(1), tempfile::NamedTempFile::new().unwrap());
    let recording = pool
        .record(io::BufWriter::new(file.reopen().unwrap()))
        .unwrap();
    read(&pool, 0, 1);
    pool.close().unwrap();
    drop(recording);
    assert_eq!(requests(&std::fs::read(file.path()).unwrap()), ["read,0,0"]);
}

#[test]
fn threads_lose_no_request_while_they_may_wait() {
    let pool = &pool_of(4);
    let recording = pool
        .record_with_max_wait(Vec::new(), Duration::MAX)
        .unwrap();
    thread::scope(|scope| {
        (0..4).for_each(|page| _ = scope.spawn(move || read(pool, page, MANY / 4)))
    });
    let text = recording.stop().unwrap().writer;
    let lines = requests(&text);
    for line in (0..4).map(|page| format!("read,0,{page}")) {
        assert_eq!(
            lines.iter().filter(|&&it| it == line).count() as u64,
            MANY / 4
        );
    }
}

#[test]
fn recordings_start_and_stop_under_load() {
    let (pool, is_done) = (pool_of(12), AtomicBool::new(false));
    let texts = thread::scope(|scope| {
        scope.spawn(|| {
            let pages = (0..12).cycle().take_while(|_| !is_done.load(Relaxed));
            pages.for_each(|page| read(&pool, page, 1));
        });
        let one = |_| {
            let recording = pool.record_with_max_wait(Vec::new(), Duration::MAX)?;
            thread::yield_now();
            recording.stop()
        };
        let texts: pagepool::Result<Vec<_>> = (0..20).map(one).collect();
        is_done.store(true, Relaxed);
        texts
    });
    for recorded in texts.unwrap() {
        let page = |line: &&str| line["read,0,".len()..].parse::<u64>().unwrap();
        let pages: Vec<_> = requests(&recorded.writer).iter().map(page).collect();
        assert!(pages.windows(2).all(|two| two[1] == (two[0] + 1) % 12));
    }
}

#[test]
fn a_writer_that_fails_or_panics_fails_no_request() {
    type Failure = fn() -> io::Result<()>;
    let failures: [(Failure, _); 2] = [
        (
            || Err(io::Error::other("the disk is full")),
            "the disk is full",
        ),
        (|| panic!("as the test wants"), "the writer panicked"),
    ];
    let pool = pool_of(1);
    for (fail, cause) in failures {
        let mut writes = 0..1;
        let writer = Hooked(
            move || writes.next().map_or_else(fail, |_| Ok(())),
            Vec::new(),
        );
        let recording = pool.record_with_max_wait(writer, Duration::MAX).unwrap();
        read(&pool, 0, MANY);
        while !recording.has_failed() {
            thread::yield_now();
        }
        // Stopping the one that failed must leave its successor alone.
        let next = pool.record(Vec::new()).unwrap();
        let error = recording.stop().map(drop).unwrap_err();
        assert!(matches!(
            error,
            Error::Io {
                op: IoOp::Record,
                ..
            }
        ));
        assert_has(&error.to_string(), cause);
        read(&pool, 0, 1);
        assert_eq!(next.stop().unwrap().requests, 1);
    }
}

#[test]
fn a_stalled_writer_costs_requests_one_wait_and_the_gap_is_counted() {
    let pool = pool_of(1);
    let (release, stall) = mpsc::channel::<()>();
    let writer = Hooked(move || stall.recv().or(Ok(())), Vec::new());
    let recording = pool
        .record_with_max_wait(writer, Duration::from_millis(50))
        .unwrap();
    read(&pool, 0, MANY);
    drop(release);
    let recorded = recording.stop().unwrap();
    assert_eq!((recorded.requests, recorded.lost), (65_536, MANY - 65_536));
    let last = format!("lost,,{}", recorded.lost);
    assert_eq!(requests(&recorded.writer.1).last(), Some(&&*last));
}

#[test]
fn a_writer_may_stop_its_own_recording() {
    let pool = Arc::new(pool_of(1));
    let (hand_over, handed) = mpsc::channel::<Box<dyn FnOnce() -> Error + Send>>();
    let (tell, told) = mpsc::channel();
    let stop = move || {
        handed.iter().for_each(|stop| tell.send(stop()).unwrap());
        Ok(())
    };
    let recording = pool.record(Hooked(stop, Vec::new())).unwrap();
    hand_over
        .send(Box::new(|| recording.stop().map(drop).unwrap_err()))
        .unwrap();
    drop(hand_over);
    assert!(matches!(told.recv().unwrap(), Error::Reentered));
    while matches!(pool.record(io::sink()), Err(Error::AlreadyRecording)) {
        thread::yield_now();
    }
}

#[test]
fn a_writer_that_reads_the_pool_does_not_wait_for_itself() {
    let pool = Arc::new(pool_of(1));
    let (own, (done, has_read)) = (pool.clone(), mpsc::channel());
    let mut first = Some(done);
    let hook = move || {
        if let Some(done) = first.take() {
            read(&own, 0, MANY);
            done.send(()).unwrap();
        }
        Ok(())
    };
    let recording = pool.record_with_max_wait(Hooked(hook, Vec::new()), Duration::MAX);
    has_read.recv_timeout(Duration::from_secs(120)).unwrap();
    let recorded = recording.unwrap().stop().unwrap();
    assert_eq!((recorded.requests, recorded.lost), (MANY, 0));
}

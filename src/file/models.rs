//! loom models of a file's handshakes, over a disk that checks the order of what it is asked.

use std::io;
use std::sync::Arc;

use super::header::{BLOCK, Header};
use super::trailer::u64_at;
use super::{FileOptions, Layout, NewPage, OpenRequest, PageFile, checked};
use crate::error::Result;
use crate::page_id::{FileId, Lsn, PageId};
use crate::scheduler::{IoBackend, Scheduler};
use crate::storage::{Device, Storage};
use crate::sync::{Mutex, thread};

const PAGE: usize = 512;

fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 10_000;
    let body = Arc::new(body);
    builder.check(move || {
        let body = Arc::clone(&body);
        spawn(move || body()).join().unwrap();
    });
}

/// loom's own stacks are too small to open a file in an unoptimized build.
fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    let builder = thread::Builder::new().stack_size(1 << 15);
    builder.spawn(work).unwrap()
}

#[derive(Default)]
struct Platter {
    bytes: Vec<u8>,
    /// The offsets of the writes that no finished sync covers, each with its place among all.
    unsynced: Vec<(u64, usize)>,
    writes: usize,
    fail_next_sync: bool,
    tear_next_write_at: Option<u64>,
    /// Turns on the checks of the crash protocol.
    header: Option<Header>,
}

impl Platter {
    fn is_unsynced(&self, offset: u64) -> bool {
        self.unsynced
            .iter()
            .any(|(unsynced, _)| *unsynced == offset)
    }

    fn stored(&self, offset: u64) -> &[u8] {
        let page = self.bytes.get(offset as usize..offset as usize + PAGE);
        page.unwrap_or(&[0; PAGE])
    }

    /// Whether `buf` may go to `offset` now. Records hold one page, and there are few pages.
    fn allows(&self, header: &Header, buf: &[u8], offset: u64) -> bool {
        let is_whole = |page| {
            let image = self.stored(header.page_offset(page));
            image[0] != 0 && image[0] == image[PAGE / 2]
        };
        let is_safe = |page| is_whole(page) && !self.is_unsynced(header.page_offset(page));
        if (header.slot_offset(0)..header.map_offset(0)).contains(&offset) {
            let old = self.stored(offset);
            let second_summary = 2 * BLOCK as u64;
            let may_be_idle = u64_at(self.stored(second_summary), 32) != 0;
            let is_record = |slot| u64_at(slot, 0) == 1;
            return !(is_record(buf) && may_be_idle)
                && (!is_record(old) || is_safe(u64_at(old, 8)));
        }
        // A map means nothing until the summary counts its group.
        let is_map = (header.map_offset(0)..header.page_offset(0)).contains(&offset)
            && u64_at(self.stored(BLOCK as u64), 0) > 0;
        let old = u64_at(self.stored(offset), 0);
        let newly_written = |page: &u64| (u64_at(buf, 0) & !old) >> (2 * page) & 0b10 != 0;
        !is_map || (0..4).filter(newly_written).all(is_safe)
    }
}

#[derive(Default)]
struct Disk(Mutex<Platter>);

impl Storage for Disk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let platter = self.0.lock();
        let mut rest = platter.bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buf)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let platter = &mut *self.0.lock();
        if platter
            .header
            .is_some_and(|header| !platter.allows(&header, buf, offset))
        {
            return Err(io::Error::other("a crash now could lose a page"));
        }
        platter.writes += 1;
        platter.unsynced.push((offset, platter.writes));
        let torn = platter
            .tear_next_write_at
            .take_if(|at| *at == offset)
            .is_some();
        let mut cursor = io::Cursor::new(&mut platter.bytes);
        cursor.set_position(offset);
        let count = io::Write::write(&mut cursor, if torn { &buf[..8] } else { buf })?;
        if torn {
            Err(io::ErrorKind::Other.into())
        } else {
            Ok(count)
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().bytes.len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.lock().bytes.resize(size as usize, 0);
        Ok(())
    }

    /// Covers the writes before its start. A failure drops them, and is reported once.
    fn sync(&self) -> io::Result<()> {
        let covered = self.0.lock().writes;
        let mut platter = self.0.lock();
        if std::mem::take(&mut platter.fail_next_sync) {
            return Err(io::ErrorKind::Other.into());
        }
        platter.unsynced.retain(|(_, place)| *place > covered);
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let bytes = &mut self.0.lock().bytes;
        let end = bytes.len().min((offset + len) as usize);
        bytes[end.min(offset as usize)..end].fill(0);
        Ok(())
    }
}

fn open(disk: &Arc<Disk>, options: FileOptions) -> Arc<PageFile> {
    let request = OpenRequest {
        id: None,
        page_size: Some(PAGE),
        options,
        scheduler: Scheduler::new(Some(IoBackend::Workers)).unwrap(),
    };
    Arc::new(PageFile::open_storage(Box::new(Arc::clone(disk)), request).unwrap())
}

fn open_plain() -> (Arc<PageFile>, Arc<Disk>) {
    let disk = Arc::default();
    (open(&disk, FileOptions::new().layout(Layout::Plain)), disk)
}

/// A file of four blank pages, whose ring holds two records of one page.
fn open_checked(doublewrite: bool) -> (Arc<PageFile>, Arc<Disk>, Header) {
    let (disk, mut header) = (Arc::<Disk>::default(), Header::new(FileId::MAIN, PAGE));
    header.doublewrite_slots = 4;
    checked::format(&Device::custom(Box::new(Arc::clone(&disk))), &header).unwrap();
    let file = open(&disk, FileOptions::new().doublewrite(doublewrite));
    (0..4).for_each(|_| _ = allocate(&file).unwrap());
    disk.0.lock().header = Some(header);
    (file, disk, header)
}

fn allocate(file: &PageFile) -> Result<PageId> {
    file.allocate(NewPage::Lowest, |page| page)
}

fn write(file: &PageFile, page: u64, fill: u8) -> Result<()> {
    let mut batch = file.batch(None);
    batch.push(page.into(), &vec![fill; file.usable_size()], Lsn::NONE);
    file.write(&mut batch)
}

fn read(file: &PageFile, page: u64) -> u8 {
    let mut image = [0; PAGE];
    file.read(page.into(), &mut image).unwrap();
    image[0]
}

fn together<T: Send + 'static>(
    file: &Arc<PageFile>,
    other: impl FnOnce(&PageFile) -> T + Send + 'static,
    this: impl FnOnce(&PageFile) -> T,
) -> [T; 2] {
    let shared = Arc::clone(file);
    let other = spawn(move || other(&shared));
    [this(file), other.join().unwrap()]
}

fn all_succeed(results: [Result<()>; 2]) {
    results.into_iter().for_each(Result::unwrap);
}

#[test]
fn a_shared_sync_covers_each_callers_write() {
    model(3, || {
        let (file, disk) = open_plain();
        file.set_page_count(2, |_| Ok(())).unwrap();
        let save = |page| {
            let disk = Arc::clone(&disk);
            move |file: &PageFile| {
                write(file, page, 1).and_then(|()| file.sync()).unwrap();
                assert!(!disk.0.lock().is_unsynced(page * PAGE as u64));
            }
        };
        together(&file, save(0), save(1));
    });
}

#[test]
fn no_sync_succeeds_beside_one_that_fails() {
    model(3, || {
        let (file, disk) = open_plain();
        disk.0.lock().fail_next_sync = true;
        let synced = together(&file, PageFile::sync, PageFile::sync);
        assert!(synced.iter().all(Result::is_err));
    });
}

#[test]
fn a_sync_never_cuts_off_a_page_that_is_being_appended() {
    model(3, || {
        let (file, _) = open_plain();
        allocate(&file).unwrap();
        let append = |file: &PageFile| write(file, allocate(file)?.number(), 7);
        all_succeed(together(&file, append, PageFile::sync));
        assert_eq!(read(&file, 1), 7);
    });
}

#[test]
fn cutting_off_padding_spares_a_page_that_is_being_appended() {
    model(3, || {
        let (file, _) = open_plain();
        file.allocate(NewPage::ForBytes(0.into()), drop).unwrap();
        file.change_by_bytes().unwrap().extend_to(1);
        let append = |file: &PageFile| write(file, allocate(file)?.number(), 7);
        all_succeed(together(&file, append, |file| write(file, 0, 0)));
        assert_eq!(read(&file, 1), 7);
    });
}

#[test]
fn whoever_sees_a_longer_length_finds_its_pages() {
    model(3, || {
        let (file, _) = open_plain();
        let look = |file: &PageFile| {
            let len = file.byte_len()?;
            assert!(len <= file.page_count() * PAGE as u64);
            Ok(())
        };
        all_succeed(together(&file, look, |it| it.set_page_count(2, |_| Ok(()))));
    });
}

#[test]
fn a_map_calls_a_page_written_only_once_it_is_durable() {
    model(3, || {
        let (file, disk, header) = open_checked(false);
        file.sync().unwrap();
        file.free(3.into()).unwrap();
        all_succeed(together(&file, |file| write(file, 0, 1), PageFile::sync));
        file.sync().unwrap();
        let second_copy = header.map_offset(0) + BLOCK as u64;
        assert_eq!(disk.0.lock().stored(second_copy)[0], 0b00_01_01_11);
    });
}

#[test]
fn allocation_beside_a_free_hands_out_each_number_once() {
    model(3, || {
        let (file, ..) = open_checked(false);
        let reuse = |file: &PageFile| file.free(1.into()).and_then(|()| allocate(file));
        let mut taken = together(&file, reuse, allocate).map(|id| id.unwrap().number());
        taken.sort_unstable();
        assert_eq!(taken, [1, 4]);
    });
}

/// A doublewrite file whose four pages were written before the last checkpoint.
fn open_protected() -> (Arc<PageFile>, Arc<Disk>, Header) {
    let (file, disk, header) = open_checked(true);
    (0..4).for_each(|page| write(&file, page, 1).unwrap());
    file.sync().unwrap();
    (file, disk, header)
}

#[test]
fn a_slot_is_reused_only_after_its_page_is_durable_at_home() {
    model(2, || {
        let (file, ..) = open_protected();
        let two = |file: &PageFile| write(file, 1, 2).and_then(|()| write(file, 2, 2));
        all_succeed(together(&file, two, |file| write(file, 0, 2)));
    });
}

#[test]
fn a_checkpoint_retires_only_records_whose_pages_are_durable() {
    model(2, || {
        let (file, disk, header) = open_protected();
        // So that the checkpoint has a summary to store.
        file.free(3.into()).unwrap();
        let checkpoint = |file: &PageFile| {
            file.sync()?;
            let (platter, home) = (disk.0.lock(), header.page_offset(0));
            let retired = u64_at(platter.stored(BLOCK as u64), 16);
            assert!(retired == 0 || platter.stored(home)[0] == 2 && !platter.is_unsynced(home));
            Ok(())
        };
        all_succeed(together(&file, |file| write(file, 0, 2), checkpoint));
    });
}

#[test]
fn mending_a_torn_page_never_undoes_a_newer_write() {
    model(2, || {
        let (file, disk, header) = open_protected();
        disk.0.lock().tear_next_write_at = Some(header.page_offset(0));
        write(&file, 0, 2).unwrap_err();
        // The disk's own check would hide the outcome that this model is about.
        disk.0.lock().header = None;
        all_succeed(together(
            &file,
            |file| write(file, 1, 2),
            |file| write(file, 0, 3),
        ));
        assert_eq!(read(&file, 0), 3);
    });
}

#[test]
fn a_checkpoints_records_are_retired_before_any_is_overwritten() {
    model(2, || {
        let (file, disk, _) = open_protected();
        (0..2).for_each(|page| write(&file, page, 2).unwrap());
        all_succeed(together(&file, |file| write(file, 2, 2), PageFile::sync));
        assert!(u64_at(disk.0.lock().stored(BLOCK as u64), 16) >= 2);
    });
}

#[test]
fn checkpoints_that_share_a_commit_each_find_their_page_in_it() {
    model(2, || {
        let (file, disk, header) = open_checked(false);
        file.sync().unwrap();
        let delete = |page: u64| {
            let disk = Arc::clone(&disk);
            move |file: &PageFile| {
                file.free(page.into()).and_then(|()| file.sync()).unwrap();
                let second_copy = header.map_offset(0) + BLOCK as u64;
                assert_eq!(disk.0.lock().stored(second_copy)[0] >> (2 * page) & 0b11, 0);
            }
        };
        together(&file, delete(0), delete(1));
    });
}

#[test]
fn a_trim_never_takes_the_bytes_of_a_reused_page() {
    // The page lies in the tail, or in a hole before the last page.
    for last in [None, Some(20)] {
        model(1, move || {
            let (file, disk, _) = open_checked(false);
            disk.0.lock().header = None;
            file.allocate(NewPage::At(20.into()), drop).unwrap();
            write(&file, 20, 1).unwrap();
            for page in [0, 1, 2, 3, 20].into_iter().filter(|it| Some(*it) != last) {
                file.free(page.into()).unwrap();
            }
            let reuse = |file: &PageFile| write(file, allocate(file)?.number(), 7);
            all_succeed(together(&file, reuse, PageFile::trim));
            assert_eq!(read(&file, 0), 7);
        });
    }
}

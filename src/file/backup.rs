//! The two ends of a backup: reading stored pages past the pool, and building a file of them.
//!
//! The copy is written like any new file, except that its first block is held back until all the
//! rest is durable. So an unfinished copy has no header, and nothing takes it for a whole one.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use super::allocation::MAX_GAP;
use super::header::BLOCK;
use super::{FileOptions, Format, NewPage, OpenRequest, PageFile, PageSink, WriteBatch, checked};
use crate::error::{Error, FileProblem, IoOp, Result};
use crate::page_id::{Lsn, PageId};
use crate::storage::{AlignedBuf, Device, Storage};

/// A page as it was read from the storage.
pub(crate) struct StoredImage {
    pub(crate) page: PageId,
    pub(crate) image: AlignedBuf,
    pub(crate) outcome: Result<Lsn>,
}

struct Sink {
    page: PageId,
    image: AlignedBuf,
    done: mpsc::Sender<StoredImage>,
}

impl PageSink for Sink {
    fn page(&self) -> PageId {
        self.page
    }

    fn buffer(&mut self) -> &mut [u8] {
        &mut self.image
    }

    fn complete(self: Box<Self>, outcome: Result<Lsn>) {
        let Self { page, image, done } = *self;
        let _ = done.send(StoredImage {
            page,
            image,
            outcome,
        });
    }
}

impl PageFile {
    /// Reads `pages` while the pool may be writing them, and returns them in order. A checked page
    /// that a write or a deletion overlapped comes as an error. The writes of a plain file wait.
    pub(crate) fn read_stored(self: &Arc<Self>, pages: &[PageId]) -> Vec<StoredImage> {
        let _no_writes = match &self.format {
            Format::Plain(file) => Some(file.pause_writes()),
            Format::Checked(_) => None,
        };
        let (done, results) = mpsc::channel();
        let sink = move |&page| -> Box<dyn PageSink> {
            let (image, done) = (AlignedBuf::zeroed(self.page_size), done.clone());
            Box::new(Sink { page, image, done })
        };
        self.read_many(pages.iter().map(sink).collect());
        let mut images: Vec<_> = results.iter().collect();
        images.sort_unstable_by_key(|stored| stored.page);
        images
    }

    /// How many writes may have left a torn page that a read cannot tell from a whole one.
    pub(crate) fn unnoticed_tears(&self) -> u64 {
        match &self.format {
            Format::Plain(file) => file.failed_writes(),
            Format::Checked(_) => 0,
        }
    }

    pub(crate) fn device(&self) -> &Device {
        &self.channel.device
    }
}

/// A storage whose first block stays in memory, and whose syncs are left for the end.
struct Headless {
    target: Arc<Device>,
    /// The start of the first block, as far as it was written.
    head: Mutex<Vec<u8>>,
}

impl Headless {
    fn head(&self) -> MutexGuard<'_, Vec<u8>> {
        self.head.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Storage for Headless {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.head().get(offset.min(BLOCK as u64) as usize..) {
            Some(mut head @ [_, ..]) => io::Read::read(&mut head, buf),
            _ => self.target.read(buf, offset),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        if offset >= BLOCK as u64 {
            return self.target.write(buf, offset).map(|()| buf.len());
        }
        let mut head = self.head();
        let mut head = io::Cursor::new(&mut *head);
        head.set_position(offset);
        io::Write::write(&mut head, &buf[..buf.len().min(BLOCK - offset as usize)])
    }

    fn size(&self) -> io::Result<u64> {
        self.target.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.target.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A copy in the making, with the layout, id and identity of its original.
pub(crate) struct Backup {
    file: PageFile,
    storage: Arc<Headless>,
    batch: WriteBatch,
}

impl Backup {
    /// Begins a copy of `original` in `target`, which must be empty.
    pub(crate) fn begin(original: &PageFile, target: Arc<Device>) -> Result<Self> {
        let head = Mutex::default();
        let storage = Arc::new(Headless { target, head });
        let request = OpenRequest {
            id: Some(original.id()),
            page_size: Some(original.page_size),
            options: (FileOptions::new().layout(original.layout())).doublewrite(false),
            scheduler: Arc::clone(&original.channel.scheduler),
        };
        let device = request.adopt(Device::custom(Box::new(Arc::clone(&storage))));
        if let Format::Checked(file) = &original.format {
            checked::format(&device, &file.header).map_err(backup_error)?;
        }
        let file = request
            .open(device, None)
            .map_err(|problem| match problem {
                FileProblem::Io(error) => backup_error(error),
                other => backup_error(io::Error::other(other)),
            })?;
        let batch = file.batch(None);
        Ok(Self {
            file,
            storage,
            batch,
        })
    }

    /// Adds a page with its usable bytes. Pages come in rising order.
    pub(crate) fn add(&mut self, page: PageId, bytes: &[u8], lsn: Lsn) -> Result<()> {
        self.allocate(page).map_err(in_target)?;
        // A new page reads as zeros already, and so takes no space.
        if lsn != Lsn::NONE || bytes.iter().any(|byte| *byte != 0) {
            self.batch.push(page, bytes, lsn);
        }
        match self.batch.is_full() {
            true => self.write_batch(),
            false => Ok(()),
        }
    }

    /// Deletions can leave a wider gap than one allocation may cross, so that is done in steps.
    fn allocate(&self, page: PageId) -> Result<()> {
        let steps = (self.file.page_count()..page.number()).step_by(MAX_GAP as usize);
        for step in steps.skip(1).filter_map(|it| PageId::new(page.file(), it)) {
            self.file.allocate(NewPage::At(step), drop)?;
            self.file.free(step)?;
        }
        self.file.allocate(NewPage::At(page), drop)
    }

    fn write_batch(&mut self) -> Result<()> {
        if self.batch.len() > 0 {
            self.file.write(&mut self.batch).map_err(in_target)?;
            let used = std::mem::replace(&mut self.batch, self.file.batch(None));
            self.batch = self.file.batch(Some(used));
        }
        Ok(())
    }

    /// Makes the copy whole and durable. A plain one gets the length `len`.
    pub(crate) fn finish(mut self, len: Option<u64>) -> Result<()> {
        self.write_batch()?;
        self.file.sync().map_err(in_target)?;
        self.file.release();
        let (target, head) = (&self.storage.target, self.storage.head());
        let mut block = AlignedBuf::zeroed(head.len());
        block.copy_from_slice(&head);
        let settle = || {
            len.map_or(Ok(()), |len| target.set_size(len))?;
            checked::sync_at_open(target)
        };
        (settle().and_then(|()| target.write(&block, 0)))
            .and_then(|()| settle())
            .map_err(backup_error)
    }
}

pub(crate) fn backup_error(error: io::Error) -> Error {
    Error::io(IoOp::Backup, None, error)
}

/// Tells a failure of the copy from one of the original.
fn in_target(error: Error) -> Error {
    match error {
        Error::Io { error, .. } => backup_error(error),
        other => other,
    }
}

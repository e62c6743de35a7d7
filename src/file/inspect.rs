//! Looking into a file without a pool, and without writing.

use std::fmt;
use std::path::Path;

use super::checked::Checked;
use super::header::VERSION;
use super::open::open_error;
use super::read::bytes_read;
use super::states::PageState;
use super::survey::read_header;
use super::trailer::{self, TRAILER};
use crate::error::{Error, FileProblem, Result};
use crate::page_id::{FileId, Lsn, PageId};
use crate::storage::{AlignedBuf, Device, DiskFile, OpenMode, Storage};

/// A read-only view of a file in the checked layout.
///
/// It shows what a pool would find after recovery: a torn page that the doublewrite area can repair
/// counts as intact. It never writes. Like a [read-only](crate::FileOptions::read_only) pool, it
/// shares the file with other readers, and not with a writer.
///
/// ```no_run
/// let file = pagepool::Inspector::open("data.pages")?;
/// for (page, error) in file.damaged_pages() {
///     println!("{page}: {error}");
/// }
/// # Ok::<(), pagepool::Error>(())
/// ```
pub struct Inspector {
    device: Device,
    file: Checked,
    size: u64,
}

/// A page as an [`Inspector`] found it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredPage {
    bytes: Vec<u8>,
    lsn: Lsn,
    damaged: bool,
}

impl StoredPage {
    /// The usable bytes, even if they are damaged.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The LSN that is stored with the page.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Whether the page fails its checksum, so that a pool would refuse it.
    pub fn is_damaged(&self) -> bool {
        self.damaged
    }
}

impl Inspector {
    /// Opens the file at `path`.
    ///
    /// # Errors
    ///
    /// [`Error::Open`] if it is empty, or for any reason that would stop a pool.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        DiskFile::open(path, OpenMode::ReadOnly)
            .and_then(|file| Self::new(Device::file(file)))
            .map_err(|problem| open_error(Some(path), problem))
    }

    /// Opens a custom storage, which no pool may be writing.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open).
    pub fn open_storage(storage: impl Storage) -> Result<Self> {
        Self::new(Device::custom(Box::new(storage))).map_err(|problem| open_error(None, problem))
    }

    fn new(device: Device) -> Result<Self, FileProblem> {
        let file = Checked::open_read_only(&device, read_header(&device)?)?;
        let size = device.size().map_err(FileProblem::Io)?;
        Ok(Self { device, file, size })
    }

    /// The version of the file's format.
    pub fn format_version(&self) -> u32 {
        VERSION
    }

    /// The id that the file was created with.
    pub fn file_id(&self) -> FileId {
        self.file.header.id
    }

    /// The random number that tells this file, and its copies, from all others.
    pub fn identity(&self) -> u128 {
        self.file.header.identity
    }

    /// The size of a page in the file.
    pub fn page_size(&self) -> usize {
        self.file.header.page_size
    }

    /// How many bytes of each page are the engine's.
    pub fn usable_size(&self) -> usize {
        self.file.header.page_size - TRAILER
    }

    /// The file's length in bytes.
    pub fn file_size(&self) -> u64 {
        self.size
    }

    /// One more than the highest live page number.
    pub fn page_count(&self) -> u64 {
        self.file.allocation.live_end()
    }

    /// How many pages are live: blank or written.
    pub fn live_pages(&self) -> u64 {
        self.file.allocation.live_pages()
    }

    /// What the file records of page `number`.
    pub fn page_state(&self, number: u64) -> PageState {
        self.file.allocation.state(number)
    }

    /// Where page `number` starts in the file, if it is live.
    pub fn page_offset(&self, number: u64) -> Option<u64> {
        (self.page_state(number) != PageState::Free).then(|| self.file.header.page_offset(number))
    }

    /// The torn pages that the next pool to open the file will repair, in order.
    pub fn pending_repairs(&self) -> impl Iterator<Item = PageId> {
        let numbers = (self.file.unrepaired.iter()).flat_map(|left| left.pages.keys());
        numbers.map(|number| self.file.header.page_id(*number))
    }

    /// How many blocks of allocation data have one of their two copies torn, damaged or out of
    /// date. Nothing is lost: the next pool to open the file rewrites them.
    pub fn pending_allocation_repairs(&self) -> usize {
        self.file.unrepaired.as_ref().map_or(0, |left| left.copies)
    }

    /// Reads page `number`, damaged or not.
    ///
    /// # Errors
    ///
    /// [`Error::PageNotFound`] if it is free, [`Error::InvalidConfig`] if no page can have that
    /// number, and [`Error::Io`].
    pub fn read_page(&self, number: u64) -> Result<StoredPage> {
        let too_high = || Error::config("page number", format!("{number} is too high for a page"));
        let page = PageId::new(self.file.header.id, number).ok_or_else(too_high)?;
        let mut image = AlignedBuf::zeroed(self.file.header.page_size);
        let damaged = match self.load(page, &mut image) {
            Ok(()) => false,
            Err(Error::PageDamaged(_)) => true,
            Err(error) => return Err(error),
        };
        Ok(StoredPage {
            bytes: image[..self.usable_size()].to_vec(),
            lsn: trailer::stamp(&image).into(),
            damaged,
        })
    }

    /// Checks every page, in order, and yields each that a pool could not read, with the error
    /// that it would get.
    pub fn damaged_pages(&self) -> impl Iterator<Item = (PageId, Error)> {
        let mut image = AlignedBuf::zeroed(self.file.header.page_size);
        (0..self.page_count())
            .filter(|number| self.page_state(*number) == PageState::Written)
            .map(|number| self.file.header.page_id(number))
            .filter_map(move |page| Some((page, self.load(page, &mut image).err()?)))
    }

    /// Leaves `image` alone if the page is blank.
    fn load(&self, page: PageId, image: &mut [u8]) -> Result<()> {
        if let Some(place) = self.file.locate(page)? {
            let read = bytes_read(page, place.stored, self.device.read(image, place.offset));
            self.file.verify(page, image, read)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Inspector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspector")
            .field("file_id", &self.file_id())
            .field("page_size", &self.page_size())
            .field("page_count", &self.page_count())
            .finish_non_exhaustive()
    }
}

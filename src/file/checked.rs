//! The checked layout. `docs/format.md` has its bytes and the argument for its crash safety.

use std::collections::BTreeMap;
use std::io;

use super::allocation::Allocation;
use super::batch::WriteBatch;
use super::channel::{Channel, Place};
use super::doublewrite::{Doublewrite, Target, slots_to_back};
use super::header::{BLOCK, Header};
use super::ledger::{Ledger, LedgerLock};
use super::mirror::{Side, Summary};
use super::states::PageState;
use super::survey::{Survey, UNFINISHED};
use super::trailer::{self, Kind};
use crate::error::{Error, FileProblem, Result};
use crate::foreign::event;
use crate::page_id::{Lsn, PageId};
use crate::storage::{AlignedBuf, Device, SyncError};
use crate::sync::Mutex;

pub(super) struct Checked {
    pub(super) header: Header,
    pub(super) allocation: Allocation,
    pub(super) doublewrite: Doublewrite,
    /// Whether writes go through `doublewrite`.
    pub(super) protected: bool,
    pub(super) ledger: LedgerLock,
    /// Held while the bytes of free pages are given back. It comes after the ledger.
    pub(super) trimming: Mutex<()>,
    /// Only a file that is open read-only has this.
    pub(super) unrepaired: Option<Unrepaired>,
}

/// What a crash left for the next writer to repair.
pub(super) struct Unrepaired {
    /// The whole images of torn pages, which are served in their place.
    pub(super) pages: BTreeMap<u64, AlignedBuf>,
    /// How many copies of the summary and the maps differ from the one that counts.
    pub(super) copies: usize,
}

/// What a commit stores.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// The summary and the maps.
    Everything,
    /// What the summary says of the doublewrite area.
    Summary,
    /// The same, with the idle mark. No page may be written meanwhile.
    Idle,
}

/// Makes an empty storage a page file. A crash leaves it either that, or recognisably unfinished.
pub(super) fn format(device: &Device, header: &Header) -> io::Result<()> {
    let mut marker = AlignedBuf::zeroed(BLOCK);
    trailer::put(&mut marker, 0, UNFINISHED);
    device.write(&marker, 0)?;
    sync_at_open(device)?;
    let summary = Summary::default().marked_idle();
    for side in [Side::First, Side::Second] {
        summary.encode(header, 0, side).write(device, side)?;
    }
    sync_at_open(device)?;
    device.write(&header.encode(), 0)?;
    sync_at_open(device)
}

pub(super) fn sync_at_open(device: &Device) -> io::Result<()> {
    device.sync().map_err(|error| match error {
        SyncError::Failed(error) => error,
        SyncError::FailedEarlier => io::Error::other("an earlier sync failed"),
    })
}

impl Checked {
    /// Checks the file, and only then repairs what a crash left.
    pub(super) fn open(
        channel: &Channel,
        header: Header,
        doublewrite: bool,
    ) -> Result<Self, FileProblem> {
        let device = &*channel.device;
        let survey = Survey::take(device, &header)?;
        // After a killed process, what was just read may be in the kernel's cache only.
        sync_at_open(device).map_err(FileProblem::Io)?;
        let area = survey.summary.area;
        if !area.idle {
            // Reading the doublewrite area cached it page by page, which makes long writes slow.
            device.forget_start(header.map_offset(0));
        }
        (survey.repairs.restore(device, &header)).map_err(FileProblem::Io)?;
        let recovering = survey.repairs.last_seq > area.retired || !survey.outdated.is_empty();
        let file = Self::new(header, survey, doublewrite);
        let settle = || file.commit(channel, &mut file.ledger.lock(), Scope::Idle);
        let as_problem = |error| match error {
            Error::Io { error, .. } => FileProblem::Io(error),
            other => FileProblem::Io(other.into()),
        };
        if recovering {
            settle().map_err(as_problem)?;
        }
        // Only now are the records of no more use.
        if file.back_area(channel) {
            settle().map_err(as_problem)?;
        }
        Ok(file)
    }

    /// Checks the file, and shows it as recovery would leave it. The caller must then only
    /// read: no change, write, sync or close.
    pub(super) fn open_read_only(device: &Device, header: Header) -> Result<Self, FileProblem> {
        let mut survey = Survey::take(device, &header)?;
        let unrepaired = Some(Unrepaired {
            pages: std::mem::take(&mut survey.repairs.images),
            copies: survey.outdated.len(),
        });
        Ok(Self {
            unrepaired,
            ..Self::new(header, survey, false)
        })
    }

    fn new(header: Header, survey: Survey, protected: bool) -> Self {
        let ledger = Ledger::new(survey.summary, survey.generation, survey.outdated);
        Self {
            header,
            allocation: survey.allocation,
            doublewrite: Doublewrite::new(survey.summary.area, survey.repairs.last_seq),
            protected,
            ledger: LedgerLock::new(ledger),
            trimming: Mutex::default(),
            unrepaired: None,
        }
    }

    /// The most pages that one write can protect, if it has to.
    pub(super) fn record_capacity(&self) -> Option<usize> {
        self.protected.then(|| self.header.record_capacity())
    }

    pub(super) fn target<'a>(&'a self, channel: &'a Channel) -> Target<'a> {
        Target {
            channel,
            header: &self.header,
            allocation: &self.allocation,
        }
    }

    /// Where the page is stored, or `None` if it is blank.
    #[inline]
    pub(super) fn locate(&self, page: PageId) -> Result<Option<Place>> {
        match self.allocation.state(page.number()) {
            PageState::Free => Err(Error::PageNotFound(page)),
            PageState::Blank => Ok(None),
            PageState::Written => Ok(Some(Place {
                offset: self.header.page_offset(page.number()),
                stored: self.header.page_size,
            })),
        }
    }

    /// Checks what a `read` of a written page has brought, and returns its LSN.
    #[inline]
    pub(super) fn verify(
        &self,
        page: PageId,
        image: &mut [u8],
        read: Result<usize>,
    ) -> Result<Lsn> {
        let address = self.header.address(Kind::Page, page.number());
        if read.is_err() || !address.matches(image) {
            self.repair_in_memory(page, image, read.err().unwrap_or(Error::PageDamaged(page)))?;
        }
        Ok(trailer::stamp(image).into())
    }

    #[cold]
    fn repair_in_memory(&self, page: PageId, image: &mut [u8], failure: Error) -> Result<()> {
        let whole = (self.unrepaired.as_ref()).and_then(|left| left.pages.get(&page.number()));
        image.copy_from_slice(whole.ok_or(failure)?);
        Ok(())
    }

    #[inline]
    pub(super) fn write(&self, channel: &Channel, batch: &mut WriteBatch) -> Result<()> {
        for index in 0..batch.len() {
            let address = self.header.address(Kind::Page, batch.numbers[index]);
            let slot = batch.slot(index);
            address.seal(&mut batch.buffer[slot]);
        }
        self.wait_for_trim(&batch.numbers);
        if self.protected {
            let store_summary = || {
                let ledger = self.ledger.lock_while(|| self.doublewrite.wants_summary());
                ledger.map_or(Ok(()), |mut it| {
                    self.commit(channel, &mut it, Scope::Summary)
                })
            };
            (self.doublewrite).write(self.target(channel), batch, &store_summary)?;
        } else {
            channel.write_pages(batch, |number| self.header.page_offset(number))?;
        }
        self.allocation.mark_written(&batch.numbers);
        Ok(())
    }

    #[inline]
    pub(super) fn write_in_place(
        &self,
        channel: &Channel,
        number: u64,
        image: &mut [u8],
        lsn: Lsn,
    ) -> Result<()> {
        debug_assert!(!self.protected);
        self.wait_for_trim(&[number]);
        trailer::set_stamp(image, lsn.into());
        self.header.address(Kind::Page, number).seal(image);
        channel.write_page(number, image, self.header.page_offset(number))?;
        self.allocation.mark_written(&[number]);
        Ok(())
    }

    /// A trim may have found a blank page free, and be about to discard its place.
    #[inline]
    fn wait_for_trim(&self, numbers: &[u64]) {
        let is_blank = |number: &u64| self.allocation.state(*number) == PageState::Blank;
        if numbers.iter().any(is_blank) {
            drop(self.trimming.lock());
        }
    }

    /// Makes the finished writes and the allocation state durable. As a rule that takes one sync,
    /// which threads share, unless pages were created or deleted.
    pub(super) fn sync(&self, channel: &Channel) -> Result<()> {
        channel.check_syncs()?;
        let last_record = self.doublewrite.mend(self.target(channel))?;
        let (writes, version) = (channel.device.syncs().ticket(), self.allocation.version());
        let needs_commit = || {
            !(self.allocation.is_stored(version) && self.doublewrite.defer_retiring(last_record))
        };
        match self.ledger.lock_while(needs_commit) {
            Some(mut ledger) => self.commit(channel, &mut ledger, Scope::Everything),
            None => channel.sync_to(writes),
        }
    }

    /// Spares the next open the doublewrite area. Nothing is lost if that fails.
    pub(super) fn close(&self, channel: &Channel) {
        let mut ledger = self.ledger.lock();
        if !ledger.summary.area.idle
            && let Err(error) = self.commit(channel, &mut ledger, Scope::Idle)
        {
            let (foreign, file) = (channel.device.foreign(), channel.id);
            event!(foreign, WARN, %file, %error, "the file could not be marked as closed");
        }
    }

    /// Whether more of the doublewrite area has got disk space.
    fn back_area(&self, channel: &Channel) -> bool {
        let slots = || slots_to_back(&self.header, self.allocation.stored_pages());
        self.protected && self.doublewrite.back(self.target(channel), slots())
    }

    /// Retires every doublewrite record so far, and stores what `scope` says.
    pub(super) fn commit(
        &self,
        channel: &Channel,
        ledger: &mut Ledger,
        scope: Scope,
    ) -> Result<()> {
        channel.check_syncs()?;
        if scope == Scope::Everything {
            self.back_area(channel);
        }
        // First, so that the records of a page's earlier lives are retired before a map calls it
        // written. From here on its writes get a record.
        let changes = (scope == Scope::Everything).then(|| self.allocation.take_changes());
        let (mut summary, mut maps) = (ledger.summary, &[][..]);
        if let Some(changes) = &changes {
            (summary.groups, summary.written_end) = (changes.groups, changes.written_end);
            maps = &changes.maps;
        }
        let drained = self.doublewrite.drain(self.target(channel));
        summary.area = drained.inspect_err(|_| self.allocation.note_failure(maps))?;
        summary.area.idle |= scope == Scope::Idle;
        if let Err(error) = ledger.commit(channel, &self.header, summary, maps) {
            ledger.in_doubt = true;
            self.allocation.note_failure(maps);
            // The map that failed may be of a new group whose pages were all deleted again.
            if error.may_be_of_one_place() && self.allocation.drop_unstored_groups(ledger.groups) {
                return self.commit(channel, ledger, scope);
            }
            return Err(error);
        }
        self.doublewrite.note_stored(summary.area);
        if let Some(changes) = &changes {
            ledger.in_doubt = false;
            self.allocation.note_stored(changes);
        }
        Ok(())
    }
}

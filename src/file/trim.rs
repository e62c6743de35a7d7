//! Giving back the disk space of free pages.
//!
//! 1. A page's bytes go only while both stored copies of its map call it free, so no crash brings
//!    it back. The ledger is held meanwhile, which keeps the maps as they are.
//! 2. They go only if it is free in memory too. It may be allocated right afterwards, so a page's
//!    first write waits for the `trimming` lock.
//! 3. The file is cut only to a length that both copies of the summary accept.

use std::ops::Range;

use super::channel::Channel;
use super::checked::{Checked, Scope};
use super::doublewrite::slots_to_back;
use super::header::{BLOCK, PAGES_PER_GROUP};
use super::ledger::LedgerGuard;
use super::mirror::Mirrored;
use super::states::{PageState, locate};
use super::trailer::Kind;
use crate::error::{Error, FileProblem, IoOp, Result};

impl Checked {
    pub(super) fn trim(&self, channel: &Channel) -> Result<()> {
        let mut ledger = self.ledger.lock();
        self.allocation.drop_free_tail();
        self.commit(channel, &mut ledger, Scope::Everything)?;
        self.cut_tail(channel, &ledger)?;
        let kept = slots_to_back(&self.header, self.allocation.stored_pages());
        self.doublewrite.trim(self.target(channel), kept)?;
        let groups = ledger.summary.groups;
        drop(ledger);

        // One at a time, so that checkpoints get their turn.
        for group in (0..groups).filter(|group| self.allocation.has_room_in(*group)) {
            let mut ledger = self.ledger.lock();
            if ledger.in_doubt {
                self.commit(channel, &mut ledger, Scope::Everything)?;
            }
            if group < ledger.summary.groups && !self.punch_holes(channel, &ledger, group)? {
                break;
            }
        }
        self.commit(channel, &mut self.ledger.lock(), Scope::Summary)
    }

    fn cut_tail(&self, channel: &Channel, ledger: &LedgerGuard<'_>) -> Result<()> {
        let failed = |error| Error::io(IoOp::Resize, None, error);
        let _trimming = self.trimming.lock();
        // Neither end has fallen since the summary was stored, unless by deletions.
        let pages = (self.allocation.live_end()).max(self.allocation.written_end());
        let end = self.header.required_size(ledger.summary.groups, pages);
        // Never inside the doublewrite area, which a file with no group does not need.
        let end = (end.max(self.header.map_offset(0))).next_multiple_of(BLOCK as u64);
        let size = channel.device.size().map_err(failed)?;
        if size < end + BLOCK as u64 {
            return Ok(());
        }
        // A storage that cannot discard may have been written for a layout that never cuts.
        if channel.discard(end..size)? || channel.device.as_file().is_some() {
            channel.device.set_size(end).map_err(failed)?;
        }
        Ok(())
    }

    /// False if the storage cannot.
    fn punch_holes(&self, channel: &Channel, _: &LedgerGuard<'_>, group: u64) -> Result<bool> {
        let header = &self.header;
        let address = header.address(Kind::Map, group);
        let map = match Mirrored::read(&channel.device, header.map_offset(group), address) {
            Ok(copies) => copies.agrees().then_some(copies.newest),
            Err(FileProblem::Io(error)) => return Err(Error::io(IoOp::Read, None, error)),
            Err(_) => None,
        };
        // The map was damaged since it was stored, so what a crash would find is unknown.
        let Some(map) = map else { return Ok(true) };
        let is_free = |number: u64| {
            let (_, word, shift) = locate(number);
            map.word(word) >> shift & 0b11 == 0 && self.allocation.state(number) == PageState::Free
        };
        let mut rest = group * PAGES_PER_GROUP..(group + 1) * PAGES_PER_GROUP;
        loop {
            let _trimming = self.trimming.lock();
            let Some(run) = next_run(&mut rest, is_free) else {
                return Ok(true);
            };
            let start = header.page_offset(run.start);
            let len = (run.end - run.start) * header.page_size as u64;
            if !channel.discard(start..start + len)? {
                return Ok(false);
            }
        }
    }
}

/// Takes the first run of `wanted` numbers off `numbers`.
fn next_run(numbers: &mut Range<u64>, wanted: impl Fn(u64) -> bool) -> Option<Range<u64>> {
    let start = numbers.find(|number| wanted(*number))?;
    let end = numbers.find(|number| !wanted(*number));
    Some(start..end.unwrap_or(numbers.end))
}

//! Which slots of the doublewrite area are in use, and what the summary has yet to be told.

use std::collections::VecDeque;
use std::ops::Range;

use crate::file::header::Header;
use crate::file::mirror::Area;
use crate::storage::SyncTicket;

/// A ring that is written one record at a time turns round after this much, unless it has used
/// more. So a small file stays small, and its syncs do not wait for new blocks.
const SHORT_LAP_BYTES: usize = 256 << 10;

pub(super) struct Ring {
    /// The records whose pages may not be durable at home, oldest first.
    pub(super) records: VecDeque<Record>,
    next_slot: u32,
    pub(super) last_seq: u64,
    /// What both copies of the summary say.
    pub(super) stored: Area,
    /// The last record before a checkpoint that left the summary as it was.
    checkpointed: u64,
    /// The area may have lost records up to this one.
    lost: u64,
    /// Whether a writer waits for the summary to be stored.
    pub(super) wants_summary: bool,
    /// The slots below this have been written, or are about to be.
    pub(super) used: u32,
    /// The lowest slot whose write has failed, and which so may still be a hole.
    failed_slot: u32,
}

pub(super) struct Record {
    pub(super) seq: u64,
    pub(super) slots: Range<u32>,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// A thread is writing it, or its pages.
    Busy,
    /// Its pages are home, and durable once this ticket is.
    Home(SyncTicket),
    Stranded,
    /// A thread is restoring the pages that it tore.
    Mending,
}

/// The place of a new record.
#[derive(Clone, Copy)]
pub(super) struct Reservation {
    pub(super) seq: u64,
    pub(super) slot: u32,
    /// The records up to this one are durable at home, and were there before a checkpoint.
    pub(super) obsolete: u64,
}

/// What a new record has to wait for.
pub(super) enum Obstacle {
    Summary,
    Sync(SyncTicket),
    Record,
}

impl Ring {
    pub(super) fn new(stored: Area, last_seq: u64) -> Self {
        Self {
            records: VecDeque::new(),
            next_slot: 0,
            last_seq,
            stored,
            checkpointed: 0,
            lost: 0,
            wants_summary: false,
            used: stored.backed,
            failed_slot: u32::MAX,
        }
    }

    /// Takes the next `len` slots, or the first ones.
    pub(super) fn reserve(
        &mut self,
        header: &Header,
        len: u32,
        from_start: bool,
        durable: SyncTicket,
    ) -> Result<Reservation, Obstacle> {
        self.records.retain(|record| match record.stage {
            Stage::Home(ticket) => ticket > durable,
            _ => true,
        });
        let mut lap = header.doublewrite_slots;
        if self.records.is_empty() {
            lap = lap.min(self.used.max((SHORT_LAP_BYTES / header.page_size) as u32));
        }
        let wraps = self.next_slot > 0 && (from_start || self.next_slot + len > lap);
        if self.stored.idle || wraps && self.checkpointed > self.stored.retired {
            self.wants_summary = true;
            return Err(Obstacle::Summary);
        }
        let slot = if wraps { 0 } else { self.next_slot };
        let slots = slot..slot + len;
        let overlaps = |old: &&Record| old.slots.start < slots.end && slot < old.slots.end;
        match self.records.iter().find(overlaps).map(|old| old.stage) {
            Some(Stage::Home(ticket)) => return Err(Obstacle::Sync(ticket)),
            Some(_) => return Err(Obstacle::Record),
            None => {}
        }
        if wraps {
            self.lost = self.last_seq;
        }
        let (seq, stage) = (self.last_seq + 1, Stage::Busy);
        (self.last_seq, self.next_slot) = (seq, slots.end);
        self.used = self.used.max(slots.end);
        self.records.push_back(Record { seq, slots, stage });
        let obsolete = self.checkpointed.min(self.records[0].seq - 1);
        Ok(Reservation {
            seq,
            slot,
            obsolete,
        })
    }

    /// Notes that the write of a record has failed.
    pub(super) fn note_failure(&mut self, record: Reservation, is_full: bool) {
        self.lost = self.lost.max(record.seq);
        // The next record fills the hole. It must get past a bad place, though.
        if is_full && record.seq == self.last_seq {
            self.next_slot = record.slot;
        }
        self.failed_slot = self.failed_slot.min(record.slot);
    }

    /// Whether a checkpoint can leave the records up to `seq` unretired. If so, they will be
    /// retired before the ring wraps.
    pub(super) fn defer_retiring(&mut self, seq: u64) -> bool {
        let is_complete = self.lost <= self.stored.retired;
        if is_complete {
            self.checkpointed = self.checkpointed.max(seq);
        }
        is_complete || seq <= self.stored.retired
    }

    /// What a summary can say once the records up to `retired` are durable at home.
    pub(super) fn area(&self, retired: u64) -> Area {
        Area {
            retired,
            idle: self.stored.idle && !self.wants_summary,
            backed: self.used.min(self.failed_slot),
        }
    }

    /// Gives up the slots from `kept` on, unless a record is unretired.
    pub(super) fn shrink(&mut self, kept: u32) -> bool {
        let is_void = self.last_seq == self.stored.retired;
        if is_void {
            (self.used, self.next_slot) = (self.used.min(kept), 0);
        }
        is_void
    }
}

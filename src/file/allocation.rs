//! Which pages are live, in memory. The locks here are never held across I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use crossbeam_utils::CachePadded;

use super::header::{MAX_GROUPS, PAGES_PER_GROUP, PAGES_PER_WORD, WORDS_PER_GROUP};
use super::states::{LIVE_BITS, PageState, StateTable, locate};
use crate::sync::Mutex;

/// How far past the end a page may be created: each group on the way costs memory and a map.
pub(super) const MAX_GAP: u64 = 1 << 24;

pub(super) type MapWords = [u64; WORDS_PER_GROUP];

pub(super) enum Refusal {
    Live,
    TooFar,
}

/// What a checkpoint has to store.
pub(super) struct Changes {
    pub(super) maps: Vec<(u64, MapWords)>,
    pub(super) groups: u64,
    pub(super) written_end: u64,
    version: Version,
}

/// Counts the changes of the allocation state.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(u64);

pub(super) struct Allocation {
    /// Changed only under the lock of `books`.
    states: StateTable,
    books: CachePadded<Mutex<Books>>,
    /// Keeps a free number free while the caller's lock, which comes before `books`, is taken.
    allocating: Mutex<()>,
}

#[derive(Default)]
struct Books {
    groups: Vec<Group>,
    /// The groups that have a free page.
    with_room: BTreeSet<u64>,
    /// The groups whose stored map is out of date.
    changed: Vec<u64>,
    /// One more than the highest live page.
    live_end: u64,
    /// One more than the highest page ever written.
    written_end: u64,
    /// No map that is stored, or on its way there, shows a page from here on as written.
    recorded_end: u64,
    /// The deleted pages that such a map may still show as written: for each word of the table, a
    /// bit for each of them, and the version after the last of those deletions.
    deleted: BTreeMap<u64, (u64, Version)>,
    version: Version,
    /// The last one that both copies of the summary and the maps hold.
    stored: Version,
}

#[derive(Clone, Copy, Default)]
struct Group {
    live: u16,
    /// No earlier word has a free page.
    first_roomy_word: u16,
    changed: bool,
}

impl Books {
    fn note_change(&mut self, group: u64) {
        self.version.0 += 1;
        if !mem::replace(&mut self.groups[group as usize].changed, true) {
            self.changed.push(group);
        }
    }

    fn grow_to(&mut self, groups: u64) {
        for group in self.groups.len() as u64..groups {
            self.groups.push(Group::default());
            self.with_room.insert(group);
            self.note_change(group);
        }
    }

    /// Forgets the groups past the last live page, and past the `kept` first ones.
    fn drop_free_groups(&mut self, kept: u64) {
        let groups = self.live_end.div_ceil(PAGES_PER_GROUP).max(kept);
        self.groups.truncate(groups as usize);
        self.with_room.split_off(&groups);
        self.changed.retain(|group| *group < groups);
        self.written_end = self.written_end.min(groups * PAGES_PER_GROUP);
    }
}

/// One more than the highest page of `group` that has one of the bits `mask` set.
fn end_of(group: u64, mask: u64, word: impl Fn(usize) -> u64) -> Option<u64> {
    (0..WORDS_PER_GROUP).rev().find_map(|index| {
        let page = u64::from((word(index) & mask).checked_ilog2()?) / 2;
        Some(group * PAGES_PER_GROUP + index as u64 * PAGES_PER_WORD + page + 1)
    })
}

impl Allocation {
    pub(super) fn new(written_end: u64) -> Self {
        let books = Books {
            written_end,
            recorded_end: written_end,
            ..Books::default()
        };
        Self {
            states: StateTable::new(),
            books: CachePadded::new(Mutex::new(books)),
            allocating: Mutex::default(),
        }
    }

    /// Adds the next group as it is stored. False if a page in it is written but not live.
    pub(super) fn load_group(&self, words: &MapWords) -> bool {
        let mut books = self.books.lock();
        let group = books.groups.len() as u64;
        let mut entry = Group::default();
        for (index, word) in words.iter().enumerate() {
            self.states.set_word(group, index, *word);
            entry.live += (word & LIVE_BITS).count_ones() as u16;
        }
        books.groups.push(entry);
        if u64::from(entry.live) < PAGES_PER_GROUP {
            books.with_room.insert(group);
        }
        let end = |mask| end_of(group, mask, |index| words[index]).unwrap_or(0);
        books.live_end = books.live_end.max(end(LIVE_BITS));
        books.written_end = books.written_end.max(end(!LIVE_BITS));
        books.recorded_end = books.written_end;
        words.iter().all(|word| word >> 1 & !word & LIVE_BITS == 0)
    }

    #[inline]
    pub(super) fn state(&self, number: u64) -> PageState {
        self.states.get(number)
    }

    pub(super) fn live_end(&self) -> u64 {
        self.books.lock().live_end
    }

    pub(super) fn written_end(&self) -> u64 {
        self.books.lock().written_end
    }

    pub(super) fn live_pages(&self) -> u64 {
        let books = self.books.lock();
        books.groups.iter().map(|group| u64::from(group.live)).sum()
    }

    /// `wanted` if it can be allocated now, or else the lowest free number.
    pub(super) fn next_free(&self, wanted: Option<u64>) -> Result<u64, Refusal> {
        let mut books = self.books.lock();
        let mapped = books.groups.len() as u64 * PAGES_PER_GROUP;
        match (wanted.or_else(|| self.lowest_free(&mut books))).unwrap_or(mapped) {
            number if number / PAGES_PER_GROUP >= MAX_GROUPS => Err(Refusal::TooFar),
            number if number > mapped + MAX_GAP => Err(Refusal::TooFar),
            number if self.state(number) != PageState::Free => Err(Refusal::Live),
            number => Ok(number),
        }
    }

    /// `None` if every group is full.
    fn lowest_free(&self, books: &mut Books) -> Option<u64> {
        let group = *books.with_room.first()?;
        let entry = &mut books.groups[group as usize];
        let (word, free) = (entry.first_roomy_word.into()..WORDS_PER_GROUP)
            .map(|word| (word, !self.states.word(group, word) & LIVE_BITS))
            .find(|(_, free)| *free != 0)?;
        entry.first_roomy_word = word as u16;
        let within = word as u64 * PAGES_PER_WORD + u64::from(free.trailing_zeros() / 2);
        Some(group * PAGES_PER_GROUP + within)
    }

    /// Makes the [next free](Self::next_free) page live, right after calling `lock` for it.
    pub(super) fn allocate<G>(
        &self,
        wanted: Option<u64>,
        lock: impl FnOnce(u64) -> G,
    ) -> Result<G, Refusal> {
        let _allocating = self.allocating.lock();
        let number = self.next_free(wanted)?;
        let guard = lock(number);
        self.occupy(&mut self.books.lock(), number);
        Ok(guard)
    }

    fn occupy(&self, books: &mut Books, number: u64) {
        let group = number / PAGES_PER_GROUP;
        books.grow_to(group + 1);
        self.set(books, number, PageState::Blank);
        books.live_end = books.live_end.max(number + 1);
        let entry = &mut books.groups[group as usize];
        entry.live += 1;
        if u64::from(entry.live) == PAGES_PER_GROUP {
            books.with_room.remove(&group);
        }
    }

    fn set(&self, books: &mut Books, number: u64, state: PageState) {
        self.states.set(number, state);
        books.note_change(number / PAGES_PER_GROUP);
    }

    /// False if the page was not live.
    pub(super) fn free(&self, number: u64) -> bool {
        let mut books = self.books.lock();
        let state = self.state(number);
        if state == PageState::Free {
            return false;
        }
        self.set(&mut books, number, PageState::Free);
        if state == PageState::Written && number < books.recorded_end {
            let version = books.version;
            let word = books.deleted.entry(number / PAGES_PER_WORD).or_default();
            *word = (word.0 | 1 << (number % PAGES_PER_WORD), version);
        }
        let (group, word, _) = locate(number);
        books.with_room.insert(group);
        let entry = &mut books.groups[group as usize];
        entry.live -= 1;
        entry.first_roomy_word = entry.first_roomy_word.min(word as u16);
        if number + 1 == books.live_end {
            let mut groups = books.groups[..=group as usize].iter();
            let last = groups.rposition(|group| group.live > 0).unwrap_or(0) as u64;
            let end = end_of(last, LIVE_BITS, |word| self.states.word(last, word));
            books.live_end = end.unwrap_or(0);
        }
        true
    }

    /// Notes that writes of these pages have returned. Locks only for a page's first write.
    #[inline]
    pub(super) fn mark_written(&self, numbers: &[u64]) {
        let mut books = None;
        for &number in numbers {
            if self.state(number) == PageState::Blank {
                let books = books.get_or_insert_with(|| self.books.lock());
                self.set(books, number, PageState::Written);
                books.written_end = books.written_end.max(number + 1);
            }
        }
    }

    /// Whether a crash during the coming write of these pages leaves them blank or free, so that
    /// nobody will look at their bytes.
    pub(super) fn are_unrecorded(&self, numbers: &[u64]) -> bool {
        let is_blank = |number: &u64| self.state(*number) == PageState::Blank;
        numbers.iter().all(is_blank) && {
            let recorded_end = self.books.lock().recorded_end;
            numbers.iter().all(|number| *number >= recorded_end)
        }
    }

    /// Whether a map that is stored, or will be, may show the page as written.
    pub(super) fn may_be_recorded(&self, number: u64) -> bool {
        let books = self.books.lock();
        let word = books.deleted.get(&(number / PAGES_PER_WORD));
        let is_deleted = word.is_some_and(|(pages, _)| pages >> (number % PAGES_PER_WORD) & 1 != 0);
        is_deleted || self.state(number) == PageState::Written
    }

    /// The most pages that can have been written and are live.
    pub(super) fn stored_pages(&self) -> u64 {
        self.live_pages().min(self.written_end())
    }

    pub(super) fn has_room_in(&self, group: u64) -> bool {
        self.books.lock().with_room.contains(&group)
    }

    /// Forgets the groups and the writes past the last live page. The first group stays. The
    /// caller holds the ledger.
    pub(super) fn drop_free_tail(&self) {
        let mut books = self.books.lock();
        books.drop_free_groups(1);
        books.written_end = books.written_end.min(books.live_end);
        books.version.0 += 1;
    }

    /// Forgets the groups past the last live page that were never stored, if there are any. The
    /// caller holds the ledger.
    pub(super) fn drop_unstored_groups(&self, stored: u64) -> bool {
        let mut books = self.books.lock();
        let before = books.groups.len();
        books.drop_free_groups(stored);
        books.groups.len() < before
    }

    pub(super) fn version(&self) -> Version {
        self.books.lock().version
    }

    pub(super) fn is_stored(&self, version: Version) -> bool {
        self.books.lock().stored >= version
    }

    /// Copies the maps that changed. The caller holds the ledger, and then reports back.
    pub(super) fn take_changes(&self) -> Changes {
        let mut books = self.books.lock();
        books.recorded_end = books.recorded_end.max(books.written_end);
        let changed = mem::take(&mut books.changed);
        let copy = |group| {
            books.groups[group as usize].changed = false;
            let words = std::array::from_fn(|word| self.states.word(group, word));
            (group, words)
        };
        let maps = changed.into_iter().map(copy).collect();
        Changes {
            maps,
            groups: books.groups.len() as u64,
            written_end: books.written_end,
            version: books.version,
        }
    }

    pub(super) fn note_stored(&self, changes: &Changes) {
        let mut books = self.books.lock();
        (books.stored, books.recorded_end) = (changes.version, changes.written_end);
        books.deleted.retain(|_, (_, last)| *last > changes.version);
    }

    /// Takes back the maps of a commit that failed, and leaves the next checkpoint one to do.
    pub(super) fn note_failure(&self, maps: &[(u64, MapWords)]) {
        let mut books = self.books.lock();
        books.version.0 += 1;
        maps.iter().for_each(|(group, _)| books.note_change(*group));
    }
}

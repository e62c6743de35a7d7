//! Changing the number of frames while the pool is in use.
//!
//! A shrink evicts by the policy, which frees frames all over the mapping. It then moves the
//! surviving pages down into the gaps, so that the memory can go back to the system in one piece.

use std::collections::VecDeque;

use super::Core;
use super::evict::Need;
use super::spare::Resize;
use crate::error::{Error, Result};
use crate::frame::{EmptyFrame, Frame, IfDirty};

impl Core {
    pub(crate) fn resize(&self, frames: usize) -> Result<()> {
        let max = self.spare.max_capacity();
        if !(1..=max).contains(&frames) {
            let reason = format!("{frames} is not between 1 and the ceiling of {max} frames");
            return Err(Error::config("frames", reason));
        }
        let mut resize = self.spare.start_resize();
        let before = self.spare.capacity();
        if frames >= before {
            resize.grow_to(frames);
        } else if let Err(error) = self.retire_down_to(frames, &mut resize) {
            resize.grow_to(before);
            return Err(error);
        }
        self.clock.set_frames(frames);
        self.frames.expect_use_of(frames);
        if frames < before {
            self.compact(frames, &mut resize);
        }
        tracing::debug!(from = before, to = frames, "resized");
        Ok(())
    }

    fn retire_down_to(&self, frames: usize, resize: &mut Resize<'_>) -> Result<()> {
        resize.drop_untouched(&self.frames, frames);
        while self.spare.capacity() > frames {
            let fullest = self.instances.iter().max_by_key(|one| one.residents());
            let donor = fullest.map_or(0, |instance| instance.index);
            if let Some(empty) = self.take_frame(donor, None, Need::Shrink)? {
                resize.retire(empty);
            }
        }
        Ok(())
    }

    fn compact(&self, frames: usize, resize: &mut Resize<'_>) {
        let high = || (self.frames.iter().rev()).take_while(|high| high.id().0 as usize > frames);
        // Only clean pages move: a checkpoint could miss a dirty one that passed it.
        if let (_, Err(error)) = self.save_unblocked(high()) {
            self.report_later(error);
        }
        resize.keep_lowest_free();
        let mut gaps = VecDeque::from(std::mem::take(&mut *resize.retired));
        for frame in high() {
            match gaps.pop_front_if(|gap| gap.id() < frame.id()) {
                Some(gap) => match self.relocate(frame, gap) {
                    Ok(vacated) => resize.retired.push(vacated),
                    Err(unused) => gaps.push_front(unused),
                },
                None => break,
            }
        }
        resize.retired.extend(gaps);
        resize.retired.sort_unstable();
        (resize.retired.iter()).for_each(|empty| self.frames.acquit(empty));
        self.frames.release_memory(&mut resize.retired);
    }

    /// Moves the page in `from` to `to`, and returns `from`. A page that is in use stays put.
    fn relocate(&self, from: Frame<'_>, to: EmptyFrame) -> Result<EmptyFrame, EmptyFrame> {
        let Some(page) = from.resident() else {
            return Err(to);
        };
        let mut state = self.home(page).lock();
        let still_there = self.find(page).is_some_and(|now| now.id() == from.id());
        let Some(Ok(claimed)) = still_there.then(|| from.claim(IfDirty::Refuse)) else {
            return Err(to);
        };
        self.note_placement(page, to.id());
        let copy = claimed.copy_to(to);
        state.slots[from.slot() as usize] = copy.frame().id();
        self.table.remove(page, from.id());
        self.table.insert(page, copy.frame().id());
        let vacated = claimed.vacate();
        copy.publish();
        Ok(vacated)
    }
}

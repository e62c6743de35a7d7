//! Changing the number of frames while the pool is in use.
//!
//! A shrink evicts by the policy, which frees frames all over the mapping. It then moves the
//! surviving pages down into the gaps, so that the memory can go back to the system in one piece.

use std::collections::VecDeque;

use super::evict::{Evictor, Need};
use super::free_list::Resize;
use super::set::Instances;
use super::state::Victim;
use crate::error::{Error, Result};
use crate::foreign::event;
use crate::frame::{EmptyFrame, Frame, IfDirty, Obstacle};
use crate::sync::thread;

pub(super) fn resize(parts: Evictor<'_>, count: usize) -> Result<()> {
    let (frames, max) = (parts.instances.frames(), parts.instances.frames().ceiling());
    if !(1..=max).contains(&count) {
        let reason = format!("{count} is not between 1 and the ceiling of {max} frames");
        return Err(Error::config("frames", reason));
    }
    let mut resize = parts.free.start_resize();
    let (before, foreign) = (parts.free.capacity(), frames.foreign());
    if count > before {
        frames.grow_to(count, parts.instances.halt().frames().map(Frame::id))?;
        frames.expect_use_of(count);
        resize.grow_to(count);
    } else if count < before {
        prepare_to_shrink(parts, count)?;
        evict_down_to(parts, count, &mut resize)?;
        frames.expect_use_of(count);
        compact(parts, count, &mut resize);
    }
    event!(foreign, DEBUG, from = before, to = count, "resized");
    Ok(())
}

fn check_holds(instances: &Instances, count: usize) -> Result<()> {
    let holds = instances.frames().holds() + instances.frames().pending_writers();
    match holds > count && instances.halt().holds_more_than(count) {
        true => Err(Error::AllPinned { frames: count }),
        false => Ok(()),
    }
}

/// Meets what could refuse a shrink before any page is evicted: holds, and writes that fail.
fn prepare_to_shrink(parts: Evictor<'_>, count: usize) -> Result<()> {
    let (instances, frames) = (parts.instances, parts.instances.frames());
    check_holds(instances, count)?;
    // Victims come from the fullest, so the instances end up level.
    let level = count / instances.len();
    let residents = instances.all().iter().map(|it| it.pressure.residents());
    let excess = residents.sum::<usize>().saturating_sub(count);
    let victims = instances.lock_each().flat_map(|mut locked| {
        let above = locked.instance.pressure.residents().saturating_sub(level);
        locked.next_victims(above.min(excess))
    });
    parts.writer.save_unblocked(victims).1?;
    // Those may be held, or fewer than asked for. With enough clean pages no write is needed.
    let can_go = |it: &Frame<'_>| it.resident().is_some() && it.obstacle() != Some(Obstacle::Held);
    let unheld = || frames.iter().filter(can_go);
    let clean = unheld().filter(|it| !it.is_unsaved()).take(excess).count();
    let dirty = unheld().filter(|it| it.is_unsaved()).take(excess - clean);
    // Another's write that is in flight may yet fail.
    let settled = dirty.inspect(|it| it.wait_for_io(|| false));
    parts.writer.save_unblocked(settled).1
}

/// Follows the policy until a write fails, and from then on takes only clean pages.
fn evict_down_to(parts: Evictor<'_>, count: usize, resize: &mut Resize<'_>) -> Result<()> {
    let fullest = || (parts.instances.all().iter()).max_by_key(|it| it.pressure.residents());
    let donor = || fullest().map_or(0, |instance| instance.index);
    while !resize.try_shrink_to(count) {
        match parts.take_frame(donor(), None, Need::Shrink) {
            Ok(Some(empty)) => parts.free.set_aside(empty),
            Ok(None) => {
                check_holds(parts.instances, count)?;
                (!parts.wait_for_io()).then(thread::yield_now);
            }
            Err(error) => {
                while !resize.try_shrink_to(count) {
                    match parts.find_victim(donor(), IfDirty::Refuse, Need::Shrink) {
                        Some(Victim::Gone(empty)) => parts.free.set_aside(empty),
                        _ => return Err(error),
                    }
                }
                parts.writer.report_later(error);
            }
        }
    }
    Ok(())
}

fn compact(parts: Evictor<'_>, count: usize, resize: &mut Resize<'_>) {
    let frames = parts.instances.frames();
    let high = || (frames.iter().rev()).take_while(|high| high.id().0 as usize > count);
    // Only clean pages move: a checkpoint could miss a dirty one that passed it.
    if let (_, Err(error)) = parts.writer.save_unblocked(high()) {
        parts.writer.report_later(error);
    }
    let mut gaps = VecDeque::from(std::mem::take(&mut *resize.retired));
    for frame in high() {
        let Some(gap) = gaps.pop_front_if(|gap| gap.id() < frame.id()) else {
            break;
        };
        match relocate(parts.instances, frame, gap) {
            Ok(vacated) => resize.retired.push(vacated),
            Err(unused) => gaps.push_front(unused),
        }
    }
    resize.retired.extend(gaps);
    resize.retired.sort_unstable();
    (resize.retired.iter()).for_each(|empty| frames.mark_clean(empty));
    frames.release_memory(&mut resize.retired);
}

/// Moves the page in `from` to `to`, and returns `from`. A page that is in use stays put.
fn relocate(all: &Instances, from: Frame<'_>, to: EmptyFrame) -> Result<EmptyFrame, EmptyFrame> {
    let Some(page) = from.resident() else {
        return Err(to);
    };
    let mut locked = all.lock_for(page);
    let still_there = locked.find(page).is_some_and(|now| now.id() == from.id());
    match still_there.then(|| from.claim(IfDirty::Refuse)) {
        Some(Ok(claimed)) => Ok(locked.relocate(claimed, to)),
        _ => Err(to),
    }
}

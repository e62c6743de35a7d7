//! The general path of a future.
//!
//! A miss reserves a frame on the task's thread and queues the read, whose completion wakes the task.
//! Only if no frame is to be had without waiting does a thread reserve one instead.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use super::BufferPool;
use super::handoffs::{Handoffs, Ticket};
use super::mailbox::{Sender, mailbox};
use crate::error::{Error, Result};
use crate::file::PageSink;
use crate::foreign::Foreign;
use crate::frame::{Event, Frame, Hold, Holder, Loading, Patience, Refusal, Request};
use crate::instance::{Core, Lookup, Need, Reservation};
use crate::page_id::PageId;
use crate::replacer::{Access, Arrival};

enum Miss {
    /// The page was read for this task.
    Loaded(Option<Ticket>),
    LookAgain,
}

/// The read of a reserved frame. With `handoffs`, the page is pinned for the task.
fn read_for_task(
    core: &Arc<Core>,
    loading: Loading<'_>,
    handoffs: Option<Arc<Handoffs>>,
    sender: Sender<Miss>,
) -> Box<dyn PageSink> {
    loading.frame().count(Event::Miss);
    core.queued_read(loading, move |core, loaded| match loaded {
        Ok(loading) => {
            let pin = || handoffs?.try_pin(core, &loading);
            sender.leave(|| Ok(Miss::Loaded(pin())));
            loading.publish();
        }
        Err(error) => sender.leave(|| Err(error)),
    })
}

const DEMAND: Arrival = Arrival::Demand(Access::Normal);

impl BufferPool {
    /// Brings `page` in, unless someone else is faster.
    async fn load(&self, page: PageId, writes: bool, wants_pin: bool) -> Result<Miss> {
        let (core, handoffs) = (&self.core, wants_pin.then(|| self.handoffs.clone()));
        let file = core.files.get(page.file())?;
        if writes {
            file.pages.check_writable()?;
        }
        match core.reserve(&file, page, DEMAND, Need::Poll) {
            Ok(Reservation::Ours(loading)) => {
                let (sender, receiver) = mailbox(self.frames.foreign());
                let read = read_for_task(core, loading, handoffs, sender);
                let start = || {
                    file.pages.read_many(vec![read]);
                    Ok(())
                };
                receiver.after(start).await
            }
            Ok(Reservation::Theirs(frame)) => {
                frame.wait_while_reserved(page, Patience::Yield).await;
                Ok(Miss::LookAgain)
            }
            // An error too, so that a task that keeps failing lets the others run.
            Ok(Reservation::NoFrame) | Err(_) => {
                let (core, others) = (core.clone(), self.handoffs.clone());
                let reserve = move |sender| {
                    let demand = || core.reserve(&file, page, DEMAND, Need::Demand);
                    match others.unless_in_the_way(demand) {
                        Ok(Some(Reservation::Ours(it))) => file
                            .pages
                            .read_many(vec![read_for_task(&core, it, handoffs, sender)]),
                        other => sender.leave_written(&core, other.map(|_| Miss::LookAgain)),
                    }
                };
                self.threads.for_frames.run(reserve).await
            }
        }
    }

    /// Follows a damaged page, and returns the error to give if it comes damaged again.
    async fn mend(&self, page: PageId) -> Result<Error> {
        let file = self.core.files.get(page.file())?;
        let mend = move |sender: Sender<Error>| {
            let mended = (file.keep_attached()).map(|_attached| file.pages.mend(page));
            drop(file);
            sender.leave(|| mended);
        };
        self.threads.for_frames.run(mend).await
    }

    /// Holds a page by way of `acquire`, which is [`Frame::read`] or [`Frame::write`].
    pub(super) async fn fetch_async<'a, H: Hold<'a>, F: Future<Output = Result<H, Refusal>>>(
        &'a self,
        page: PageId,
        acquire: impl Fn(Frame<'a>, Request) -> F,
    ) -> Result<H> {
        let (patience, holder) = (Patience::Yield, Holder::Anyone);
        let (mut has_missed, mut if_still_damaged, mut _pin) = (false, None, None);
        loop {
            if let Some(frame) = self.core.find(page) {
                let outcome = acquire(frame, Request::new(page, patience, holder)).await;
                if let Lookup::Held(hold) = Lookup::of(outcome, page)? {
                    if !has_missed {
                        self.core.record_hit(&hold, Access::Normal);
                    }
                    self.core.observe(&hold, Access::Normal);
                    return Ok(hold);
                }
            }
            match self.load(page, H::WRITES, has_missed).await {
                Ok(Miss::Loaded(ticket)) => {
                    (has_missed, _pin) = (true, ticket);
                    self.core.record_miss(page)?;
                }
                Ok(Miss::LookAgain) => {}
                Err(error) if self.handoffs.is_false_alarm(&error, &self.frames) => {}
                Err(Error::PageDamaged(_)) => match if_still_damaged {
                    Some(error) => return Err(error),
                    None => if_still_damaged = Some(self.mend(page).await?),
                },
                Err(error) => return Err(error),
            }
        }
    }

    /// Runs the part of a future that can wait. It is boxed, so that a hit need not carry it.
    pub(super) fn guarded<T, F: Future<Output = Result<T>>>(
        &self,
        future: F,
    ) -> impl Future<Output = Result<T>> + use<T, F> {
        let mut future = LeakedInChild(Some(Box::pin(future)), self.frames.foreign());
        poll_fn(move |context| {
            future.1.check()?;
            (future.0.as_mut()).map_or(Poll::Pending, |future| future.as_mut().poll(context))
        })
    }
}

/// Leaving a queue takes a lock, whose holder a forked child may not have.
struct LeakedInChild<F>(Option<Pin<Box<F>>>, Foreign);

impl<F> Drop for LeakedInChild<F> {
    fn drop(&mut self) {
        if self.1.is_forked() {
            mem::forget(self.0.take());
        }
    }
}

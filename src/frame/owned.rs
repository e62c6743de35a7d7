//! Tokens that keep their pool alive instead of borrowing it.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::{Exclusive, Frame, FrameId, Frames, Loading, Pinned, Shared};

/// Whatever keeps a pool's frames alive.
pub(crate) trait FrameOwner {
    /// Always the same frames.
    fn all_frames(&self) -> &Frames;
}

/// A kind of token that can be owned.
pub(crate) trait Kind {
    type Token<'a>;

    /// Leaks a token of one of `frames`, and returns which.
    fn dissolve<'a>(token: Self::Token<'a>, frames: &'a Frames) -> FrameId;

    /// Makes the token again.
    ///
    /// # Safety
    /// One was dissolved on this frame, and at most one of those made from it is dropped, or is
    /// used for changes, at a time.
    unsafe fn restore(frame: Frame<'_>) -> Self::Token<'_>;
}

macro_rules! kind {
    ($kind:ident, $token:ident, |$held:ident| ($is_loose:expr, $its_frame:expr), |$frame:ident| $restore:expr) => {
        pub(crate) enum $kind {}

        impl Kind for $kind {
            type Token<'a> = $token<'a>;

            fn dissolve<'a>(token: $token<'a>, frames: &'a Frames) -> FrameId {
                let $held = ManuallyDrop::new(token);
                assert!($is_loose, "a token that fills a slot belongs to its thread");
                assert!(std::ptr::eq($its_frame.frames, frames));
                $its_frame.id()
            }

            unsafe fn restore($frame: Frame<'_>) -> $token<'_> {
                $restore
            }
        }
    };
}

kind!(
    SharedKind,
    Shared,
    |held| (held.slot().is_none(), held.latched_frame()),
    |frame| Shared::noted(frame, None)
);
kind!(
    ExclusiveKind,
    Exclusive,
    |held| (held.slot.is_none(), held.frame),
    |frame| Exclusive::held(frame, None)
);
kind!(PinnedKind, Pinned, |held| (true, held.frame), |frame| {
    Pinned { frame }
});
kind!(LoadingKind, Loading, |held| (true, held.frame), |frame| {
    Loading { frame }
});

/// A token of kind `K` together with whatever owns its frames.
pub(crate) struct Owned<K: Kind, T: FrameOwner> {
    owner: Arc<T>,
    /// `NONE` once the token has moved on.
    frame: FrameId,
    kind: PhantomData<fn() -> K>,
}

impl<K: Kind, T: FrameOwner> Owned<K, T> {
    pub(crate) fn new<'a>(owner: &'a Arc<T>, token: K::Token<'a>) -> Self {
        Self {
            frame: K::dissolve(token, owner.all_frames()),
            owner: owner.clone(),
            kind: PhantomData,
        }
    }

    pub(crate) fn owner(&self) -> &Arc<T> {
        &self.owner
    }

    pub(crate) fn frame(&self) -> Frame<'_> {
        self.owner.all_frames().get(self.frame)
    }

    /// Hands the token to `consume`.
    pub(crate) fn consume<R>(
        mut self,
        consume: impl for<'a> FnOnce(&'a Arc<T>, K::Token<'a>) -> R,
    ) -> R {
        let frame = mem::replace(&mut self.frame, FrameId::NONE);
        // SAFETY: `new` dissolved it, and `drop` no longer restores it.
        let token = unsafe { K::restore(self.owner.all_frames().get(frame)) };
        consume(&self.owner, token)
    }
}

impl<K: Kind, T: FrameOwner> Drop for Owned<K, T> {
    fn drop(&mut self) {
        if self.frame != FrameId::NONE {
            // SAFETY: `new` dissolved it, and this is its last use.
            drop(unsafe { K::restore(self.frame()) });
        }
    }
}

impl<T: FrameOwner> Owned<SharedKind, T> {
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: as in `Shared::bytes`; `self` stands for that token.
        unsafe { self.frame().usable_bytes().get() }
    }
}

impl<T: FrameOwner> Owned<ExclusiveKind, T> {
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: as in `Exclusive::bytes`; `self` stands for that token.
        unsafe { self.frame().usable_bytes().get() }
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `Exclusive::bytes_mut`; `self` stands for that token.
        unsafe { self.frame().usable_bytes().get_mut() }
    }

    /// Lends the token to `change`.
    pub(crate) fn with<R>(&mut self, change: impl FnOnce(&T, &mut Exclusive<'_>) -> R) -> R {
        // SAFETY: `new` dissolved it, `&mut self` makes this the only use, and it is not dropped.
        let mut token = ManuallyDrop::new(unsafe { ExclusiveKind::restore(self.frame()) });
        change(&self.owner, &mut token)
    }
}

impl<T: FrameOwner> Owned<LoadingKind, T> {
    pub(crate) fn buffer(&mut self) -> &mut [u8] {
        // SAFETY: as in `Loading::buffer`; `self` stands for that token.
        unsafe { self.frame().all_bytes().get_mut() }
    }
}

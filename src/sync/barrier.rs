//! A store-load barrier whose whole cost falls on the rare side.
//!
//! Releasing a latch stores, then looks for sleepers. Going to sleep announces a sleeper, then
//! looks at the latch. Both need a barrier in between, or each can miss the other. Where the kernel
//! can run a barrier on every thread of the process, the sleeper asks for that and the releaser
//! only restrains the compiler.

use super::atomic::{Ordering, fence};

/// Whether [`heavy`] covers for threads that only ran [`light`]. If not, they need a real fence.
pub(crate) fn is_asymmetric() -> bool {
    kernel::register()
}

/// The frequent side. Pairs with [`heavy`].
#[inline(always)]
pub(crate) fn light() {
    std::sync::atomic::compiler_fence(Ordering::SeqCst);
    // The kernel's barrier is as if the thread had run a fence here.
    #[cfg(loom)]
    if is_asymmetric() {
        fence(Ordering::SeqCst);
    }
}

/// The rare side. False if the kernel refused after all, so that the caller has to poll.
#[must_use]
pub(crate) fn heavy() -> bool {
    fence(Ordering::SeqCst);
    !is_asymmetric() || kernel::interrupt_all_threads()
}

#[cfg(all(target_os = "linux", not(loom)))]
mod kernel {
    use std::sync::OnceLock;

    use rustix::thread::{MembarrierCommand, membarrier};

    pub(super) fn register() -> bool {
        static REGISTERED: OnceLock<bool> = OnceLock::new();
        *REGISTERED.get_or_init(|| membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok())
    }

    pub(super) fn interrupt_all_threads() -> bool {
        membarrier(MembarrierCommand::PrivateExpedited).is_ok()
    }
}

#[cfg(loom)]
pub(crate) mod kernel {
    thread_local! {
        /// Whether the models of this thread have a kernel that can interrupt all threads.
        pub static HAS_MEMBARRIER: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
    }

    pub(super) fn register() -> bool {
        HAS_MEMBARRIER.get()
    }

    pub(super) fn interrupt_all_threads() -> bool {
        true
    }
}

#[cfg(not(any(target_os = "linux", loom)))]
mod kernel {
    pub(super) fn register() -> bool {
        false
    }

    pub(super) fn interrupt_all_threads() -> bool {
        false
    }
}

//! Bounded spinning.

/// Waits a little longer at each step: first on the processor, then by yielding it.
#[derive(Debug, Default)]
pub(crate) struct Spin(crossbeam_utils::Backoff);

impl Spin {
    /// Takes the next step. False once it is time to sleep instead; under loom that is at once.
    pub(crate) fn step(&self) -> bool {
        if cfg!(loom) || self.0.is_completed() {
            return false;
        }
        self.0.snooze();
        true
    }

    /// Takes the next step of a wait that another running thread is sure to end soon.
    pub(crate) fn relax(&self) {
        if !self.step() {
            super::thread::yield_now();
        }
    }

    /// Backs off after losing a compare-and-swap, which lets the winner keep the cache line.
    pub(crate) fn lost_race(&self) {
        self.0.spin();
    }
}

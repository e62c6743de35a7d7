//! A read-mostly value that is replaced whole.

use std::ops::Deref;
use std::sync::Arc;

#[derive(Default)]
pub(crate) struct Published<T: Default>(
    #[cfg(not(loom))] arc_swap::ArcSwap<T>,
    #[cfg(loom)] super::Mutex<Arc<T>>,
);

impl<T: Default> Published<T> {
    /// The current value. Holding it keeps nobody waiting.
    #[inline]
    pub(crate) fn load(&self) -> impl Deref<Target = Arc<T>> + use<T> {
        #[cfg(not(loom))]
        return self.0.load();
        #[cfg(loom)]
        return Box::new(self.0.lock().clone());
    }

    pub(crate) fn store(&self, value: T) {
        #[cfg(not(loom))]
        self.0.store(Arc::new(value));
        #[cfg(loom)]
        drop(std::mem::replace(&mut *self.0.lock(), Arc::new(value)));
    }
}

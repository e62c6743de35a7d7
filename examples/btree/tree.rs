//! A concurrent, persistent B+tree from `u64` to `u64`.
//!
//! Latches are coupled from the root down: a thread takes a child's latch before it gives up the
//! parent's, and latches siblings only while it has their parent to itself. So there is no
//! deadlock, and nobody can be on the way to a page that a merge deletes. An operation holds at
//! most three pages, and the pool needs that many frames for each thread.
//!
//! The tree keeps no log. It is whole after the pool closes, but not after a crash in the middle of
//! changes: the `wal` example shows the missing part.

#![forbid(unsafe_code)]

#[path = "node.rs"]
pub mod node;

use std::ops::{Bound, Deref, RangeBounds};

use node::{Entry, Node};
use pagepool::{BufferPool, PageId, Result, WriteGuard};

type NodeMut<'a> = Node<WriteGuard<'a>>;

/// A tree in a pool's main file. Copy it to share it between threads.
#[derive(Clone, Copy, Debug)]
pub struct BTree<'a> {
    pool: &'a BufferPool,
    /// Always an inner node, and always this page.
    root: PageId,
}

impl<'a> BTree<'a> {
    /// Opens the tree whose root is the file's first page, and plants it if the file is new.
    pub fn open(pool: &'a BufferPool) -> Result<Self> {
        if pool.main_file().page_count()? == 0 {
            let (root, leaf) = (pool.new_page()?, pool.new_page()?);
            Node(root).fill(1, &[(0, leaf.id().into())]);
        }
        let root = PageId::from(0);
        Ok(Self { pool, root })
    }

    /// The value of `key`.
    pub fn get(&self, key: u64) -> Result<Option<u64>> {
        let (leaf, _) = self.find_leaf(key, |id| self.pool.read(id))?;
        Ok(leaf.value(key))
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub fn insert(&self, key: u64, value: u64) -> Result<Option<u64>> {
        let (mut leaf, _) = self.find_leaf(key, |id| self.pool.write(id))?;
        if leaf.is_full() && leaf.search(key).is_err() {
            drop(leaf);
            leaf = self.split_down_to(key)?;
        }
        let old = leaf.value(key);
        match leaf.search(key) {
            Ok(index) => leaf.set(index, (key, value)),
            Err(index) => leaf.insert(index, (key, value)),
        }
        Ok(old)
    }

    /// Removes `key`, and returns the value that it had. After an error it may be gone or not.
    pub fn remove(&self, key: u64) -> Result<Option<u64>> {
        let (mut leaf, _) = self.find_leaf(key, |id| self.pool.write(id))?;
        let old = leaf.search(key).ok().map(|index| leaf.remove(index).1);
        if old.is_some() && leaf.is_sparse() {
            drop(leaf);
            self.merge_down_to(key)?;
        }
        Ok(old)
    }

    /// The entries in `keys`, in order. It copies a leaf at a time and holds no latch in between,
    /// so it yields every key that stays in the tree throughout, and others perhaps.
    pub fn range(&self, keys: impl RangeBounds<u64>) -> impl Iterator<Item = Result<Entry>> {
        let mut next = match keys.start_bound() {
            Bound::Included(&key) => Some(key),
            Bound::Excluded(key) => key.checked_add(1),
            Bound::Unbounded => Some(0),
        };
        let leaves = std::iter::from_fn(move || {
            let from = next.take().filter(|key| keys.contains(key))?;
            Some(match self.find_leaf(from, |id| self.pool.read(id)) {
                Ok((leaf, end)) => {
                    next = end;
                    let wanted = |(key, _): &Entry| *key >= from && keys.contains(key);
                    leaf.entries().filter(wanted).map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        leaves.flatten()
    }

    /// Descends with read latches, and takes the leaf of `key` with `latch`. Also returns the key
    /// at which the next leaf begins.
    #[inline]
    fn find_leaf<G: Deref<Target = [u8]>>(
        &self,
        key: u64,
        latch: impl FnOnce(PageId) -> Result<G>,
    ) -> Result<(Node<G>, Option<u64>)> {
        let (mut node, mut end) = (Node(self.pool.read(self.root)?), None);
        loop {
            let index = node.route(key);
            if index + 1 < node.len() {
                end = Some(node.entry(index + 1).0);
            }
            if node.level() == 1 {
                return Ok((Node(latch(node.child(index))?), end));
            }
            // The assignment drops the parent's guard, after the child's was taken.
            node = Node(self.pool.read(node.child(index))?);
        }
    }

    fn write(&self, id: PageId) -> Result<NodeMut<'a>> {
        self.pool.write(id).map(Node)
    }

    fn new_node(&self, level: u64, entries: &[Entry]) -> Result<NodeMut<'a>> {
        let mut node = Node(self.pool.new_page()?);
        node.fill(level, entries);
        Ok(node)
    }

    /// Descends to the leaf of `key` and splits every full node on the way, so that no split has
    /// to climb back up.
    fn split_down_to(&self, key: u64) -> Result<NodeMut<'a>> {
        let mut node = self.write(self.root)?;
        if node.is_full() {
            let child = self.new_node(node.level(), &Vec::from_iter(node.entries()))?;
            node.fill(child.level() + 1, &[(0, child.0.id().into())]);
        }
        while node.level() > 0 {
            let index = node.route(key);
            let mut child = self.write(node.child(index))?;
            if child.is_full() {
                let entries = Vec::from_iter(child.entries());
                let (low, high) = entries.split_at(entries.len() / 2);
                // Only this can fail, and it comes before any change.
                let sibling = self.new_node(child.level(), high)?;
                child.fill(sibling.level(), low);
                node.insert(index + 1, (high[0].0, sibling.0.id().into()));
                if key >= high[0].0 {
                    child = sibling;
                }
            }
            node = child;
        }
        Ok(node)
    }

    /// Descends to the leaf of `key` and refills every sparse node on the way.
    fn merge_down_to(&self, key: u64) -> Result<()> {
        let mut node = self.write(self.root)?;
        while node.len() == 1 && node.level() > 1 {
            let only_child = self.write(node.child(0))?;
            node.0.copy_from_slice(&only_child.0);
            self.delete(only_child)?;
        }
        while node.level() > 0 {
            let index = node.route(key);
            let mut child = self.write(node.child(index))?;
            if child.is_sparse() && node.len() > 1 {
                drop(child);
                self.rebalance(&mut node, index.max(1))?;
                child = self.write(node.child(node.route(key)))?;
            }
            node = child;
        }
        Ok(())
    }

    /// Merges the child at `index` into the one before it, or shares their entries evenly.
    fn rebalance(&self, parent: &mut NodeMut<'a>, index: usize) -> Result<()> {
        let mut left = self.write(parent.child(index - 1))?;
        let mut right = self.write(parent.child(index))?;
        let entries = Vec::from_iter(left.entries().chain(right.entries()));
        let level = left.level();
        if entries.len() <= left.capacity() * 3 / 4 {
            left.fill(level, &entries);
            parent.remove(index);
            return self.delete(right);
        }
        let (low, high) = entries.split_at(entries.len() / 2);
        left.fill(level, low);
        right.fill(level, high);
        parent.set(index, (high[0].0, right.0.id().into()));
        Ok(())
    }

    fn delete(&self, unlinked: NodeMut<'a>) -> Result<()> {
        let id = unlinked.0.id();
        drop(unlinked);
        self.pool.delete(id)
    }
}

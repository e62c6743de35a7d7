//! Pools that work, or end, inside the callbacks of one another.

use std::io;
use std::sync::Mutex;

use pagepool::{FileId, Result, Storage};

use crate::calls::Pool;
use crate::futures::Task;
use crate::rig::*;
use crate::support::eventually;

/// The plain main file of another pool.
struct Stacked(Pool);

impl Storage for Stacked {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        Ok(self.0.main_file().read_at(buf, offset)?)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.0.main_file().write_at(buf, offset)?;
        Ok(buf.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.main_file().len()?)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        Ok(self.0.main_file().set_len(size)?)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(self.0.checkpoint()?)
    }
}

#[test]
fn a_storage_may_be_backed_by_other_pools() -> Result<()> {
    for depth in [1, 6] {
        let bottom = Rig::new(32, 2, 0);
        let settings = builder(32, 2).background_writer(true).file_options(PLAIN);
        let mut top = bottom.pool.clone();
        for _ in 0..depth {
            top = settings.clone().open_storage(Stacked(top))?.into();
        }
        populate(&top, FileId::MAIN, 100)?;
        top.prefetch_range(id(0), 8);
        visit(&top, 0..100)?;
        increment(&mut Task::run(top.write_future(id(0)))?);
        Task::run(top.checkpoint_async())?;
        assert_eq!(bottom.stored(0), initial(0) + 1);
        increment(&mut top.write(id(1))?);
        drop(top);
        assert_eq!(
            [1, 99].map(|it| bottom.stored(it)),
            [initial(1) + 1, initial(99)]
        );
    }
    Ok(())
}

#[test]
fn a_pool_that_is_dropped_in_a_callback_of_the_pool_below_it_is_saved() -> Result<()> {
    let bottom = Rig::new(4, 1, 2);
    let settings = builder(4, 1).file_options(PLAIN);
    let top = settings.open_storage(Stacked(bottom.pool.clone()))?;
    stamp(&mut top.write(id(0))?, 7);
    let top = Mutex::new(Some(top));
    bottom.disk.set_rule(move |_| {
        let last = top.lock().unwrap().take();
        drop(last);
        None
    });
    visit(&bottom, [1])?;
    eventually("its change is stored", || bottom.stored(0) == 7);
    Ok(())
}

#[test]
fn a_pool_that_cannot_be_stacked_closes_at_once_in_a_callback_of_another() -> Result<()> {
    let (other, directory) = (Rig::new(4, 1, 2), tempfile::tempdir().unwrap());
    let path = directory.path().join("segment");
    let segment = builder(4, 1).file_options(PLAIN).open(&path)?;
    populate(&segment, FileId::MAIN, 1)?;
    let segment = Mutex::new(Some(segment));
    other.disk.set_rule(move |_| {
        drop(segment.lock().unwrap().take());
        assert_eq!(value(&std::fs::read(&path).unwrap()), initial(0));
        None
    });
    visit(&other, [1])
}

//! Guards that are `Send` and `'static`.

use std::sync::Arc;
use std::thread;

use pagepool::{BufferPool, FileId, Lsn, OwnedPinGuard, OwnedReadGuard, OwnedWriteGuard, Result};

use crate::rig::*;
use crate::support::SimDisk;

const _: () = {
    const fn goes_anywhere<T: Send + Sync + 'static>() {}
    goes_anywhere::<(BufferPool, pagepool::Error)>();
    goes_anywhere::<(OwnedReadGuard, OwnedWriteGuard, OwnedPinGuard)>();
    goes_anywhere::<(pagepool::Builder, pagepool::Inspector)>();
    goes_anywhere::<(pagepool::PoolFile<'_>, pagepool::PinGuard<'_>)>();
    const fn can_be_shared<T: Sync>() {}
    can_be_shared::<(pagepool::ReadGuard<'_>, pagepool::WriteGuard<'_>)>();
};

fn elsewhere<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    thread::spawn(work).join().unwrap()
}

#[test]
fn a_guard_changes_threads_and_modes() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    make_read_mostly(&pool, id(0))?;
    let (reader, second) = (pool.read_owned(id(0))?, pool.read_owned(id(0))?);
    let reader = elsewhere(|| reader.try_upgrade().unwrap_err());
    elsewhere(|| drop(second));
    let mut writer = elsewhere(|| reader.try_upgrade().unwrap());
    assert!(pool.try_read(id(0))?.is_none());
    stamp(&mut writer, 1);
    writer.set_lsn(Lsn::from(9));
    writer.flush()?;
    assert_eq!(pool.stored(0), 1);
    let reader = elsewhere(|| writer.downgrade());
    assert_eq!((reader.lsn(), pool.get(0)?), (Lsn::from(9), 1));
    assert_consistent(&pool);
    elsewhere(|| drop(reader));
    assert_eq!(pool.snapshot().pinned, 0);
    assert_eq!(Arc::strong_count(&pool), 1);
    Ok(())
}

#[test]
fn the_thread_that_took_a_guard_waits_for_it_like_any_other() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    let mut page = pool.write_owned(id(0))?;
    thread::scope(|scope| {
        scope.spawn(|| {
            crate::support::eventually("it waits", || pool.snapshot().latch_waits > 0);
            stamp(&mut page, 1);
            drop(page);
        });
        assert_eq!(pool.get(0)?, 1);
        Ok(())
    })
}

#[test]
fn the_last_guard_keeps_the_pool_open_and_then_saves_it() -> Result<()> {
    let disk = SimDisk::default();
    let settings = builder(4, 2).background_writer(true);
    let pool = Arc::new(settings.clone().open_storage(disk.clone())?);
    populate(&pool, FileId::MAIN, 2)?;
    let (pin, mut page) = (pool.pin_owned(id(0))?, pool.new_page_owned()?);
    drop(pool);
    elsewhere(move || assert_eq!(value(&pin.write().unwrap()), initial(0)));
    elsewhere(move || stamp(&mut page, initial(2)));
    visit(&settings.open_storage(disk)?, 0..3)
}

#[test]
fn a_leaked_owned_guard_holds_its_own_page_and_nothing_else() -> Result<()> {
    let pool = Rig::new(4, 2, 20);
    std::mem::forget(pool.read_owned(id(0))?);
    std::mem::forget(pool.write_owned(id(1))?);
    std::mem::forget(pool.pin_owned(id(2))?);
    visit(&pool, (2..20).chain([0]))?;
    assert!(pool.try_write(id(0))?.is_none() && pool.try_read(id(1))?.is_none());
    assert_eq!((pool.snapshot().pinned, Arc::strong_count(&pool)), (3, 4));
    Ok(())
}

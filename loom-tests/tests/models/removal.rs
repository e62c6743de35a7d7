//! Deleting pages, truncating, attaching and detaching, against fetches.

use std::sync::Arc;

use pagepool_loom::{Error, FileId, PageId, Result};

use crate::latches::written_once;
use crate::rig::{Disk, Rig, bump, counter, id, model, plain};

/// Whether a removal went through. Only a hold on a page may stop it.
fn went_through(outcome: Result<()>) -> bool {
    match outcome {
        Err(Error::PagePinned(_)) => false,
        outcome => outcome.map(|()| true).unwrap(),
    }
}

/// The counter of page 0, or `None` if there is no such page.
fn read_if_live(rig: &Rig) -> Option<u8> {
    match rig.try_read(0) {
        Err(Error::PageNotFound(_)) => None,
        outcome => Some(outcome.unwrap()),
    }
}

/// Races `remove` against a read of page 0, whose counter is 1.
fn remove_beside_a_read(rig: Rig, remove: fn(&Rig) -> Result<()>) {
    let (seen, removal) = rig.race(read_if_live, remove);
    let removed = went_through(removal);
    assert!(seen == Some(1) || removed && seen.is_none());
    assert_eq!(read_if_live(&rig), (!removed).then_some(1));
    rig.finish(&[]);
}

fn evict(rig: &Rig) {
    rig.pool.flush(id(0)).unwrap();
    rig.pool.discard(id(0)).unwrap();
}

#[test]
fn a_deleted_page_is_never_fetched_again() {
    for resident in [true, false] {
        model(2, move || {
            let rig = Rig::checked(1);
            if !resident {
                evict(&rig);
            }
            remove_beside_a_read(rig, |rig| rig.pool.delete(id(0)));
        });
    }
}

#[test]
fn a_page_that_is_deleted_through_its_guard_is_gone_for_its_waiter() {
    model(2, || {
        let rig = Rig::checked(1);
        let guard = rig.pool.write(id(0)).unwrap();
        assert_eq!(rig.race(|_| guard.delete().unwrap(), read_if_live).1, None);
        assert_eq!(rig.pool.free_frames(), 1);
        rig.finish(&[]);
    });
}

#[test]
fn a_delete_through_a_guard_waits_for_a_write_in_flight() {
    model(1, || {
        let rig = Rig::checked(1);
        let delete = |rig: &Rig| rig.pool.write(id(0)).unwrap().delete().unwrap();
        let (flushed, ()) = rig.race(|rig| rig.pool.flush(id(0)), delete);
        assert!(matches!(flushed, Ok(()) | Err(Error::PageNotFound(_))));
        assert_eq!(read_if_live(&rig), None);
        assert_eq!(rig.pool.snapshot().dirty, 0);
        rig.finish(&[]);
    });
}

#[test]
fn a_truncated_page_is_never_fetched_again() {
    model(2, || {
        let rig = written_once();
        evict(&rig);
        remove_beside_a_read(rig, |rig| rig.pool.main_file().set_page_count(0));
    });
}

#[test]
fn a_truncation_keeps_one_page_while_it_waits_for_the_write_of_another() {
    model(1, || {
        let rig = Rig::new(2);
        for page in [0, 1] {
            bump(&mut rig.pool.write(id(page)).unwrap(), page);
        }
        let truncate = |rig: &Rig| rig.pool.main_file().set_page_count(0).unwrap();
        let (flushed, ()) = rig.race(|rig| rig.pool.flush(id(1)), truncate);
        assert!(matches!(flushed, Ok(()) | Err(Error::PageNotFound(_))));
        assert_eq!((rig.disk.written(1), rig.pool.free_frames()), (0, 2));
        rig.finish(&[]);
    });
}

#[test]
fn a_discard_waits_for_a_write_in_flight() {
    model(2, || {
        let rig = written_once();
        let discard = |rig: &Rig| {
            rig.pool.discard(id(0)).unwrap();
            rig.disk.written(0)
        };
        let ((), written) = rig.race(|rig| rig.pool.flush(id(0)).unwrap(), discard);
        rig.finish(&[written]);
    });
}

#[test]
fn a_victim_that_is_given_back_is_not_taken_for_a_held_page() {
    model(2, || {
        let rig = written_once();
        rig.disk.fail_next_write(0);
        rig.race(|rig| rig.discard(0), |rig| rig.pool.prefetch([id(1)]));
        assert_eq!(rig.disk.written(0), 0);
    });
}

fn second_file() -> FileId {
    FileId::new(1).unwrap()
}

fn second_files_page() -> PageId {
    PageId::new(second_file(), 0).unwrap()
}

fn attach(rig: &Rig, disk: &Arc<Disk>) {
    (rig.pool)
        .attach_storage(second_file(), disk.clone(), plain())
        .unwrap();
}

/// `None` if the file is not attached.
fn bump_second_file(rig: &Rig) -> Option<u8> {
    match rig.pool.write(second_files_page()) {
        Err(Error::FileNotAttached(_)) => None,
        guard => Some(bump(&mut guard.unwrap(), 0)),
    }
}

#[test]
fn a_detach_saves_a_racing_change_or_refuses_it() {
    for resident in [true, false] {
        model(1, move || {
            let (rig, disk) = (Rig::new(1), Arc::default());
            attach(&rig, &disk);
            if resident {
                drop(rig.pool.read(second_files_page()).unwrap());
            }
            let (detach, bumped) = rig.race(|rig| rig.pool.detach(second_file()), bump_second_file);
            if went_through(detach) {
                assert_eq!(disk.durable(0), bumped.unwrap_or(0));
                assert_eq!(bump_second_file(&rig), None);
            } else {
                assert_eq!(bumped, Some(1));
            }
            rig.finish(&[0]);
            assert_eq!(disk.durable(0), bumped.unwrap_or(0));
        });
    }
}

#[test]
fn a_detach_whose_sync_fails_lets_no_page_back_in() {
    model(2, || {
        let (rig, disk) = (Rig::new(1), Arc::<Disk>::default());
        attach(&rig, &disk);
        disk.fail_next_sync();
        let (guard, detach) = rig.race(
            |_| rig.pool.overwrite(second_files_page()),
            |rig| rig.pool.detach(second_file()),
        );
        let was_refused = matches!(detach, Err(Error::PagePinned(_)));
        assert_eq!(was_refused, disk.has_yet_to_fail_a_sync());
        assert_eq!(was_refused, guard.is_ok());
    });
}

/// The fetch may still hold the first attachment when the second is made.
#[test]
fn a_fetch_never_reads_through_an_earlier_attachment() {
    model(1, || {
        let (rig, disk) = (Rig::new(1), Arc::default());
        attach(&rig, &disk);
        let replace = |rig: &Rig| {
            let replaced = went_through(rig.pool.detach(second_file()));
            let reads = disk.reads(0);
            replaced
                .then(|| attach(rig, &Arc::default()))
                .map(|()| reads)
        };
        let fetch = |rig: &Rig| match rig.pool.read(second_files_page()) {
            Err(Error::FileNotAttached(_)) => {}
            guard => assert_eq!(counter(&guard.unwrap(), 0), 0),
        };
        let (reads_at_detach, ()) = rig.race(replace, fetch);
        assert!(reads_at_detach.is_none_or(|reads| reads == disk.reads(0)));
        rig.finish(&[0]);
    });
}

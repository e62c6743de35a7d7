//! The life of a page.

use pagepool::{BufferPool, Error, FileId, PageId, Result};

use crate::rig::*;

#[test]
fn a_page_is_created_read_changed_and_deleted() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("data.pages");
    let pool = BufferPool::builder().frames(1024).instances(4).open(path)?;
    let id: PageId = {
        let mut page = pool.new_page()?;
        page[..5].copy_from_slice(b"hello");
        page.id()
    };
    assert_eq!(&pool.read(id)?[..5], b"hello");
    pool.write(id)?[0] = b'H';
    assert_eq!(PageId::from(u64::from(id)), id);
    pool.checkpoint()?;
    let misses: u64 = pool.stats().misses;
    assert_eq!((pool.stats().hits, misses, pool.stats().writes), (2, 0, 1));
    pool.delete(id)?;
    assert!(matches!(pool.read(id), Err(Error::PageNotFound(page)) if page == id));
    pool.close()
}

#[test]
fn new_pages_go_round_robin() -> Result<()> {
    let pool = builder(64, 5).in_memory()?;
    for created in 0..20 {
        assert_eq!(pool.new_page()?.id(), id(created as u64));
        for (instance, stats) in pool.instance_stats().iter().enumerate() {
            assert_eq!(stats.resident, (created + 5 - instance) / 5);
        }
    }
    Ok(())
}

#[test]
fn a_fully_pinned_instance_does_not_stop_new_pages() -> Result<()> {
    let pool = Rig::checked(builder(8, 2), 8);
    let _first_instance = pin_all(&pool, [0, 2, 4, 6])?;
    visit(&pool, [1, 3, 5, 7])?;
    let created = (0..4)
        .map(|_| pool.new_page())
        .collect::<Result<Vec<_>>>()?;
    assert!(created.iter().all(|page| value(page) == 0));
    assert_fails!(pool.new_page(), Error::AllPinned { frames: 8, .. });
    Ok(())
}

#[test]
fn deleted_ids_are_reused_and_come_zeroed() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 6);
    // One dirty, one clean and one that is not resident.
    pool.set(4, 9)?;
    visit(&pool, [1])?;
    for number in [4, 1, 3] {
        pool.delete(id(number))?;
    }
    assert_eq!(pool.free_frames(), 2);
    for number in [1, 3, 4, 6] {
        let page = pool.new_page()?;
        assert_eq!((page.id(), value(&page)), (id(number), 0));
    }
    for number in [1, 3, 4, 6] {
        assert_eq!(pool.get(number)?, 0, "after an eviction");
    }
    visit(&pool, [0, 2, 5])
}

#[test]
fn a_discarded_new_page_does_not_show_its_predecessor() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 1);
    pool.delete(id(0))?;
    stamp(&mut pool.new_page()?, 7);
    pool.discard(id(0))?;
    assert_eq!(pool.get(0)?, 0);
    Ok(())
}

#[test]
fn a_page_can_be_created_at_a_chosen_id() -> Result<()> {
    let pool = builder(4, 2).in_memory()?;
    assert_eq!(value(&pool.new_page_at(id(2))?), 0);
    assert_fails!(pool.new_page_at(id(2)), Error::PageExists(page) if page == id(2));
    assert_fails!(pool.read(id(1)), Error::PageNotFound(_));
    for number in [0, 1, 3] {
        assert_eq!(pool.new_page()?.id(), id(number));
    }
    Ok(())
}

#[test]
fn a_file_reopens_whole_with_any_frame_and_instance_count() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("data.pages");
    let pool = builder(16, 4).open(&path)?;
    populate(&pool, FileId::MAIN, 41)?;
    pool.delete(id(20))?;
    pool.close()?;
    for (round, (frames, instances)) in (0..).zip([(5, 1), (3, 7), (100, 3), (16, 16)]) {
        let pool = builder(frames, instances).open(&path)?;
        assert_fails!(pool.read(id(20)), Error::PageNotFound(_));
        for number in (0..41).filter(|&number| number != 20) {
            let mut page = pool.write(id(number))?;
            assert_eq!(value(&page), initial(number) + round);
            increment(&mut page);
        }
        // Dropping saves as closing does.
        if round % 2 == 0 {
            pool.close()?;
        }
    }
    Ok(())
}

#[test]
fn unknown_and_deleted_pages_are_errors_that_name_them() -> Result<()> {
    let pool = Rig::checked(builder(4, 2), 3);
    make_read_mostly(&pool, id(0))?;
    pool.delete(id(0))?;
    for wanted in [0, 3, 1 << 32, PageId::MAX_NUMBER].map(id) {
        for outcome in every_operation(&pool, wanted) {
            assert_fails!(outcome, Error::PageNotFound(page) if page == wanted);
        }
    }
    for outcome in every_operation(&pool, id(u64::MAX)) {
        assert_fails!(outcome, Error::FileNotAttached(FileId::MAX));
    }
    assert_eq!(pool.free_frames(), 4);
    Ok(())
}

#[test]
fn a_held_page_cannot_be_deleted_or_discarded() -> Result<()> {
    let pool = Rig::checked(builder(4, 1), 1);
    let refused_while = |_hold: &dyn std::fmt::Debug| {
        assert_fails!(pool.delete(id(0)), Error::PagePinned(page) if page == id(0));
        assert_fails!(pool.discard(id(0)), Error::PagePinned(page) if page == id(0));
    };
    refused_while(&pool.read(id(0))?);
    refused_while(&pool.write(id(0))?);
    refused_while(&pool.pin(id(0))?);
    refused_while(&pool.read_owned(id(0))?);
    make_read_mostly(&pool, id(0))?;
    refused_while(&pool.read(id(0))?);
    visit(&pool, [0])?;
    pool.delete(id(0))
}

#[test]
fn a_new_page_that_finds_no_frame_uses_up_no_id() -> Result<()> {
    for pool in [Rig::checked(builder(2, 2), 2), Rig::new(2, 2, 2)] {
        let pins = pin_all(&pool, 0..2)?;
        assert_fails!(pool.new_page(), Error::AllPinned { .. });
        assert_fails!(pool.read(id(2)), Error::PageNotFound(_));
        drop(pins);
        assert_eq!(pool.new_page()?.id(), id(2));
    }
    Ok(())
}

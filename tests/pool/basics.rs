//! The life of a page.

use pagepool::{BufferPool, Error, PageId, Result};

#[test]
fn a_page_is_created_read_changed_and_deleted() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let builder = BufferPool::builder().frames(1024).instances(4);
    let pool = builder.open(dir.path().join("data.pages"))?;
    let id: PageId = {
        let mut page = pool.new_page()?;
        page[..5].copy_from_slice(b"hello");
        page.id()
    };
    assert_eq!(&pool.read(id)?[..5], b"hello");
    pool.write(id)?[0] = b'H';
    assert_eq!(PageId::from(u64::from(id)), id);
    pool.checkpoint()?;
    let stats = pool.stats();
    assert_eq!((stats.hits, stats.misses, stats.writes), (2, 0, 1));
    pool.delete(id)?;
    assert!(matches!(pool.read(id), Err(Error::PageNotFound(page)) if page == id));
    pool.close()
}

#[test]
fn counters_in_pages_add_up_with_more_threads_than_frames() -> Result<()> {
    let pool = BufferPool::builder().frames(4).instances(3).in_memory()?;
    let ids = (0..13).map(|_| Ok(pool.new_page()?.id()));
    let ids = ids.collect::<Result<Vec<_>>>()?;
    let value = |page: &[u8]| u64::from_le_bytes(page[..8].try_into().unwrap());
    std::thread::scope(|scope| {
        for thread in 0..16 {
            let (pool, ids) = (&pool, &ids);
            scope.spawn(move || {
                let mut done = 0;
                while done < 20_000 {
                    let id = ids[(done * (thread + 1) / 7) % ids.len()];
                    drop(pool.read(id));
                    match pool.write(id) {
                        Ok(mut page) => {
                            let next = value(&page) + 1;
                            page[..8].copy_from_slice(&next.to_le_bytes());
                            done += 1;
                        }
                        Err(Error::AllPinned { .. }) => std::thread::yield_now(),
                        Err(error) => panic!("{error}"),
                    }
                }
            });
        }
    });
    let sum = ids.iter().map(|&id| Ok(value(&pool.read(id)?)));
    assert_eq!(sum.sum::<Result<u64>>()?, 16 * 20_000);
    Ok(())
}

//! Several threads that want a page while it is being loaded.

use pagepool_loom::Error;

use crate::rig::{Rig, id, model};

#[test]
fn two_misses_on_one_page_share_one_read() {
    model(2, || {
        let rig = Rig::new(2);
        rig.race(|rig| rig.read(0), |rig| rig.bump(0));
        assert_eq!(rig.disk.reads(0), 1);
        rig.finish(&[1]);
    });
}

/// Each writes a dirty page with no lock held, so both can come back with a frame.
#[test]
fn two_misses_that_both_evict_keep_one_frame() {
    model(1, || {
        let rig = Rig::new(2);
        rig.bump(0);
        rig.bump(1);
        rig.race(|rig| rig.read(2), |rig| rig.read(2));
        assert_eq!(rig.disk.reads(2), 1);
        rig.finish(&[1, 1]);
    });
}

#[test]
fn a_failed_load_leaves_its_waiter_to_try_again() {
    model(2, || {
        let rig = Rig::new(1);
        rig.disk.fail_next_read(0);
        match rig.race(|rig| rig.try_read(0), |rig| rig.try_read(0)) {
            (Ok(0), Err(Error::Io { .. })) | (Err(Error::Io { .. }), Ok(0)) => {}
            outcomes => panic!("exactly one should fail: {outcomes:?}"),
        }
        rig.finish(&[0]);
    });
}

#[test]
fn a_fetch_shares_the_read_of_a_prefetch() {
    model(2, || {
        let rig = Rig::new(2);
        assert_eq!(rig.pool.prefetch([id(0)]), 1);
        rig.bump(0);
        assert_eq!(rig.disk.reads(0), 1);
        rig.finish(&[1]);
    });
}

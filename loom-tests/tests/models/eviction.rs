//! Holds against the eviction of their page.

use crate::rig::{Rig, counter, id, model};

#[test]
fn a_read_hit_never_lands_on_the_frames_next_page() {
    model(1, || {
        let (rig, victim) = Rig::full(Rig::read);
        rig.race(|rig| rig.read(victim), |rig| rig.read(2));
        rig.finish(&[]);
    });
}

/// A discard stands in for the eviction, whose write would only lengthen the model.
#[test]
fn a_write_hit_never_lands_on_the_frames_next_page() {
    model(1, || {
        let rig = Rig::new(2);
        rig.bump(0);
        let reuse = |rig: &Rig| {
            let _ = rig.pool.discard(id(0));
            rig.bump(2)
        };
        rig.race(|rig| rig.bump(0), reuse);
        assert_eq!(rig.read(2), 1);
        rig.finish(&[]);
    });
}

#[test]
fn a_page_that_is_being_evicted_comes_back_with_its_changes() {
    model(1, || {
        let (rig, victim) = Rig::full(Rig::bump);
        let (_, seen) = rig.race(|rig| rig.read(2), move |rig| rig.read(victim));
        assert_eq!(seen, 1);
        rig.finish(&[1, 1]);
    });
}

#[test]
fn a_pinned_page_stays_in_its_frame() {
    model(1, || {
        let (rig, victim) = Rig::full(Rig::read);
        let read_pinned = |rig: &Rig| {
            let pin = rig.pool.pin(id(victim)).unwrap();
            counter(&pin.read().unwrap(), victim)
        };
        rig.race(read_pinned, |rig| rig.read(2));
        rig.finish(&[]);
    });
}

/// An evictor takes the latch before it looks at the pins for the last time.
#[test]
fn an_evictor_that_backs_off_fails_no_try_read() {
    model(3, || {
        let rig = Rig::new(1);
        rig.read(0);
        let try_pinned = |rig: &Rig| {
            let pin = rig.pool.pin(id(0)).unwrap();
            assert!(pin.try_read().unwrap().is_some(), "no guard was in the way");
        };
        rig.race(|rig| drop(rig.pool.discard(id(0))), try_pinned);
        rig.finish(&[0]);
    });
}

//! The page table, with pages of different instances that want the same entry.
//!
//! With 3 or 4 frames, pages 8 apart collide. The first gets the direct entry, the second the one
//! bucket, and the others go to the overflow list.

use crate::rig::{Rig, builder, id, model};

fn open(frames: usize) -> Rig {
    Rig::open(builder(frames).instances(5))
}

#[test]
fn racing_inserts_both_get_an_entry() {
    model(2, || {
        let rig = open(3);
        rig.race(|rig| rig.bump(0), |rig| rig.bump(8));
        assert_eq!((rig.read(0), rig.read(8)), (1, 1));
        rig.finish(&[1]);
    });
}

#[test]
fn a_lookup_finds_its_page_while_its_neighbours_come_and_go() {
    model(1, || {
        let rig = open(4);
        for page in [0, 8, 16, 24] {
            rig.bump(page);
        }
        let churn = |rig: &Rig| {
            for page in [16, 8] {
                rig.pool.discard(id(page)).unwrap();
                rig.read(page);
            }
        };
        assert_eq!(rig.race(|rig| rig.read(24), churn).0, 1);
        assert_eq!(rig.read(24), 1);
        rig.finish(&[1]);
    });
}

/// The one frame last held page 0, and page 2 puts it in the entry where page 0 is looked for.
#[test]
fn a_lookup_never_takes_a_frame_for_its_last_page() {
    model(2, || {
        let rig = open(1);
        rig.read(0);
        rig.pool.discard(id(0)).unwrap();
        rig.race(|rig| rig.bump(2), |rig| rig.pool.discard(id(0)).unwrap());
        rig.finish(&[0, 0, 1]);
    });
}

//! Readers that are known only by a slot of their thread.

use crate::latches::upgrade;
use crate::rig::{Rig, counter, id, model};

/// Page 1 has no home in one frame, so after it nobody is [invited](crate::invited).
fn biased() -> Rig {
    let rig = Rig::new(1);
    rig.read(1);
    rig.load_biased(0);
    rig
}

#[test]
fn a_writer_waits_for_an_announced_reader() {
    model(2, || {
        let rig = biased();
        rig.race(|rig| rig.read(0), |rig| rig.bump(0));
        rig.finish(&[1]);
    });
}

/// The frame's next page is biased too, so only the version tells the two apart.
#[test]
fn an_evictor_spares_an_announced_reader() {
    model(1, || {
        let rig = Rig::new(2);
        rig.load_biased(3);
        rig.load_biased(4);
        let victim = rig.pool.eviction_order()[0].number() as u8;
        rig.race(|rig| rig.read(victim), |rig| rig.load_biased(2));
        rig.finish(&[]);
    });
}

#[test]
fn an_announced_reader_upgrades_only_when_alone() {
    model(2, || {
        let rig = biased();
        let (upgrades, _) = rig.race(upgrade, |rig| rig.read(0));
        rig.finish(&[upgrades]);
    });
}

/// The second guard is counted, and outlives the announced one.
#[test]
fn a_second_read_passes_a_writer_that_waits_for_the_first() {
    model(2, || {
        let rig = biased();
        let first = rig.pool.read(id(0)).unwrap();
        let read_again = |rig: &Rig| {
            let second = rig.pool.read(id(0)).unwrap();
            drop(first);
            assert_eq!(counter(&second, 0), 0);
        };
        rig.race(read_again, |rig| rig.bump(0));
        rig.finish(&[1]);
    });
}

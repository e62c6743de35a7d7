//! New pages, against threads that guess their ids and against each other.

use pagepool_loom::Error;

use crate::rig::{Rig, counter, id, in_one_step, model};

/// Two frames over a checked file and over a plain one, each with page 0 alone.
const RIGS: [fn() -> Rig; 2] = [
    || Rig::checked(2),
    || {
        let rig = Rig::new(2);
        rig.pool.main_file().set_page_count(1).unwrap();
        rig
    },
];

#[test]
fn nobody_uses_a_new_page_before_its_creator() {
    for rig in RIGS {
        model(1, move || {
            let rig = rig();
            let create = |rig: &Rig| rig.pool.new_page().unwrap().fill(1);
            let guess = |rig: &Rig| match rig.pool.read(id(1)) {
                Err(Error::PageNotFound(_)) => {}
                guard => assert_eq!(counter(&guard.unwrap(), 1), 1),
            };
            rig.race(guess, create);
            assert_eq!(rig.pool.stats().misses, 0);
            in_one_step(|| rig.finish(&[]));
        });
    }
}

#[test]
fn of_two_creators_of_one_page_the_loser_frees_its_frame() {
    model(2, || {
        let rig = Rig::checked(3);
        let create = |rig: &Rig| match rig.pool.new_page_at(id(1)) {
            Err(Error::PageExists(_)) => false,
            guard => guard.map(|_| true).unwrap(),
        };
        let (first, second) = rig.race(create, create);
        assert_ne!(first, second);
        rig.finish(&[]);
    });
}

//! Readers that announce themselves in a slot of their thread, and confirm by the page table's key.

use crate::latches::upgrade;
use crate::rig::{Rig, counter, id, in_one_step, model, model_with_membarrier};

/// The calling thread's next read of page 0 is announced.
pub fn biased() -> Rig {
    let rig = Rig::new(1);
    rig.load_biased(0);
    rig
}

/// The next read of page 0 sets the bias, and the one after that is announced.
fn ripe() -> Rig {
    let rig = Rig::new(1);
    rig.read(0);
    rig.read(0);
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

/// The key is the same at both of the reader's looks, and a writer has come and gone between them.
#[test]
fn an_announced_reader_follows_a_writer_by_the_renewed_key() {
    model_with_membarrier(1, || {
        let rig = biased();
        let write_and_renew = |rig: &Rig| rig.poke(0).inspect(|_| in_one_step(|| rig.bias(0)));
        let (_, written) = rig.race(|rig| rig.read(0), write_and_renew);
        rig.finish(&[written.unwrap_or(0)]);
    });
}

#[test]
fn a_writer_revokes_a_bias_that_is_renewed_as_it_arrives() {
    model(2, || {
        let rig = ripe();
        let renew_and_announce = |rig: &Rig| (rig.peek(0), in_one_step(|| rig.peek(0)));
        let (_, written) = rig.race(renew_and_announce, |rig| rig.poke(0));
        rig.finish(&[written.unwrap_or(0)]);
    });
}

/// The reader does not wait, so nothing but its withdrawal wakes the writer.
#[test]
fn a_withdrawn_announcement_wakes_the_writer_that_saw_it() {
    model_with_membarrier(2, || {
        let rig = biased();
        rig.race(|rig| rig.peek(0), |rig| rig.bump(0));
        rig.finish(&[1]);
    });
}

/// It evicts by shrinking, so that no load follows to lengthen the model.
#[test]
fn an_evictor_spares_an_announced_reader() {
    model(1, || {
        let rig = Rig::new(2);
        rig.read(0);
        rig.read(1);
        rig.bias(0);
        rig.bias(1);
        let victim = rig.pool.eviction_order()[0].number() as u8;
        rig.race(|rig| rig.read(victim), |rig| rig.pool.resize(1).unwrap());
        rig.finish(&[]);
    });
}

/// Page 5 takes over the entry and the frame, and is biased too.
#[test]
fn an_announced_reader_never_confirms_the_entrys_next_page() {
    model(1, || {
        let rig = Rig::new(2);
        rig.load_biased(0);
        let replace = |rig: &Rig| {
            if rig.pool.discard(id(0)).is_ok() {
                in_one_step(|| rig.load_biased(5));
            }
        };
        rig.race(|rig| rig.read(0), replace);
        rig.finish(&[]);
    });
}

/// The other reader is announced too, or else counted.
#[test]
fn an_announced_reader_upgrades_only_when_alone() {
    model(1, || {
        let rig = biased();
        let register_and_upgrade = |rig: &Rig| {
            in_one_step(|| rig.read(0));
            upgrade(rig)
        };
        let (_, upgrades) = rig.race(|rig| rig.peek(0), register_and_upgrade);
        rig.finish(&[upgrades]);
    });
    model(2, || {
        let rig = biased();
        let (upgrades, _) = rig.race(upgrade, |rig| rig.read(0));
        rig.finish(&[upgrades]);
    });
}

/// An evictor holds back new readers before it looks for announced ones.
#[test]
fn an_evictor_that_backs_off_fails_no_upgrade() {
    model(2, || {
        let rig = biased();
        let reader = rig.pool.read(id(0)).unwrap();
        let upgrade = |_: &Rig| reader.try_upgrade().expect("no guard was in the way");
        let (writer, _) = rig.race(upgrade, |rig| rig.pool.discard(id(0)).unwrap_err());
        drop(writer);
        rig.finish(&[]);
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

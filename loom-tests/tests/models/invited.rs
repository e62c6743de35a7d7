//! Readers of a page in its home frame, which never look at the latch word.

use crate::latches::upgrade;
use crate::rig::{Rig, model};

fn inviting() -> Rig {
    let rig = Rig::new(1);
    rig.load_biased(0);
    rig
}

#[test]
fn a_writer_waits_for_an_invited_reader() {
    model(2, || {
        let rig = inviting();
        rig.race(|rig| rig.read(0), |rig| rig.bump(0));
        rig.finish(&[1]);
    });
}

/// The first read makes the invitation, and the second would accept it.
#[test]
fn a_writer_withdraws_an_invitation_that_is_made_as_it_arrives() {
    model(2, || {
        let rig = Rig::new(1);
        rig.read(0);
        rig.read(0);
        rig.race(|rig| rig.bias(0), |rig| rig.bump(0));
        rig.finish(&[1]);
    });
}

#[test]
fn an_evictor_spares_an_invited_reader() {
    model(1, || {
        let (rig, victim) = Rig::full(Rig::load_biased);
        rig.race(|rig| rig.read(victim), |rig| rig.read(2));
        rig.finish(&[]);
    });
}

#[test]
fn an_invited_reader_upgrades_only_when_alone() {
    model(2, || {
        let rig = inviting();
        let (upgrades, _) = rig.race(upgrade, |rig| rig.read(0));
        rig.finish(&[upgrades]);
    });
}

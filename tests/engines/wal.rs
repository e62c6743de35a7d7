//! The write-ahead-log example, killed over and over.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::bank::{ACCOUNTS, Bank, Transfer};
use crate::victim;

/// The transfer that follows `done` others, in every process.
fn transfer_after(done: u64) -> Transfer {
    let mut rng = StdRng::seed_from_u64(done);
    let from = rng.random_range(0..ACCOUNTS);
    let to = (from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
    let amount = rng.random_range(1..=u8::MAX);
    Transfer { from, to, amount }
}

fn balances_after(transfers: u64) -> Vec<i64> {
    let mut balances = vec![0; ACCOUNTS.into()];
    for Transfer { from, to, amount } in (0..transfers).map(transfer_after) {
        balances[usize::from(from)] -= i64::from(amount);
        balances[usize::from(to)] += i64::from(amount);
    }
    balances
}

fn transfer_forever(mut bank: Bank) {
    for done in bank.commit().unwrap().. {
        bank.transfer(transfer_after(done)).unwrap();
        // Rarely, so that many evictions in between depend on the hook alone.
        if done % 50 == 0 {
            victim::acknowledge(bank.commit().unwrap());
        }
    }
}

#[test]
fn recovers_after_a_kill() {
    if let Some(directory) = victim::directory() {
        return transfer_forever(Bank::open(&directory).unwrap());
    }
    let directory = tempfile::tempdir().unwrap();
    for kill in 0..10 {
        let delay = Duration::from_micros(1700 * kill);
        let committed =
            victim::run_and_kill("wal::recovers_after_a_kill", directory.path(), 2, delay);
        let bank = Bank::open(directory.path()).unwrap();
        let recovered = bank.commit().unwrap();
        assert!(recovered >= committed, "{recovered} of {committed}");
        assert_eq!(bank.balances().unwrap(), balances_after(recovered));
    }
}

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::thread;

use cache_manager::{CacheError, CacheManager, CacheWriter};

use crate::crowd::on_threads;

#[derive(Default)]
struct Ledger(Mutex<HashMap<u32, i64>>);

impl Ledger {
    fn read(&self, account: u32) -> Option<i64> {
        self.0.lock().unwrap().get(&account).copied()
    }
}

impl CacheWriter<u32, i64> for Ledger {
    type Error = &'static str;

    fn write(&self, account: &u32, balance: &i64) -> Result<(), Self::Error> {
        thread::yield_now();
        if *balance < 0 {
            return Err("overdrawn");
        }
        self.0.lock().unwrap().insert(*account, *balance);
        Ok(())
    }

    fn delete(&self, account: &u32) -> Result<(), Self::Error> {
        self.0.lock().unwrap().remove(account);
        Ok(())
    }
}

#[test]
fn processors_that_judge_by_the_ledger_never_overdraw_it_among_loads_and_clears() {
    let ledger = Arc::new(Ledger(Mutex::new([(7, 150)].into())));
    let source = Arc::clone(&ledger);
    let slow_read = move |&account: &u32| (source.read(account), thread::yield_now()).0;
    let balances = CacheManager::new()
        .builder("balances")
        .writer(Arc::clone(&ledger))
        .loader(move |account: &u32| Ok::<_, Infallible>(slow_read(account)))
        .create()
        .unwrap();
    let withdraw = |_| {
        balances.clear().unwrap();
        balances.get(&7).unwrap();
        let left = balances.invoke(7, |entry| {
            let left = entry.value().unwrap() - 1;
            entry.set(left);
            left
        });
        assert!(matches!(left, Ok(_) | Err(CacheError::Write { .. })));
        left.ok()
    };
    let mut left = on_threads(|_| Vec::from_iter((0..10).filter_map(withdraw))).concat();
    left.sort_unstable();
    assert_eq!(left, Vec::from_iter(0..150));
    assert_eq!([balances.get(&7).unwrap(), ledger.read(7)], [Some(0); 2]);
}

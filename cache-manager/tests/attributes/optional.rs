//! Functions that give `T` and functions that give `Option<T>`, on one named cache.

use cache_manager::{CacheManager, cache_config, cache_evict, cache_put, cacheable};
use futures_lite::future::block_on;

use crate::fixtures::{assert_panics, manager_of, run};

struct Users(CacheManager);

#[cache_config(manager = self.0, name = "users", key = id)]
impl Users {
    /// There is no user 0.
    #[cacheable]
    fn find(&self, id: u32) -> Option<u32> {
        Some(run()).filter(|_| id > 0)
    }

    #[cacheable]
    async fn get(&self, id: u32) -> Result<u32, ()> {
        Ok(run())
    }

    #[cache_put]
    fn save(&self, id: u32, user: u32) -> u32 {
        user
    }

    #[cache_put]
    async fn update(&self, id: u32, user: Option<u32>) -> Option<u32> {
        user
    }

    #[cache_evict]
    fn delete(&self, id: u32) {}

    #[cacheable]
    fn describe(&self, id: u32) -> Option<String> {
        Some(id.to_string())
    }
}

fn holding<V: Clone + Send + Sync + 'static>() -> Users {
    let users = Users(manager_of(&["users"]));
    users.0.cache::<u32, V>("users").unwrap();
    users
}

#[test]
fn they_share_their_entries_whichever_opens_the_cache() {
    let openers: [fn(&Users); 3] = [
        |users| assert!(users.find(9).is_some()),
        |users| assert_eq!(users.save(9, 0), 0),
        |users| assert!(block_on(users.get(9)).is_ok()),
    ];
    for open in openers {
        let users = Users(manager_of(&["users"]));
        open(&users);
        users.save(1, 100);
        block_on(users.update(2, Some(200)));
        let (found, got) = (users.find(3).unwrap(), block_on(users.get(4)).unwrap());
        for (id, user) in [(1, 100), (2, 200), (3, found), (4, got)] {
            assert_eq!(users.find(id), Some(user));
            assert_eq!(block_on(users.get(id)), Ok(user));
        }
        users.delete(1);
        assert_eq!(users.find(1), Some(got + 1));
    }
}

#[test]
fn a_cached_none_is_a_miss_for_a_function_that_must_give_a_value() {
    let users = holding::<Option<u32>>();
    assert_eq!([users.find(0), users.find(0)], [None; 2]);
    assert_eq!(block_on(users.get(0)), Ok(2));
    users.save(0, 100);
    assert_eq!(users.find(0), Some(100));
}

#[test]
fn a_cache_of_plain_values_holds_nothing_for_none() {
    let users = holding::<u32>();
    assert_eq!(
        [users.find(0), users.find(0), users.find(1)],
        [None, None, Some(3)]
    );
    block_on(users.update(1, None));
    assert_eq!(users.find(1), Some(4));
}

#[test]
fn an_option_of_another_type_is_still_refused() {
    for users in [holding::<u32>(), holding::<Option<u32>>()] {
        assert_panics(|| users.describe(1), &["u32", "String"]);
    }
}

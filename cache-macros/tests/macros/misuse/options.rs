use cache_manager::{cache_evict, cache_put, cacheable};

#[cacheable(maximum_sise = 10)]
fn misspelt() {}

#[cacheable(cacheNames = "users")]
fn springs_name() {}

#[cache_evict(colour = 1)]
fn unknown() {}

#[cacheable(all_entries)]
fn of_another_attribute() {}

#[cacheable(name = "a", name = "b")]
fn twice() {}

#[cacheable(key)]
fn no_value() {}

#[cacheable(sync = 1)]
fn flag_with_a_number() {}

#[cacheable(key = "#id")]
fn key_in_a_string(_id: u32) {}

#[cacheable(condition = "id > 0")]
fn condition_in_a_string(_id: u32) {}

#[cacheable(expire_after_write = "10 parsecs")]
fn no_duration() {}

#[cacheable(expire_after_access = 600)]
fn no_unit() {}

#[cacheable(name = [])]
fn no_names() {}

#[cacheable(name = "users", maximum_size = 10)]
fn size_of_a_shared_cache() {}

#[cache_evict(name = "users", key = 1, all_entries)]
fn one_and_all() {}

#[cacheable(manager = MANAGER)]
fn manager_without_a_name() {}

#[cache_put]
fn put_into_nothing() {}

#[cache_evict]
fn evict_from_nothing() {}

fn main() {}

use cache_manager::{cache_config, cache_evict, cacheable};

#[cacheable]
struct NotAFunction;

#[cache_config(name = "users")]
fn not_a_scope() {}

#[cacheable]
const fn constant() {}

#[cacheable]
fn opaque() -> impl Clone {}

#[cacheable]
fn ready_made_future() -> impl Future<Output = u32> {
    std::future::ready(1)
}

#[cacheable(maximum_size = size)]
fn size_from_an_argument(size: u64) -> u64 {
    size
}

#[cacheable(condition = result.is_some())]
fn result_before_the_call() -> Option<u32> {
    None
}

#[cache_evict("users", key = result, before_invocation)]
fn result_before_an_early_eviction() {}

#[cacheable("users")]
fn generic<T>(_id: u32) {}

#[cacheable("users", key = id)]
fn generic_with_a_blind_key(id: u32, _format: impl Copy) -> u32 {
    id
}

#[cacheable]
fn conditional_argument(#[cfg(unix)] _mode: u32) {}

impl NotAFunction {
    #[cacheable(key = id)]
    fn instances_would_share(&self, id: u32) -> u32 {
        id
    }
}

fn main() {}

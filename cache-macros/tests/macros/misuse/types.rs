use cache_manager::cacheable;

struct Plain;

#[cacheable]
fn unfit_argument(_id: u32, _weight: f64) {}

#[cacheable]
fn unfit_value() -> std::io::Result<Plain> {
    Ok(Plain)
}

impl Plain {
    #[cacheable]
    fn unfit_receiver(&self) {}
}

#[cacheable(cache = 7_u8)]
fn not_a_cache() {}

#[cacheable(condition = id)]
fn condition_that_is_no_bool(id: u32) {}

#[cacheable("users", serializable)]
fn no_tier_compiled_in(id: u32) -> u32 {
    id
}

fn main() {}

//! The loader of a script. It behaves as the one in `Recorder.java`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use cache_loader::{CacheLoader, ManualTicker};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mood {
    #[default]
    Up,
    Down,
    /// Has no odd keys.
    Patchy,
    /// Adds a key to each bulk load.
    Generous,
    /// Takes time to answer.
    Slow,
}

impl Mood {
    pub fn named(name: &str) -> Self {
        match name {
            "up" => Self::Up,
            "down" => Self::Down,
            "patchy" => Self::Patchy,
            // They differ in where the added key comes, and a `HashMap` has no order.
            "generous" | "trailing" => Self::Generous,
            "slow" => Self::Slow,
            _ => panic!("no such mood: {name}"),
        }
    }
}

#[derive(Default)]
pub struct State {
    pub mood: Mood,
    pub loads_in_bulk: bool,
    pub asked: Vec<String>,
    pub ticker: ManualTicker,
    loaded: u32,
}

pub struct Unavailable;

impl State {
    fn ask(&mut self, question: String) -> Result<(), Unavailable> {
        self.asked.push(question);
        match self.mood {
            Mood::Down => return Err(Unavailable),
            Mood::Slow => self.ticker.advance(Duration::from_nanos(5)),
            Mood::Up | Mood::Patchy | Mood::Generous => {}
        }
        Ok(())
    }

    fn value_of(&mut self, key: u32) -> Option<u32> {
        (self.mood != Mood::Patchy || key.is_multiple_of(2)).then(|| {
            self.loaded += 1;
            1000 + self.loaded
        })
    }

    fn fetch(&mut self, question: String, key: u32) -> Result<u32, Unavailable> {
        self.ask(question)?;
        self.value_of(key).ok_or(Unavailable)
    }
}

#[derive(Clone, Default)]
pub struct Source(Arc<Mutex<State>>);

impl Source {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl CacheLoader<u32, u32> for Source {
    type Error = Unavailable;

    fn load(&self, &key: &u32) -> Result<u32, Unavailable> {
        self.state().fetch(format!("load:{key}"), key)
    }

    fn reload(&self, &key: &u32, old: &u32) -> Result<u32, Unavailable> {
        self.state().fetch(format!("reload:{key}={old}"), key)
    }

    fn load_all(&self, keys: &[u32]) -> Result<HashMap<u32, u32>, Unavailable> {
        let mut state = self.state();
        let names: Vec<_> = keys.iter().map(u32::to_string).collect();
        state.ask(format!("load_all:{}", names.join(",")))?;
        let extra = Some(keys[0] + 1).filter(|n| state.mood == Mood::Generous && !keys.contains(n));
        let found = |&key| Some((key, state.value_of(key)?));
        Ok(extra.iter().chain(keys).filter_map(found).collect())
    }

    fn loads_in_bulk(&self) -> bool {
        self.state().loads_in_bulk
    }
}

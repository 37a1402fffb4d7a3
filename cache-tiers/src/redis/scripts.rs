//! The Lua scripts, each of which is atomic and safe to run twice. They are constants: names, keys and
//! values reach them only as arguments.
//!
//! Redis lets a script through when it is out of memory if its first write needs none. So those that
//! invalidate begin with a `DEL` or a `PEXPIRE`.

use redis::{Cmd, ToRedisArgs};

use super::format::Stamp;
use super::keys::{Keys, Part};
use super::net::Request;

macro_rules! script {
    ($($line:expr),+ $(,)?) => { concat!($($line, "\n"),+) };
}

// A script for one key takes the names of its entry, lease, log and epoch, and then the key, a stamp
// and the log's length, before its own arguments.

/// `e` is the epoch, and `s` the stamp within it.
macro_rules! stamp {
    () => {
        "local e = redis.call('GETRANGE', KEYS[4], 0, 3) local s = e .. ARGV[2]:sub(#e + 1)"
    };
}
/// A lease from before a clear is void.
macro_rules! lease {
    () => {
        script!(
            stamp!(),
            "local l = redis.call('GET', KEYS[2])",
            "local held = l and l:sub(1, #e) == e",
            "local mine = held and l:sub(5) == s:sub(5)"
        )
    };
}
macro_rules! require_lease {
    () => {
        script!(lease!(), "if not mine then return 0 end")
    };
}
/// A write whose lease has lapsed, or been lost, still counts while the entry is the one that it read.
/// That entry's stamp is the last argument, which is empty if there was none, and for a load.
macro_rules! unchanged {
    () => {
        script!(
            lease!(),
            "local now = redis.pcall('GETRANGE', KEYS[1], 3, 10)",
            "local unchanged = mine or (now ~= '' and now == ARGV[#ARGV] and now:sub(1, #e) == e)"
        )
    };
}
macro_rules! log_version {
    () => {
        script!(
            "redis.call('XADD', KEYS[3], 'NOMKSTREAM', 'MAXLEN', '~', ARGV[3], '*', ARGV[1], s)",
            "return 1"
        )
    };
}
/// Takes what comes before the stamp, what comes after, and the lifetime.
macro_rules! set_entry {
    () => {
        script!(
            "local v = ARGV[4] .. s .. ARGV[5]",
            "if ARGV[6] == '0' then redis.call('SET', KEYS[1], v)",
            "else redis.call('SET', KEYS[1], v, 'PX', ARGV[6]) end",
            "redis.call('DEL', KEYS[2])",
            log_version!()
        )
    };
}
/// Deleting an absent key notifies nobody, yet a node may hold a copy; hence the `SET`.
macro_rules! signal {
    () => {
        "redis.call('SET', KEYS[1], '') redis.call('DEL', KEYS[1])"
    };
}
macro_rules! remove_entry {
    () => {
        script!(
            "local s = ARGV[2] redis.call('DEL', KEYS[2])",
            signal!(),
            log_version!()
        )
    };
}

pub(super) const PUT: &str = script!(stamp!(), set_entry!());
/// Run again, it finds its own stamp in the entry. If another node has taken a write's lease over, either
/// value may be the older, so neither stays.
pub(super) const FILL: &str = script!(
    unchanged!(),
    "if not unchanged then return now == s and 1 or 0 end",
    "local function remove()",
    remove_entry!(),
    "end",
    "if held and not mine then remove() return 0 end",
    set_entry!()
);
pub(super) const REMOVE: &str = remove_entry!();
/// Ends a lease by removing the entry that it was to replace.
pub(super) const DISCARD: &str = script!(
    unchanged!(),
    "if not unchanged then return 0 end",
    remove_entry!()
);
/// Takes the lease's time, and the stamp of an entry that counts as absent. Returns whether the lease
/// is granted, and unless another holds it, the entry and its time left.
pub(super) const LEASE: &str = script!(
    lease!(),
    "local v = redis.pcall('GET', KEYS[1])",
    r"if type(v) ~= 'string' or #v < 11 or not v:find('^ct[\1\2]') or v:sub(4, 3 + #e) ~= e",
    "then v = false end",
    "local free = not v or v:sub(4, 11) == ARGV[5]",
    "if free and held and not mine then return {0, false, 0} end",
    "if free then redis.call('SET', KEYS[2], s, 'PX', ARGV[4]) end",
    "return {free and 1 or 0, v, redis.call('PTTL', KEYS[1])}"
);
pub(super) const RENEW: &str = script!(
    require_lease!(),
    "return redis.call('PEXPIRE', KEYS[2], ARGV[4])"
);
pub(super) const RELEASE: &str = script!(require_lease!(), "return redis.call('DEL', KEYS[2])");

// A script for one tag has the tag's name in place of the lease's. That holds a stamp, and the time
// on the clock when the tag was last removed.

macro_rules! tag {
    () => {
        script!(
            stamp!(),
            "local t = redis.call('GET', KEYS[2]) or ''",
            "local removed = tonumber(t:sub(9)) and t:sub(9) or '0'"
        )
    };
}
/// Takes how long the tag must last, and returns what it holds.
pub(super) const HOLD_TAG: &str = script!(
    tag!(),
    "local left = redis.call('PTTL', KEYS[2])",
    "if #t < 9 or t:sub(1, #e) ~= e then t = s .. removed left = 0 end",
    "if ARGV[4] == '0' then if left ~= -1 then redis.call('SET', KEYS[2], t) end",
    "elseif left ~= -1 and left < tonumber(ARGV[4]) then",
    "redis.call('SET', KEYS[2], t, 'PX', ARGV[4]) end",
    "return t"
);
/// Takes the time on the clock, and how long to remember it.
pub(super) const REMOVE_TAG: &str = script!(
    tag!(),
    "if tonumber(ARGV[4]) > tonumber(removed) then removed = ARGV[4] end",
    "redis.call('DEL', KEYS[2]) redis.call('SET', KEYS[2], s .. removed, 'PX', ARGV[5])",
    signal!(),
    log_version!()
);
/// Takes where a missing clock starts, the least that it may show, its lifetime, and the step.
pub(super) const CLOCK: &str = script!(
    "redis.call('PEXPIRE', KEYS[1], ARGV[3])",
    "local now = redis.call('GET', KEYS[1])",
    "if not now then redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3]) now = ARGV[1] end",
    "if tonumber(now) < tonumber(ARGV[2]) then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end",
    "if ARGV[4] == '1' then redis.call('INCR', KEYS[1]) end",
    "return redis.call('GET', KEYS[1])"
);

/// Takes an epoch's name and value.
pub(super) const BEGIN_EPOCH: &str =
    "redis.call('DEL', KEYS[1]) return redis.call('SET', KEYS[1], ARGV[1])";
/// Takes the names `cleared` and a log's. Pollers take a missing log for a gap, and drop everything.
pub(super) const ANNOUNCE_CLEAR: &str = script!("redis.call('DEL', KEYS[2])", signal!());
/// Takes an epoch's name, and removes those of the other names that are older. An entry has its stamp
/// after three bytes, and a lease or a tag at its start.
pub(super) const SWEEP: &str = script!(
    "local e = redis.call('GETRANGE', KEYS[1], 0, 3)",
    "if e == '' then return end",
    "for i = 2, #KEYS do",
    "local v = redis.pcall('GETRANGE', KEYS[i], 0, 6)",
    "if type(v) ~= 'string' or (v:sub(1, 4) ~= e and v:sub(4) ~= e) then",
    "redis.call('UNLINK', KEYS[i]) end end"
);
/// Takes the names of the first epoch, its log and `sweeper`; and the epoch that was swept for, and
/// what it is to hold from now on, if anything.
pub(super) const END_SWEEP: &str = script!(
    "redis.call('DEL', KEYS[3])",
    "if redis.call('GETRANGE', KEYS[1], 0, 4) ~= ARGV[1] then return 0 end",
    "if ARGV[2] == '' then redis.call('DEL', KEYS[1], KEYS[2])",
    "else redis.call('SET', KEYS[1], ARGV[2]) end",
    "return 1"
);
/// Takes the names `sweeper` and `idle`, a stamp and a lifetime.
pub(super) const CLAIM_SWEEP: &str = script!(
    "redis.call('DEL', KEYS[2])",
    "local holder = redis.call('GET', KEYS[1])",
    "if holder and holder ~= ARGV[1] then return 0 end",
    "redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])",
    "return 1"
);

/// Takes a log's name, its lifetime and a stamp. Makes the log if need be, and adds a version with no
/// key.
pub(super) const MARK_LOG: &str = script!(
    "redis.call('PEXPIRE', KEYS[1], ARGV[1])",
    "local id = redis.call('XADD', KEYS[1], '*', '', ARGV[2])",
    "redis.call('PEXPIRE', KEYS[1], ARGV[1])",
    "return id"
);
/// Shows that the server is a primary that runs our scripts, on a key that never exists.
pub(super) const PROBE: &str =
    "redis.call('DEL', KEYS[1]) redis.call('XADD', KEYS[1], 'NOMKSTREAM', '*', '', '')";

impl Part {
    pub(super) fn command(&self, name: &str, key: impl ToRedisArgs) -> Request {
        // Room for a read of a usual key, which would else grow three times.
        let (slot, command) = (self.slot, Cmd::with_capacity(4, 96));
        Request { slot, command }.arg(name).arg(key)
    }

    pub(super) fn script(&self, script: &str, names: &[impl AsRef<[u8]>]) -> Request {
        let request = self.command("EVAL", script).arg(names.len());
        let add = |request: Request, name: &_| request.arg(AsRef::<[u8]>::as_ref(name));
        names.iter().fold(request, add)
    }
}

impl Keys {
    pub(super) fn key_script(&self, script: &str, key: &[u8], stamp: Stamp) -> Request {
        self.script_with(script, key, &self.part(key).lease(key), stamp)
    }

    pub(super) fn tag_script(&self, script: &str, tag: &str) -> Request {
        let key = super::keys::key_for_tag(tag);
        let name = self.part(&key).tag(tag);
        self.script_with(script, &key, name.as_bytes(), Stamp::new())
    }

    fn script_with(&self, script: &str, key: &[u8], second: &[u8], stamp: Stamp) -> Request {
        let part = self.part(key);
        let (log, epoch) = (part.log.as_bytes(), part.epoch.as_bytes());
        part.script(script, &[&part.entry(key)[..], second, log, epoch])
            .arg(key)
            .arg(&stamp.to_bytes()[..])
            .arg(self.log_length)
    }
}

impl Request {
    pub(super) fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        self.command.arg(arg);
        self
    }
}

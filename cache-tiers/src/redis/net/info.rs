//! What a server says of itself in `INFO`.

/// A place in a primary's stream of writes, which its replicas follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::redis) struct Position {
    pub(in crate::redis) history: String,
    pub(in crate::redis) offset: u64,
}

#[derive(Default)]
pub(in crate::redis) struct Info {
    /// Tells one server's process from another.
    pub(super) run_id: String,
    pub(in crate::redis) is_replica: bool,
    pub(in crate::redis) is_cluster: bool,
    /// Whether it evicts the keys that it sees used least.
    pub(in crate::redis) evicts_by_use: bool,
    /// How far it has written, if it has had a replica of late.
    pub(in crate::redis) position: Option<Position>,
    /// If it was promoted, the first write of the old primary's that it does not have.
    pub(in crate::redis) took_over_at: Option<Position>,
}

impl Info {
    pub(super) fn parse(text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text);
        let fields = Vec::from_iter(text.lines().filter_map(|line| line.split_once(':')));
        let field = |name| Some(fields.iter().find(|field| field.0 == name)?.1);
        let position = |history, offset| {
            Some(Position {
                history: field(history)?.to_owned(),
                offset: field(offset)?.parse().ok()?,
            })
        };
        let by_use = |policy: &str| policy.ends_with("lru") || policy.ends_with("lfu");
        Self {
            run_id: field("run_id").unwrap_or_default().to_owned(),
            is_replica: field("role") == Some("slave"),
            is_cluster: field("cluster_enabled") == Some("1"),
            evicts_by_use: field("maxmemory") != Some("0")
                && field("maxmemory_policy").is_none_or(by_use),
            position: position("master_replid", "master_repl_offset")
                .filter(|_| field("repl_backlog_active") == Some("1")),
            took_over_at: position("master_replid2", "second_repl_offset"),
        }
    }
}

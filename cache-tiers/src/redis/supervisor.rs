//! The thread that keeps a node connected: it watches, renews leases, and reconnects with back-off.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use redis::{Connection, ProtocolVersion, cmd};

use super::commands::Node;
use super::connection::exchange;
use super::watch::Watch;
use crate::{TierContext, TierError, TierErrorKind};

const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);

/// Makes the first attempt in the caller's thread, so that a refusal fails the build.
pub(super) fn start(node: Arc<Node>, context: TierContext) -> Result<(), TierError> {
    let watch = match connect(&node, &context) {
        Ok(watch) => Some(watch),
        Err(error) if error.kind() == TierErrorKind::Unavailable => {
            log::warn!("starting without Redis, and trying again: {error}");
            node.link.fail(&error);
            None
        }
        Err(error) => return Err(error),
    };
    thread::Builder::new()
        .name("cache-redis".to_owned())
        .spawn(move || supervise(&node, &context, watch))
        .map(drop)
        .map_err(|error| {
            TierError::new(TierErrorKind::Io, format!("cannot start a thread: {error}"))
        })
}

fn supervise(node: &Node, context: &TierContext, mut watch: Option<Watch>) {
    let maximum = node.settings.maximum_backoff;
    let mut backoff = FIRST_BACKOFF.min(maximum);
    loop {
        if let Some(watch) = watch.take() {
            let since = Instant::now();
            if let Err(error) = serve(node, context, watch) {
                node.link.fail(&error);
            }
            // A server that accepts connections and then fails at once has not recovered.
            if since.elapsed() >= maximum {
                backoff = FIRST_BACKOFF.min(maximum);
            }
        }
        // The jitter keeps a fleet from reconnecting in step.
        node.link
            .pause_while_open(backoff.mul_f64(0.5 + fastrand::f64() / 2.0));
        backoff = (backoff * 2).min(maximum);
        if node.link.is_closed() {
            return;
        }
        watch = connect(node, context)
            .inspect(|_| log::info!("the cache {:?} has reached Redis", node.settings.name))
            .inspect_err(|error| node.link.fail(error))
            .ok();
    }
}

fn serve(node: &Node, context: &TierContext, mut watch: Watch) -> Result<(), TierError> {
    let span = HEARTBEAT.min(node.settings.lease_time / 5);
    let mut renewed = Instant::now();
    while node.link.is_up() {
        watch.run(node, context, span)?;
        if renewed.elapsed() >= span {
            renewed = Instant::now();
            // An outage has taken the link down; after any other failure the leases just lapse.
            drop(node.renew_leases());
        }
    }
    Ok(())
}

fn connect(node: &Node, context: &TierContext) -> Result<Watch, TierError> {
    let link = &node.link;
    let connection = link.server.connect(ProtocolVersion::RESP2);
    let mut connection = connection.map_err(|error| link.server.error(&error))?;
    probe(node, &mut connection)?;
    let watch = Watch::start(node)?;
    node.echoes.clear();
    link.take_refused_calls();
    context.invalidate_all();
    while let Some(debt) = link.raise_or_take_debt() {
        let paid = node.pay(&debt, &mut |packed, count| {
            exchange(&mut connection, packed, count).map_err(|error| link.server.error(&error))
        });
        if let Err(error) = paid {
            link.put_back(debt);
            return Err(error);
        }
    }
    // Loads that ran without Redis since the first invalidation have left copies that it never saw.
    if link.take_refused_calls() > 0 {
        context.invalidate_all();
    }
    Ok(watch)
}

/// Checks that the server is a primary that runs our scripts, on a key that never exists.
fn probe(node: &Node, connection: &mut Connection) -> Result<(), TierError> {
    // A server that keeps `INFO` to itself is given the benefit of the doubt.
    match cmd("INFO").arg("cluster").query::<String>(connection) {
        Ok(info) if info.contains("cluster_enabled:1") => {
            let detail = "Redis Cluster is not supported; give the URL of a single primary";
            return Err(node.link.server.describe(TierErrorKind::Setting, detail));
        }
        Err(error) if error.is_io_error() => return Err(node.link.server.error(&error)),
        _ => {}
    }
    const PROBE: &str =
        "redis.call('DEL', KEYS[1]) redis.call('XADD', KEYS[1], 'NOMKSTREAM', '*', '', '')";
    let mut probe = cmd("EVAL");
    probe.arg(PROBE).arg(1).arg(&node.keys.idle);
    probe.exec(connection).map_err(|refusal| {
        let error = node.link.server.error(&refusal);
        if error.kind() != TierErrorKind::Rejected || refusal.code() == Some("NOAUTH") {
            return error;
        }
        let mend = "use Redis 6.2 or later, and allow EVAL, DEL and XADD on the cache's keys";
        TierError::new(error.kind(), format_args!("{error}; {mend}"))
    })
}

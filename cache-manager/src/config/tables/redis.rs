//! A cache's `redis` table.

use std::time::Duration;

use super::setting::{duration, interval, or_none, set, some};
use super::tree::Field;
use crate::config::error::ConfigError;
use crate::config::tiers::{Service, Topology};
use crate::config::values::one_of;
use crate::config::{RedisInvalidation, RedisMode, RedisSettings};

const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn read(
    table: &Field<'_>,
    defaults: Option<RedisSettings>,
) -> Result<RedisSettings, ConfigError> {
    let [
        url,
        cluster,
        sentinel,
        service,
        primary_user,
        primary_password,
        prefix,
        mode,
        invalidation,
        poll_interval,
        timeout,
        default_time_to_live,
        lease_time,
        lease_wait,
        maximum_backoff,
    ] = table.fields([
        "url",
        "cluster",
        "sentinel",
        "service",
        "primary_user",
        "primary_password",
        "prefix",
        "mode",
        "invalidation",
        "poll_interval",
        "timeout",
        "default_time_to_live",
        "lease_time",
        "lease_wait",
        "maximum_backoff",
    ])?;
    let mut redis = defaults.unwrap_or_else(|| RedisSettings::new(""));
    let polling = match redis.invalidation {
        RedisInvalidation::Push => RedisInvalidation::Poll(DEFAULT_POLL_INTERVAL),
        inherited => inherited,
    };
    let modes = [("near", RedisMode::Near), ("remote", RedisMode::Remote)];
    let invalidations = [("push", RedisInvalidation::Push), ("poll", polling)];
    read_servers(&mut redis, [url, cluster, sentinel])?;
    read_sentinel(&mut redis, [service, primary_user, primary_password])?;
    set(&mut redis.prefix, prefix, |prefix| {
        Ok(Some(prefix.to_owned()))
    })?;
    set(&mut redis.mode, mode, |mode| one_of(mode, &modes))?;
    set(&mut redis.invalidation, invalidation, |how| {
        one_of(how, &invalidations)
    })?;
    let pushed = redis.invalidation == RedisInvalidation::Push;
    set(&mut redis.invalidation, poll_interval, |text| {
        if pushed {
            return Err("it has no effect with push; add `invalidation = \"poll\"`".to_owned());
        }
        interval(text).map(RedisInvalidation::Poll)
    })?;
    set(&mut redis.timeout, timeout, some(interval))?;
    set(
        &mut redis.default_time_to_live,
        default_time_to_live,
        or_none(interval),
    )?;
    set(&mut redis.lease_time, lease_time, some(interval))?;
    set(&mut redis.lease_wait, lease_wait, some(duration))?;
    set(&mut redis.maximum_backoff, maximum_backoff, some(interval))?;
    Ok(redis)
}

/// Any of the three replaces the servers of the defaults.
fn read_servers(
    redis: &mut RedisSettings,
    [url, cluster, sentinel]: [Option<Field<'_>>; 3],
) -> Result<(), ConfigError> {
    if let Some(second) = [url, cluster, sentinel].iter().flatten().nth(1) {
        let message = "`url`, `cluster` and `sentinel` each name the servers; keep one";
        return Err(second.place().error(message));
    }
    let (field, topology) = match (url, cluster, sentinel) {
        (Some(url), ..) => {
            redis.set_servers(Topology::Single, [url.read(redis_url)?]);
            return Ok(());
        }
        (_, Some(cluster), _) => (cluster, Topology::Cluster),
        (.., Some(sentinel)) => match &redis.topology {
            Topology::Sentinel(_) => (sentinel, redis.topology.clone()),
            _ => (sentinel, Topology::Sentinel(Service::default())),
        },
        _ => return Ok(()),
    };
    // An environment variable can only give text.
    let split = |text: &str| text.split(',').map(str::trim).map(redis_url).collect();
    let urls: Vec<Vec<String>> = field.read_each(split)?;
    if urls.is_empty() {
        return Err(field.place().error("the list is empty; give a URL"));
    }
    redis.set_servers(topology, urls.concat());
    Ok(())
}

fn read_sentinel(
    redis: &mut RedisSettings,
    fields @ [name, user, password]: [Option<Field<'_>>; 3],
) -> Result<(), ConfigError> {
    let Topology::Sentinel(service) = &mut redis.topology else {
        let message = "it has no effect without sentinels; add `sentinel`, or remove it";
        let stray = fields.iter().flatten().next();
        return stray.map_or(Ok(()), |stray| Err(stray.place().error(message)));
    };
    let text = |text: &str| Ok(text.to_owned());
    set(&mut service.name, name, text)?;
    set(&mut service.user, user, |user| text(user).map(Some))?;
    set(&mut service.password, password, |password| {
        Ok(Some(password.into()))
    })
}

/// What is missing once the defaults are in, if anything.
pub(super) fn lacks(redis: &RedisSettings) -> Option<&'static str> {
    match &redis.topology {
        _ if redis.url.expose_secret().is_empty() => {
            Some("the Redis tier has no server; add `redis.url`, here or in the defaults")
        }
        Topology::Sentinel(service) if service.name.is_empty() => {
            Some("the sentinels need the name of a primary; add `redis.service`")
        }
        Topology::Sentinel(service) if service.user.is_some() && service.password.is_none() => {
            Some("`redis.primary_user` has no password; add `redis.primary_password`")
        }
        _ => None,
    }
}

/// The URL with its scheme in lower case. The message never repeats it.
fn redis_url(text: &str) -> Result<String, String> {
    let parts = text
        .split_once("://")
        .map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest));
    match parts {
        Some((scheme, rest)) if ["redis", "rediss", "redis+unix", "unix"].contains(&&*scheme) => {
            Ok(format!("{scheme}://{rest}"))
        }
        _ => {
            Err("this is not a Redis URL; write redis://HOST:PORT, or rediss:// for TLS".to_owned())
        }
    }
}

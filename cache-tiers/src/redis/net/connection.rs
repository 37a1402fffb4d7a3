//! One multiplexed connection. Its callers have different time limits, so each brings its own.

use std::io;
use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionInfo, Pipeline, RedisResult, Value};
use tokio::time::timeout;

pub(super) struct Connection {
    client: MultiplexedConnection,
    exchanges: AtomicU64,
}

impl Connection {
    pub(super) async fn open(
        info: ConnectionInfo,
        config: AsyncConnectionConfig,
    ) -> RedisResult<Self> {
        let config = config
            .set_connection_timeout(None)
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024);
        let client = Client::open(info)?;
        Ok(Self {
            client: client
                .get_multiplexed_async_connection_with_config(&config)
                .await?,
            exchanges: AtomicU64::new(0),
        })
    }

    /// Times out when the server has answered nobody for `limit`: a long queue is no outage. A refused
    /// command is a reply, not an error.
    pub(super) async fn exchange(
        &self,
        commands: &Pipeline,
        limit: Duration,
    ) -> RedisResult<Vec<Value>> {
        let mut client = self.client.clone();
        let mut replies = pin!(client.send_packed_commands(commands, 0, commands.len()));
        loop {
            let before = self.exchanges.load(Relaxed);
            match within(limit, &mut replies).await {
                Err(error) if error.is_timeout() && self.exchanges.load(Relaxed) != before => {}
                outcome => {
                    self.exchanges.fetch_add(outcome.is_ok().into(), Relaxed);
                    return outcome;
                }
            }
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    timeout(limit, call).await.unwrap_or_else(|_| {
        let message = format!("no answer within {limit:?}");
        Err(io::Error::new(io::ErrorKind::TimedOut, message).into())
    })
}

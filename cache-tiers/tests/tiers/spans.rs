//! The spans of the feature `tracing`.
//!
//! Each test runs alone. If a thread with no subscriber reaches a span first, tracing may turn it off.

use std::sync::{Arc, Mutex};

use cache_tiers::TierRole::Shared;
use cache_tiers::prelude::*;
use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Instrument, Subscriber, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use crate::child;
use crate::map_tier::MapTier;

/// Each span, as the names from the root down and then its fields.
#[derive(Clone, Default)]
struct Spans(Arc<Mutex<Vec<String>>>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Spans {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let scope = context.span_scope(id).unwrap().from_root();
        let mut line = scope
            .map(|span| span.name())
            .collect::<Vec<_>>()
            .join(" > ");
        attributes.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            line += &format!(" {field}={value:?}");
        });
        self.0.lock().unwrap().push(line);
    }
}

fn spans_of(work: impl FnOnce()) -> Vec<String> {
    let spans = Spans::default();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(spans.clone()), work);
    std::mem::take(&mut spans.0.lock().unwrap())
}

#[test]
fn loads_and_tier_calls_have_spans_below_the_callers_wherever_they_run() {
    child::alone(|| {
        let spans = spans_of(|| {
            let builder = CacheBuilder::new().name("users").tier(MapTier::new(Shared));
            let load = |_: &String| info_span!("query").in_scope(|| Ok::<_, ()>(1));
            let cache = builder.loader(load).build().unwrap();
            let runtime = tokio::runtime::Builder::new_current_thread()
                .build()
                .unwrap();
            let get = cache.get_async("secret").instrument(info_span!("request"));
            assert_eq!(runtime.block_on(get), Ok(1));
        });
        let expected = [
            "request",
            r#"request > cache.tier cache="users" call="read" keys=1"#,
            r#"request > cache.tier cache="users" call="lease" keys=1"#,
            r#"request > cache.load cache="users" kind="load" keys=1"#,
            "request > cache.load > query",
            r#"request > cache.tier cache="users" call="fill" keys=1"#,
        ];
        assert_eq!(spans, expected);
    });
}

#[test]
fn keys_appear_only_when_asked_for() {
    child::alone(|| {
        let spans = spans_of(|| {
            let cache = CacheBuilder::new().trace_keys().build();
            cache.get_or_load(&7, || ());
            cache.entry(&8).load(|| ());
            cache.get_or_load(&7, || ());
            CacheBuilder::new().build().get_or_load(&9, || ());
        });
        let load = r#"cache.load kind="load" keys=1"#;
        assert_eq!(
            spans,
            [
                &format!(r#"{load} key="7""#),
                &format!(r#"{load} key="8""#),
                load
            ]
        );
    });
}

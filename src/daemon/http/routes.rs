//! What each path answers.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axum::extract::{Path, Query, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use tokio::sync::Mutex;

use super::{api, metrics};
use crate::daemon::handle::Handle;
use crate::daemon::relay::Relay;
use crate::formats::ofctl::ruleset_text;
use crate::model::{Dpid, Ruleset};

const PAGE: &str = concat!(
    include_str!("page/index.html"),
    "<style>",
    include_str!("page/style.css"),
    "</style><script>",
    include_str!("page/topology.js"),
    include_str!("page/page.js"),
    "</script></body></html>",
);
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                      connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'";

/// A relay that takes this long to answer is unhealthy.
const RELAY_LIMIT: Duration = Duration::from_secs(5);
/// After each question, the relay is left alone for this many times as long as it took to answer.
const REST: u32 = 19;
/// One slow answer, as when the machine stalls, must not keep the next client waiting for many seconds.
const LONGEST_REST: Duration = Duration::from_secs(1);

type Answer<T> = Result<T, (StatusCode, String)>;

struct Source {
    handle: Handle,
    observe_only: bool,
    /// When the relay may next be asked for a summary, and for a switch's rules. They queue apart, so that
    /// someone who browses a huge table does not delay the metrics.
    summaries: Mutex<Instant>,
    tables: Mutex<Instant>,
}

impl Source {
    async fn ask<T: Send + 'static>(&self, look: impl FnOnce(&Relay) -> T + Send + 'static) -> Answer<T> {
        let answer = tokio::time::timeout(RELAY_LIMIT, self.handle.ask(look)).await.ok().and_then(Result::ok);
        answer.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the relay does not answer\n".into()))
    }

    /// However many clients ask, each queue gets a twentieth of the relay's time at most.
    async fn ask_in_turn<T: Send + 'static>(
        &self,
        queue: &Mutex<Instant>,
        look: impl FnOnce(&Relay) -> T + Send + 'static,
    ) -> Answer<T> {
        let mut next = queue.lock().await;
        tokio::time::sleep_until((*next).into()).await;
        let timed = |relay: &Relay| {
            let start = Instant::now();
            (look(relay), start.elapsed())
        };
        let (answer, took) = self.ask(timed).await?;
        *next = Instant::now() + (took * REST).min(LONGEST_REST);
        Ok(answer)
    }

    async fn snapshot(&self) -> Answer<api::Snapshot> {
        let (observe_only, lost_lines) =
            (self.observe_only, self.handle.notifier.dropped().load(Ordering::Relaxed));
        self.ask_in_turn(&self.summaries, move |relay| {
            let now = relay.now();
            let status = relay.proxy.status(now);
            let unverified = status.unverified_connections.iter().map(|connection| connection.channel);
            api::Snapshot {
                peers: unverified.filter_map(|id| Some((id, relay.channels.get(&id)?.peer))).collect(),
                status,
                routes: relay.routes.clone(),
                now,
                observe_only,
                lost_lines,
                state_problem: relay.state_problem.clone(),
            }
        })
        .await
    }

    async fn about_switch<T: Send + 'static>(
        &self,
        dpid: &str,
        look: impl FnOnce(&Relay, Dpid) -> Option<T> + Send + 'static,
    ) -> Answer<(Dpid, T)> {
        let dpid: Dpid = dpid.parse().map_err(|cause| (StatusCode::BAD_REQUEST, format!("{cause}\n")))?;
        match self.ask_in_turn(&self.tables, move |relay| look(relay, dpid)).await? {
            Some(found) => Ok((dpid, found)),
            None => Err((StatusCode::NOT_FOUND, format!("no rules are known for switch {dpid}\n"))),
        }
    }
}

pub(super) fn router(handle: Handle, observe_only: bool) -> Router {
    let [summaries, tables] = [Instant::now(); 2].map(Mutex::new);
    Router::new()
        .route("/", get(Html(PAGE)))
        .route("/healthz", get(health))
        .route("/metrics", get(scrape))
        .route("/api/status", get(status))
        .route("/api/rules/{dpid}", get(rules))
        .route("/api/dump/{dpid}", get(dump))
        .layer(axum::middleware::map_response(guard))
        .with_state(Arc::new(Source { handle, observe_only, summaries, tables }))
}

async fn guard(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn health(State(source): State<Arc<Source>>) -> Answer<&'static str> {
    source.ask(|_| "ok\n").await
}

async fn scrape(State(source): State<Arc<Source>>) -> Answer<impl IntoResponse> {
    let text = metrics::render(&source.snapshot().await?);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

async fn status(State(source): State<Arc<Source>>) -> Answer<Json<api::Overview>> {
    Ok(Json(api::Overview::of(&source.snapshot().await?)))
}

async fn rules(
    State(source): State<Arc<Source>>,
    Path(dpid): Path<String>,
    Query(search): Query<api::Search>,
) -> Answer<Json<api::Rules>> {
    let (dpid, rules) =
        source.about_switch(&dpid, |relay, dpid| relay.proxy.rules(dpid, relay.now())).await?;
    search.run(dpid, rules).map(Json).map_err(|cause| (StatusCode::BAD_REQUEST, cause + "\n"))
}

async fn dump(State(source): State<Arc<Source>>, Path(dpid): Path<String>) -> Answer<String> {
    // Copying the pointers is several times quicker than copying the index too.
    let copy = |relay: &Relay, dpid| {
        let shadow = relay.proxy.shadow(dpid)?;
        let rules: Vec<_> = shadow.rules().cloned().collect();
        Some((
            rules,
            shadow.groups().cloned().collect::<Vec<_>>(),
            shadow.meters().cloned().collect::<Vec<_>>(),
        ))
    };
    let (_, (rules, groups, meters)) = source.about_switch(&dpid, copy).await?;
    let mut shadow: Ruleset = rules.into_iter().collect();
    groups.into_iter().for_each(|group| drop(shadow.insert_group(group)));
    meters.into_iter().for_each(|meter| drop(shadow.insert_meter(meter)));
    Ok(ruleset_text(&shadow))
}

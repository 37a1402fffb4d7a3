//! The servers at one location, shared by a process's caches: who the primaries are, and which of
//! them a request goes to. It has no task of its own. The caches ask for surveys, and share them.

use std::collections::HashMap;
use std::mem;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use redis::{Cmd, ConnectionInfo, Pipeline, Value};
use tokio::time::{sleep, timeout};

use super::cluster::{self, Redirection, SLOTS};
use super::info::{Info, Position};
use super::location::{Address, Location, Topology};
use super::sentinel;
use super::server::{Password, Server};
use crate::locks::lock;
use crate::process::PerProcess;
use crate::{TierError, TierErrorKind};

/// How long one server has to name the primaries before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long a server without slots counts as a primary after a key has gone ahead to it.
const IMPORTS_FOR: Duration = Duration::from_secs(60);

/// A command, and the slot of its keys.
pub(in crate::redis) struct Request {
    pub(in crate::redis) slot: u16,
    pub(in crate::redis) command: Cmd,
}

/// Whether to ask each server how far it has written, after the requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::redis) enum Marks {
    Wanted,
    Unwanted,
}

pub(in crate::redis) struct Answers {
    /// One for each request. `Unavailable` here means that its slot is still being moved.
    pub(in crate::redis) replies: Vec<Result<Value, TierError>>,
    pub(in crate::redis) marks: Vec<Position>,
}

/// The primaries, all of which have answered.
pub(in crate::redis) struct Survey {
    pub(in crate::redis) began: Instant,
    pub(in crate::redis) primaries: Vec<Arc<Server>>,
    /// Of those that tell.
    pub(in crate::redis) infos: Vec<Info>,
}

pub(in crate::redis) struct Deployment {
    location: Location,
    /// The way into a server that another names.
    model: ConnectionInfo,
    /// The servers of the URLs.
    seeds: Vec<Arc<Server>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    named: HashMap<Address, Arc<Server>>,
    /// Who can name the primaries. The last to do so is first.
    contacts: Vec<Arc<Server>>,
    /// The primary of each slot, or the only primary, or none yet.
    routes: Vec<Arc<Server>>,
    importing: HashMap<Address, Instant>,
    survey: Option<Arc<Survey>>,
}

impl State {
    fn route(&self, slot: u16) -> Option<&Arc<Server>> {
        self.routes.get(usize::from(slot)).or(self.routes.first())
    }
}

/// Requests for one server, and where their replies belong.
struct Batch {
    server: Arc<Server>,
    commands: Pipeline,
    /// `None` for a command that was added here.
    places: Vec<Option<(usize, u16)>>,
}

impl Deployment {
    pub(in crate::redis) fn at(location: &Location) -> Result<Arc<Self>, TierError> {
        static ALL: PerProcess<Mutex<Vec<Weak<Deployment>>>> = PerProcess::new();
        let mut all = lock(ALL.get_or_init(Mutex::default));
        all.retain(|deployment| deployment.strong_count() > 0);
        let mut open = all.iter().filter_map(Weak::upgrade);
        if let Some(same) = open.find(|deployment| deployment.location == *location) {
            return Ok(same);
        }
        let deployment = Arc::new(Self::new(location)?);
        all.push(Arc::downgrade(&deployment));
        Ok(deployment)
    }

    fn new(location: &Location) -> Result<Self, TierError> {
        let urls = location.parse()?;
        let mut model = urls[0].clone();
        if let Some((user, password)) = &location.primary_credentials {
            let settings = model.redis_settings().clone();
            model = model.set_redis_settings(settings.set_username(user).set_password(password));
        }
        let seed = |info: ConnectionInfo| match location.topology {
            Topology::Sentinel { .. } => {
                let settings = info.redis_settings().clone().set_db(0);
                Server::new(info.set_redis_settings(settings), Password::Offered)
            }
            _ => Server::new(info, Password::Required),
        };
        let seeds = Vec::from_iter(urls.into_iter().map(seed));
        let mut state = State::default();
        match location.topology {
            Topology::Single => state.routes.clone_from(&seeds),
            _ => state.contacts.clone_from(&seeds),
        }
        Ok(Self {
            location: location.clone(),
            model,
            seeds,
            state: Mutex::new(state),
        })
    }

    pub(in crate::redis) fn describe(&self, kind: TierErrorKind, detail: &str) -> TierError {
        self.seeds[0].describe(kind, detail)
    }

    /// The last survey, if it began within `recent`, or else a new one.
    pub(in crate::redis) async fn survey(
        &self,
        recent: Duration,
        limit: Duration,
    ) -> Result<Arc<Survey>, TierError> {
        let last = lock(&self.state).survey.clone();
        if let Some(last) = last.filter(|last| last.began.elapsed() < recent) {
            return Ok(last);
        }
        let outcome = self.take_survey(limit).await.map(Arc::new);
        let mut state = lock(&self.state);
        state.survey = outcome.as_ref().ok().cloned();
        if outcome.is_err() {
            state.importing.clear();
            // Another may know better.
            let first = state.contacts.len().min(1);
            state.contacts.rotate_left(first);
        }
        outcome
    }

    async fn take_survey(&self, limit: Duration) -> Result<Survey, TierError> {
        let began = Instant::now();
        let primaries = match &self.location.topology {
            Topology::Single => self.seeds.clone(),
            Topology::Cluster => self.find_shards(limit).await?,
            Topology::Sentinel { service } => self.find_primary(service, limit).await?,
        };
        let infos = try_join_all(primaries.iter().map(|server| server.info(limit))).await?;
        for (server, info) in primaries.iter().zip(&infos) {
            let Some(info) = info else { continue };
            if info.is_cluster && self.location.topology != Topology::Cluster {
                let detail = "Redis Cluster is not supported by this constructor; use \
                              RedisTier::cluster, or `redis.cluster` in a configuration file";
                return Err(server.describe(TierErrorKind::Setting, detail));
            }
            if info.is_replica {
                return Err(server.describe(TierErrorKind::Unavailable, "it is a replica"));
            }
        }
        Ok(Survey {
            began,
            primaries,
            infos: infos.into_iter().flatten().collect(),
        })
    }

    /// While no sentinel answers, none can promote a replica either, so the last primary stands.
    async fn find_primary(
        &self,
        service: &str,
        limit: Duration,
    ) -> Result<Vec<Arc<Server>>, TierError> {
        let ask =
            |contact: Arc<Server>| async move { sentinel::primary(&contact, service, limit).await };
        let named = self.ask_contacts(ask).await;
        let mut state = lock(&self.state);
        match named {
            Ok(address) => {
                state.named.retain(|known, _| *known == address);
                state.routes = vec![self.server(&mut state, &address)];
            }
            Err(error) if state.routes.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(state.routes.clone())
    }

    async fn find_shards(&self, limit: Duration) -> Result<Vec<Arc<Server>>, TierError> {
        let ask = |contact: Arc<Server>| async move { cluster::shards(&contact, limit).await };
        let shards = self.ask_contacts(ask).await?;
        let state = &mut *lock(&self.state);
        let mut primaries = Vec::new();
        let mut contacts = Vec::from_iter(state.contacts.first().cloned());
        for shard in &shards {
            let primary = self.server(state, &shard.primary);
            state.routes.resize(SLOTS, Arc::clone(&primary));
            state.routes[shard.slots.clone()].fill(Arc::clone(&primary));
            state.importing.remove(&shard.primary);
            add(&mut primaries, primary);
        }
        state.importing.retain(|_, at| at.elapsed() < IMPORTS_FOR);
        for address in Vec::from_iter(state.importing.keys().cloned()) {
            add(&mut primaries, self.server(state, &address));
        }
        let replicas = shards.iter().flat_map(|shard| &shard.replicas);
        let replicas = Vec::from_iter(replicas.map(|address| self.server(state, address)));
        for server in primaries.iter().chain(&self.seeds).chain(&replicas) {
            add(&mut contacts, Arc::clone(server));
        }
        state.named.retain(|_, server| has(&contacts, server));
        state.contacts = contacts;
        Ok(primaries)
    }

    /// The first answer of any contact. Of several errors, one that waiting will not mend is returned.
    async fn ask_contacts<T, F>(&self, ask: impl Fn(Arc<Server>) -> F) -> Result<T, TierError>
    where
        F: Future<Output = Result<T, TierError>>,
    {
        let mut contacts = lock(&self.state).contacts.clone().into_iter();
        let (mut asked, mut failure) = (FuturesUnordered::new(), None);
        loop {
            if let Some(contact) = contacts.next() {
                let answer = ask(Arc::clone(&contact));
                asked.push(async move { (contact, answer.await) });
            }
            match timeout(HEAD_START, asked.next()).await {
                Ok(Some((contact, Ok(answer)))) => {
                    let contacts = &mut lock(&self.state).contacts;
                    contacts.sort_by_key(|other| !Arc::ptr_eq(other, &contact));
                    return Ok(answer);
                }
                Ok(Some((_, Err(error)))) => {
                    if failure.is_none() || error.kind() != TierErrorKind::Unavailable {
                        failure = Some(error);
                    }
                }
                Ok(None) => return Err(failure.unwrap_or_else(TierError::closed)),
                Err(_) => {}
            }
        }
    }

    fn server(&self, state: &mut State, address: &Address) -> Arc<Server> {
        let find = || {
            let info = address.like(&self.model);
            let seed = self.seeds.iter().find(|seed| seed.address() == info.addr());
            seed.map_or_else(|| Server::new(info, Password::Required), Arc::clone)
        };
        Arc::clone(state.named.entry(address.clone()).or_insert_with(find))
    }

    /// Sends requests, which must be safe to run twice, in one round trip to each server, and follows
    /// redirections for up to `limit`. It fails whole if a server is away.
    pub(in crate::redis) async fn send(
        &self,
        requests: Vec<Request>,
        marks: Marks,
        limit: Duration,
    ) -> Result<Answers, TierError> {
        let mut answers = Answers {
            replies: vec![Ok(Value::Nil); requests.len()],
            marks: Vec::new(),
        };
        let mut batches = Vec::new();
        {
            let state = lock(&self.state);
            if let [only] = &*state.routes {
                batches.push(Batch::with_room(only, requests.len()));
            }
            for (index, Request { slot, command }) in requests.into_iter().enumerate() {
                let server = state.route(slot).ok_or_else(TierError::closed)?;
                Batch::of(&mut batches, server).push(command, Some((index, slot)));
            }
        }
        let mut redirected_at = None;
        loop {
            if marks == Marks::Wanted {
                for batch in &mut batches {
                    batch.push(redis::cmd("INFO").arg("replication").take(), None);
                }
            }
            let sent = mem::take(&mut batches);
            let exchanges = sent.iter().map(|b| b.server.exchange(&b.commands, limit));
            let all_replies = try_join_all(exchanges).await?;
            let waited = redirected_at.map_or(Duration::ZERO, |at: Instant| at.elapsed());
            for (batch, replies) in sent.iter().zip(all_replies) {
                let again = (waited < limit).then_some(&mut batches);
                self.sort_replies(batch, replies, &mut answers, again)?;
            }
            if batches.is_empty() {
                return Ok(answers);
            }
            if redirected_at.is_some() {
                sleep((waited / 4).min(Duration::from_millis(50))).await;
            }
            redirected_at.get_or_insert_with(Instant::now);
        }
    }

    /// Sends requests for one slot from the calling thread, which it blocks, if that goes well.
    pub(in crate::redis) fn send_here(&self, requests: Vec<Request>) -> Option<Vec<Value>> {
        let server = Arc::clone(lock(&self.state).route(requests.first()?.slot)?);
        let mut commands = Pipeline::with_capacity(requests.len());
        for request in requests {
            commands.add_command(request.command);
        }
        server.exchange_here(&commands)
    }

    /// Puts each reply among the `answers`, or else its command among the batches to send `again`.
    fn sort_replies(
        &self,
        batch: &Batch,
        replies: Vec<Value>,
        answers: &mut Answers,
        mut again: Option<&mut Vec<Batch>>,
    ) -> Result<(), TierError> {
        let is_cluster = self.location.topology == Topology::Cluster;
        let sent = batch.places.iter().zip(batch.commands.cmd_iter());
        for ((place, command), reply) in sent.zip(replies) {
            let Some((index, slot)) = *place else {
                if let Value::BulkString(text) = reply {
                    answers.marks.extend(Info::parse(&text).position);
                }
                continue;
            };
            let redirection = Redirection::of(&batch.server, &reply).filter(|_| is_cluster);
            match (redirection, again.as_deref_mut()) {
                (Some(redirection), Some(again)) => {
                    let batch = Batch::of(again, &self.follow(slot, &redirection));
                    if matches!(redirection, Redirection::Ask(_)) {
                        batch.push(redis::cmd("ASKING"), None);
                    }
                    batch.push(command.clone(), *place);
                }
                (Some(_), None) => answers.replies[index] = batch.server.check(reply),
                (None, _) => match batch.server.check(reply) {
                    Err(away) if away.kind() == TierErrorKind::Unavailable => return Err(away),
                    reply => answers.replies[index] = reply,
                },
            }
        }
        Ok(())
    }

    /// The server to try next.
    fn follow(&self, slot: u16, redirection: &Redirection) -> Arc<Server> {
        let (state, slot) = (&mut *lock(&self.state), usize::from(slot));
        let server = match redirection {
            Redirection::TryAgain => return Arc::clone(&state.routes[slot]),
            Redirection::Moved(address) => {
                state.routes[slot] = self.server(state, address);
                Arc::clone(&state.routes[slot])
            }
            Redirection::Ask(address) => {
                state.importing.insert(address.clone(), Instant::now());
                self.server(state, address)
            }
        };
        state.survey.take_if(|last| !has(&last.primaries, &server));
        server
    }
}

impl Batch {
    fn with_room(server: &Arc<Server>, commands: usize) -> Self {
        Self {
            server: Arc::clone(server),
            commands: Pipeline::with_capacity(commands),
            places: Vec::with_capacity(commands),
        }
    }

    fn of<'a>(batches: &'a mut Vec<Self>, server: &Arc<Server>) -> &'a mut Self {
        let found = batches.iter().position(|b| Arc::ptr_eq(&b.server, server));
        let index = found.unwrap_or_else(|| {
            batches.push(Self::with_room(server, 0));
            batches.len() - 1
        });
        &mut batches[index]
    }

    fn push(&mut self, command: Cmd, place: Option<(usize, u16)>) {
        self.commands.add_command(command);
        self.places.push(place);
    }
}

fn has(servers: &[Arc<Server>], server: &Arc<Server>) -> bool {
    servers.iter().any(|other| Arc::ptr_eq(other, server))
}

fn add(servers: &mut Vec<Arc<Server>>, server: Arc<Server>) {
    if !has(servers, &server) {
        servers.push(server);
    }
}

//! Users' questions: when the mesh is asked for them, and when an answer is complete.
//!
//! All who ask at one time share one survey, and the rate of surveys is limited.

use std::net::IpAddr;
use std::time::Duration;

use super::map::{Graph, Map};
use super::path::{Path, TraceEnd, TraceReport};
use super::relay::LIFE;
use super::roster::{self, NodeReport};
use super::{Diagnostics, Output};
use crate::time::{Instant, millis, seconds, within};
use crate::util::TokenBucket;
use crate::wire::Name;
use crate::wire::diagnostics::{Inquiry, NodeInfo};

const MOST_WAITING: usize = 128;
/// A node survey lasts this long, and then for as long as records keep coming, up to the limit.
const NODE_SURVEY: Duration = millis(1500);
const NODE_SURVEY_QUIET: Duration = millis(250);
/// A larger mesh has longer gaps.
const QUIET_PER_NODE: Duration = millis(8);
const LONGEST_NODE_SURVEY: Duration = seconds(4);
/// From the start of one to the start of the next.
const NODE_SURVEY_EVERY: Duration = seconds(2);
const MAP_EVERY: Duration = seconds(5);
/// A program may ask for ever for a name that nobody has. So names start a few node surveys at once,
/// and then one in so many seconds.
const LOOKUP_BURST: u32 = 4;
const LOOKUP_EVERY_SECONDS: u32 = 10;
/// Traces: a second, and at once.
const TRACE_LIMIT: (u32, u32) = (1, 5);
/// How long a trace waits for a route, and then for each further report.
const SEARCH_TIMEOUT: Duration = seconds(3);
const TRACE_TIMEOUT: Duration = seconds(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Nodes,
    Topology,
    Trace(IpAddr),
    /// What a name resolves to, as soon as that is known.
    Resolve(Name),
    /// Every reachable node that has a name, or if there is none, the one that had it last.
    Holders(Name),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Nodes(Vec<NodeReport>),
    Topology(Graph),
    Trace(TraceReport),
    /// The addresses of each node that was found.
    Named(Vec<Vec<IpAddr>>),
    /// Too much is being asked, or this node has no address to ask from.
    Busy,
}

/// One survey in each family.
struct Round {
    inquiries: Vec<Inquiry>,
    began: Instant,
    ends: Instant,
}

struct Tracing<Asker> {
    asker: Asker,
    ends: (IpAddr, IpAddr),
    /// None while the engine searches.
    inquiry: Option<Inquiry>,
    path: Path,
    times_out: Instant,
}

pub(super) struct Questions<Asker> {
    /// For the end of the node survey that is under way.
    for_node_survey: Vec<(Question, Asker)>,
    node_survey: Option<Round>,
    last_node_survey: Option<Instant>,
    lookups: TokenBucket,
    for_map: Vec<Asker>,
    map: Option<(Round, Map)>,
    next_map: Instant,
    traces: Vec<Tracing<Asker>>,
    trace_bucket: TokenBucket,
    /// A record has come since the waiting were last looked at.
    has_news: bool,
}

impl<Asker> Questions<Asker> {
    pub fn new() -> Self {
        Self {
            for_node_survey: Vec::new(),
            node_survey: None,
            last_node_survey: None,
            lookups: TokenBucket::new(1, LOOKUP_BURST * LOOKUP_EVERY_SECONDS),
            for_map: Vec::new(),
            map: None,
            next_map: Instant::default(),
            traces: Vec::new(),
            trace_bucket: TokenBucket::new(TRACE_LIMIT.0, TRACE_LIMIT.1),
            has_news: false,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let map = match &self.map {
            Some((round, _)) => Some(round.ends),
            None => self.for_map.first().map(|_| self.next_map),
        };
        let node_survey = self.node_survey.as_ref().map(|round| round.ends);
        let traces = self.traces.iter().map(|trace| trace.times_out);
        traces.chain(map).chain(node_survey).min()
    }

    pub fn is_surveying_nodes(&self) -> bool {
        self.node_survey.is_some()
    }

    pub fn note_route(&mut self, destination: IpAddr, now: Instant) {
        for trace in &mut self.traces {
            if trace.ends.1 == destination && trace.inquiry.is_none() {
                trace.times_out = now;
            }
        }
    }

    /// `known` is the number of nodes in the roster.
    pub fn take_record(&mut self, inquiry: Inquiry, record: NodeInfo, known: usize, now: Instant) {
        self.has_news = true;
        let is_its = |round: &Round| round.inquiries.contains(&inquiry);
        if let Some(round) = self.node_survey.as_mut().filter(|it| is_its(it)) {
            let latest = round.began + LONGEST_NODE_SURVEY;
            let quiet = NODE_SURVEY_QUIET.max(QUIET_PER_NODE * known as u32);
            round.ends = (now + quiet).clamp(round.ends, latest);
        } else if let Some((_, map)) = self.map.as_mut().filter(|it| is_its(&it.0)) {
            map.add(record);
        } else if let Some(trace) = (self.traces.iter_mut()).find(|it| it.inquiry == Some(inquiry))
            && trace.path.add(record)
        {
            trace.times_out = now + TRACE_TIMEOUT;
        }
    }
}

impl<Asker> Diagnostics<Asker> {
    pub(super) fn admit(&mut self, question: Question, asker: Asker) {
        let (questions, now) = (&mut self.questions, self.out.now);
        let waiting = questions.for_node_survey.len() + questions.for_map.len();
        if self.out.local.identities.is_empty() || waiting + questions.traces.len() >= MOST_WAITING
        {
            return self.outputs.push_back(Output::Answer(asker, Answer::Busy));
        }
        match question {
            Question::Topology => questions.for_map.push(asker),
            Question::Trace(target) => match self.out.local.identity(target) {
                Some(identity) if questions.trace_bucket.take(now) => {
                    let is_routed = self
                        .out
                        .last_hops
                        .to(target)
                        .is_some_and(|last_hop| last_hop.is_routed);
                    questions.traces.push(Tracing {
                        asker,
                        ends: (identity.address, target),
                        inquiry: None,
                        path: Path::default(),
                        times_out: now + SEARCH_TIMEOUT * u32::from(!is_routed),
                    });
                    self.outputs.push_back(Output::Discover(target));
                }
                _ => self.outputs.push_back(Output::Answer(asker, Answer::Busy)),
            },
            _ if !self.is_known(&question) && self.survey_nodes(&question) => {
                self.questions.for_node_survey.push((question, asker));
            }
            _ => self.answer_from_roster(&question, asker),
        }
    }

    fn is_known(&self, question: &Question) -> bool {
        let name = match question {
            Question::Resolve(name) => name,
            // Another node of that name may be about to answer.
            Question::Holders(name) if self.questions.node_survey.is_none() => name,
            _ => return false,
        };
        let holders = self.roster.holders(name, &self.out.local, self.out.now);
        holders.first().is_some_and(|holder| holder.is_fresh)
    }

    /// Starts a node survey if the limits allow. Returns whether one is under way.
    fn survey_nodes(&mut self, question: &Question) -> bool {
        let (questions, now) = (&mut self.questions, self.out.now);
        if questions.node_survey.is_none()
            && !within(questions.last_node_survey, NODE_SURVEY_EVERY, now)
            && (!matches!(question, Question::Resolve(_))
                || questions.lookups.take_many(LOOKUP_EVERY_SECONDS, now))
        {
            self.questions.last_node_survey = Some(now);
            self.questions.node_survey = Some(self.start_round(false, NODE_SURVEY));
        }
        self.questions.node_survey.is_some()
    }

    fn start_round(&mut self, wants_links: bool, length: Duration) -> Round {
        let origins: Vec<_> = self
            .out
            .local
            .identities
            .iter()
            .map(|it| it.address)
            .collect();
        let start = |origin| self.relay.start_survey(origin, wants_links, &mut self.out);
        Round {
            inquiries: origins.into_iter().map(start).collect(),
            began: self.out.now,
            ends: self.out.now + length,
        }
    }

    fn answer_from_roster(&mut self, question: &Question, asker: Asker) {
        let (local, now) = (&self.out.local, self.out.now);
        let answer = if let Question::Resolve(name) | Question::Holders(name) = question {
            let (mut found, missing): (Vec<_>, Vec<_>) = (self.roster.holders(name, local, now))
                .into_iter()
                .partition(|holder| holder.is_reachable);
            if matches!(question, Question::Resolve(_)) {
                found.truncate(1);
            } else if found.is_empty() {
                found.extend(missing.into_iter().max_by_key(|holder| holder.seen));
            }
            Answer::Named(found.into_iter().map(|it| it.addresses).collect())
        } else {
            Answer::Nodes(self.roster.report(local, now))
        };
        self.outputs.push_back(Output::Answer(asker, answer));
    }

    /// Answers all that can be answered now. Returns whether a node survey has ended.
    pub(super) fn serve(&mut self) -> bool {
        let (now, has_news) = (self.out.now, std::mem::take(&mut self.questions.has_news));
        let ended = self
            .questions
            .node_survey
            .take_if(|round| round.ends <= now);
        if let Some(round) = &ended {
            self.roster.close_survey(round.began);
        }
        if ended.is_some() || has_news {
            for (question, asker) in std::mem::take(&mut self.questions.for_node_survey) {
                if ended.is_some() || self.is_known(&question) {
                    self.answer_from_roster(&question, asker);
                } else {
                    self.questions.for_node_survey.push((question, asker));
                }
            }
        }
        self.serve_map(has_news);
        self.serve_traces(has_news);
        ended.is_some()
    }

    fn serve_map(&mut self, has_news: bool) {
        let (questions, now) = (&mut self.questions, self.out.now);
        let finished = questions.map.take_if(|(round, map)| {
            let own = round.inquiries.iter().map(|inquiry| inquiry.origin);
            round.ends <= now || has_news && map.is_complete(own)
        });
        if let Some((_, map)) = finished {
            let own = self.out.local.identities.first();
            let own = own.map(|identity| roster::key(&self.out.local.record(identity, 0)));
            let answer = own.map_or(Answer::Busy, |own| Answer::Topology(map.graph(own)));
            let askers = questions.for_map.drain(..);
            (self.outputs).extend(askers.map(|asker| Output::Answer(asker, answer.clone())));
        } else if questions.map.is_none()
            && !questions.for_map.is_empty()
            && questions.next_map <= now
        {
            questions.next_map = now + MAP_EVERY;
            self.questions.map = Some((self.start_round(true, LIFE), Map::default()));
        }
    }

    fn serve_traces(&mut self, has_news: bool) {
        let now = self.out.now;
        for mut trace in std::mem::take(&mut self.questions.traces) {
            let is_due = trace.times_out <= now;
            if trace.inquiry.is_none() && is_due {
                let (origin, target) = trace.ends;
                trace.inquiry = Some(self.relay.start_trace(origin, target, &mut self.out));
                // With no way at all, the last word is in already.
                let has_next_hop = self.out.last_hops.to(target).is_some();
                trace.times_out = now + TRACE_TIMEOUT * u32::from(has_next_hop);
            } else if trace.inquiry.is_some() && (is_due || has_news) {
                let known = |address| self.roster.last_name(address, &self.out.local);
                let report = trace.path.report(trace.ends, known);
                if is_due || report.end != TraceEnd::NoReport {
                    let answer = Output::Answer(trace.asker, Answer::Trace(report));
                    self.outputs.push_back(answer);
                    continue;
                }
            }
            self.questions.traces.push(trace);
        }
    }
}

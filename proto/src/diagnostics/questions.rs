//! Users' questions: when the mesh is asked for them, and when an answer is complete.
//!
//! All who ask at one time share one survey, and the rate of surveys is limited.

use std::net::IpAddr;
use std::time::Duration;

use super::map::{Graph, Map};
use super::path::{Path, TraceEnd, TraceReport};
use super::relay::LIFE;
use super::roster::NodeReport;
use super::{Diagnostics, Output};
use crate::time::{Instant, millis, seconds, within};
use crate::util::RateLimit;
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
    lookups: RateLimit<1, { LOOKUP_BURST * LOOKUP_EVERY_SECONDS }>,
    for_map: Vec<Asker>,
    map: Option<(Round, Map)>,
    next_map: Instant,
    traces: Vec<Tracing<Asker>>,
    trace_limit: RateLimit<1, 5>,
}

impl<Asker> Questions<Asker> {
    pub fn new() -> Self {
        Self {
            for_node_survey: Vec::new(),
            node_survey: None,
            last_node_survey: None,
            lookups: RateLimit::default(),
            for_map: Vec::new(),
            map: None,
            next_map: Instant::default(),
            traces: Vec::new(),
            trace_limit: RateLimit::default(),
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
}

impl<Asker> Diagnostics<Asker> {
    pub(super) fn admit(&mut self, question: Question, asker: Asker) {
        let (questions, out) = (&mut self.questions, &self.out);
        let waiting = questions.for_node_survey.len() + questions.for_map.len();
        if out.local.identities.is_empty() || waiting + questions.traces.len() >= MOST_WAITING {
            return self.answer(asker, Answer::Busy);
        }
        match question {
            Question::Topology => questions.for_map.push(asker),
            Question::Trace(target) => match out.local.identity(target) {
                Some(identity) if questions.trace_limit.take(out.now) => {
                    let needs_search = !out.last_hops.is_routed(target);
                    questions.traces.push(Tracing {
                        asker,
                        ends: (identity.address, target),
                        inquiry: None,
                        path: Path::default(),
                        times_out: out.now + SEARCH_TIMEOUT * u32::from(needs_search),
                    });
                    self.outputs.push_back(Output::Discover(target));
                }
                _ => self.answer(asker, Answer::Busy),
            },
            _ if !self.is_known(&question) && self.survey_nodes(&question) => {
                self.questions.for_node_survey.push((question, asker));
            }
            _ => self.answer(asker, self.look_up(&question)),
        }
    }

    pub(super) fn take_record(&mut self, inquiry: Inquiry, record: NodeInfo) {
        let (questions, now) = (&mut self.questions, self.out.now);
        let is_its = |round: &Round| round.inquiries.contains(&inquiry);
        let is_traced = |trace: &&mut Tracing<_>| trace.inquiry == Some(inquiry);
        if let Some(round) = questions.node_survey.as_mut().filter(|it| is_its(it)) {
            let latest = round.began + LONGEST_NODE_SURVEY;
            let quiet = NODE_SURVEY_QUIET.max(QUIET_PER_NODE * self.roster.count() as u32);
            round.ends = (now + quiet).clamp(round.ends, latest);
        } else if let Some((_, map)) = questions.map.as_mut().filter(|it| is_its(&it.0)) {
            map.add(record);
        } else if let Some(trace) = questions.traces.iter_mut().find(is_traced)
            && trace.path.add(record)
        {
            trace.times_out = now + TRACE_TIMEOUT;
        }
    }

    fn answer(&mut self, asker: Asker, answer: Answer) {
        self.outputs.push_back(Output::Answer(asker, answer));
    }

    fn is_known(&self, question: &Question) -> bool {
        match question {
            // Another node of that name may be about to answer.
            Question::Holders(_) if self.questions.is_surveying_nodes() => false,
            Question::Resolve(name) if self.roster.knows_guest(name) => true,
            Question::Resolve(name) | Question::Holders(name) => {
                self.roster.knows(name, self.out.now)
            }
            _ => false,
        }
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
        let identities = self.out.local.identities.iter();
        let origins: Vec<_> = identities.map(|it| it.address).collect();
        let start = |origin| self.relay.start_survey(origin, wants_links, &mut self.out);
        Round {
            inquiries: origins.into_iter().map(start).collect(),
            began: self.out.now,
            ends: self.out.now + length,
        }
    }

    fn look_up(&self, question: &Question) -> Answer {
        match question {
            Question::Resolve(name) => Answer::Named(Vec::from_iter(self.roster.resolve(name))),
            Question::Holders(name) => Answer::Named(self.roster.holders(name)),
            _ => Answer::Nodes(self.roster.report(self.out.now)),
        }
    }

    /// Answers all that can be answered now; `has_news` is whether any record has just come.
    /// Returns whether a node survey has ended.
    pub(super) fn serve(&mut self, has_news: bool) -> bool {
        let is_over = |round: &mut Round| round.ends <= self.out.now;
        let ended = self.questions.node_survey.take_if(is_over);
        if let Some(round) = &ended {
            self.roster.close_survey(round.began);
        }
        if ended.is_some() || has_news {
            for (question, asker) in std::mem::take(&mut self.questions.for_node_survey) {
                if ended.is_some() || self.is_known(&question) {
                    self.answer(asker, self.look_up(&question));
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
            let own = self.roster.own_key();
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
                let known = |address| self.roster.last_name(address);
                let report = trace.path.report(trace.ends, known);
                if is_due || report.end != TraceEnd::NoReport {
                    self.answer(trace.asker, Answer::Trace(report));
                    continue;
                }
            }
            self.questions.traces.push(trace);
        }
    }
}

//! A traced path, put together from the report of each hop.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::wire::Name;
use crate::wire::diagnostics::{Count, NodeInfo, Outcome};

/// The answer to `manetctl trace`. Field names here and below are the JSON keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TraceReport {
    pub destination: IpAddr,
    pub name: Option<Name>,
    pub reached: bool,
    pub end: TraceEnd,
    /// The last node that answered, which may be this one.
    pub ends_at: IpAddr,
    pub hops: Vec<HopReport>,
}

/// Why a trace went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TraceEnd {
    Reached,
    /// The last hop listed doesn't answer.
    NoAnswer,
    /// The last node knows no way on.
    NoRoute,
    /// The last hop listed leads back into the path.
    Loop,
    /// The last node has not told of its next hop.
    NoReport,
}

/// One link, and the node that it leads to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HopReport {
    pub hop: u8,
    pub address: IpAddr,
    pub name: Option<Name>,
    pub answered: bool,
    /// A route takes this link now. If not, it is the last way that was known.
    pub routed: bool,
    /// The share of single frames that don't reach the node, or of data if that is more.
    pub loss: Option<f32>,
    /// The share of round trips that fail in spite of the radio's retries.
    pub round_trip_loss: Option<f32>,
    pub signal_dbm: Option<i8>,
    /// As the node before it knows it.
    pub bitrate_mbps: Option<f32>,
    /// The median round trip over this link alone.
    pub rtt_ms: Option<f32>,
    /// False if the node's host is known to drop what it should forward.
    pub forwarding: bool,
}

/// The records of one trace, by hop.
#[derive(Default)]
pub(super) struct Path(BTreeMap<u8, NodeInfo>);

impl Path {
    /// Returns whether the record is news.
    pub fn add(&mut self, record: NodeInfo) -> bool {
        record.hop.is_some() && self.0.insert(record.hops, record).is_none()
    }

    /// As far as it is known without a gap. `known` names a node that gave no name.
    pub fn report(
        &self,
        (origin, destination): (IpAddr, IpAddr),
        known: impl Fn(IpAddr) -> Option<Name>,
    ) -> TraceReport {
        let (mut end, mut ends_at, mut hops) = (TraceEnd::NoReport, origin, Vec::new());
        let records = (1..=u8::MAX).map_while(|number| self.0.get(&number));
        for (record, hop) in records.filter_map(|record| Some((record, record.hop?))) {
            end = match hop.outcome {
                Outcome::Answered if record.address == destination => TraceEnd::Reached,
                Outcome::Answered => TraceEnd::NoReport,
                Outcome::Silent => TraceEnd::NoAnswer,
                Outcome::Loop => TraceEnd::Loop,
                Outcome::NoRoute => TraceEnd::NoRoute,
            };
            if hop.outcome == Outcome::Answered {
                ends_at = record.address;
            }
            let answered = hop.outcome != Outcome::Silent;
            let loss = |count: Count| {
                let share = count.share().or((!answered).then_some(0.0))?;
                Some(((1.0 - share).max(record.data_loss_to(record.address)) * 1e3).round() / 1e3)
            };
            let micros = (hop.round_trips.arrived > 0).then_some(hop.round_trip.as_micros());
            hops.extend((end != TraceEnd::NoRoute).then(|| HopReport {
                hop: record.hops,
                address: record.address,
                name: record.name.clone().or_else(|| known(record.address)),
                answered,
                routed: hop.is_routed,
                loss: loss(hop.broadcasts),
                round_trip_loss: loss(hop.round_trips),
                signal_dbm: hop.signal,
                bitrate_mbps: record.hop_kbps.map(|kbps| kbps as f32 / 1e3),
                rtt_ms: micros.map(|micros| micros as f32 / 1e3),
                forwarding: !record.drops,
            }));
            if end != TraceEnd::NoReport {
                break;
            }
        }
        let reached = end == TraceEnd::Reached;
        let last = hops.last().filter(|_| reached);
        TraceReport {
            destination,
            name: last.map_or_else(|| known(destination), |hop| hop.name.clone()),
            reached,
            end,
            ends_at,
            hops,
        }
    }
}

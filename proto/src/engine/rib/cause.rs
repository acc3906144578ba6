//! Why a route changed.

use crate::engine::link::Outage;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Link(Outage),
    LinkConfirmed,
    NextHopDrops,
    RouteError,
    ChecksUnanswered,
    PacketsVanished,
    Expired,
    Measures,
    NewLabel,
    Data,
    Request,
    ReverseRoute,
    Reply,
    Advert,
    InRange,
}

impl Cause {
    /// Whether a path that breaks for this cause is removed. Otherwise it is kept, though unusable,
    /// so that a false alarm can be undone.
    pub fn withdraws_path(self) -> bool {
        matches!(self, Self::RouteError | Self::ChecksUnanswered)
    }

    /// For the log and for `manetctl`.
    pub fn text(self) -> &'static str {
        match self {
            Self::Link(Outage::Silent) => "the link to the next hop went silent",
            Self::Link(Outage::Unconfirmed) => "the next hop doesn't answer",
            Self::Link(Outage::Restarted) => "the next hop restarted",
            Self::Link(Outage::Left) => "the next hop left",
            Self::Link(Outage::InterfaceDown) => "the interface went down",
            Self::Link(Outage::Evicted) => "a neighbour was forgotten",
            Self::LinkConfirmed => "a link was confirmed",
            Self::NextHopDrops => "the next hop drops packets",
            Self::RouteError => "the path broke further on",
            Self::ChecksUnanswered => "the path stopped answering checks",
            Self::PacketsVanished => "packets vanished on the path",
            Self::Expired => "the path expired",
            Self::Measures => "the paths' measures changed",
            Self::NewLabel => "a new label was taken",
            Self::Data => "data needed a route",
            Self::Request => "a request came",
            Self::ReverseRoute => "a request came from there",
            Self::Reply => "a reply came",
            Self::Advert => "a neighbour advertised a path",
            Self::InRange => "the destination came into range",
        }
    }
}

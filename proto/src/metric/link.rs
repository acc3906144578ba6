//! One link's quality, from every kind of evidence, and the BER that follows from it.

use std::time::Duration;

use super::loss::Loss;
use super::round_trip::RoundTrip;
use super::signal::{self, Trend};
use super::{Cost, Dbm, Measures};
use crate::time::{Instant, seconds};

/// The size of frame for which BER and airtime are stated.
pub(super) const FRAME_BITS: f64 = 512.0 * 8.0;
/// Tries that a radio is assumed to give a unicast frame.
const TRIES: i32 = 4;
/// What is assumed of a link of which nothing is known, and how many samples that is worth.
const PRIOR: (f64, f64) = (0.05, 3.0);
/// Hops that a path may grow by to avoid losing all packets; 2.5% of them is worth one.
const LOSS_WEIGHT: f64 = 40.0;
/// A link at this rate or above makes a clean hop cost 1.
pub(crate) const FAST_KBPS: u32 = 19_000;
/// The hops that a link costs more for each multiple of that rate's time which its frames take.
/// A slow link has little margin, so it also needs more tries and suffers more from other senders.
const SLOWNESS_WEIGHT: f64 = 4.0;
/// The cost under which a link counts as fast: while links hold still, and while they change.
const FAST: (f64, f64) = (2.3, 4.5);
/// Timing seldom tells slower links apart.
const MAX_SLOWNESS: f64 = 20.0;
/// The best link of a radio could be so many times faster than its broadcasts.
const SPAN: u32 = 18;
/// How many times slower than that rate an untimed link is taken to be, if it is heard well and if not.
const UNTIMED: (f64, f64) = (1.6, 5.0);
/// What a cable costs, as a share of a radio hop. It takes nobody's air, but it is still a hop.
const CABLE: f64 = 0.25;
/// So many losses among so many of the last packets show that a link has turned bad.
const BURSTS: [(u32, u32); 2] = [(5, 16), (8, 32)];
const MAX_LOSS: f64 = 0.97;

/// What a link's radio says of its rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RatePrior {
    /// It is as fast as any, until it is timed.
    #[default]
    Fast,
    /// Links differ here, and those that are timed last, or never, are mostly the weak ones.
    Slow,
    /// Links can hardly differ here, so a difference in their times is noise.
    Uniform,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkEstimate {
    pub cable: bool,
    /// The neighbour's broadcasts.
    inbound: Loss<40>,
    /// A bit for each of the last of them, the newest lowest, that is set if it was heard.
    heard: u8,
    /// Most of them have arrived, which they don't over the weakest links.
    pub is_heard_well: bool,
    /// Our broadcasts, as the neighbour last reported.
    reported: Option<(f64, Instant)>,
    /// Single tries of our unicast frames, from the driver.
    tries: Loss<200>,
    /// Our data, after the radio's retries, from receipts.
    data: Loss<200>,
    /// The last 32 data samples; a set bit is a loss.
    latest: u32,
    round_trip: RoundTrip,
    signal: Option<Trend>,
    /// Never zero.
    pub bitrate_kbps: Option<u32>,
    /// As probes have shown it. Never zero.
    pub timed_kbps: Option<u32>,
    /// While they have left it open: how many times slower than the reference it is likely to be.
    pub guessed_slowness: Option<f64>,
    /// The highest rate of any of the radio's links.
    pub best_kbps: Option<u32>,
    /// The rate of the radio's broadcasts.
    pub broadcast_kbps: u32,
    pub prior: RatePrior,
    /// Whether links were changing their rates when this one was last timed.
    pub is_changing: bool,
}

impl LinkEstimate {
    /// A broadcast arrived, after `missed` that didn't. The share of them that the traffic on the
    /// air would make collide says nothing of the link, and flows must not flee from it.
    pub fn broadcast_heard(&mut self, missed: u16, colliding: f64, now: Instant) {
        self.heard = self.heard.checked_shl(u32::from(missed) + 1).unwrap_or(0) | 1;
        let (of_five, of_eight) = ((self.heard & 0x1f).count_ones(), self.heard.count_ones());
        self.is_heard_well = match colliding < 0.8 {
            true => of_five >= 4 || (self.is_heard_well && of_eight >= 4),
            false => of_eight >= 6 || self.is_heard_well,
        };
        let (missed, sent) = (f64::from(missed), f64::from(missed) + 1.0);
        let weight = (1.0 - colliding).sqrt();
        self.inbound
            .add((missed - colliding * sent) * weight, sent * weight, now);
    }

    /// How many of the neighbour's last eight broadcasts were heard.
    pub fn lately_heard(&self) -> u32 {
        self.heard.count_ones()
    }

    pub fn heard_in_a_row(&self) -> u32 {
        self.heard.trailing_ones()
    }

    pub fn loss_reported(&mut self, loss: f64, now: Instant) {
        self.reported = Some((loss, now));
    }

    pub fn tries_counted(&mut self, failed: u32, total: u32, now: Instant) {
        self.tries.add(failed.min(total).into(), total.into(), now);
    }

    pub fn forget_tries(&mut self) {
        self.tries = Loss::default();
    }

    pub fn data_counted(&mut self, lost: u32, total: u32, now: Instant) {
        let lost = lost.min(total);
        self.data.add(f64::from(lost), f64::from(total), now);
        let shown = total.min(u16::BITS);
        let shown_lost = u64::from(lost) * u64::from(shown) / u64::from(total.max(1));
        for sample in 0..shown {
            self.latest = self.latest << 1 | u32::from(u64::from(sample) < shown_lost);
        }
        // A link that has just turned bad must not hide behind its clean past.
        let losses = |of: u32| (self.latest << (u32::BITS - of)).count_ones();
        let burst = BURSTS.into_iter().find(|&(least, of)| losses(of) >= least);
        if let Some((_, of)) = burst.filter(|_| self.data.share(0.0, 1.0, now) < 0.1) {
            let lost = losses(of);
            self.data = Loss::default();
            self.data.add(lost.into(), of.into(), now);
        }
    }

    pub fn round_trip_timed(&mut self, sample: Duration) {
        self.round_trip.add(sample);
    }

    /// Either figure errs on the low side: a probe may have waited, rate control starts low, and
    /// firmware that picks rates by itself may report the lowest for ever.
    pub fn kbps(&self) -> Option<u32> {
        self.bitrate_kbps.max(self.timed_kbps)
    }

    /// The same, once probes have checked what the driver says.
    pub fn known_kbps(&self) -> Option<u32> {
        self.timed_kbps.and(self.kbps())
    }

    /// Whether probes have taken about as long as the reported bitrate says.
    pub fn bears_out_bitrate(&self) -> bool {
        (self.timed_kbps.zip(self.bitrate_kbps)).is_some_and(|(timed, told)| timed / 2 < told)
    }

    pub fn signal_read(&mut self, signal: Dbm, now: Instant) {
        self.signal = Some(Trend::update(self.signal, signal, now));
    }

    /// The last reading, however old: an idle mesh makes no new ones.
    pub fn signal(&self) -> Option<Dbm> {
        self.signal.map(|trend| trend.level())
    }

    /// How much the signal has risen lately, in dB.
    pub fn signal_change(&self, now: Instant) -> f64 {
        let current = self.signal.filter(|trend| trend.is_current(now));
        current.map_or(0.0, |trend| trend.change())
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.median
    }

    /// The longest of the last few round trips.
    pub fn longest_round_trip(&self) -> Duration {
        self.round_trip.longest()
    }

    /// The round trip under the longest queue that has lately stood on the link.
    pub fn peak_round_trip(&self) -> Duration {
        self.round_trip.peak
    }

    /// Whether a queue stands on the link. What is lost then says nothing about the radio.
    pub fn is_congested(&self) -> bool {
        self.round_trip.is_queueing()
    }

    pub fn loss_in(&self, now: Instant) -> f64 {
        self.inbound.share(PRIOR.0, PRIOR.1, now)
    }

    /// Loss of single tries towards the neighbour, as frames other than data show it.
    fn frame_loss(&self, now: Instant) -> f64 {
        let reported = self.reported.filter(|&(_, at)| now - at < seconds(30));
        let broadcasts = reported.map_or_else(|| self.loss_in(now), |(loss, _)| loss);
        // Some drivers count only some retries. Broadcasts collide more often than unicast frames
        // do, but go at a safer rate, so they set a floor.
        let counted = self.tries.share(broadcasts, 10.0, now);
        counted.max(broadcasts / 2.0)
    }

    /// Loss of data after the radio's retries.
    pub fn data_loss(&self, now: Instant) -> f64 {
        let prior = self.frame_loss(now).powi(TRIES);
        self.data.share(prior, 20.0, now).min(MAX_LOSS)
    }

    /// Loss of single tries of data frames towards the neighbour.
    pub fn loss_out(&self, now: Instant) -> f64 {
        // The fourth root magnifies noise, so the first two lost packets are put down to chance.
        let (lost, total) = self.data.samples(now);
        let implied = ((lost - 2.0).max(0.0) / (total + 10.0)).powf(1.0 / f64::from(TRIES));
        self.frame_loss(now).max(implied).min(MAX_LOSS)
    }

    /// The chance that a small unicast frame or its answer is lost.
    pub fn exchange_loss(&self, now: Instant) -> f64 {
        1.0 - (1.0 - self.data_loss(now)) * (1.0 - self.loss_in(now).powi(TRIES))
    }

    /// Which kinds of evidence there are.
    pub fn evidence(&self, now: Instant) -> impl Iterator<Item = &'static str> {
        [
            ("broadcasts", self.inbound.is_measured(now)),
            ("receipts", self.data.is_measured(now)),
            ("signal", self.signal.is_some()),
            ("retries", self.tries.is_measured(now)),
        ]
        .into_iter()
        .filter_map(|(name, present)| present.then_some(name))
    }

    /// The link towards the neighbour, as a path of one hop.
    pub fn measures(&self, now: Instant) -> Measures {
        // Acknowledgements, receipts and errors come back the other way.
        let back = self.loss_in(now).powi(TRIES) / 4.0;
        self.measures_with(self.loss_out(now), self.data_loss(now) + back, now)
    }

    /// The link from the neighbour, as a path of one hop.
    pub fn measures_in(&self, now: Instant) -> Measures {
        let loss = self.loss_in(now).min(MAX_LOSS);
        self.measures_with(loss, loss.powi(TRIES) + self.data_loss(now) / 4.0, now)
    }

    /// The rate of a link that costs 1. It follows what the radio can do, so that the penalties
    /// weigh the same on a slow one.
    pub fn reference_kbps(&self) -> u32 {
        let best = self.best_kbps.map_or(u32::MAX, |it| it - it / 8);
        FAST_KBPS.min(best.max(self.broadcast_kbps.saturating_mul(SPAN)))
    }

    /// What sending a frame once costs, in clean hops.
    pub(crate) fn one_try(&self) -> f64 {
        let reference = self.reference_kbps();
        let slowness = match (self.prior, self.known_kbps()) {
            (RatePrior::Uniform, _) | (RatePrior::Fast, None) => 1.0,
            (_, Some(kbps)) => f64::from(reference) / f64::from(kbps),
            (RatePrior::Slow, None) => {
                let untimed = if self.is_heard_well {
                    UNTIMED.0
                } else {
                    UNTIMED.1
                };
                match self.guessed_slowness {
                    Some(guess) if self.is_heard_well || guess < UNTIMED.0 => guess,
                    guess => guess.unwrap_or_default().max(untimed),
                }
            }
        };
        match self.cable {
            true => CABLE,
            false => 1.0 + SLOWNESS_WEIGHT * (slowness - 1.0).clamp(0.0, MAX_SLOWNESS),
        }
    }

    /// Whether its rate makes it better than two hops, or may well. Moving nodes have fewer such
    /// links, and must make do with slower ones.
    pub fn may_be_fast(&self) -> bool {
        match self.timed_kbps.is_some() || self.guessed_slowness.is_some() {
            true => self.one_try() < if self.is_changing { FAST.1 } else { FAST.0 },
            false => self.is_heard_well,
        }
    }

    /// Whether it has such a margin that it won't fade away, but can only fail at a stroke.
    pub fn is_strong(&self) -> bool {
        self.one_try() < FAST.0
    }

    fn measures_with(&self, try_loss: f64, data_loss: f64, now: Instant) -> Measures {
        let signal = self.signal.filter(|trend| trend.is_current(now));
        let one_try = self.one_try();
        let airtime = one_try / (1.0 - try_loss);
        let losing = -LOSS_WEIGHT * (1.0 - data_loss.min(MAX_LOSS)).ln();
        let fading = signal.map_or(0.0, |trend| trend.penalty());
        let rssi = match signal {
            // Measured delivery outranks a signal that looks good.
            Some(trend) if data_loss < 0.1 => signal::index(trend.level()),
            Some(trend) => signal::index(trend.level()).min(signal::index_from_loss(try_loss)),
            None => signal::index_from_loss(try_loss),
        };
        let round_trip = self.round_trip().unwrap_or_default();
        Measures {
            hops: 1,
            cost: Cost::from_hops(airtime + losing + fading),
            nano_ber: (-(1.0 - try_loss).ln() / FRAME_BITS * 1e9) as u32,
            round_trips: (round_trip.as_secs_f64() * 1e4).round() as u16,
            least_rssi: rssi,
            rssi_sum: u16::from(rssi),
            congested: self.is_congested(),
            ..Measures::of_hops(1)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Instant = Instant::from_origin(Duration::ZERO);

    fn with_broadcast_loss(missed_between: u16) -> LinkEstimate {
        let mut link = LinkEstimate::default();
        (0..100).for_each(|_| link.broadcast_heard(missed_between, 0.0, NOW));
        link
    }

    #[test]
    fn ber_gives_back_the_frame_loss() {
        let link = with_broadcast_loss(1);
        let frame_loss = 1.0 - (1.0 - link.measures(NOW).ber()).powf(FRAME_BITS);
        assert!((frame_loss - link.loss_out(NOW)).abs() < 1e-3);
        assert!((0.45..0.5).contains(&frame_loss), "{frame_loss}");
    }

    #[test]
    fn a_clean_link_costs_one_hop() {
        assert_eq!(with_broadcast_loss(0).measures(NOW).cost.hops(), 1.0);
    }

    #[test]
    fn lost_data_outweighs_clean_hellos_and_is_forgiven_in_time() {
        let mut link = with_broadcast_loss(0);
        link.data_counted(0, 1000, NOW);
        (0..6).for_each(|_| link.data_counted(1, 2, NOW));
        assert!(link.measures(NOW).cost.hops() > 5.0);
        assert!(link.measures(NOW + seconds(200)).cost.hops() < 1.2);
    }

    #[test]
    fn retries_raise_the_ber() {
        let mut link = with_broadcast_loss(0);
        let before = link.measures(NOW).ber();
        link.tries_counted(40, 100, NOW);
        assert!(link.measures(NOW).ber() > 20.0 * before);
    }
}

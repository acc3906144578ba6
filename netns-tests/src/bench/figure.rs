//! What is measured, how repeats are summed up, and what manetd should reach.

use serde::Serialize;

/// One measured value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    /// In its figure's unit.
    pub value: f64,
    /// The run ended before the mesh recovered, so the true value is greater.
    pub cut_short: bool,
}

/// What a figure is given in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Seconds.
    Seconds,
    /// Milliseconds.
    Milliseconds,
    /// Parts in a hundred.
    Percent,
    /// Millions of bytes.
    Megabytes,
    /// Millions of bits a second.
    Megabits,
    /// Seconds of transmission a second, summed over all nodes.
    Air,
    /// A plain number.
    Count,
}

/// How repeats become one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Summary {
    /// The middle run; of two, the worse.
    Median,
    /// The worst run.
    Worst,
}

/// What manetd should reach.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// Less is better.
    AtMost(f64),
    /// More is better.
    AtLeast(f64),
}

impl Target {
    /// The limit.
    pub fn value(self) -> f64 {
        let (Self::AtMost(value) | Self::AtLeast(value)) = self;
        value
    }

    /// Whether `sample` reaches it.
    pub fn is_met_by(self, sample: Sample) -> bool {
        match self {
            Self::AtMost(limit) => sample.value <= limit && !sample.cut_short,
            Self::AtLeast(limit) => sample.value >= limit,
        }
    }
}

/// One thing that a scenario measures.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figure {
    /// Its key in the raw results.
    pub name: &'static str,
    /// Its name in tables.
    pub label: &'static str,
    /// What it is given in.
    pub unit: Unit,
    /// How repeats become one value.
    pub summary: Summary,
    /// What manetd should reach.
    pub target: Target,
    /// A router whose value, in a run that has it, takes the place of the target's.
    pub rival: Option<(&'static str, f64)>,
}

impl Figure {
    /// A figure whose repeats are summed up by their median.
    pub const fn median(
        name: &'static str,
        label: &'static str,
        unit: Unit,
        target: Target,
    ) -> Self {
        Self {
            name,
            label,
            unit,
            summary: Summary::Median,
            target,
            rival: None,
        }
    }

    /// A figure that must hold in every repeat.
    pub const fn worst(
        name: &'static str,
        label: &'static str,
        unit: Unit,
        target: Target,
    ) -> Self {
        Self {
            name,
            label,
            unit,
            summary: Summary::Worst,
            target,
            rival: None,
        }
    }

    /// The same figure, with `factor` times `router`'s value as its target.
    pub const fn against(self, factor: f64, router: &'static str) -> Self {
        let rival = Some((router, factor));
        Self { rival, ..self }
    }

    /// The one value that stands for `samples`.
    pub fn sum_up(&self, mut samples: Vec<Sample>) -> Option<Sample> {
        samples.sort_by(|a, b| a.value.total_cmp(&b.value));
        if let Target::AtLeast(_) = self.target {
            samples.reverse();
        }
        match self.summary {
            Summary::Median => samples.get(samples.len() / 2).copied(),
            Summary::Worst => samples.last().copied(),
        }
    }

    /// A value with its unit, such as `over 20.0 s`.
    pub fn show(&self, Sample { value, cut_short }: Sample) -> String {
        let decimals = match self.unit {
            Unit::Seconds if value < 1.0 => 3,
            Unit::Air => 3,
            Unit::Count if value.fract() == 0.0 || value >= 10.0 => 0,
            _ => 1,
        };
        let over = if cut_short { "over " } else { "" };
        format!("{over}{}", self.with_unit(&format!("{value:.decimals$}")))
    }

    /// The target, such as `≤ 0.1 s`.
    pub fn show_target(&self) -> String {
        let sign = match self.target {
            Target::AtMost(0.0) => "",
            Target::AtMost(_) => "≤ ",
            Target::AtLeast(_) => "≥ ",
        };
        match self.rival {
            Some((rival, 1.0)) => format!("{sign}{rival}"),
            Some((rival, factor)) => format!("{sign}{factor} × {rival}"),
            None => format!("{sign}{}", self.with_unit(&self.target.value().to_string())),
        }
    }

    fn with_unit(&self, number: &str) -> String {
        let mut text = number.to_owned();
        let whole = number.find('.').unwrap_or(number.len());
        for place in (3..whole).step_by(3) {
            text.insert(whole - place, ',');
        }
        text + match self.unit {
            Unit::Seconds => " s",
            Unit::Milliseconds => " ms",
            Unit::Percent => "%",
            Unit::Megabytes => " MB",
            Unit::Megabits => " Mbit/s",
            Unit::Air | Unit::Count => "",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exact(value: f64) -> Sample {
        Sample {
            value,
            cut_short: false,
        }
    }

    #[test]
    fn repeats_are_never_summed_up_in_the_routers_favour() {
        let samples = || [3.0, 1.0, 4.0, 2.0].map(exact).to_vec();
        let (less, more) = (Target::AtMost(0.0), Target::AtLeast(0.0));
        for (figure, expected) in [
            (Figure::median("", "", Unit::Count, less), 3.0),
            (Figure::median("", "", Unit::Count, more), 2.0),
            (Figure::worst("", "", Unit::Count, less), 4.0),
            (Figure::worst("", "", Unit::Count, more), 1.0),
        ] {
            assert_eq!(figure.sum_up(samples()), Some(exact(expected)));
        }
    }

    #[test]
    fn a_run_cut_short_says_so_and_meets_no_limit() {
        let figure = Figure::worst("", "", Unit::Count, Target::AtMost(9999.0));
        let sample = Sample {
            value: 1752.0,
            cut_short: true,
        };
        assert_eq!(figure.show(sample), "over 1,752");
        assert!(!figure.target.is_met_by(sample));
        assert!(figure.target.is_met_by(exact(1752.0)));
    }
}

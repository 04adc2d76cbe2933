//! The overview's two charts, as SVG that stretches to its box. Their labels are HTML, and do not.

use maud::{Markup, html};

use super::layout::number;
use crate::server::telemetry::history::PERIOD;
use crate::server::telemetry::{OutcomeClass, Totals};

const HEIGHT: f64 = 100.0;
/// A gateway that has just started gets an axis of one minute.
const PERIODS_PER_MINUTE: usize = 60 / PERIOD.as_secs() as usize;
const PERCENTILES: [(&str, &str, f64); 2] =
    [("p99", "99th percentile", 0.99), ("p50", "Median", 0.5)];

pub fn requests(periods: &[Totals]) -> Markup {
    let rate = |count: u64| count as f64 / PERIOD.as_secs_f64();
    let top = round_up(periods.iter().map(|period| rate(period.requests())).fold(1.0, f64::max));
    let mut bars = OutcomeClass::ALL.map(|_| String::new());
    for (x, period) in placed(periods) {
        let mut y = HEIGHT;
        for (bars, class) in bars.iter_mut().zip(OutcomeClass::ALL) {
            let height = rate(period.of_class(class)) / top * HEIGHT;
            if height > 0.0 {
                *bars += &format!("M{x}.1 {y:.2}v-{height:.2}h.8v{height:.2}z");
            }
            y -= height;
        }
    }
    let sum: Totals = periods.iter().copied().sum();
    let drawing = html! {
        @for (bars, class) in bars.iter().zip(OutcomeClass::ALL) { path.bars.(style_of(class)) d=(bars) {} }
    };
    html! {
        (plot(periods, "Requests a second, by outcome", [top, top / 2.0].map(|rate| format!("{rate}/s")), &drawing))
        ul.legend {
            @for class in OutcomeClass::ALL {
                li.(style_of(class)) { (label_of(class)) " " b { (number(sum.of_class(class))) } }
            }
        }
    }
}

pub fn latency(periods: &[Totals]) -> Markup {
    let slowest = periods.iter().filter_map(|period| period.seconds_within(0.99));
    let top = round_up(slowest.fold(0.001, f64::max) * 1000.0) / 1000.0;
    let line = |share: f64| {
        let (mut line, mut is_joined) = (String::new(), false);
        for (x, period) in placed(periods) {
            let seconds = period.seconds_within(share);
            if let Some(y) = seconds.map(|seconds| HEIGHT * (1.0 - seconds / top)) {
                line += &format!("{}{x}.5 {y:.2}h0", if is_joined { 'L' } else { 'M' });
            }
            is_joined = seconds.is_some();
        }
        line
    };
    let sum: Totals = periods.iter().copied().sum();
    let drawing =
        html! { @for (style, _, share) in PERCENTILES { path.line.(style) d=(line(share)) {} } };
    html! {
        (plot(periods, "Time until the answer begins", [top, top / 2.0].map(duration), &drawing))
        ul.legend {
            @for (style, label, share) in PERCENTILES {
                li.(style) { (label) " " b { (sum.seconds_within(share).map_or("none".into(), duration)) } }
            }
        }
    }
}

pub fn style_of(class: OutcomeClass) -> &'static str {
    match class {
        OutcomeClass::Allowed => "allowed",
        OutcomeClass::Unauthenticated => "unauthenticated",
        OutcomeClass::Forbidden => "forbidden",
        OutcomeClass::RateLimited => "limited",
        OutcomeClass::BadRequest => "invalid",
        OutcomeClass::Failed => "failed",
    }
}

fn label_of(class: OutcomeClass) -> &'static str {
    match class {
        OutcomeClass::Allowed => "Allowed",
        OutcomeClass::Unauthenticated => "401 no valid credential",
        OutcomeClass::Forbidden => "403 forbidden",
        OutcomeClass::RateLimited => "429 rate limited",
        OutcomeClass::BadRequest => "Other 4xx",
        OutcomeClass::Failed => "5xx failed",
    }
}

fn plot(
    periods: &[Totals],
    description: &str,
    [top, middle]: [String; 2],
    drawing: &Markup,
) -> Markup {
    let width = width(periods);
    html! {
        div.chart {
            div.y-axis aria-hidden="true" { span { (top) } span { (middle) } span { "0" } }
            svg role="img" aria-label=(description) viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" {
                path.grid d={ "M0 0H" (width) "M0 50H" (width) "M0 100H" (width) } {}
                (drawing)
            }
            div.x-axis aria-hidden="true" { span { (width / PERIODS_PER_MINUTE) " min ago" } span { "now" } }
        }
    }
}

fn width(periods: &[Totals]) -> usize {
    periods.len().max(1).next_multiple_of(PERIODS_PER_MINUTE)
}

/// The latest is at the right edge.
fn placed(periods: &[Totals]) -> impl Iterator<Item = (usize, &Totals)> {
    (width(periods) - periods.len()..).zip(periods)
}

/// To a number whose half is round too.
fn round_up(value: f64) -> f64 {
    let magnitude = 10_f64.powf(value.log10().floor());
    let steps = [1.0, 2.0, 3.0, 4.0, 6.0, 8.0].map(|step| step * magnitude);
    steps.into_iter().find(|step| *step >= value).unwrap_or(10.0 * magnitude)
}

fn duration(seconds: f64) -> String {
    let tenths = |value: f64| (value * 10.0).round() / 10.0;
    match seconds {
        ..0.01 => format!("{} ms", tenths(seconds * 1000.0)),
        ..1.0 => format!("{:.0} ms", seconds * 1000.0),
        _ => format!("{} s", tenths(seconds)),
    }
}

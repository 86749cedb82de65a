//! Usage, laid out for inline SVG.

use crate::directory::RecordId;
use crate::store::{RequestCounts, Store, StoreError, UsageHistory};
use crate::time::Day;

/// How far back a list's small charts go.
const RECENT_DAYS: u32 = 30;
/// The height of the fullest bar, in the units of the templates' `viewBox`.
const HEIGHT: f64 = 100.0;

pub struct Chart {
    /// One for each day, up to today.
    pub bars: Vec<Bar>,
    pub sum: RequestCounts,
    /// The most requests of any day.
    pub peak: u64,
}

pub struct Bar {
    pub day: Day,
    pub counts: RequestCounts,
}

/// One part of a stacked bar.
pub struct Segment {
    pub class: &'static str,
    pub top: f64,
    pub height: f64,
}

impl Chart {
    /// One for each token or grant of a list, by a single query.
    pub async fn of_each(store: &Store, ids: Vec<&RecordId>) -> Result<Vec<Self>, StoreError> {
        let usage = store.read().await?.usage(&ids, RECENT_DAYS).await?;
        Ok(ids.into_iter().map(|id| Self::of(usage.get(id), RECENT_DAYS)).collect())
    }

    pub fn of(history: Option<&UsageHistory>, length: u32) -> Self {
        let days = (Day::first_of_last(length).0..).take(length as usize).map(Day);
        let bar = |day| Bar {
            day,
            counts: history.and_then(|it| it.days.get(&day).copied()).unwrap_or_default(),
        };
        let mut chart =
            Self { bars: days.map(bar).collect(), sum: RequestCounts::default(), peak: 0 };
        for Bar { counts, .. } in &chart.bars {
            chart.sum += *counts;
            chart.peak = chart.peak.max(counts.total());
        }
        chart
    }

    /// From the bottom up.
    pub fn segments(&self, bar: &Bar) -> Vec<Segment> {
        let (RequestCounts { allowed, refused, limited }, mut top) = (bar.counts, HEIGHT);
        let parts = [("allowed", allowed), ("refused", refused), ("limited", limited)];
        let segment = |(class, count)| {
            let height = self.height(count);
            top -= height;
            Segment { class, top, height }
        };
        parts.into_iter().filter(|(_, count)| *count > 0).map(segment).collect()
    }

    /// The points of a line through each day's total.
    pub fn sparkline(&self) -> String {
        let point =
            |(x, bar): (usize, &Bar)| format!("{x},{}", HEIGHT - self.height(bar.counts.total()));
        Vec::from_iter(self.bars.iter().enumerate().map(point)).join(" ")
    }

    pub fn first_day(&self) -> String {
        self.bars.first().map(|bar| bar.day.start().format("%-d %b")).unwrap_or_default()
    }

    /// Even one request among thousands can be seen.
    fn height(&self, count: u64) -> f64 {
        if count == 0 { 0.0 } else { (count as f64 / self.peak as f64 * HEIGHT).round().max(1.0) }
    }
}

//! The last 15 minutes of requests, for the console's charts. Requests only add to their worker's
//! totals, which are read here every few seconds.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use super::metrics::Totals;
use super::scrape::WorkerStats;
use crate::sync::locks::lock;

pub const PERIOD: Duration = Duration::from_secs(5);
pub const PERIODS: usize = 180;

/// The requests of each period, oldest first.
#[derive(Default)]
pub struct History(Mutex<VecDeque<Totals>>);

impl History {
    /// Never returns.
    pub async fn record(&self, workers: &[WorkerStats]) {
        let (mut ticks, mut before) = (tokio::time::interval(PERIOD), Totals::default());
        ticks.tick().await;
        loop {
            ticks.tick().await;
            let now: Totals = workers.iter().map(|worker| worker.metrics.counts().totals).sum();
            let mut periods = lock(&self.0);
            if periods.len() == PERIODS {
                periods.pop_front();
            }
            periods.push_back(now.since(&before));
            before = now;
        }
    }

    pub fn periods(&self) -> Vec<Totals> {
        lock(&self.0).iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn requests_of_all_workers_are_kept_for_15_minutes() {
        let (history, workers) =
            (History::default(), [WorkerStats::default(), WorkerStats::default()]);
        let requests = || history.periods().iter().map(Totals::requests).collect::<Vec<_>>();
        let steps = async {
            for (worker, millis) in workers.iter().zip([3, 4]) {
                worker.metrics.count("route", "tenant", None, Duration::from_millis(millis));
            }
            tokio::time::sleep(Duration::from_secs(11)).await;
            assert_eq!(requests(), [2, 0]);
            assert_eq!(history.periods()[0].seconds_within(0.5), Some(0.00375));
            tokio::time::sleep(Duration::from_secs(890)).await;
            assert_eq!((requests().len(), requests()[0]), (180, 2));
            tokio::time::sleep(PERIOD).await;
            assert_eq!(requests(), [0; 180]);
        };
        tokio::select! {
            () = history.record(&workers) => unreachable!(),
            () = steps => {}
        }
    }
}

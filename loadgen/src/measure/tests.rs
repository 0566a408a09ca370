use super::*;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Ten operations each millisecond for 10 s, answered in 1 ms, except from 4 s to 6 s.
fn stalled_run() -> Measurements {
    let mut run = Measurements::new(2, ms(100));
    for due in 0..10_000 {
        let is_stalled = (4000..6000).contains(&due);
        let answered = if is_stalled { 6000 } else { due + 1 };
        let (scheduled, count) = (ms(due), 10);
        run.acknowledged(0, ms(answered), &[Cohort { scheduled, count }]);
    }
    run
}

#[test]
fn a_stall_shows_in_the_percentiles() {
    let run = stalled_run();
    assert_eq!(run.latencies().percentile(50.0), Some(ms(1)));
    let p99 = run.latencies().percentile(99.0).unwrap();
    assert!((ms(1899)..ms(1903)).contains(&p99), "{p99:?}");
}

#[test]
fn the_series_adds_up_and_shows_the_stall() {
    let run = stalled_run();
    let series: Vec<_> = run.series().map(|it| it.counts.acknowledged).collect();
    assert_eq!(series.iter().sum::<u64>(), 100_000);
    assert_eq!(series[41..60], [0; 19]);
    assert_eq!(run.sample(ms(1000)..ms(3000)).per_second(), 10_000.0);
    assert_eq!(run.sample(ALWAYS).counts, run.counts());
    let worst = |window| run.sample(window).latencies.percentile(100.0);
    assert!(worst(ms(0)..ms(4000)) < Some(ms(2)));
    assert_eq!(worst(ms(4500)..ms(5000)), None);
    assert!(worst(ms(6000)..ms(6001)) >= Some(ms(2000)));
}

#[test]
fn a_gap_counts_whole_in_every_window_that_it_touches() {
    let run = stalled_run();
    assert_eq!(run.longest_gap(ALWAYS), ms(2000));
    assert_eq!(run.longest_gap(ms(5000)..ms(5001)), ms(2000));
    assert_eq!(run.longest_gap(ms(0)..ms(4000)), ms(1));
    assert_eq!(run.longest_gap(ms(6000)..ms(9000)), ms(1));
    assert!(run.gaps(0, ALWAYS).count() <= 1001);
    assert_eq!(run.gaps(1, ALWAYS).count(), 0, "it was given no work");
}

#[test]
fn a_shard_that_never_comes_back_is_the_worst() {
    let mut run = stalled_run();
    run.lost(Some(1), ms(10_000), Loss::Unknown, 3);
    run.lost(None, ms(10_000), Loss::Failed, 4);
    assert_eq!(run.longest_gap(ALWAYS), ms(10_000));
    assert_eq!((run.counts().unknown, run.counts().failed), (3, 4));
}

#[test]
fn the_median_of_an_even_count_lies_between_the_middle_two() {
    let seconds = Duration::from_secs;
    assert_eq!(median(&[90, 2, 4, 1].map(seconds)), seconds(3));
    assert_eq!(median(&[9, 1, 2].map(seconds)), seconds(2));
}

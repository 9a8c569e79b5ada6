//! Each metric's name, type and labels.

use crate::http::{concerned, troubled};
use crate::pinned::{Lines, assert_listed};

/// Labels whose values depend on the network or the build. The values of all others are pinned.
const VARYING: [&str; 8] =
    ["dpid", "port", "peer_dpid", "peer_port", "listen", "controller", "version", "code"];

/// A sample without its value, and with its labels sorted.
fn series(sample: &str) -> String {
    let (series, _) = sample.rsplit_once(' ').unwrap();
    let Some((name, labels)) = series.trim_end_matches('}').split_once('{') else { return series.into() };
    let mut labels: Vec<_> = labels
        .split(',')
        .map(|label| label.split('=').next().filter(|key| VARYING.contains(key)).unwrap_or(label))
        .collect();
    labels.sort_unstable();
    format!("{name}{{{}}}", labels.join(","))
}

#[tokio::test]
async fn every_metric_is_pinned() {
    let rig = troubled().await;
    let _old_switch = concerned(&rig).await;
    let text = rig.proxy.get("/metrics").await.unwrap();
    let types = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(String::from);
    let samples = text.lines().filter(|line| !line.starts_with('#')).map(series);
    assert_listed("metrics.txt", &types.chain(samples).collect::<Lines>());
}

//! The files that `[security]` names, and what the node would leave open.

use std::time::SystemTime;

use baton_tuning::{Cluster, Node};

use super::finding::Finding;
use crate::security::{Expiry, Keyring, SecurityFiles, Urgency};

const TOPIC: &str = "security";

pub(super) fn check(cluster: &Cluster, node: &Node) -> Vec<Finding> {
    let mut files = SecurityFiles::default();
    let mut findings = match Keyring::load(&cluster.security, node, &mut files) {
        Ok((_, expiry)) => {
            let fine = Finding::fine(TOPIC, "the settings can be put into effect");
            [fine].into_iter().chain(expiry.map(certificates)).collect()
        }
        Err(error) => vec![Finding::fatal(TOPIC, error)],
    };
    findings.extend(files.warnings.iter().map(|it| Finding::warning(TOPIC, it)));
    findings
}

/// A node whose certificate has expired starts, but no caller takes it.
fn certificates(expiry: Expiry) -> Finding {
    let (topic, now) = ("certificates", SystemTime::now());
    match (expiry.warning(now), expiry.urgency(now)) {
        (None, _) => Finding::fine(topic, expiry),
        (Some(warning), Urgency::Past) => Finding::fatal(topic, warning),
        (Some(warning), _) => Finding::warning(topic, warning),
    }
}

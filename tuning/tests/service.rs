//! What the systemd unit promises.

const UNIT: &str = include_str!("../deploy/baton.service");

fn setting(section: &str, key: &str) -> Option<&'static str> {
    let (_, rest) = UNIT.split_once(&format!("[{section}]\n"))?;
    let mut lines = rest.lines().take_while(|line| !line.starts_with('['));
    lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
}

#[test]
fn only_a_wrong_configuration_ends_the_retries() {
    assert_eq!(setting("Unit", "StartLimitIntervalSec"), Some("0"));
    assert_eq!(setting("Service", "Restart"), Some("on-failure"));
    assert_eq!(setting("Service", "RestartPreventExitStatus"), Some("2"));
}

//! Asking `manetctl doctor`, and doing as it says.

use anyhow::{Context, Result, ensure};
use netns_tests::{Node, program};
use serde_json::Value;

/// The warning or problem called `id`, if the doctor finds it.
pub fn diagnose(node: &Node, id: &str) -> Result<Option<Value>> {
    let mut doctor = node.command(program("manetctl")?);
    let output = doctor.args(["--json", "doctor", "wlan0"]).output()?;
    let complaint = || String::from_utf8_lossy(&output.stderr).into_owned();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).with_context(complaint)?;
    let has_problem = findings.iter().any(|each| each["level"] == "problem");
    assert_eq!(output.status.success(), !has_problem);
    let mut findings = findings.into_iter();
    Ok(findings.find(|each| each["check"] == id && each["level"] != "ok"))
}

/// Expects the finding `id` at `level`, and returns its cure.
pub fn expect(node: &Node, id: &str, level: &str) -> Result<String> {
    let finding = diagnose(node, id)?.with_context(|| format!("the doctor misses {id}"))?;
    ensure!(finding["level"] == level, "{finding} should be a {level}");
    Ok(finding["cure"].as_str().context("no cure")?.to_owned())
}

pub fn expect_none(node: &Node, id: &str) -> Result<()> {
    let finding = diagnose(node, id)?;
    ensure!(finding.is_none(), "the doctor finds {finding:?}");
    Ok(())
}

/// Expects the problem `id`, runs the commands in its cure, and expects it gone.
pub fn cure(node: &Node, id: &str) -> Result<()> {
    let cure = expect(node, id, "problem")?;
    for command in cure.split('`').skip(1).step_by(2) {
        node.run(command.trim_start_matches("sudo "))?;
    }
    expect_none(node, id)
}

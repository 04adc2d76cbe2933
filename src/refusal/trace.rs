//! What each stage of the pipeline saw, for `claimgate explain`. Switched off, it costs a branch.

use serde::Serialize;

/// The `stage` of a step that is advice.
pub const HINT: &str = "hint";

/// The steps of one decision, gathered for `explain`. While serving it is off, and gathers nothing.
pub struct Trace(Option<Vec<Step>>);

/// One line of a trace.
#[derive(Debug, Serialize)]
pub struct Step {
    pub stage: &'static str,
    pub text: String,
    #[serde(flatten)]
    pub check: Option<Check>,
}

/// What a step expected, and what it found.
#[derive(Debug, Serialize)]
pub struct Check {
    pub passed: bool,
    pub expected: String,
    pub found: String,
}

impl Trace {
    pub fn off() -> Self {
        Self(None)
    }

    pub fn on() -> Self {
        Self(Some(Vec::new()))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn note(&mut self, stage: &'static str, text: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.0 {
            steps.push(Step { stage, text: text(), check: None });
        }
    }

    /// Advice for the operator, from a stage that has seen more than the token shows.
    pub fn hint(&mut self, text: impl FnOnce() -> String) {
        self.note(HINT, text);
    }

    /// Records a claim check. `values` gives what was expected and what was found.
    pub fn check(&mut self, claim: &str, passed: bool, values: impl FnOnce() -> (String, String)) {
        if let Some(steps) = &mut self.0 {
            let (expected, found) = values();
            let check = Some(Check { passed, expected, found });
            steps.push(Step { stage: "claim", text: claim.to_owned(), check });
        }
    }

    pub fn into_steps(self) -> Vec<Step> {
        self.0.unwrap_or_default()
    }
}

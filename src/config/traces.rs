//! `[tracing]`, and the `OTEL_*` variables that stand in for its keys. A variable may be meant for
//! another program, so a wrong one is a warning.

use url::Url;

use super::certificates;
use super::reader::{Node, Result, Table};
use crate::base::provider_client::check_url;
use crate::files::diagnostic::Diagnostic;

const TRACES_PATH: &str = "/v1/traces";

/// Where spans go, and which requests get one.
#[derive(Clone, PartialEq)]
pub struct TraceSettings {
    /// The collector's, with its path.
    pub url: Url,
    /// The share of requests that are traced.
    pub sample: f64,
    /// A request's `traceparent` decides in place of `sample`.
    pub follow_parent: bool,
    /// DER, trusted instead of the system's authorities.
    pub authorities: Option<Vec<Vec<u8>>>,
}

/// Reads the environment, and keeps what is wrong with it.
#[derive(Default)]
struct Variables {
    faults: Vec<String>,
}

pub fn read(root: &Table<'_>, warnings: &mut Vec<Diagnostic>) -> Result<Option<TraceSettings>> {
    let mut variables = Variables::default();
    let settings = settings(root, &mut variables);
    warnings.extend(variables.faults.into_iter().map(|fault| root.node.place().fault(fault)));
    settings
}

fn settings(root: &Table<'_>, variables: &mut Variables) -> Result<Option<TraceSettings>> {
    let table = root.section("tracing", &["endpoint", "sample", "follow_parent", "ca_file"])?;
    let (url, sample) = (table.optional("endpoint", endpoint)?, table.optional("sample", share)?);
    let follow_parent = table.optional("follow_parent", Node::boolean)?;
    let authorities = table.optional("ca_file", certificates::read)?;
    let is =
        |name, value: &str| variable(name).is_some_and(|found| found.eq_ignore_ascii_case(value));
    if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
        return Ok(None);
    }
    let Some(url) = url.or_else(|| variables.endpoint()) else {
        if root.get("tracing").is_some() {
            variables.faults.push(
                "`[tracing]` does nothing without `endpoint` or OTEL_EXPORTER_OTLP_ENDPOINT".into(),
            );
        }
        return Ok(None);
    };
    variables.check_propagators();
    // A variable must not let callers force spans past the file's own `sample`.
    let (sample, follows_by_variable) =
        sample.map_or_else(|| variables.sampler(), |sample| (sample, false));
    Ok(Some(TraceSettings {
        url,
        sample,
        follow_parent: follow_parent.unwrap_or(follows_by_variable),
        authorities: authorities.or_else(|| variables.authorities()),
    }))
}

fn endpoint(node: &Node<'_>) -> Result<Url> {
    let url = check_url(node.text()?, |_| true).map_err(|cause| {
        node.fault(cause)
            .help("write the collector's address for OTLP over HTTP: \"http://127.0.0.1:4318\"")
    })?;
    Ok(with_traces_path(url))
}

fn share(node: &Node<'_>) -> Result<f64> {
    let share = node.json().as_f64().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| {
        node.fault("is not a number from 0 to 1").help("0.1 traces one request in ten")
    })
}

fn with_traces_path(mut url: Url) -> Url {
    let path = url.path().trim_end_matches('/').trim_end_matches(TRACES_PATH);
    url.set_path(&format!("{path}{TRACES_PATH}"));
    url
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// The one for traces counts before the one for all signals.
fn exporter_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

impl Variables {
    fn endpoint(&mut self) -> Option<Url> {
        let fault = match check_url(&exporter_variable("ENDPOINT")?, |_| true) {
            Err(cause) => format!("OTEL_EXPORTER_OTLP_ENDPOINT {cause}"),
            Ok(_) if exporter_variable("PROTOCOL").as_deref() == Some("grpc") => {
                "OTEL_EXPORTER_OTLP_PROTOCOL is grpc, and the gateway speaks OTLP over HTTP".into()
            }
            Ok(_)
                if variable("OTEL_TRACES_EXPORTER")
                    .is_some_and(|names| !names.contains("otlp")) =>
            {
                "OTEL_TRACES_EXPORTER does not name otlp".into()
            }
            Ok(url) if variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").is_some() => {
                return Some(url);
            }
            Ok(url) => return Some(with_traces_path(url)),
        };
        self.faults.push(format!("{fault}, so nothing is traced; set `tracing.endpoint`"));
        None
    }

    /// The share, and whether a parent counts.
    fn sampler(&mut self) -> (f64, bool) {
        let name = variable("OTEL_TRACES_SAMPLER").unwrap_or("always_on".into()).to_lowercase();
        let ratio = variable("OTEL_TRACES_SAMPLER_ARG").map_or(Some(1.0), |text| text.parse().ok());
        let share = match name.trim_start_matches("parentbased_") {
            "always_on" => Some(1.0),
            "always_off" => Some(0.0),
            "traceidratio" => ratio.filter(|share| (0.0..=1.0).contains(share)),
            _ => None,
        };
        if share.is_none() {
            self.faults.push("OTEL_TRACES_SAMPLER or its ARG is not understood, and is ignored; set `tracing.sample`".into());
        }
        (share.unwrap_or(1.0), share.is_some() && name.starts_with("parentbased_"))
    }

    fn authorities(&mut self) -> Option<Vec<Vec<u8>>> {
        let bytes = std::fs::read(exporter_variable("CERTIFICATE")?).unwrap_or_default();
        let blocks = pem::parse_many(bytes).unwrap_or_default();
        if blocks.is_empty() {
            self.faults.push("OTEL_EXPORTER_OTLP_CERTIFICATE names no PEM file, so no collector is trusted; set `tracing.ca_file`".into());
        }
        Some(blocks.into_iter().map(pem::Pem::into_contents).collect())
    }

    fn check_propagators(&mut self) {
        let is_ours = |name: &str| matches!(name.trim(), "tracecontext" | "baggage");
        if variable("OTEL_PROPAGATORS").is_some_and(|names| !names.split(',').all(is_ours)) {
            self.faults.push("OTEL_PROPAGATORS is ignored: the gateway reads and writes `traceparent`, and passes other headers on".into());
        }
    }
}

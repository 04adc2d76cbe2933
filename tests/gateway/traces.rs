//! OpenTelemetry spans, and the alert rules.

use std::collections::BTreeMap;
use std::io::Read;
use std::process::Stdio;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use prost::Message;

use crate::support::*;

const TRACE_ID: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLERS_SPAN: &str = "b7ad6b7169203331";

/// A span's attributes and those of its resource, with its other fields beside them.
type Span = BTreeMap<String, String>;

fn spans_at(collector: &Mock) -> Vec<Span> {
    let text = |pair: &KeyValue| match pair.value.clone().unwrap().value.unwrap() {
        any_value::Value::StringValue(text) => (pair.key.clone(), text),
        any_value::Value::IntValue(number) => (pair.key.clone(), number.to_string()),
        other => panic!("{other:?}"),
    };
    let mut found = Vec::new();
    for call in collector.calls("/v1/traces") {
        let mut body = call.body.to_vec();
        if call.header("content-encoding") == Some("gzip") {
            body.clear();
            flate2::read::GzDecoder::new(&call.body[..]).read_to_end(&mut body).unwrap();
        }
        for group in ExportTraceServiceRequest::decode(&body[..]).unwrap().resource_spans {
            let resource = group.resource.unwrap().attributes;
            for span in group.scope_spans.into_iter().flat_map(|scope| scope.spans) {
                let fields = [
                    ("trace", hex::encode(&span.trace_id)),
                    ("id", hex::encode(&span.span_id)),
                    ("parent", hex::encode(&span.parent_span_id)),
                    ("kind", format!("{:?}", span.kind())),
                    ("status", format!("{:?}", span.status.clone().unwrap_or_default().code())),
                    ("name", span.name.clone()),
                ];
                let fields = fields.map(|(name, value)| (name.to_owned(), value));
                found.push(
                    resource.iter().chain(&span.attributes).map(text).chain(fields).collect(),
                );
            }
        }
    }
    found
}

/// Waits for a span with all of these.
async fn span_with(collector: &Mock, wanted: &[(&str, &str)]) -> Span {
    let fits = |span: &Span| {
        wanted.iter().all(|(name, value)| span.get(*name).is_some_and(|found| found == value))
    };
    let find = || spans_at(collector).into_iter().find(fits);
    eventually(&format!("a span with {wanted:?}"), async || find().is_some()).await;
    find().unwrap()
}

async fn traced(variables: &[(&str, &str)], settings: &str) -> (World, Mock) {
    let (stage, collector) = (Stage::new().await, Mock::start().await);
    collector.status("/v1/traces", 200);
    LoginProvider::add_to(&stage.provider);
    stage.site.set_variable("OTEL_BSP_SCHEDULE_DELAY", "50");
    for (name, value) in variables {
        stage.site.set_variable(name, &value.replace("$collector", &collector.url));
    }
    (stage.start(&settings.replace("$collector", &collector.url)).await, collector)
}

async fn call_in_trace(world: &World, flags: &str) -> String {
    let request = world
        .gateway
        .request("GET", "/orders/7;secret?secret=1")
        .header("traceparent", format!("00-{TRACE_ID}-{CALLERS_SPAN}-{flags}"));
    request.bearer_auth(world.token(json!({}))).reply().await.ok();
    world.backend.last().header("traceparent").unwrap().to_owned()
}

const VERBATIM: &str = "[routes.all]\npath = \"/{*rest}\"\nupstream = \"orders\"\nallow = \"authenticated\"\nverbatim_path = true\n";

#[tokio::test]
async fn a_request_and_its_calls_get_spans_that_hold_no_secret() {
    let (world, collector) =
        traced(&[], &format!("tracing.endpoint = \"$collector\"\n{TENANT}{LOGIN}{VERBATIM}")).await;
    let passed_on = call_in_trace(&world, "01").await;
    let server = [
        ("trace", TRACE_ID),
        ("parent", CALLERS_SPAN),
        ("kind", "Server"),
        ("name", "GET /{*rest}"),
        ("status", "Unset"),
        ("service.name", "claimgate"),
        ("http.route", "/{*rest}"),
        ("url.path", "/orders/7"),
        ("url.scheme", "http"),
        ("http.request.method", "GET"),
        ("http.response.status_code", "200"),
        ("claimgate.route", "all"),
        ("claimgate.tenant", "acme"),
        ("claimgate.decision", "allowed"),
    ];
    let server = span_with(&collector, &server).await;
    let url = format!("{}/orders/7", world.backend.url);
    let backend =
        span_with(&collector, &[("parent", &server["id"]), ("kind", "Client"), ("url.full", &url)])
            .await;
    assert_eq!(passed_on, format!("00-{TRACE_ID}-{}-01", backend["id"]));

    world.logged_in().await;
    let callback = span_with(&collector, &[("url.path", "/_auth/callback")]).await;
    span_with(
        &collector,
        &[
            ("parent", &callback["id"]),
            ("name", "POST"),
            ("url.full", &format!("{}/token", world.provider.url)),
        ],
    )
    .await;
    span_with(
        &collector,
        &[("parent", &callback["id"]), ("name", "put grant"), ("db.system.name", "sqlite")],
    )
    .await;

    world.gateway.call("BREW", "/", "junk").await.refused("token_malformed");
    let refused = span_with(
        &collector,
        &[
            ("claimgate.decision", "token_malformed"),
            ("name", "HTTP /{*rest}"),
            ("http.request.method", "_OTHER"),
            ("status", "Unset"),
        ],
    )
    .await;
    let line = world.gateway.logged(&[&refused["claimgate.request_id"]]).await;
    assert_eq!(line["trace_id"], refused["trace"]);

    let token = world.token(json!({}));
    world
        .reconfigure(&format!("[upstreams.orders]\nurl = \"http://127.0.0.1:{}\"", free_port()))
        .await;
    world.gateway.get("/", &token).await.refused("upstream_unreachable");
    let failed = span_with(&collector, &[("error.type", "502"), ("status", "Error")]).await;
    span_with(&collector, &[("parent", &failed["id"]), ("error.type", "unreachable")]).await;
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
    span_with(&collector, &[("name", "append revocations")]).await;

    let all = format!("{:?}", spans_at(&collector));
    assert!(
        ["secret", "eyJ", "provider-code", "alice", "junk"]
            .iter()
            .all(|secret| !all.contains(secret)),
        "{all}"
    );
}

#[tokio::test]
async fn a_strangers_traceparent_forces_no_span_unless_parents_are_followed() {
    let (world, _) =
        traced(&[], &format!("tracing = {{ endpoint = \"$collector\", sample = 0 }}\n{VERBATIM}"))
            .await;
    let passed_on = call_in_trace(&world, "01").await;
    assert!(passed_on.starts_with(&format!("00-{TRACE_ID}-")) && passed_on.ends_with("-00"));

    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "$collector/"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=abc"),
        ("OTEL_SERVICE_NAME", "edge"),
        ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0.5"),
    ];
    let (world, collector) = traced(&variables, VERBATIM).await;
    for flags in ["00", "01"].repeat(10) {
        assert!(call_in_trace(&world, flags).await.ends_with(flags));
    }
    span_with(&collector, &[("trace", TRACE_ID), ("service.name", "edge")]).await;
    assert_eq!(collector.last().header("x-key"), Some("abc"));
    world.backend.forget();
    for _ in 0..100 {
        world.allows(&world.token(json!({}))).await;
    }
    let sampled = world
        .backend
        .seen()
        .iter()
        .filter(|seen| seen.header("traceparent").unwrap().ends_with("01"))
        .count();
    assert!((20..=80).contains(&sampled), "{sampled}");
}

#[tokio::test]
async fn variables_turn_it_off_and_a_wrong_one_is_a_warning() {
    let unchanged = format!("00-{TRACE_ID}-{CALLERS_SPAN}-01");
    let (world, _) = traced(
        &[("OTEL_SDK_DISABLED", "true")],
        &format!("tracing.endpoint = \"$collector\"\n{VERBATIM}"),
    )
    .await;
    assert_eq!(call_in_trace(&world, "01").await, unchanged);
    let (world, _) = traced(
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", "$collector"), ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")],
        VERBATIM,
    )
    .await;
    assert_eq!(call_in_trace(&world, "01").await, unchanged);
    world.gateway.logged(&["WARN", "nothing is traced"]).await;
    world.configure("tracing.sample = 10");
    assert_contains(&world.site.run(&["check", "--offline"]).await.exited(2).err, &["from 0 to 1"]);
}

#[tokio::test]
async fn a_collector_that_hangs_holds_up_no_request_and_is_reported() {
    let variables = [("OTEL_BSP_MAX_QUEUE_SIZE", "8"), ("OTEL_EXPORTER_OTLP_TIMEOUT", "300")];
    let (world, collector) = traced(&variables, "tracing.endpoint = \"$collector\"").await;
    collector.hang("/v1/traces");
    let token = world.token(json!({}));
    eventually("dropped spans", async || {
        world.allows(&token).await;
        world.gateway.log().contains("SpanDroppingStarted")
    })
    .await;
    world.gateway.logged(&["cannot send spans"]).await;
    collector.status("/v1/traces", 200);
    eventually("the collector's return", async || {
        world.allows(&token).await;
        world.gateway.metric("claimgate_spans_total{result=\"ok\"}").await > 0.0
    })
    .await;
}

#[tokio::test]
#[ignore = "needs rotel, which tests/run installs"]
async fn a_real_collector_takes_the_spans_that_a_stop_sends() {
    let (stage, behind, port) = (Stage::new().await, Mock::start().await, free_port());
    behind.status("/v1/traces", 200);
    let mut rotel = tokio::process::Command::new("rotel-agent");
    rotel.args([
        "start",
        "--otlp-exporter-protocol",
        "http",
        "--otlp-exporter-endpoint",
        &behind.url,
    ]);
    rotel
        .arg(format!("--otlp-http-endpoint=127.0.0.1:{port}"))
        .arg(format!("--otlp-grpc-endpoint=127.0.0.1:{}", free_port()));
    let _rotel = rotel.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    eventually("rotel", async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok())
        .await;

    stage.site.set_variable("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip");
    stage.site.set_variable("OTEL_BSP_SCHEDULE_DELAY", "600000");
    let world =
        stage.start(&format!("tracing.endpoint = \"http://127.0.0.1:{port}\"\n{VERBATIM}")).await;
    call_in_trace(&world, "01").await;
    world.gateway.signal("TERM");
    let server =
        span_with(&behind, &[("trace", TRACE_ID), ("claimgate.decision", "allowed")]).await;
    span_with(&behind, &[("parent", &server["id"]), ("kind", "Client")]).await;
}

#[tokio::test]
#[ignore = "needs promtool, which tests/run installs"]
async fn the_alerts_fire_as_described_on_metrics_that_exist() {
    let tested = tokio::process::Command::new("promtool")
        .args(["test", "rules"])
        .arg(repository("tests/alerts.yaml"))
        .output()
        .await
        .unwrap();
    assert!(tested.status.success(), "{tested:?}");

    let world = World::start("[rate_limits.a]\nper = \"ip\"\nrequests = 9\nevery = 9").await;
    world.allows(&world.token(json!({}))).await;
    let metrics = world.gateway.admin("GET", "/metrics").reply().await.text;
    let [rules, cases] = ["deploy/alerts.yaml", "tests/alerts.yaml"]
        .map(|file| std::fs::read_to_string(repository(file)).unwrap());
    for word in rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_') {
        assert!(
            !word.starts_with("claimgate_") || metrics.contains(&format!("\n{word}")),
            "no metric {word}"
        );
        assert!(
            !word.starts_with("Claimgate") || word == "Claimgate" || cases.contains(word),
            "no case for {word}"
        );
    }
}

//! The manual says what the program does: its examples load, and it leaves nothing out.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::support::*;

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

fn files_in(folder: PathBuf, extension: &str) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files =
        entries.flat_map(|path| if path.is_dir() { files_in(path, extension) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    let pages = files_in(repository("docs"), "md")
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md"].map(repository));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn blocks(page: &str, language: &str) -> Vec<String> {
    page.split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

/// Each word that stands between these two.
fn between<'a>(text: &'a str, before: &'a str, after: char) -> impl Iterator<Item = &'a str> {
    text.split(before).skip(1).map(move |rest| rest.split(after).next().unwrap())
}

/// With every variable and file that the example names, and the usual tables where it has none.
fn site_for(example: &str) -> Site {
    let (site, pki) = (Site::empty(), Pki::new());
    between(example, "env = \"", '"')
        .for_each(|name| site.set_variable(name, "redis://secret-made-for-tests-and-long-enough"));
    for (name, content) in [
        ("tls/chain.pem", &*pki.certificate),
        ("tls/key.pem", &pki.key),
        ("client.pem", &pki.key),
        ("ca.pem", &pki.authority),
        ("token", "t"),
    ] {
        site.write(name, content);
    }
    let usual = [("[tenants.", TENANT), ("[upstreams.", UPSTREAM)]
        .into_iter()
        .filter(|(table, _)| !example.contains(table));
    let usual = usual
        .map(|(_, text)| text)
        .collect::<String>()
        .replace("$issuer", "https://a.example")
        .replace("$backend", "http://127.0.0.1:1");
    site.write(
        "claimgate.toml",
        format!("{example}\n{usual}")
            .replace("/var/run/secrets/kubernetes.io/serviceaccount/", "")
            .replace("ca.crt", "ca.pem"),
    );
    // As `claimgate init` writes it.
    site.write(
        "policies/a.cedar",
        if example.contains("[routes.api]") { "permit (principal, action, resource);" } else { "" },
    );
    site
}

#[tokio::test]
async fn every_example_loads() {
    let sample = Site::empty();
    sample.write("claimgate.toml", read("claimgate.toml"));
    let mut loaded = 0;
    for (path, page) in pages() {
        for policy in blocks(&page, "cedar") {
            sample.write("policies/a.cedar", policy);
            sample.run(&["check", "--offline", "--strict"]).await.exited(0);
        }
        for example in blocks(&page, "toml") {
            let finished = if example.starts_with("[[case]]") {
                sample.write("policies/a.cedar", read("policies/reports.cedar"));
                sample.write("policies/tests/a.toml", &example);
                sample.run(&["policy", "test"]).await
            } else {
                site_for(&example).run(&["check", "--offline", "--strict"]).await
            };
            assert_eq!(
                finished.status,
                0,
                "{}:\n{example}\n{}{}",
                path.display(),
                finished.out,
                finished.err
            );
            loaded += 1;
        }
    }
    assert!(loaded > 20);
}

/// The gateway lists a table's keys when it is given one that is like none of them.
#[tokio::test]
async fn every_setting_is_documented() {
    const VALID: &str = "forward_auth = { listen = '127.0.0.1:1', proxy = 'nginx' }\n[tenants.a]\nissuer = 'https://a.example'\naudience = 'a'\n";
    let page = read("docs/settings.md");
    let documented: BTreeSet<_> = page
        .split('`')
        .skip(1)
        .step_by(2)
        .flat_map(|code| code.trim_matches(['[', ']']).split('.'))
        .collect();
    let top = [
        "log",
        "admin",
        "cache",
        "store",
        "mint",
        "grants",
        "tls",
        "forward_auth",
        "cors",
        "limits",
        "shutdown",
        "client_certificates",
        "tenants.b",
        "upstreams.b",
        "routes.b",
        "clients.b",
    ];
    let nested = ["claims", "login", "graph", "introspection", "roles.r", "signals"]
        .map(|table| format!("{VALID}[tenants.a.{table}]\n"));
    let others = [
        String::new(),
        format!(
            "{VALID}[upstreams.b]\ncredential = 'client_credentials'\n[upstreams.b.client_credentials]\n"
        ),
    ];
    for start in top.map(|table| format!("[{table}]\n")).into_iter().chain(nested).chain(others) {
        let site = Site::empty();
        site.write("claimgate.toml", format!("{start}qqqqqqqqqqqq = 1"));
        let error = site.run(&["check"]).await.exited(2).err;
        for key in error.split_once("use one of: ").unwrap().1.trim().split(", ") {
            assert!(
                documented.contains(key),
                "`{key}` is missing from docs/settings.md, under {start}"
            );
        }
    }
}

#[tokio::test]
async fn every_code_metric_limit_and_preset_is_documented() {
    let (refusals, limits, presets) = (
        read("src/refusal/mod.rs"),
        read("src/base/limits.rs"),
        read("src/tenant/preset/catalogue.rs"),
    );
    let metrics = World::start("").await.gateway.admin("GET", "/metrics").reply().await.text;
    for (page, names) in [
        (
            "endpoints",
            between(refusals.split_once("fn contract").unwrap().1, ", \"", '"').collect::<Vec<_>>(),
        ),
        ("operating", between(&metrics, "# TYPE ", ' ').collect()),
        ("limits", between(&limits, "pub const ", ':').collect()),
        ("providers", between(&presets, "name: \"", '"').collect()),
    ] {
        assert!(names.len() > 10, "{page}");
        assert_contains(&read(&format!("docs/{page}.md")), &names);
    }
}

#[test]
fn every_link_leads_somewhere_and_every_named_test_exists() {
    for (path, page) in pages() {
        for link in
            between(&page, "](", ')').filter(|link| !link.contains("://") && !link.starts_with('#'))
        {
            assert!(
                path.with_file_name(link.split('#').next().unwrap()).exists(),
                "{}: {link}",
                path.display()
            );
        }
    }
    let sources =
        ["src", "tests/gateway"].into_iter().flat_map(|folder| files_in(repository(folder), "rs"));
    let sources: String = sources.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let page = read("docs/security.md");
    let named: Vec<_> = page
        .lines()
        .filter(|line| line.ends_with("` |"))
        .flat_map(|line| line.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2))
        .collect();
    assert!(named.len() > 30);
    for test in named {
        assert!(sources.contains(&format!("fn {test}(")), "there is no test {test}");
    }
}

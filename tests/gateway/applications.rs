//! Real programs, through the gateway.

use std::io::Write;
use std::process::{Command, Stdio};

use axum::response::Response;

use crate::support::*;

fn upstream(url: &str, more: &str) -> String {
    format!("{}{more}\n", UPSTREAM.replace("$backend", url))
}

#[tokio::test]
#[ignore = "needs npm and verdaccio, which tests/run installs"]
async fn npm_publishes_and_installs_a_scoped_package() {
    let (folder, port) = (Site::empty(), free_port());
    folder.write("verdaccio.yaml", "storage: ./storage\nweb: { enable: false }\nuplinks: {}\npackages:\n  '**': { access: $all, publish: $all }\n");
    let program = repository("tests/node/node_modules/.bin/verdaccio");
    let listen = format!("127.0.0.1:{port}");
    let registry = Program::start(
        &folder,
        port,
        &[program.to_str().unwrap(), "-c", "verdaccio.yaml", "-l", &listen],
    )
    .await;
    let upstream = upstream(&registry.url, "preserve_host = true\ncredential = \"none\"");
    let world =
        World::start(&format!("log.decisions = \"all\"\n{upstream}{ROUTE}verbatim_path = true"))
            .await;

    let (url, token) = (&world.gateway.url, world.token(json!({})));
    let address = url.strip_prefix("http:").unwrap();
    folder.write(".npmrc", format!("registry={url}/\n{address}/:_authToken={token}\naudit=false\nfund=false\nupdate-notifier=false\n"));
    folder.write("ui/package.json", r#"{ "name": "@acme/ui", "version": "1.0.0" }"#);
    folder.write("ui/index.js", "// published");
    folder.write("app/package.json", "{}");
    run_program(&folder, &["npm", "publish", "./ui", "--cache", "one"]).await.exited(0);
    run_program(&folder, &["sh", "-c", "cd app && npm install @acme/ui --cache two"])
        .await
        .exited(0);
    assert_eq!(folder.read("app/node_modules/@acme/ui/index.js"), "// published");
    world.gateway.logged(&["allowed", "ui-1.0.0.tgz"]).await;
}

/// git's own server, which is a CGI program.
fn git_http_backend(root: &std::path::Path, seen: &Seen) -> Response {
    let mut cgi = Command::new("git")
        .arg("http-backend")
        .env("GIT_PROJECT_ROOT", root)
        .env("GIT_HTTP_EXPORT_ALL", "1")
        .env("REMOTE_USER", seen.claims()["sub"].as_str().unwrap())
        .env("REQUEST_METHOD", &seen.method)
        .env("PATH_INFO", seen.path())
        .env("QUERY_STRING", seen.target.split_once('?').unwrap_or_default().1)
        .env("CONTENT_TYPE", seen.header("content-type").unwrap_or_default())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    cgi.stdin.take().unwrap().write_all(&seen.body).unwrap();
    let output = cgi.wait_with_output().unwrap().stdout;
    let end = output.windows(4).position(|four| four == b"\r\n\r\n").unwrap();
    let lines = std::str::from_utf8(&output[..end]).unwrap().lines();
    let headers = lines.filter_map(|line| line.split_once(": "));
    let response =
        headers.fold(Response::builder(), |response, (name, value)| response.header(name, value));
    response.body(output[end + 4..].to_vec().into()).unwrap()
}

#[tokio::test]
#[ignore = "needs git, which tests/run installs"]
async fn git_pushes_and_clones_with_a_token_as_its_password() {
    let (world, folder) =
        (World::start(&format!("{ROUTE}token_from = \"basic\"")).await, Site::empty());
    let root = folder.path("");
    world.backend.on("*", move |seen| git_http_backend(&root, &seen));
    let url = world.url("/repo.git").replace("//", &format!("//me:{}@", world.token(json!({}))));
    // Larger than git's buffer, so that it is sent in chunks.
    let content: String = std::iter::repeat_with(fastrand::alphanumeric).take(3 << 20).collect();
    folder.write("work/file", &content);
    let script = format!(
        "git init -q --bare -b main repo.git && cd work && git init -q -b main && git add . && \
         git -c user.name=a -c user.email=a@example.com commit -qm a && git push {url} main && git clone {url} ../copy"
    );
    run_program(&folder, &["sh", "-c", &script]).await.exited(0);
    assert!(folder.read("copy/file") == content);
    world.gateway.revoke_user("acme", "alice").await.ok();
    assert_contains(
        &run_program(&folder, &["git", "ls-remote", &url]).await.err,
        &["Authentication failed"],
    );
}

#[tokio::test]
#[ignore = "needs Jupyter Server, which tests/run installs"]
async fn jupyter_gets_its_own_token_behind_a_login() {
    let (folder, port) = (Site::empty(), free_port());
    let options = format!(
        "jupyter-server --allow-root --ip=127.0.0.1 --port={port} --IdentityProvider.token=own"
    );
    let jupyter = Program::start(&folder, port, &options.split(' ').collect::<Vec<_>>()).await;
    let (world, _provider) =
        login_world(&upstream(&jupyter.url, "preserve_host = true\nown_authorization = true"))
            .await;
    let (browser, site) = (world.logged_in().await, &*world.gateway.url);
    let save = |own| {
        let file = json!({ "type": "file", "format": "text", "content": "saved" });
        let request = browser.request("PUT", &world.url("/api/contents/a%20b.txt"));
        request.header("origin", site).header("authorization", own).json(&file).reply()
    };
    assert_eq!((save("token other").await.status, save("token own").await.status), (403, 201));
    assert_eq!(folder.read("a b.txt"), "saved");
    let headers =
        [("cookie", &*browser.cookie_header()), ("origin", site), ("authorization", "token own")];
    assert!(Socket::open(&world.gateway, "/api/events/subscribe", &headers).await.is_ok());
    assert_eq!(
        Socket::open(&world.gateway, "/api/events/subscribe", &headers[1..]).await.err(),
        Some(401)
    );
}

async fn django(folder: &Site) -> Program {
    let (port, source) = (free_port(), repository("tests/python"));
    let (bind, source) = (format!("127.0.0.1:{port}"), source.to_str().unwrap());
    Program::start(
        folder,
        port,
        &["gunicorn", "--preload", "-b", &bind, "--pythonpath", source, "django_site"],
    )
    .await
}

#[tokio::test]
#[ignore = "needs Django and gunicorn, which tests/run installs"]
async fn djangos_login_form_works_with_the_settings_that_init_writes() {
    let (folder, stage) = (Site::empty(), Stage::new().await);
    let (django, _provider) = (django(&folder).await, LoginProvider::add_to(&stage.provider));
    let init = [
        "init",
        "--provider",
        "generic",
        "--issuer",
        &stage.provider.url,
        "--audience",
        "api",
        "--upstream",
        &django.url,
    ];
    stage.site.run(&init).await.exited(0);
    let written = stage.site.read("claimgate.toml").replace(":8080", ":0");
    stage.site.write(
        "claimgate.toml",
        written.replace("[tenants.main]\n", &format!("[tenants.main]\n{LOGIN}")),
    );
    let (gateway, browser) = (stage.site.serve().await, Browser::new());

    let (at, form) = browser.visit(&format!("{}/admin/", gateway.url)).await;
    let (_, after) = form.text.split_once("name=\"csrfmiddlewaretoken\" value=\"").unwrap();
    let fields = [
        ("csrfmiddlewaretoken", after.split('"').next().unwrap()),
        ("username", "admin"),
        ("password", "made for tests"),
    ];
    let posted =
        browser.request("POST", &at).header("origin", &gateway.url).form(&fields).reply().await;
    assert_eq!(browser.keep_cookies(posted).status, 302);
    assert_contains(
        &browser.visit(&format!("{}/admin/", gateway.url)).await.1.text,
        &["Site administration"],
    );
}

#[tokio::test]
#[ignore = "needs gunicorn, curl and Node.js, which tests/run installs"]
async fn real_clients_get_the_gateways_and_gunicorns_early_answers() {
    let folder = Site::empty();
    let django = django(&folder).await;
    let world = World::start(&upstream(&django.url, "")).await;
    folder.write("large", vec![b'x'; 20 << 20]);
    let url = world.url("/upload");
    let by_urllib = "import sys, urllib.request as web\ntry: web.urlopen(web.Request(sys.argv[1], open('large', 'rb').read(), {'Authorization': sys.argv[2]}))\nexcept web.HTTPError as refusal: print(refusal.code)";
    let by_fetch = "fetch(process.argv[1], { method: 'PUT', body: fs.readFileSync('large'), headers: { authorization: process.argv[2] } }).then((answer) => console.log(answer.status))";
    for (changes, status) in [(json!({ "exp": now() - 600 }), "401"), (json!({}), "413")] {
        let bearer = format!("Bearer {}", world.token(changes));
        let header = format!("Authorization: {bearer}");
        let curl = [
            "curl",
            "-so",
            "answer",
            "-w",
            "%{http_code}",
            "--http2-prior-knowledge",
            "--data-binary",
            "@large",
            "-H",
            &header,
            &url,
        ];
        let clients = [
            &curl[..],
            &["python3", "-c", by_urllib, &url, &bearer],
            &["node", "-e", by_fetch, &url, &bearer],
        ];
        for client in clients.repeat(3) {
            assert_eq!(
                run_program(&folder, client).await.exited(0).out.trim(),
                status,
                "{}",
                client[0]
            );
        }
    }
}

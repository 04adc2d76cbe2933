//! The built binary, in a folder of its own.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use reqwest::RequestBuilder;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use super::{Ask, PATIENCE, Reply, Value, client_builder, eventually, raw_exchange};

pub const ADMIN_TOKEN: &str = "admin-token-made-for-tests";

pub const CLIENT_SECRET: &str = "made for tests: +%/ secret";
pub const STORE_SECRET: &str = "a-store-secret-that-was-made-for-tests";

pub struct Site {
    folder: tempfile::TempDir,
    environment: Mutex<Vec<(String, String)>>,
}

pub struct Gateway {
    pub url: String,
    pub admin_url: String,
    pub forward_auth_url: String,
    pub process: Child,
    log: Arc<Mutex<Vec<String>>>,
    client: reqwest::Client,
}

#[derive(Debug)]
pub struct Finished {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Site {
    pub fn empty() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), environment: Mutex::default() }
    }

    pub fn new(settings: &str) -> Self {
        let site = Self::empty();
        site.configure(settings);
        site
    }

    /// Adds listeners on free ports.
    pub fn configure(&self, settings: &str) {
        let admin = format!("admin = {{ listen = \"127.0.0.1:0\", token = \"{ADMIN_TOKEN}\" }}");
        let admin = if settings.contains("[admin]") { "" } else { &admin };
        let listen = if settings.starts_with("listen") { "" } else { "listen = \"127.0.0.1:0\"" };
        self.write("claimgate.toml", format!("{listen}\n{admin}\n{settings}"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces the file in one step, as a gateway may be watching it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(".draft"), content).unwrap();
        std::fs::rename(self.path(".draft"), self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn count_rows(&self, table: &str) -> i64 {
        let store = rusqlite::Connection::open(self.path("data/claimgate.db")).unwrap();
        store.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
    }

    pub fn set_variable(&self, name: &str, value: &str) {
        self.environment.lock().unwrap().push((name.into(), value.into()));
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.command_of(env!("CARGO_BIN_EXE_claimgate"), arguments)
    }

    pub fn command_of(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.folder.path()).env_clear().kill_on_drop(true);
        command.envs(self.environment.lock().unwrap().clone());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        self.run_with_input(arguments, "").await
    }

    pub async fn run_with_input(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Finished {
        let mut process = self.command(arguments).spawn().unwrap();
        let _ = process.stdin.take().unwrap().write_all(input.as_ref()).await;
        let output =
            tokio::time::timeout(PATIENCE, process.wait_with_output()).await.unwrap().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Finished {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    pub async fn serve(&self) -> Gateway {
        Gateway::start(self.command(&["serve"])).await
    }
}

impl Gateway {
    pub async fn start(mut command: Command) -> Self {
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines();
        let mut log = Vec::new();
        let listening = loop {
            // A debug build takes long over the largest settings, while other tests have the cores.
            let line =
                tokio::time::timeout(PATIENCE * 5, lines.next_line()).await.unwrap().unwrap();
            let line =
                line.unwrap_or_else(|| panic!("the gateway did not start:\n{}", log.join("\n")));
            let entry: Value = serde_json::from_str(&line).unwrap_or_default();
            log.push(line);
            if entry["message"] == "listening" {
                break entry;
            }
        };
        let log = Arc::new(Mutex::new(log));
        let shared = log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                shared.lock().unwrap().push(line);
            }
        });
        let url = |name: &str| format!("http://{}", listening[name].as_str().unwrap_or_default());
        Self {
            url: url("address"),
            admin_url: url("admin"),
            forward_auth_url: url("forward_auth"),
            process,
            log,
            client: client_builder().build().unwrap(),
        }
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        self.client.request(method.parse().unwrap(), format!("{}{path}", self.url))
    }

    pub fn admin(&self, method: &str, path: &str) -> RequestBuilder {
        self.client.request(method.parse().unwrap(), format!("{}{path}", self.admin_url))
    }

    pub async fn call(&self, method: &str, path: &str, token: &str) -> Reply {
        self.request(method, path).bearer_auth(token).reply().await
    }

    pub async fn get(&self, path: &str, token: &str) -> Reply {
        self.call("GET", path, token).await
    }

    /// Sends the request line and headers as they are, where a client would tidy them.
    pub async fn raw(&self, method_and_target: &str, headers: &[&str]) -> Reply {
        let has_host = headers.iter().any(|header| header.starts_with("Host:"));
        let lines = headers.iter().copied().chain((!has_host).then_some("Host: gateway.test"));
        let headers: String = lines.map(|line| format!("{line}\r\n")).collect();
        let request = format!("{method_and_target} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n");
        Reply::parse(&raw_exchange(&self.url, request.as_bytes()).await)
    }

    pub async fn revoke_user(&self, tenant: &str, subject: &str) -> Reply {
        self.admin("DELETE", &format!("/tenants/{tenant}/users/{subject}/grants"))
            .bearer_auth(ADMIN_TOKEN)
            .reply()
            .await
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().join("\n")
    }

    /// Waits for a log line with all of these parts.
    pub async fn logged(&self, parts: &[&str]) -> Value {
        let find = || {
            self.log
                .lock()
                .unwrap()
                .iter()
                .find(|line| parts.iter().all(|part| line.contains(part)))
                .cloned()
        };
        eventually(&format!("a log line with {parts:?}"), async || find().is_some()).await;
        serde_json::from_str(&find().unwrap()).unwrap()
    }

    /// The value of the series that starts so; 0 if there is none.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.admin("GET", "/metrics").reply().await.ok().text;
        text.lines()
            .find(|line| line.starts_with(series))
            .map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
    }

    /// Posts a form as one of `[clients]`.
    pub async fn as_client(&self, client: &str, path: &str, form: &[(&str, &str)]) -> Reply {
        self.request("POST", path).basic_auth(client, Some(CLIENT_SECRET)).form(form).reply().await
    }

    pub async fn exchange(&self, client: &str, token: &str, more: &[(&str, &str)]) -> Reply {
        let usual = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("subject_token", token),
        ];
        let usual =
            usual.into_iter().filter(|(name, _)| more.iter().all(|(other, _)| other != name));
        self.as_client(
            client,
            "/_auth/token",
            &usual.chain(more.iter().copied()).collect::<Vec<_>>(),
        )
        .await
    }

    pub async fn exchanged(&self, client: &str, token: &str) -> String {
        self.exchange(client, token, &[]).await.ok().json()["access_token"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub async fn is_active(&self, token: &str) -> bool {
        self.as_client("billing", "/_auth/introspect", &[("token", token)]).await.ok().json()["active"].as_bool().unwrap()
    }

    /// Waits until the token gets this code; empty for none.
    #[track_caller]
    pub fn comes_to(&self, token: &str, code: &str) -> impl Future<Output = ()> {
        eventually("the expected answer", async move || {
            self.get("/orders/7", token).await.code() == code
        })
    }

    /// Has the settings read again, and waits until they are in force.
    pub async fn reload(&self) {
        let reloads = async || self.metric("claimgate_reloads_total{result=\"ok\"}").await;
        let before = reloads().await;
        self.signal("HUP");
        eventually("the reload", async || reloads().await > before).await;
    }

    /// The most memory that the process has held so far.
    pub fn peak_megabytes(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id().unwrap()))
                .unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1024
    }

    pub async fn exchange_id_token(&self, token: &str) -> Reply {
        self.exchange(
            "billing",
            token,
            &[("subject_token_type", "urn:ietf:params:oauth:token-type:id_token")],
        )
        .await
    }

    pub async fn revoke_token(&self, token: &str) -> Reply {
        self.as_client("billing", "/_auth/revoke", &[("token", token)]).await
    }

    pub fn signal(&self, name: &str) {
        super::signal(self.process.id().unwrap(), name);
    }

    /// SIGKILL.
    pub async fn kill(&mut self) {
        self.process.kill().await.unwrap();
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log.lock().unwrap();
            eprintln!(
                "the end of the gateway's log:\n{}",
                log[log.len().saturating_sub(12)..].join("\n")
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

impl Finished {
    #[track_caller]
    pub fn exited(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}{}", self.out, self.err);
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

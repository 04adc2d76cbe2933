//! A real redis-server on a free port of loopback. The store's contract tests use this file too.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub struct RedisServer {
    pub port: u16,
    pub folder: tempfile::TempDir,
    process: Child,
}

/// For programs that cannot take port 0. It picks below the range that the system hands out, so no
/// other test's socket takes the port in the meantime.
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next = || {
        12_000
            + (std::process::id() * 97 + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed))
                % 20_000
    };
    let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| next() as u16).take(20_000).find(is_free).unwrap()
}

impl RedisServer {
    /// `settings` are lines of redis.conf; `$port` stands for the port.
    pub async fn start(settings: &str) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let settings = format!("bind 127.0.0.1\nport $port\nsave \"\"\n{settings}\n")
            .replace("$port", &port.to_string());
        std::fs::write(folder.path().join("redis.conf"), settings).unwrap();
        Self { process: launch(folder.path(), port).await, port, folder }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// With what it last saved, which unless told is nothing.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = launch(self.folder.path(), self.port).await;
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn ask<T: redis::FromRedisValue>(&self, command: &[&str]) -> T {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd(command[0]).arg(&command[1..]).query(&mut connection).unwrap()
    }
}

/// The masters come first, and share the slots evenly. Each further node is a replica of one of them.
pub async fn start_cluster(masters: usize, replicas: usize) -> Vec<RedisServer> {
    let mut nodes = Vec::new();
    for _ in 0..masters + replicas {
        let settings = format!(
            "cluster-enabled yes\ncluster-port {}\ncluster-node-timeout 2000\ncluster-replica-validity-factor 0\nrepl-diskless-sync-delay 0",
            free_port()
        );
        nodes.push(RedisServer::start(&settings).await);
    }
    let mut create = tokio::process::Command::new("redis-cli");
    create
        .args(["--cluster", "create"])
        .args(nodes.iter().map(|node| format!("127.0.0.1:{}", node.port)));
    create
        .args(["--cluster-yes", "--cluster-replicas", &(replicas / masters).to_string()])
        .kill_on_drop(true);
    let created =
        tokio::time::timeout(Duration::from_secs(120), create.output()).await.unwrap().unwrap();
    assert!(created.status.success(), "{}", String::from_utf8_lossy(&created.stdout));
    let is_ready = |node: &RedisServer| {
        node.ask::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
            && node.ask::<String>(&["CLUSTER", "NODES"]).matches("slave").count() == replicas
            && !node.ask::<String>(&["INFO", "replication"]).contains("master_link_status:down")
    };
    for _ in 0..1200 {
        if nodes.iter().all(is_ready) {
            return nodes;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("the cluster did not form");
}

/// Which of the nodes is the master of this key's slot.
pub fn holder_of(nodes: &[RedisServer], key: &str) -> usize {
    let holds = |node: &RedisServer| {
        let connection = redis::Client::open(node.url()).unwrap().get_connection();
        connection
            .and_then(|mut connection| redis::cmd("EXISTS").arg(key).exec(&mut connection))
            .is_ok()
    };
    nodes.iter().position(holds).unwrap()
}

async fn launch(folder: &std::path::Path, port: u16) -> Child {
    let is_sentinel =
        std::fs::read_to_string(folder.join("redis.conf")).unwrap().contains("sentinel monitor");
    let mut command = Command::new("redis-server");
    command
        .arg("redis.conf")
        .args(is_sentinel.then_some("--sentinel"))
        .current_dir(folder)
        .stdout(Stdio::null());
    let mut process = command.spawn().unwrap();
    for _ in 0..3000 {
        if tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok() {
            break;
        }
        assert!(process.try_wait().unwrap().is_none(), "redis-server did not start");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    process
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.kill();
    }
}

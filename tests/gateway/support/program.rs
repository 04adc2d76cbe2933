//! Other people's programs, run in a folder of their own with none of the machine's settings.

use std::process::Stdio;

use tokio::process::{Child, Command};

use super::{Finished, PATIENCE, Site, signal};

/// A server that is stopped when this is dropped.
pub struct Program {
    pub url: String,
    process: Child,
}

fn command(folder: &Site, words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command
        .args(&words[1..])
        .current_dir(folder.path(""))
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", folder.path(""))
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .stdin(Stdio::null());
    command
}

pub async fn run_program(folder: &Site, words: &[&str]) -> Finished {
    let mut command = command(folder, words);
    let output = tokio::time::timeout(4 * PATIENCE, command.kill_on_drop(true).output());
    let output = output.await.unwrap().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Finished {
        status: output.status.code().unwrap(),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

impl Program {
    /// Waits until it listens on `port`.
    pub async fn start(folder: &Site, port: u16, words: &[&str]) -> Self {
        let log = std::fs::File::create(folder.path("program.log")).unwrap();
        let process =
            command(folder, words).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        let mut program = Self { url: format!("http://127.0.0.1:{port}"), process };
        let started = std::time::Instant::now();
        while tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            let is_starting =
                program.process.try_wait().unwrap().is_none() && started.elapsed() < 4 * PATIENCE;
            assert!(is_starting, "{} did not start:\n{}", words[0], folder.read("program.log"));
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        program
    }
}

/// Workers outlive a master that is killed.
impl Drop for Program {
    fn drop(&mut self) {
        self.process.id().inspect(|id| signal(*id, "TERM"));
    }
}

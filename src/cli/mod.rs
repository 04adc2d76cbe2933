//! The command line, one file per command.

mod check;
mod demo;
mod explain;
mod grants;
mod init;
mod keys;
mod logging;
mod pasted;
mod policy;
mod revoke;
mod routes;
mod serve;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::config::Config;
use crate::files::diagnostic::{Diagnostic, nearest};
use crate::grant::GrantRegistry;
use crate::grant::store::{Access, StoreError};
use crate::tenant::TenantSettings;

/// A JWT validation and issuance gateway for APIs.
#[derive(Parser)]
#[command(
    name = "claimgate",
    version,
    after_help = "Exit status: 0 done or allowed, 1 failed or denied, 2 wrong use or bad settings."
)]
struct Arguments {
    /// The settings file
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "CLAIMGATE_CONFIG",
        default_value = "claimgate.toml"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run two issuers, a sample API and the gateway on loopback, and walk through them
    Demo(demo::Arguments),
    /// Write a settings file and a policy to start from
    Init(init::Arguments),
    /// Run the gateway
    Serve,
    /// Validate settings and policies, and list each provider's keys
    Check(check::Arguments),
    /// Show each step of the decision on one request, and change nothing
    Explain(explain::Arguments),
    /// List the routes in order of precedence, with who gets in
    Routes(routes::Arguments),
    /// Work with policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Work with the keys that sign internal tokens
    #[command(subcommand)]
    Keys(keys::Command),
    /// Work with browser logins and exchanged tokens
    #[command(subcommand)]
    Grants(grants::Command),
    /// End a token, a grant, a login, a user, an email, a client or a whole tenant
    Revoke(revoke::Arguments),
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// How a command ended that ran to its end.
enum Outcome {
    Done,
    /// Denied, or something that it checked is wrong. It has said so.
    Negative,
}

enum Failure {
    Usage(String),
    Runtime(String),
}

type Result<T = Outcome> = std::result::Result<T, Failure>;

/// Runs the `claimgate` command. It is public for the binary only.
pub fn main() -> ExitCode {
    let Arguments { config, command } = Arguments::parse();
    let level = match command {
        Command::Serve => LevelFilter::INFO,
        Command::Demo(_) => LevelFilter::WARN,
        _ => LevelFilter::OFF,
    };
    let _flushes_on_drop = logging::start(level);
    let run = async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await,
            Command::Init(arguments) => init::run(&config, &arguments),
            Command::Serve => serve::run(&config).await,
            Command::Check(arguments) => check::run(&config, &arguments).await,
            Command::Explain(arguments) => explain::run(&config, &arguments).await,
            Command::Routes(arguments) => routes::run(&config, &arguments),
            Command::Policy(command) => policy::run(&config, &command),
            Command::Keys(command) => keys::run(&config, &command).await,
            Command::Grants(command) => grants::run(&config, &command).await,
            Command::Revoke(arguments) => revoke::run(&config, &arguments).await,
            Command::Completions { shell } => Ok(completions(shell)),
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let (status, message) =
        match runtime.map_err(Failure::runtime).and_then(|runtime| runtime.block_on(run)) {
            Ok(Outcome::Done) => return ExitCode::SUCCESS,
            Ok(Outcome::Negative) => return ExitCode::FAILURE,
            Err(Failure::Runtime(message)) => (1, message),
            Err(Failure::Usage(message)) => (2, message),
        };
    eprintln!("error: {message}");
    ExitCode::from(status)
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "claimgate", &mut script);
    report(String::from_utf8_lossy(&script));
    Outcome::Done
}

fn template<'a>(config: &'a Config, name: &str) -> Option<&'a Arc<TenantSettings>> {
    config.tenants.iter().find(|table| table.name == name && !table.makes(name))
}

/// For a command that only reads. Without a word, a store that is not there would read as empty.
async fn read_store(config: &Config) -> Result<GrantRegistry> {
    let registry = GrantRegistry::open(&config.store, Access::ReadOnly).await?;
    if !registry.has_store().await? {
        eprintln!(
            "warning: there is no store yet at {}, so no revocation or grant is known",
            config.store.location
        );
    }
    Ok(registry)
}

/// A misspelt tenant must not look like a command that worked.
fn known_tenant<'a>(config: &Config, name: &'a str) -> Result<&'a str> {
    if config.tenants.iter().any(|table| table.makes(name)) {
        return Ok(name);
    }
    let near = nearest(name, config.tenants.iter().map(|table| table.name.as_str()))
        .filter(|near| *near != name);
    let help = near.map_or("a template's tenants are named NAME.VALUE".into(), |near| {
        format!("did you mean `{near}`?")
    });
    Err(Failure::Usage(format!("there is no tenant {name:?}\n  help: {help}")))
}

/// Prints a report. Unlike `println!`, it does not panic when piped into `head`.
fn report(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{text}");
}

impl Outcome {
    fn of(all_is_well: bool) -> Self {
        if all_is_well { Self::Done } else { Self::Negative }
    }
}

impl Failure {
    fn runtime(error: impl std::fmt::Display) -> Self {
        Self::Runtime(error.to_string())
    }
}

impl From<Diagnostic> for Failure {
    fn from(fault: Diagnostic) -> Self {
        Self::Usage(fault.to_string())
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::runtime(error)
    }
}

//! `[store]` and `[mint]`.

use url::Url;

use super::reader::{Node, Result, Table};
use super::{DAY, MINUTE, certificates};
use crate::base::limits;
use crate::grant::StoreSettings;
use crate::grant::store::{Location, RedisSettings};
use crate::mint::MintSettings;
use crate::token::SigningAlgorithm;

const SHORTEST_STORE_SECRET: usize = 32;
const DEFAULT_FILE: &str = "data/claimgate.db";
const REDIS_KEYS: [&str; 5] = ["password", "sentinels", "cluster", "ca_file", "prefix"];

pub fn read(root: &Table<'_>) -> Result<(StoreSettings, MintSettings)> {
    let mint =
        root.section("mint", &["keys", "algorithm", "ttl", "rotate_every", "publish_ahead"])?;
    let rotate_every = mint.seconds("rotate_every", 30 * DAY, 2..=3650 * DAY)?;
    let minting = MintSettings {
        algorithm: mint
            .optional("algorithm", |node| node.choice(&SigningAlgorithm::ALL))?
            .unwrap_or(SigningAlgorithm::ES256),
        ttl: mint.seconds("ttl", MINUTE, 1..=limits::INTERNAL_TOKEN_SECONDS)?,
        rotate_every,
        publish_ahead: mint.seconds(
            "publish_ahead",
            (15 * MINUTE).min(rotate_every / 2),
            1..=rotate_every - 1,
        )?,
    };
    let table =
        root.section("store", &[&["url", "secret", "max_staleness"][..], &REDIS_KEYS].concat())?;
    let location = location(&table)?;
    let store = StoreSettings {
        former_file: matches!(location, Location::Redis(_))
            .then(|| root.node.beside_file(DEFAULT_FILE)),
        location,
        secrets: table
            .optional("secret", |node| node.list(|item| item.long_secret(SHORTEST_STORE_SECRET)))?
            .unwrap_or_default(),
        key_folder: mint
            .optional("keys", Node::path)?
            .unwrap_or_else(|| root.node.beside_file("keys")),
        max_staleness: table.seconds("max_staleness", MINUTE, 1..=DAY)?,
    };
    Ok((store, minting))
}

/// The URL may hold a password, so it is read as a secret and never quoted.
fn location(table: &Table<'_>) -> Result<Location> {
    let url = table.optional("url", Node::secret)?;
    let node = table.get("url").unwrap_or(&table.node);
    let Some(path) =
        url.as_ref().map_or(Some(DEFAULT_FILE), |url| url.expose().strip_prefix("sqlite:"))
    else {
        return redis(table, node).map(Box::new).map(Location::Redis);
    };
    if let Some(unused) = REDIS_KEYS.iter().find_map(|key| table.get(key)) {
        return Err(unused
            .fault("is for Redis only")
            .help("set `url` to a redis:// URL, or remove this line"));
    }
    if path.is_empty() || path.contains(":memory:") {
        return Err(node
            .fault("would forget every revocation at a restart")
            .help("name a file: \"sqlite:data/claimgate.db\""));
    }
    Ok(Location::Sqlite(node.beside_file(path.strip_prefix("//").unwrap_or(path))))
}

fn redis(table: &Table<'_>, node: &Node<'_>) -> Result<RedisSettings> {
    let mut url = redis_url(node)?;
    table.required("secret", "{ env = \"CLAIMGATE_SECRET\" }")?;
    if let Some(password) = table.optional("password", Node::secret)? {
        let encoded = percent_encoding::utf8_percent_encode(
            password.expose(),
            percent_encoding::NON_ALPHANUMERIC,
        );
        let _ = url.set_password(Some(&encoded.to_string()));
    }
    let as_pem = |authorities: Vec<Vec<u8>>| {
        authorities
            .into_iter()
            .map(|der| pem::Pem::new("CERTIFICATE", der).to_string())
            .collect::<String>()
    };
    Ok(RedisSettings {
        cluster: cluster(table, &url)?,
        url,
        sentinels: table.optional("sentinels", |node| node.list(redis_url))?.unwrap_or_default(),
        authorities: table
            .optional("ca_file", certificates::read)?
            .map(|authorities| as_pem(authorities).into_bytes()),
        prefix: table.optional("prefix", Node::string)?.unwrap_or_else(|| "claimgate".into()),
    })
}

fn cluster(table: &Table<'_>, url: &Url) -> Result<bool> {
    if !table.flag("cluster", false)? {
        return Ok(false);
    }
    if let Some(node) = table.get("sentinels") {
        return Err(node
            .fault("cannot go with `cluster`, which finds its master by itself")
            .help("remove one of the two"));
    }
    if let Some(node) = table.get("url").filter(|_| !matches!(url.path(), "" | "/" | "/0")) {
        return Err(node
            .fault("names a database, and a cluster has only one")
            .help("remove the number, and keep stores apart by `prefix`"));
    }
    if let Some(node) = table.get("prefix")
        && node.text()?.contains("{}")
    {
        return Err(node
            .fault("has an empty hash tag, so its keys would lie in several slots")
            .help("remove the braces"));
    }
    Ok(true)
}

/// The Redis client would take the fragment `#insecure` as leave to skip the certificate check.
fn redis_url(node: &Node<'_>) -> Result<Url> {
    let url = Url::parse(node.secret()?.expose()).ok();
    url.filter(|url| matches!(url.scheme(), "redis" | "rediss") && url.has_host() && url.fragment().is_none() && url.query().is_none()).ok_or_else(|| {
        node.fault("is not a store's URL").help("write \"sqlite:data/claimgate.db\", \"redis://host:6379\" or \"rediss://host:6379\"; a password goes in `password`")
    })
}

//! Every cap on the work and memory that a caller, a provider or a file can cause.
//! docs/limits.md lists them for operators.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

// Requests

/// An Entra token with 200 groups is 12 KiB.
pub const TOKEN_BYTES: usize = 32 * KIB;
/// The request line and all headers: room for the largest token beside cookies.
pub const REQUEST_HEAD_BYTES: usize = 128 * KIB;
/// The longest registered one has 17.
pub const METHOD_BYTES: usize = 32;
/// nginx and Apache stop at 8 KiB.
pub const PATH_BYTES: usize = 8 * KIB;
/// Default for `limits.idle`: how long a client may send no whole request, or read nothing. Longer
/// than the 60 s of common load balancers, so that they are the side that closes.
pub const IDLE_SECONDS: i64 = 75;
/// Default for `limits.connections`.
pub const CONNECTIONS: usize = 32_768;
/// Default for `limits.requests`. Open streams count as connections instead.
pub const REQUESTS_IN_FLIGHT: usize = 8192;
/// Per worker, connections past the limit that are still told 503. Further ones are closed.
pub const SHED_CONNECTIONS: usize = 128;
/// When all places are taken, a request that has waited this long for its client gives up its own.
pub const SLOW_CLIENT_SECONDS: i64 = 2;
pub const HTTP2_STREAMS: u32 = 128;
/// The OAuth endpoints' forms: room for the largest token.
pub const FORM_BYTES: usize = 64 * KIB;
pub const FORM_TIME: Duration = Duration::from_secs(10);
/// A body up to this size is held, where that lets a request be sent again.
pub const REPLAYABLE_BODY_BYTES: u64 = 64 * KIB as u64;
/// Issuers named in one RFC 9728 document.
pub const ADVERTISED_ISSUERS: usize = 32;
/// Per worker, pairs of route and tenant that are counted apart.
pub const METRIC_SERIES: usize = 10_000;
/// Each layer of percent-encoding costs a pass, and no honest client nests deeper.
pub const PATH_ENCODING_DEPTH: usize = 3;
/// Each reading of a verbatim path is routed and decided on. A URL inside a path has about a dozen.
pub const PATH_READINGS: usize = 64;
/// All readings of one path together.
pub const PATH_READINGS_BYTES: usize = 64 * KIB;
/// The rest of an upload that was answered early is read and thrown away, for this long at most.
pub const DRAIN_TIME: Duration = Duration::from_secs(30);
/// A client that sends nothing for this long has seen the answer.
pub const DRAIN_SILENCE: Duration = Duration::from_secs(5);
pub const DRAIN_BYTES: usize = 64 * MIB;
/// Per worker. Anyone can cause one by sending a body without a token.
pub const DRAINS: usize = 64;
/// How long the head of a backend's refusal of an upload waits for its body.
pub const EARLY_ANSWER_TIME: Duration = Duration::from_secs(5);
/// More than this would not fit a client's first HTTP/2 window.
pub const EARLY_ANSWER_BYTES: usize = 64 * KIB;

// Tokens and keys

/// It is serde_json's own, for tokens, key sets and providers' answers; a test holds it to this.
pub const JSON_DEPTH: usize = 128;
/// Also how long a token's revocation is kept past its expiry, so raising `clock_skew` cannot
/// bring a revoked token back.
pub const CLOCK_SKEW_SECONDS: i64 = 3600;
/// A token that does not name one key costs at most this many signature checks.
pub const KEYS_TRIED_PER_TOKEN: usize = 8;
/// The client ids, and the login ids, that are read from one token. An honest one has one of each.
pub const IDS_PER_TOKEN: usize = 16;
/// The largest public sets hold a few dozen.
pub const KEYS_PER_SET: usize = 256;
/// Between two fetches of one key set that callers cause.
pub const KEY_FETCH_PAUSE: Duration = Duration::from_secs(5);
/// Keeps a start with thousands of tenants from opening thousands of sockets.
pub const BACKGROUND_KEY_FETCHES: usize = 32;
/// A token that does not come again before this many other new ones is dropped from the cache.
pub const NEW_TOKENS_KEPT: usize = 256;
/// Internal tokens, and decisions, remembered for each cached token.
pub const MEMOS_PER_TOKEN: usize = 4;
/// Decisions remembered for all callers who are alike. Each takes about 300 bytes.
pub const SHARED_DECISIONS: usize = 16_384;
/// Internal tokens cannot be called back, so none lives longer.
pub const INTERNAL_TOKEN_SECONDS: i64 = 3600;

/// The values of `acr`, and of `amr`, that are read from one token.
pub const METHODS_PER_TOKEN: usize = 32;

// DPoP

/// One with an RSA key of 8192 bits takes 3.5 KiB beside its URL.
pub const PROOF_BYTES: usize = 8 * KIB;
pub const PROOF_AGE_SECONDS: i64 = 60;
/// How far a client's clock may be ahead.
pub const PROOF_LEAD_SECONDS: i64 = 30;
/// Per process, at about 50 bytes each.
pub const REMEMBERED_PROOFS: usize = 524_288;
pub const NONCE_SECONDS: i64 = 300;

// Shared Signals

/// A pushed token, or the body of a Global Token Revocation request.
pub const SIGNAL_BYTES: usize = TOKEN_BYTES;
pub const EVENTS_PER_TOKEN: usize = 16;
/// Asked for in one poll. They must fit `PROVIDER_ANSWER_BYTES`.
pub const EVENTS_PER_POLL: usize = 50;
/// How long a poller's lease outlasts its pause.
pub const POLL_LEASE_SECONDS: i64 = 12;
/// Per tenant, signals with an unknown key that wait for the next fetch.
pub const SIGNALS_AWAITING_KEYS: usize = 16;

// Templates with `allowed = ["*"]`

/// A GUID has 36.
pub const TEMPLATE_VALUE_BYTES: usize = 64;
/// Fetches per `KEY_FETCH_PAUSE` for values under which no token has verified yet.
pub const UNPROVEN_FETCHES: u32 = 10;
/// Such values remembered per template.
pub const UNPROVEN_TENANTS: u64 = 256;
/// Values per template under which a token has verified.
pub const PROVEN_TENANTS: u64 = 20_000;

// Providers

pub const PROVIDER_ANSWER_BYTES: usize = MIB;
pub const PROVIDER_CALL_TIME: Duration = Duration::from_secs(5);
pub const PROVIDER_REDIRECTS: usize = 3;
/// Anyone can cause an introspection by making up a token.
pub const INTROSPECTIONS_IN_FLIGHT: usize = 64;
/// Per worker, for streams that are decided again.
pub const INTROSPECTIONS_FOR_STREAMS: usize = 8;
/// How long a stream stays open while keys, a provider or the store cannot be asked about it.
pub const RECHECK_GRACE_SECONDS: i64 = 3;
/// At 999 a page, four times the 7,000 groups that Entra lets a user join directly.
pub const GRAPH_PAGES: usize = 30;
/// How long a request waits for one user's groups, all pages and retries together.
pub const GRAPH_LOOKUP_TIME: Duration = Duration::from_secs(10);
/// Per tenant, for each of the caches of Graph's and of introspection's answers.
pub const PROVIDER_CACHE_BYTES: u64 = 16 * MIB as u64;

// Upstreams

pub const UPSTREAM_CONNECT_TIME: Duration = Duration::from_secs(5);
/// How long a server that cannot be connected to is passed over.
pub const UPSTREAM_REST_TIME: Duration = Duration::from_secs(5);
/// Per upstream and worker.
pub const IDLE_UPSTREAM_CONNECTIONS: usize = 256;
/// Under the 5 s after which Node.js and Apache close, so that the gateway closes first.
pub const UPSTREAM_IDLE_TIME: Duration = Duration::from_secs(4);

/// What one answer over HTTP/2 may have waiting for a client that does not read.
pub const UPSTREAM_STREAM_WINDOW: u32 = MIB as u32;
/// Per HTTP/2 connection. The connection's window holds all their windows, so none can starve another.
pub const UPSTREAM_STREAMS: usize = 128;
/// An HTTP/2 connection that has requests open and is silent for this long gets a PING.
pub const UPSTREAM_PING_INTERVAL: Duration = Duration::from_secs(5);
/// gRPC servers close a connection that pings more often than every 5 minutes.
pub const GRPC_PING_INTERVAL: Duration = Duration::from_secs(330);
pub const UPSTREAM_PING_TIME: Duration = Duration::from_secs(15);
/// A request that is given up after waiting this long takes its HTTP/2 connection out of use.
pub const UPSTREAM_SUSPECT_TIME: Duration = Duration::from_secs(1);
/// Of a body sent over HTTP/2, what is kept until the answer begins. Servers' windows admit less.
pub const RECORDED_BODY_BYTES: usize = MIB;
/// How often a request is sent again that an HTTP/2 server says it has not processed.
pub const UNPROCESSED_RETRIES: usize = 8;

// The store

/// How long a call waits for Redis, or for another process that holds the SQLite file.
pub const STORE_CALL_TIME: Duration = Duration::from_secs(3);
/// Exchanged tokens live a minute, so this allows one user about 16 exchanges a second.
pub const GRANTS_PER_USER: usize = 1000;
/// Past it, a user's oldest browser login ends.
pub const LOGINS_PER_USER: usize = 100;
/// Per user, day and replica. Past it a logout ends all that the user has, which takes one record.
pub const LOGOUTS_PER_DAY: u32 = 1000;
/// Users whose logouts are counted.
pub const LOGOUT_COUNTERS: u64 = 100_000;
/// Each exchange makes the token longer.
pub const EXCHANGES_IN_A_CHAIN: usize = 8;

// Refusals

/// Each takes about 200 bytes.
pub const REFUSED_TOKENS_KEPT: usize = 8192;
/// The default for each code. A flood of one kind then hides no other.
pub const REFUSAL_LINES_PER_SECOND: usize = 100;

// Rate limits

/// Each request is compared with all of them.
pub const RATE_LIMITS: usize = 1000;
/// For each limit. It fills hash tables of 18 MB exactly.
pub const RATE_KEYS: usize = 917_504;
/// For all limits together, so that strangers cannot fill Redis.
pub const SHARED_RATE_KEYS: usize = 100_000;
/// Replicas do not know each other's requests for about this long.
pub const RATE_SHARING_PAUSE: Duration = Duration::from_millis(100);
/// At one secret from one address, before its attempts are paced.
pub const WRONG_GUESSES_PER_MINUTE: u64 = 10;
/// The longest that such an attempt waits. None is refused unseen, since it may be the owner's.
pub const GUESS_WAIT_TIME: Duration = Duration::from_secs(2);

// Browser logins

/// From leaving for the provider to coming back. Nothing is stored in between.
pub const PENDING_LOGIN_SECONDS: i64 = 1800;
/// It travels in `state`, and providers cap their URLs.
pub const RETURN_TO_BYTES: usize = 2 * KIB;
/// Each unknown one costs a read of the store.
pub const LOGIN_COOKIES_TRIED: usize = 4;
/// How long after its `iat` a logout token without `exp` is taken.
pub const LOGOUT_TOKEN_SECONDS: i64 = 300;
/// Each value that `/_auth/login` passes on to the provider.
pub const PASSED_PARAMETER_BYTES: usize = KIB;
/// By one logout of a browser that is logged in to several tenants.
pub const LOGINS_ENDED_AT_ONCE: usize = 64;
/// Far longer than other calls: giving up could lose a refresh token that was already replaced.
pub const REFRESH_CALL_TIME: Duration = Duration::from_secs(30);
/// Outlasts the refresh call and the key and userinfo calls after it.
pub const REFRESH_LEASE_SECONDS: i64 = 60;
/// How long a request with an expired login waits. The refresh goes on without it.
pub const REFRESH_WAIT_TIME: Duration = Duration::from_secs(10);
/// Between two refreshes of one login that a backend's 401 causes.
pub const FORCED_REFRESH_PAUSE_SECONDS: i64 = 30;

// The console

/// For each code, so that a flood of one kind pushes out no other.
pub const REFUSALS_KEPT: usize = 256;
/// An address that holds this many of those replaces its own.
pub const REFUSALS_KEPT_PER_ADDRESS: usize = 16;
/// Of each text in a kept refusal.
pub const REFUSAL_TEXT_BYTES: usize = 400;
pub const CONSOLE_SIGN_INS: usize = 64;
pub const CONSOLE_SIGN_IN_SECONDS: i64 = 8 * 3600;
/// The reason for a revocation, which goes into the audit log.
pub const REASON_CHARACTERS: usize = 500;

// Files

/// 10,000 tenants take about 1 MiB.
pub const FILE_BYTES: usize = 16 * MIB;
/// Cedar's parser recurses on brackets.
pub const POLICY_NESTING: usize = 32;
/// Conditions that one policy joins with `||`, `&&`, `if` and `when`. Each takes stack.
pub const POLICY_CHAIN: usize = 4096;
/// Operators in one such condition.
pub const POLICY_TERM: usize = 512;
/// How many times its own length a policy may grow by as Cedar writes out `is` and `has`.
pub const POLICY_GROWTH: usize = 16;
/// The route tree is searched and freed by recursion.
pub const ROUTE_SEGMENTS: usize = 256;
/// Pairs of routes that are compared in the search for ways round a guard, beside 64 per route.
pub const ROUTE_COMPARISONS: usize = 2_000_000;
/// Files and folders that are looked at for policies that would be ignored.
pub const POLICY_FOLDER_ENTRIES: usize = 10_000;

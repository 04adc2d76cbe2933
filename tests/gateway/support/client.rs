//! Requests, by a real client or as raw bytes.

use http::HeaderMap;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{PATIENCE, Value};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

pub fn client_builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
        .timeout(PATIENCE)
}

pub trait Ask {
    async fn reply(self) -> Reply;
}

impl Ask for reqwest::RequestBuilder {
    async fn reply(self) -> Reply {
        let response = self.send().await.unwrap();
        Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }
}

/// Sends bytes that a well-behaved client would not, and reads until the other side closes.
pub async fn raw_exchange(url: &str, request: &[u8]) -> String {
    let mut stream = connect(url).await;
    // The gateway may refuse and close before all of it is sent.
    let _ = stream.write_all(request).await;
    read_to_close(&mut stream).await
}

/// A world whose backend the test plays by hand.
pub async fn with_socket_backend(settings: &str) -> (super::World, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let settings =
        settings.replace("$backend", &format!("http://{}", listener.local_addr().unwrap()));
    (super::World::start(&settings).await, listener)
}

/// A new connection, read to the end of its request's headers.
pub async fn next_request(listener: &TcpListener) -> TcpStream {
    let (mut stream, _) = tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    read_until(&mut stream, "\r\n\r\n").await;
    stream
}

pub async fn connect(url: &str) -> TcpStream {
    TcpStream::connect(url.split("://").last().unwrap()).await.unwrap()
}

pub async fn read_to_close(stream: &mut TcpStream) -> String {
    let mut answer = Vec::new();
    let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut answer)).await.unwrap();
    String::from_utf8_lossy(&answer).into_owned()
}

/// Reads until `marker` has come, and gives all that was read.
pub async fn read_until(stream: &mut TcpStream, marker: &str) -> String {
    let mut read = Vec::new();
    while !read.ends_with(marker.as_bytes()) {
        read.push(tokio::time::timeout(PATIENCE, stream.read_u8()).await.unwrap().unwrap());
    }
    String::from_utf8_lossy(&read).into_owned()
}

impl Reply {
    pub fn parse(raw: &str) -> Self {
        let (head, text) =
            raw.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer: {raw:?}"));
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        let headers =
            headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Self { status: head[9..12].parse().unwrap(), headers, text: text.into() }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Every challenge, as one header would hold them.
    pub fn challenges(&self) -> String {
        let all =
            self.headers.get_all("www-authenticate").iter().map(|value| value.to_str().unwrap());
        all.collect::<Vec<_>>().join(", ")
    }

    /// Empty unless it is a problem document.
    pub fn code(&self) -> String {
        let document: Value = serde_json::from_str(&self.text).unwrap_or_default();
        document["code"].as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{}", self.text);
        self
    }

    /// Checks the problem document, its status and its challenge.
    #[track_caller]
    pub fn refused(self, code: &str) -> Self {
        let status = match code {
            "request_invalid" | "path_ambiguous" => 400,
            "forbidden" | "groups_unresolved" | "cross_site_request" => 403,
            "route_unknown" => 404,
            "method_not_allowed" => 405,
            "body_too_large" => 413,
            "rate_limited" => 429,
            "upstream_unreachable" => 502,
            "keys_unavailable" | "store_unavailable" | "provider_unavailable" | "overloaded" => 503,
            "upstream_timeout" => 504,
            _ => 401,
        };
        assert_eq!((self.status, self.code().as_str()), (status, code), "{}", self.text);
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert_eq!(self.json()["status"], status);
        assert!(status != 401 || self.challenges().contains("Bearer realm="));
        self
    }
}

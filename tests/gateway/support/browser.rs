//! Enough of a browser for logins: it keeps cookies and follows redirects. All servers here are on
//! one host, so one jar serves them, as in a real browser.

use std::collections::BTreeMap;
use std::sync::Mutex;

use reqwest::RequestBuilder;
use url::Url;

use super::{Ask, Reply, client_builder};

pub struct Browser {
    pub cookies: Mutex<BTreeMap<String, String>>,
    client: reqwest::Client,
}

impl Browser {
    pub fn new() -> Self {
        Self { cookies: Mutex::default(), client: client_builder().build().unwrap() }
    }

    pub fn cookie_header(&self) -> String {
        self.cookies
            .lock()
            .unwrap()
            .iter()
            .map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// As a script would send it, but with nothing that says where from.
    pub fn request(&self, method: &str, url: &str) -> RequestBuilder {
        self.client.request(method.parse().unwrap(), url).header("cookie", self.cookie_header())
    }

    pub async fn fetch(&self, url: &str) -> Reply {
        self.request("GET", url).reply().await
    }

    /// From a script of the same site.
    pub async fn send(&self, method: &str, url: &str) -> Reply {
        self.keep_cookies(
            self.request(method, url).header("sec-fetch-site", "same-origin").reply().await,
        )
    }

    /// One step of a page navigation.
    pub async fn step(&self, url: &str) -> Reply {
        self.keep_cookies(self.request("GET", url).header("accept", "text/html").reply().await)
    }

    /// Follows redirects until the next URL holds `stop`, and gives that URL.
    pub async fn go_until(&self, url: &str, stop: &str) -> String {
        let mut url = url.to_owned();
        for _ in 0..12 {
            if url.split('?').next().unwrap().contains(stop) {
                return url;
            }
            let reply = self.step(&url).await;
            url = next_url(&url, &reply)
                .unwrap_or_else(|| panic!("{url} does not lead to {stop}: {reply:?}"));
        }
        panic!("a redirect loop at {url}")
    }

    /// Follows all redirects, and gives the last URL with its answer.
    pub async fn visit(&self, url: &str) -> (String, Reply) {
        let mut url = url.to_owned();
        // As many as Chromium follows.
        for _ in 0..20 {
            let reply = self.step(&url).await;
            let Some(next) = next_url(&url, &reply) else { return (url, reply) };
            url = next;
        }
        panic!("a redirect loop at {url}")
    }

    pub fn keep_cookies(&self, reply: Reply) -> Reply {
        let mut cookies = self.cookies.lock().unwrap();
        for line in reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()) {
            match line.split(';').next().unwrap().split_once('=').unwrap() {
                (name, "") => cookies.remove(name),
                (name, value) => cookies.insert(name.into(), value.into()),
            };
        }
        reply
    }
}

fn next_url(url: &str, reply: &Reply) -> Option<String> {
    let next = (300..400)
        .contains(&reply.status)
        .then(|| Url::parse(url).unwrap().join(reply.header("location")).unwrap())?;
    assert_eq!(next.host_str(), Some("127.0.0.1"), "a test must stay on loopback");
    Some(next.into())
}

pub fn query_of(url: &str) -> BTreeMap<String, String> {
    Url::parse(url).unwrap().query_pairs().into_owned().collect()
}

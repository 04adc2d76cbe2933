//! WebSockets, at both ends.

use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async, client_async};

use super::{Browser, Gateway, PATIENCE, connect};

pub struct Socket(WebSocketStream<TcpStream>);

/// The URL of a backend that sends each message back. It lasts as long as the test's runtime.
pub async fn echo_server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (to_client, from_client) = accept_async(stream).await?.split();
                from_client.forward(to_client).await
            });
        }
    });
    url
}

impl Socket {
    /// The error is the status of a handshake that was refused.
    pub async fn open(
        gateway: &Gateway,
        path: &str,
        headers: &[(&'static str, &str)],
    ) -> Result<Self, u16> {
        let mut request =
            format!("{}{path}", gateway.url.replace("http", "ws")).into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        match client_async(request, connect(&gateway.url).await).await {
            Ok((socket, _)) => Ok(Self(socket)),
            Err(Error::Http(response)) => Err(response.status().as_u16()),
            Err(error) => panic!("{error}"),
        }
    }

    pub async fn with_token(gateway: &Gateway, path: &str, token: &str) -> Self {
        Self::open(gateway, path, &[("authorization", &format!("Bearer {token}"))]).await.unwrap()
    }

    pub async fn with_login(gateway: &Gateway, path: &str, browser: &Browser) -> Self {
        let headers = [("cookie", &*browser.cookie_header()), ("sec-fetch-site", "same-origin")];
        Self::open(gateway, path, &headers).await.unwrap()
    }

    pub async fn echoes(&mut self) -> bool {
        let message = Message::text("x".repeat(20_000));
        let _ = self.0.send(message.clone()).await;
        tokio::time::timeout(PATIENCE, self.0.next())
            .await
            .unwrap()
            .is_some_and(|echo| echo.ok() == Some(message))
    }

    /// Sends nothing, so the end must come from the gateway.
    pub async fn is_closed_by_the_gateway(&mut self) -> bool {
        tokio::time::timeout(PATIENCE, self.0.next())
            .await
            .is_ok_and(|message| !matches!(message, Some(Ok(_))))
    }
}

"""A provider that logs in whoever asks, and the cookies of users who have logged in there."""

import contextlib
import http.client
import json
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlencode, urlsplit

import rig


@contextlib.contextmanager
def provider(issuer: rig.Issuer) -> Iterator[str]:
    """Gives its URL. It takes the login's nonce as the code."""
    url = f"http://127.0.0.1:{(port := rig.free_port())}"

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            endpoints = {"jwks_uri": f"{url}/keys", "authorization_endpoint": url, "token_endpoint": url}
            self.answer(issuer.jwks if self.path == "/keys" else json.dumps({"issuer": url, **endpoints}))

        def do_POST(self) -> None:
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            id_token = issuer.token(iss=url, aud="web", nonce=form["code"][0])
            self.answer(
                json.dumps({"access_token": "a", "token_type": "Bearer", "expires_in": 3600, "id_token": id_token})
            )

        def answer(self, body: str) -> None:
            self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield url
        server.shutdown()


def log_in(port: int) -> str:
    """Gives a new user's `Cookie`."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:

        def visit(path: str, cookies: str) -> tuple[str, str]:
            connection.request("GET", path, headers={"Cookie": cookies})
            answer = connection.getresponse()
            if body := answer.read():
                raise SystemExit(f"a login failed: {body.decode()}")
            pairs = [cookie.split(";")[0] for cookie in answer.headers.get_all("Set-Cookie", [])]
            return answer.headers["Location"], "; ".join(pair for pair in pairs if not pair.endswith("="))

        target, cookies = visit("/_auth/login", "")
        asked = {name: values[0] for name, values in parse_qs(urlsplit(target).query).items()}
        query = urlencode({"code": asked["nonce"], "state": asked["state"]})
        return visit(f"{urlsplit(asked['redirect_uri']).path}?{query}", cookies)[1]

"""The JSON server through which a test gives its orders."""

import json
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from provider import Json, Provider


def carry_out(provider: Provider, order: str, body: Json) -> Json:
    match order:
        case "GET /facts":
            return provider.facts()
        case "GET /has-session":
            return {"has_session": provider.has_session()}
        case "POST /token":
            token, subject = provider.token(body["kind"])
            return {"token": token, "subject": subject}
        case "POST /authorize":
            return {"callback": provider.authorize(body["url"])}
        case "POST /end-session":
            return {"landed": provider.end_session(body["url"])}
        case "POST /revoke":
            provider.revoke(body["token"])
        case "POST /kill-refresh-tokens":
            provider.kill_refresh_tokens()
        case "POST /log-out":
            provider.log_out()
        case _:
            raise ValueError(f"There is no order {order}.")
    return {}


def serve(provider: Provider, port: int) -> None:
    class Handler(BaseHTTPRequestHandler):
        def answer(self) -> None:
            try:
                sent = self.rfile.read(int(self.headers.get("content-length", 0)))
                order = f"{self.command} {self.path}"
                status, body = 200, carry_out(provider, order, json.loads(sent or "{}"))
            except Exception:  # noqa: BLE001 (The test shows the reason, whatever it is.)
                log = provider.process.last_output()
                status, body = 500, {"error": traceback.format_exc(), "log": log}
            encoded = json.dumps(body).encode()
            self.send_response(status)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(encoded)))
            self.end_headers()
            self.wfile.write(encoded)

        do_GET = do_POST = answer

        def log_message(self, *_: object) -> None:
            """Keeps the tests' output free of a line for each request."""

    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()

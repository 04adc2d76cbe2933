"""npm's oidc-provider, as tests/node/provider.mjs sets it up."""

import base64
import hashlib
import json
import re
import secrets
from pathlib import Path
from typing import ClassVar
from urllib.parse import parse_qs, urlencode, urlsplit

from provider import LOGIN_TOKEN_SECONDS, Provider

SCRIPT = Path(__file__).resolve().parents[2] / "node/provider.mjs"
RESOURCE = "urn:example:orders"


class OidcProvider(Provider):
    offers = (
        "bearer",
        "introspection",
        "login",
        "refresh",
        "dead_refresh_token",
        "logout",
        "back_channel_logout",
    )
    tenant_settings = ('audience = "orders"',)
    # It grants `offline_access` only after consent, and keeps the email for userinfo.
    login_settings = ('params = { prompt = "consent" }', "userinfo = true")
    entries: ClassVar = {"name": "alice", "logout": "yes"}

    def launch(self) -> None:
        options = {
            "site": self.gateway,
            "afterLogout": "/goodbye",
            "firstTokenSeconds": LOGIN_TOKEN_SECONDS,
            "laterTokenSeconds": LOGIN_TOKEN_SECONDS,
            "askForName": True,
            "audience": "orders",
        }
        self.process.start("node", SCRIPT, json.dumps(options))
        announced = self.process.wait_for(
            lambda: re.search(r'{"url":"(.+)"}', self.process.log.read_text())
        )
        self.origin = announced[1]

    def issue(self, kind: str) -> tuple[str, str]:
        # There is no password grant, so the user logs in with another browser.
        verifier = secrets.token_urlsafe(32)
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
        target = {"redirect_uri": f"{self.gateway}/unused", "resource": RESOURCE}
        query = target | {
            "client_id": kind,
            "response_type": "code",
            "scope": "read",
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        url = f"{self.discovery['authorization_endpoint']}?{urlencode(query)}"
        callback = self.new_browser().walk(url, self.entries)
        answer = self.call_as(
            kind,
            self.discovery["token_endpoint"],
            grant_type="authorization_code",
            code=parse_qs(urlsplit(callback).query)["code"][0],
            code_verifier=verifier,
            **target,
        )
        return answer.json()["access_token"], "alice"

    def kill_refresh_tokens(self) -> None:
        self.browser.call("POST", "/kill-refresh-tokens")

    def has_session(self) -> bool:
        return self.browser.call("GET", "/has-session").json()

"""django-oauth-toolkit, as django_server.py sets it up.

Its access tokens are always opaque, and it has no back-channel logout.
"""

import sys
from pathlib import Path
from typing import ClassVar

from provider import Provider

SCRIPT = Path(__file__).resolve().with_name("django_server.py")


class DjangoToolkit(Provider):
    offers = ("introspection", "login", "refresh", "dead_refresh_token", "logout")
    issuer_path = "/o"
    # Its introspection answers have neither `aud` nor `sub`.
    tenant_settings = (
        'audience = "opaque"',
        'claims.audience = "client_id"',
        'claims.subject = ["sub", "username"]',
    )
    entries: ClassVar = {"username": "alice", "password": "secret", "allow": "yes"}

    def launch(self) -> None:
        address = f"127.0.0.1:{self.process.reserve_port()}"
        self.origin = f"http://{address}"
        uris = (self.callback_uri, self.after_logout_uri)
        self.process.start(sys.executable, SCRIPT, address, *uris)

    def introspection_settings(self) -> list[str]:
        # Its discovery names neither this endpoint nor the one for revocation.
        return [f'url = "{self.issuer}/introspect/"']

    def issue(self, kind: str) -> tuple[str, str]:
        answer = self.call_as(
            kind,
            self.discovery["token_endpoint"],
            grant_type="password",
            username="alice",
            password="secret",
            scope="read",
        )
        return answer.json()["access_token"], "alice"

    def revoke(self, token: str) -> None:
        self.call_as("opaque", "/o/revoke_token/", token=token)

    def kill_refresh_tokens(self) -> None:
        self.browser.call("POST", "/kill-refresh-tokens")

    def has_session(self) -> bool:
        return self.browser.call("GET", "/has-session").json()

"""What the providers have in common, and what each must be able to do."""

import base64
import json
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import requests
from browser import Browser
from process import Process

Json = dict[str, Any]

# Besides `web`, a provider has a client named after each kind of token that it issues.
CLIENT_SECRET = "hush"
LOGIN_TOKEN_SECONDS = 4
BEARER_TOKEN_SECONDS = 600
UNPACKED = Path(__file__).resolve().parents[3] / "target/tools/debian"


def claims_of(token: str) -> Json:
    return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))


class Provider(ABC):
    offers: ClassVar[tuple[str, ...]]
    email = "alice@example.com"
    issuer_path = ""
    # These are the lines that the tenant and its login need beyond the common ones.
    tenant_settings: ClassVar[tuple[str, ...]]
    login_settings: ClassVar[tuple[str, ...]] = ()
    # The user types or presses these wherever a page has a field of that name.
    entries: ClassVar[dict[str, str]] = {}

    origin: str
    browser: Browser
    discovery: Json

    def __init__(self, home: Path, gateway: str) -> None:
        self.home = home
        self.gateway = gateway
        self.callback_uri = f"{gateway}/_auth/callback"
        self.after_logout_uri = f"{gateway}/goodbye"
        self.process = Process(home)

    @property
    def issuer(self) -> str:
        return self.origin + self.issuer_path

    def new_browser(self) -> Browser:
        return Browser(self.origin, self.gateway)

    def start(self) -> None:
        self.launch()
        self.browser = self.new_browser()
        url = f"{self.issuer}/.well-known/openid-configuration"
        self.discovery = self.wait_for_page(url).json()

    def wait_for_page(self, url: str) -> requests.Response:
        def attempt() -> requests.Response | None:
            try:
                return self.new_browser().call("GET", url)
            except requests.ConnectionError:
                return None

        return self.process.wait_for(attempt)

    def facts(self) -> Json:
        client = ['client_id = "web"', f'client_secret = "{CLIENT_SECRET}"']
        lines = ["[tenants.main]", f'issuer = "{self.issuer}"', *self.tenant_settings]
        lines += ["[tenants.main.login]", *client, 'after_logout = "/goodbye"']
        lines += self.login_settings
        if "introspection" in self.offers:
            lines += ["[tenants.main.introspection]", *client]
            lines += self.introspection_settings()
        return {
            "issuer": self.issuer,
            "client_id": "web",
            "client_secret": CLIENT_SECRET,
            "email": self.email,
            "offers": self.offers,
            "settings": "\n".join(lines) + "\n",
        }

    def introspection_settings(self) -> list[str]:
        return []

    def call_as(self, client: str, url: str, **form: str) -> requests.Response:
        """Calls as a client does, without the user's cookies."""
        credentials = (client, CLIENT_SECRET)
        return self.new_browser().call("POST", url, auth=credentials, data=form)

    def authorize(self, url: str) -> str:
        callback = self.browser.walk(url, self.entries)
        if callback is None:
            raise RuntimeError("The login did not lead back to the gateway.")
        return callback

    def end_session(self, url: str) -> str | None:
        return self.browser.walk(url, self.entries)

    def log_out(self) -> None:
        self.end_session(self.discovery["end_session_endpoint"])

    def revoke(self, token: str) -> None:
        self.call_as("opaque", self.discovery["revocation_endpoint"], token=token)

    def token(self, kind: str) -> tuple[str, str]:
        """Returns an access token and its subject."""
        if {"jwt": "bearer", "opaque": "introspection"}[kind] not in self.offers:
            raise ValueError(f"This provider issues no {kind} access tokens.")
        return self.issue(kind)

    @abstractmethod
    def launch(self) -> None:
        """Starts the process and sets `origin`."""

    @abstractmethod
    def issue(self, kind: str) -> tuple[str, str]:
        """Does the work of `token`, and leaves the user's browser as it is."""

    @abstractmethod
    def kill_refresh_tokens(self) -> None:
        """Makes the user's refresh tokens dead, and tells no client."""

    @abstractmethod
    def has_session(self) -> bool:
        """Asks the provider whether the user's browser is logged in."""

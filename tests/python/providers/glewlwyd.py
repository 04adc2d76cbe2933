"""Glewlwyd. Its pages are scripts, so the user makes the API calls that they would make.

Its access tokens are always JWTs, which the gateway never sends for introspection.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from urllib.parse import parse_qsl, urlsplit

from browser import location
from jwcrypto.jwk import JWK
from provider import (
    BEARER_TOKEN_SECONDS,
    CLIENT_SECRET,
    LOGIN_TOKEN_SECONDS,
    UNPACKED,
    Json,
    Provider,
    claims_of,
)

USR = UNPACKED / "glewlwyd/usr"
SCHEMA = USR / "share/doc/glewlwyd/database/init.sqlite3.sql.gz"
# The schema comes with this administrator.
ADMIN = {"username": "admin", "password": "password"}
USER = {"username": "alice", "password": "secret"}
CONFIGURATION = """
port = {port}
bind_address = "127.0.0.1"
external_url = "http://127.0.0.1:{port}"
login_url = "login.html"
api_prefix = "api"
log_mode = "console"
log_level = "INFO"
cookie_secure = 0
session_key = "GLEWLWYD2_SESSION_ID"
admin_scope = "g_admin"
profile_scope = "g_profile"
hash_algorithm = "SHA512"
user_module_path = "{modules}/user"
client_module_path = "{modules}/client"
user_auth_scheme_module_path = "{modules}/scheme"
plugin_module_path = "{modules}/plugin"
database = {{ type = "sqlite3"; path = "glewlwyd.db"; }}
"""
# The logout reads this property of a client, but the stock database would not keep it.
KEEP_LOGOUT_URIS = """
UPDATE g_client_module_instance SET gcmi_parameters = json_set(
    gcmi_parameters,
    '$.data-format.post_logout_redirect_uris',
    json('{"multiple": true, "read": true, "write": true}')
);
"""
SWITCHED_ON = [
    "allow-non-oidc",
    "auth-type-code-enabled",
    "auth-type-id-token-enabled",
    "auth-type-password-enabled",
    "auth-type-refresh-enabled",
    "back-channel-logout-allowed",
    "introspection-revocation-allow-target-client",
    "introspection-revocation-allowed",
    "jwks-show",
    "pkce-allowed",
    "refresh-token-rolling",
    "session-management-allowed",
]
SWITCHED_OFF = [
    "auth-type-client-enabled",
    "auth-type-none-enabled",
    "auth-type-token-enabled",
]


def query_of(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query))


class Glewlwyd(Provider):
    offers = (
        "bearer",
        "login",
        "refresh",
        "dead_refresh_token",
        "logout",
        "back_channel_logout",
    )
    issuer_path = "/api/oidc"
    # An access token's `aud` is its scope.
    tenant_settings = ('audience = "orders"',)

    def launch(self) -> None:
        port = self.process.reserve_port()
        self.origin = f"http://127.0.0.1:{port}"
        with closing(sqlite3.connect(self.home / "glewlwyd.db")) as database:
            database.execute("PRAGMA synchronous = OFF")
            database.executescript(gzip.decompress(SCHEMA.read_bytes()).decode())
            database.executescript(KEEP_LOGOUT_URIS)
        configuration = CONFIGURATION.format(port=port, modules=USR / "lib/glewlwyd")
        (self.home / "glewlwyd.conf").write_text(configuration)
        self.process.start(USR / "bin/glewlwyd", "--config-file=glewlwyd.conf")
        self.wait_for_page("/config")
        self.populate()

    def populate(self) -> None:
        admin = self.new_browser()
        admin.call("POST", "/api/auth/", json=ADMIN)
        scope = {"name": "orders", "password_required": True, "scheme": {}}
        admin.call("POST", "/api/scope/", json=scope)
        user = USER | {"email": self.email, "scope": ["openid", "orders", "g_profile"]}
        admin.call("POST", "/api/user/", json=user)
        for name in ["web", "jwt"]:
            admin.call("POST", "/api/client/", json=self.client(name))
        # A token's life is set by plugin and not by client, so a second plugin with the
        # same issuer and key makes the tokens that last.
        key = JWK.generate(kty="RSA", size=2048, kid="only", alg="RS256")
        lives = {"oidc": LOGIN_TOKEN_SECONDS, "lasting": BEARER_TOKEN_SECONDS}
        for name, seconds in lives.items():
            admin.call("POST", "/api/mod/plugin/", json=self.plugin(name, key, seconds))

    def client(self, name: str) -> Json:
        return {
            "client_id": name,
            "client_secret": CLIENT_SECRET,
            "confidential": True,
            "token_endpoint_auth_method": ["client_secret_basic"],
            "authorization_type": ["code", "refresh_token", "password", "delete_token"],
            "scope": [],
            "redirect_uri": [self.callback_uri],
            "post_logout_redirect_uris": [self.after_logout_uri],
            "backchannel_logout_uri": f"{self.gateway}/_auth/backchannel-logout",
            "backchannel_logout_session_required": "1",
        }

    def plugin(self, name: str, key: JWK, token_seconds: int) -> Json:
        parameters = {
            "iss": self.issuer,
            "jwks-private": json.dumps({"keys": [key.export(as_dict=True)]}),
            "default-kid": "only",
            "access-token-duration": token_seconds,
            "refresh-token-duration": 3600,
            "code-duration": 600,
            "session-cookie-name": "GLEWLWYD2_OIDC_SID",
            "session-cookie-expiration": 3600,
            "subject-type": "public",
            "email-claim": "mandatory",
            "allowed-scope": ["openid", "orders"],
            **dict.fromkeys(SWITCHED_ON, True),
            **dict.fromkeys(SWITCHED_OFF, False),
        }
        return {"module": "oidc", "name": name, "parameters": parameters}

    def issue(self, kind: str) -> tuple[str, str]:
        answer = self.call_as(
            kind, "/api/lasting/token", grant_type="password", scope="orders", **USER
        )
        token = answer.json()["access_token"]
        return token, claims_of(token)["sub"]

    def authorize(self, url: str) -> str:
        sent_to = location(self.browser.call("GET", url))
        if sent_to.startswith(f"{self.gateway}/"):
            return sent_to
        page = query_of(sent_to)
        if not self.has_session():
            self.browser.call("POST", "/api/auth/", json=USER)
        consent = {"scope": page["scope"]}
        self.browser.call("PUT", f"/api/auth/grant/{page['client_id']}", json=consent)
        callback = location(
            self.browser.call("GET", f"{page['callback_url']}&g_continue")
        )
        if not callback.startswith(f"{self.gateway}/"):
            raise RuntimeError(f"The login led to {callback}.")
        return callback

    def end_session(self, url: str) -> str | None:
        page = query_of(location(self.browser.call("GET", url)))
        self.close_session(page["sid"])
        # Glewlwyd hands its page this URL only if the client has registered it.
        return page.get("callback_url")

    def log_out(self) -> None:
        self.close_session(self.browser.session.cookies["GLEWLWYD2_OIDC_SID"])

    def close_session(self, session_id: str) -> None:
        self.browser.call("DELETE", f"/api/oidc/session/{session_id}")
        self.browser.call("DELETE", "/api/auth/")

    def kill_refresh_tokens(self) -> None:
        elsewhere = self.new_browser()
        elsewhere.call("POST", "/api/auth/", json=USER)
        elsewhere.call("DELETE", "/api/oidc/token/")

    def has_session(self) -> bool:
        return self.browser.send("GET", "/api/profile_list").ok

"""LemonLDAP::NG's portal, with its built-in demonstration users.

Version 2.16 has neither a revocation endpoint nor back-channel logout.
"""

import json
from typing import ClassVar

from jwcrypto.jwk import JWK
from provider import (
    BEARER_TOKEN_SECONDS,
    CLIENT_SECRET,
    LOGIN_TOKEN_SECONDS,
    UNPACKED,
    Json,
    Provider,
)

SHARE = UNPACKED / "lemonldap/usr/share"
USER = "dwho"
STARTUP_SETTINGS = f"""
[all]
logLevel = notice
logger = Lemonldap::NG::Common::Logger::Std
[configuration]
type = File
dirName = .
[portal]
templateDir = {SHARE}/lemonldap-ng/portal/templates
staticPrefix = /static
languages = en
"""
APPLICATION = "use Lemonldap::NG::Portal::Main; Lemonldap::NG::Portal::Main->run({})"


def client(name: str, **options: str | int) -> Json:
    common = {
        "ClientID": name,
        "ClientSecret": CLIENT_SECRET,
        "IDTokenSignAlg": "RS256",
        "AccessTokenSignAlg": "RS256",
        "AccessTokenExpiration": BEARER_TOKEN_SECONDS,
    }
    return {f"oidcRPMetaDataOptions{k}": v for k, v in (common | options).items()}


class LemonLdap(Provider):
    offers = (
        "bearer",
        "introspection",
        "login",
        "refresh",
        "dead_refresh_token",
        "logout",
    )
    email = f"{USER}@badwolf.org"
    # Its introspection answers have no `aud`.
    tenant_settings = ('audience = ["jwt", "opaque"]', 'claims.audience = "client_id"')
    # It keeps the email for userinfo.
    login_settings = ("userinfo = true",)
    entries: ClassVar = {"user": USER, "password": USER}

    def launch(self) -> None:
        address = f"127.0.0.1:{self.process.reserve_port()}"
        self.origin = f"http://{address}"
        for folder in ["sessions", "locks"]:
            (self.home / folder).mkdir()
        (self.home / "lmConf-1.json").write_text(json.dumps(self.configuration()))
        (self.home / "startup.ini").write_text(STARTUP_SETTINGS)
        self.process.start(
            *("plackup", "--env", "deployment", "--listen", address, "-e", APPLICATION),
            PERL5LIB=str(SHARE / "perl5"),
            LLNG_DEFAULTCONFFILE=str(self.home / "startup.ini"),
        )

    def configuration(self) -> Json:
        key = JWK.generate(kty="RSA", size=2048)
        storage = {
            "Directory": str(self.home / "sessions"),
            "LockDirectory": str(self.home / "locks"),
        }
        clients = {
            "web": client(
                "web",
                AccessTokenExpiration=LOGIN_TOKEN_SECONDS,
                RefreshToken=1,
                # Its consent page leaves a cookie that sends the next logout astray.
                BypassConsent=1,
                RedirectUris=self.callback_uri,
                PostLogoutRedirectUris=self.after_logout_uri,
            ),
            "jwt": client("jwt", AllowPasswordGrant=1, AccessTokenJWT=1),
            "opaque": client("opaque", AllowPasswordGrant=1),
        }
        return {
            "cfgNum": 1,
            "cfgDate": 1,
            "portal": f"{self.origin}/",
            "domain": "127.0.0.1",
            "key": "made for tests",
            "authentication": "Demo",
            "userDB": "Same",
            "passwordDB": "Null",
            "registerDB": "Null",
            "portalDisplayRegister": 0,
            "whatToTrace": "uid",
            "locationRules": {"127.0.0.1": {"default": "accept"}},
            "globalStorage": "Apache::Session::File",
            "globalStorageOptions": storage,
            "persistentStorage": "Apache::Session::File",
            "persistentStorageOptions": storage,
            # Without a cache, a token is dead as soon as its file is gone.
            "localSessionStorage": "",
            "issuerDBOpenIDConnectActivation": 1,
            "oidcServiceMetaDataIssuer": self.issuer,
            "oidcServiceKeyIdSig": "only",
            "oidcServicePrivateKeySig": key.export_to_pem(True, None).decode(),
            "oidcServicePublicKeySig": key.export_to_pem().decode(),
            "oidcRPMetaDataOptions": clients,
            "oidcRPMetaDataExportedVars": {name: {"email": "mail"} for name in clients},
        }

    def issue(self, kind: str) -> tuple[str, str]:
        answer = self.call_as(
            kind,
            self.discovery["token_endpoint"],
            grant_type="password",
            username=USER,
            password=USER,
            scope="profile",
        )
        return answer.json()["access_token"], USER

    def revoke(self, token: str) -> None:
        # A token names a stored session, and an administrator revokes it by deleting that.
        stored = {file.name: file for file in (self.home / "sessions").iterdir()}
        stored[token].unlink()

    def kill_refresh_tokens(self) -> None:
        for file in (self.home / "sessions").iterdir():
            if b'"_type":"refresh_token"' in file.read_bytes():
                file.unlink()

    def log_out(self) -> None:
        self.browser.call("GET", "/?logout=1")

    def has_session(self) -> bool:
        answer = self.browser.send("GET", "/", headers={"accept": "application/json"})
        return bool(answer.json()["result"])

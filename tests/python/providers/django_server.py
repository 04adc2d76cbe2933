"""A Django site that is an OpenID provider, with its database in the current folder.

Usage: django_server.py ADDRESS CALLBACK_URI AFTER_LOGOUT_URI
"""

import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import include, path
from jwcrypto.jwk import JWK
from oauthlib.common import Request
from provider import BEARER_TOKEN_SECONDS, CLIENT_SECRET, LOGIN_TOKEN_SECONDS, Json

ADDRESS, CALLBACK_URI, AFTER_LOGOUT_URI = sys.argv[1:]
PAGES = {
    "registration/login.html": '<form method="post">{% csrf_token %}{{ form }}</form>',
    "oauth2_provider/base.html": "{% block content %}{% endblock %}",
}
LOADERS = [
    ("django.template.loaders.locmem.Loader", PAGES),
    "django.template.loaders.app_directories.Loader",
]
KEY = JWK.generate(kty="RSA", size=2048).export_to_pem(private_key=True, password=None)


def token_seconds(request: Request) -> int:
    is_login = request.client.client_id == "web"
    return LOGIN_TOKEN_SECONDS if is_login else BEARER_TOKEN_SECONDS


settings.configure(
    SECRET_KEY="made for tests",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    LOGIN_URL="/login",
    # The default hasher is slow on purpose, and would run on every client's call.
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": "django.db",
            "OPTIONS": {
                "timeout": 60,
                "transaction_mode": "IMMEDIATE",
                "init_command": "PRAGMA synchronous = OFF",
            },
        }
    },
    INSTALLED_APPS=[
        "django.contrib.auth",
        "django.contrib.contenttypes",
        "django.contrib.sessions",
        "oauth2_provider",
    ],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {"loaders": LOADERS},
        }
    ],
    # Without this, Django prints an error's cause only in its debug mode.
    LOGGING={
        "version": 1,
        "handlers": {"console": {"class": "logging.StreamHandler"}},
        "root": {"handlers": ["console"]},
        "disable_existing_loggers": False,
    },
    OAUTH2_PROVIDER={
        "OIDC_ENABLED": True,
        "OIDC_RSA_PRIVATE_KEY": KEY.decode(),
        "OIDC_RP_INITIATED_LOGOUT_ENABLED": True,
        "OAUTH2_VALIDATOR_CLASS": f"{__name__}.Validator",
        "EXTRA_SERVER_KWARGS": {"token_expires_in": token_seconds},
        "SCOPES": {scope: scope for scope in ["openid", "profile", "email", "read"]},
    },
)
django.setup()

# These can be imported only once Django is set up.
from django.contrib.auth.models import User
from django.contrib.auth.views import LoginView
from oauth2_provider.models import Application, RefreshToken
from oauth2_provider.oauth2_validators import OAuth2Validator


class Validator(OAuth2Validator):
    def get_additional_claims(self, request: Request) -> Json:
        return {"email": request.user.email}


def kill_refresh_tokens(_: HttpRequest) -> HttpResponse:
    for token in RefreshToken.objects.filter(application__client_id="web"):
        token.revoke()
    return HttpResponse()


def has_session(request: HttpRequest) -> HttpResponse:
    return JsonResponse(request.user.is_authenticated, safe=False)


urlpatterns = [
    path("o/", include("oauth2_provider.urls")),
    path("", lambda _: HttpResponse("Logged out")),
    path("login", LoginView.as_view()),
    path("kill-refresh-tokens", kill_refresh_tokens),
    path("has-session", has_session),
]

call_command("migrate", verbosity=0)
User.objects.create_user("alice", "alice@example.com", "secret")
for client, grant in {"web": "authorization-code", "opaque": "password"}.items():
    Application.objects.create(
        name=client,
        client_id=client,
        client_secret=CLIENT_SECRET,
        client_type="confidential",
        authorization_grant_type=grant,
        algorithm="RS256",
        redirect_uris=CALLBACK_URI,
        post_logout_redirect_uris=AFTER_LOGOUT_URI,
    )
call_command("runserver", ADDRESS, use_reloader=False)

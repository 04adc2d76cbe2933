"""A user's browser, which keeps cookies and fills in forms but never calls the gateway."""

from typing import Any
from urllib.parse import urljoin

import requests
from bs4 import BeautifulSoup
from process import PATIENCE_SECONDS
from requests import Response

MOST_STEPS = 15


def checked(answer: Response) -> Response:
    if not answer.ok:
        raise RuntimeError(f"{answer.url}: {answer.status_code} {answer.text[:1000]}")
    return answer


def location(answer: Response) -> str:
    if not answer.is_redirect:
        raise RuntimeError(f"{answer.url} does not redirect: {answer.text[:1000]}")
    return urljoin(answer.url, answer.headers["location"])


class Browser:
    def __init__(self, provider_origin: str, gateway_origin: str) -> None:
        self.provider_origin = provider_origin
        self.gateway_origin = gateway_origin
        self.session = requests.Session()
        self.session.trust_env = False
        # A kept connection could be closed by the provider just as it is used again.
        self.session.headers["connection"] = "close"

    def send(self, method: str, url: str, **options: Any) -> Response:
        """Sends one request to the provider. The URL may be just a path."""
        url = urljoin(self.provider_origin, url)
        if not url.startswith(f"{self.provider_origin}/"):
            raise ValueError(f"{url} is not at the provider.")
        return self.session.request(
            method, url, allow_redirects=False, timeout=PATIENCE_SECONDS, **options
        )

    def call(self, method: str, url: str, **options: Any) -> Response:
        """Like `send`, but takes a refusal for a failure."""
        return checked(self.send(method, url, **options))

    def walk(self, url: str, entries: dict[str, str]) -> str | None:
        """Follows redirects and submits forms, with `entries` in the fields so named.

        Returns the first URL on the gateway, or None at a page that leads no further.
        """
        answer = self.call("GET", url)
        for _ in range(MOST_STEPS):
            if answer.is_redirect:
                url = location(answer)
                if url.startswith(f"{self.gateway_origin}/"):
                    return url
                answer = self.call("GET", url)
            elif (submitted := self.submit(answer, entries)) is not None:
                answer = submitted
            else:
                return None
        raise RuntimeError(f"There is no way on from {url}: {answer.text[:1000]}")

    def submit(self, answer: Response, entries: dict[str, str]) -> Response | None:
        page = BeautifulSoup(answer.text, "html.parser")
        form = page.select_one("form[method=post i]")
        if form is None:
            return None
        hidden = form.select("input[type=hidden][name]")
        fields = {field["name"]: field.get("value", "") for field in hidden}
        for name, value in entries.items():
            if page.select_one(f"input[name={name}], button[name={name}]"):
                fields[name] = value
        action = urljoin(answer.url, form.get("action", ""))
        return self.call("POST", action, data=fields)

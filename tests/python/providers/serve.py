"""Starts a real OpenID provider on loopback, and plays its user on a test's orders.

Usage: serve.py NAME HOME CONTROL_PORT GATEWAY_ORIGIN

The control port opens once the provider is ready. control.py lists what it takes.
"""

import argparse
import signal
import sys
from pathlib import Path

import control
from django_toolkit import DjangoToolkit
from glewlwyd import Glewlwyd
from lemonldap import LemonLdap
from oidc_provider import OidcProvider

PROVIDERS = {
    "django": DjangoToolkit,
    "glewlwyd": Glewlwyd,
    "lemonldap": LemonLdap,
    "oidc-provider": OidcProvider,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=PROVIDERS)
    parser.add_argument("home", type=Path, help="an empty scratch folder")
    parser.add_argument("control_port", type=int)
    parser.add_argument("gateway_origin")
    arguments = parser.parse_args()

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    home = arguments.home.resolve()
    provider = PROVIDERS[arguments.name](home, arguments.gateway_origin)
    try:
        provider.start()
        control.serve(provider, arguments.control_port)
    except Exception:
        print(provider.process.last_output(), file=sys.stderr)
        raise
    finally:
        provider.process.stop()


if __name__ == "__main__":
    main()

"""Each proxy's settings. All but nginx check signature, issuer, audience, expiry and one role."""

import json
from pathlib import Path

import rig
from rig import AUDIENCE, ISSUER, WORK


def claimgate(folder: Path, port: int, backend: int, tenants: int = 1, routes: int = 1) -> list[str]:
    """Default settings, with revocation, Cedar and minting on. It takes one worker for its one core."""
    settings = [f'listen = "127.0.0.1:{port}"\n[upstreams.orders]\nurl = "http://127.0.0.1:{backend}"']
    for n in range(tenants):
        keys = f"http://127.0.0.1:{backend}/keys/{n}"
        settings.append(f'[tenants.t{n}]\nissuer = "{issuer_of(n)}"\naudience = "{AUDIENCE}"\njwks_url = "{keys}"')
    settings += [f'[routes.r{n}]\npath = "{prefix_of(n)}/{{*rest}}"\nupstream = "orders"' for n in range(routes)]
    (folder / "claimgate.toml").write_text("\n".join(settings))
    policy = 'permit (principal in Role::"reader", action == Action::"GET", resource == Route::"r{}");\n'
    (folder / "policies").mkdir(exist_ok=True)
    (folder / "policies/all.cedar").write_text("".join(policy.format(n) for n in range(routes)))
    return [rig.CLAIMGATE, "serve"]


def claimgate_with(setting: str = "", upstream: str = "") -> rig.Setup:
    """`setting` goes to the top of the file, and `upstream` into that table."""

    def setup(folder: Path, port: int, backend: int) -> list[str]:
        command, file = claimgate(folder, port, backend), folder / "claimgate.toml"
        text = file.read_text().replace("[upstreams.orders]", f"[upstreams.orders]\n{upstream}")
        file.write_text(f"{setting}\n{text}")
        return command

    return setup


def issuer_of(tenant: int) -> str:
    return f"{ISSUER}/{tenant}" if tenant else ISSUER


def prefix_of(route: int) -> str:
    return f"/orders{route or ''}"


def nginx(folder: Path, port: int, backend: int) -> list[str]:
    upstream = f"upstream backend {{ server 127.0.0.1:{backend}; keepalive 128; keepalive_requests 100000000; }}"
    proxy = 'proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection "";'
    return rig.nginx(folder, f"{upstream} server {{ listen 127.0.0.1:{port}; location / {{ {proxy} }} }}")


def haproxy(folder: Path, port: int, backend: int) -> list[str]:
    (folder / "haproxy.cfg").write_text(f"""
global
  nbthread 1
  maxconn 1000
listen proxy
  mode http
  bind 127.0.0.1:{port}
  timeout client 60s
  timeout server 60s
  timeout connect 5s
  http-reuse always
  http-request set-var(txn.token) http_auth_bearer
  http-request set-var(txn.claims) var(txn.token),word(2,.),ub64dec
  http-request set-var(txn.now) date
  http-request deny unless {{ var(txn.token),jwt_verify(RS256,"{WORK}/public.pem") -m int 1 }}
  http-request deny unless {{ var(txn.claims),json_query('$.iss') -m str {ISSUER} }}
  http-request deny unless {{ var(txn.claims),json_query('$.aud') -m str {AUDIENCE} }}
  http-request deny unless {{ var(txn.claims),json_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
  http-request deny unless {{ var(txn.claims),json_query('$.roles[0]') -m str reader }}
  http-request del-header Authorization
  server backend 127.0.0.1:{backend}
""")
    return ["haproxy", "-f", "haproxy.cfg"]


def envoy(folder: Path, port: int, backend: int) -> list[str]:
    def extension(kind: str, name: str, message: str, **settings: object) -> dict[str, object]:
        type_url = f"type.googleapis.com/envoy.extensions.filters.{kind}.{name}.v3.{message}"
        return {"name": f"envoy.filters.{kind}.{name}", "typed_config": {"@type": type_url, **settings}}

    def address(port: int) -> dict[str, object]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    everything = {"match": {"prefix": "/"}}
    provider = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "local_jwks": {"filename": f"{WORK}/jwks.json"},
        "payload_in_metadata": "token",
        "jwt_cache_config": {"jwt_cache_size": 2 * rig.WARM_USERS},
    }
    has_role = {
        "filter": "envoy.filters.http.jwt_authn",
        "path": [{"key": "token"}, {"key": "roles"}],
        "value": {"list_match": {"one_of": {"string_match": {"exact": "reader"}}}},
    }
    readers = {"permissions": [{"any": True}], "principals": [{"sourced_metadata": {"metadata_matcher": has_role}}]}
    rules = [everything | {"requires": {"provider_name": "main"}}]
    host = {"name": "all", "domains": ["*"], "routes": [everything | {"route": {"cluster": "backend"}}]}
    manager = extension(
        "network",
        "http_connection_manager",
        "HttpConnectionManager",
        stat_prefix="in",
        generate_request_id=False,
        route_config={"virtual_hosts": [host]},
        http_filters=[
            extension("http", "jwt_authn", "JwtAuthentication", providers={"main": provider}, rules=rules),
            extension("http", "rbac", "RBAC", rules={"policies": {"readers": readers}}),
            extension("http", "router", "Router", dynamic_stats=False, suppress_envoy_headers=True),
        ],
    )
    endpoints = {"cluster_name": "backend", "endpoints": [{"lb_endpoints": [{"endpoint": address(backend)}]}]}
    resources = {
        "listeners": [address(port) | {"filter_chains": [{"filters": [manager]}]}],
        "clusters": [{"name": "backend", "load_assignment": endpoints}],
    }
    no_statistics = {"stats_matcher": {"reject_all": True}}
    (folder / "envoy.json").write_text(json.dumps({"static_resources": resources, "stats_config": no_statistics}))
    return ["envoy", "-c", "envoy.json", "--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]

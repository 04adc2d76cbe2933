"""What each feature costs, beside the plain warm load."""

import contextlib
import subprocess
import tempfile
import time
from pathlib import Path

import contenders
import logins
import rig

PLAIN, TLS, ASKED, COOKIE = "Warm", "TLS", "Forward-auth", "A browser's cookie"
LARGE, MINTED, LIMITED = "A 256 KB answer", "The internal token made again", "A rate limit and 1% tracing"


def setups(folder: Path, backend: int, provider: str, asked_at: int) -> dict[str, rig.Setup]:
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", str(key)]
    make = ["openssl", "req", "-x509", *new_key, "-subj", "/CN=localhost", "-out", str(certificate)]
    subprocess.run(make, check=True, capture_output=True)
    login = '{ client_id = "web", client_auth = "none" }'
    settings = {
        PLAIN: "",
        LIMITED: 'rate_limits.plan = { per = "user", requests = 100000, every = "1h" }\n'
        f'tracing = {{ endpoint = "http://127.0.0.1:{backend}", sample = 0.01 }}',
        TLS: f'tls = {{ certificate = "{certificate}", key = "{key}" }}',
        ASKED: f'forward_auth = {{ listen = "127.0.0.1:{asked_at}", proxy = "nginx" }}',
        COOKIE: f'tenants.web = {{ issuer = "{provider}", audience = "api", login = {login} }}',
        LARGE: "",
        MINTED: 'mint.ttl = "1s"',
    }
    return {name: contenders.claimgate_with(setting) for name, setting in settings.items()}


def requests(issuer: rig.Issuer, folder: Path, cookie_port: int) -> dict[str, Path]:
    warm = rig.warm_requests(issuer)
    pairs = [line.split() for line in warm.read_text().splitlines()]
    lines = {
        ASKED: [f"/ {token}\tX-Original-Method: GET\tX-Original-URI: {path}" for path, token in pairs],
        COOKIE: [f"{path}\tCookie: {logins.log_in(cookie_port)}" for path, _ in pairs],
        LARGE: [f"/orders/large{path} {token}" for path, token in pairs],
    }
    files = dict.fromkeys([PLAIN, TLS, LIMITED], warm) | {MINTED: rig.cold_requests(issuer)[0]}
    for name, text in lines.items():
        files[name] = folder / name
        files[name].write_text("\n".join(text))
    return files


def one_round(issuer: rig.Issuer, folder: Path, backend: int, provider: str) -> dict[str, list[rig.Result]]:
    with contextlib.ExitStack() as stack:
        asked_at = rig.free_port()
        proxies = rig.start_all(stack, setups(folder, backend, provider, asked_at), folder, backend)
        proxies[ASKED] = (proxies[ASKED][0], asked_at)
        files = requests(issuer, folder, proxies[COOKIE][1])

        def turn(name: str, _: int) -> rig.Result:
            if name != MINTED:
                return rig.load(*proxies[name], files[name], 1, scheme="https" if name == TLS else "http")
            # Each token comes once in a turn, after its last internal token has run out.
            time.sleep(1)
            return rig.load(*proxies[name], files[name], 60, "once")

        # A token must come twice to stay in the cache.
        for name in [*proxies, MINTED]:
            turn(name, 0)
        return rig.in_turns(proxies, turn)


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    results: dict[str, list[rig.Result]] = {}
    with (
        tempfile.TemporaryDirectory() as scratch,
        rig.backend(Path(scratch), issuer) as backend,
        logins.provider(issuer) as provider,
    ):
        for _ in range(rounds):
            rig.add_turns(results, one_round(issuer, Path(scratch), backend, provider))
    for name, turns in results.items():
        print(f"| {name} | {rig.median(turns).per_cpu_second:,.0f} | {rig.ratio(turns, results[PLAIN])} |")


if __name__ == "__main__":
    main()

"""What the benchmarks share: tokens, processes on loopback, and one measured run."""

import argparse
import base64
import contextlib
import ctypes
import http.client
import json
import os
import socket
import statistics
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "target/bench"
CLAIMGATE = os.environ.get("CLAIMGATE", str(ROOT / "target/release/claimgate"))
ISSUER, AUDIENCE = "https://login.example.com", "https://api.example.com"
PROXY_CORE, LOAD_CORE = 0, 1
WARM_USERS, COLD_USERS = 1000, 40_000
# A shared machine's speed changes within seconds, so the proxies of a round take short turns.
TURNS, WARM_TURN_SECONDS = 4, 2

# From a folder, a port and the backend's port to a command.
Setup = Callable[[Path, int, int], list[str]]


@dataclass
class Result:
    per_cpu_second: float
    p99_ms: float
    peak_mb: float
    requests: float


# Runs each proxy's turns, and gives their results by its name.
Schedule = Callable[[dict[str, tuple[int, int]], Callable[[str, int], Result]], dict[str, list[Result]]]


def rounds() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=5)
    return parser.parse_args().rounds


def b64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class Issuer:
    """Its key stays in target/bench, so that the tokens need signing only once."""

    def __init__(self) -> None:
        WORK.mkdir(parents=True, exist_ok=True)
        pem, file = serialization.Encoding.PEM, WORK / "issuer.pem"
        if not file.exists():
            key = rsa.generate_private_key(65537, 2048)
            file.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        self.key = serialization.load_pem_private_key(file.read_bytes(), None)
        public = self.key.public_key()
        (WORK / "public.pem").write_bytes(public.public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo))
        modulus = b64(public.public_numbers().n.to_bytes(256, "big"))
        self.jwks = json.dumps({"keys": [{"kty": "RSA", "kid": "k1", "alg": "RS256", "n": modulus, "e": "AQAB"}]})
        (WORK / "jwks.json").write_text(self.jwks)

    def token(self, **changes: Any) -> str:
        """About 900 bytes, for a new user."""
        user, now = str(uuid.uuid4()), int(time.time())
        claims = {
            "iss": ISSUER, "aud": AUDIENCE, "sub": user, "iat": now, "exp": now + 10 * 365 * 86400,
            "jti": str(uuid.uuid4()), "sid": str(uuid.uuid4()), "client_id": "web", "roles": ["reader", "user"],
            "scope": "openid orders", "email": f"{user[:8]}@example.com", "groups": ["sales"],
        }  # fmt: skip
        parts = ({"alg": "RS256", "typ": "JWT", "kid": "k1"}, claims | changes)
        signed = ".".join(b64(json.dumps(part, separators=(",", ":")).encode()) for part in parts)
        return f"{signed}.{b64(self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"


def requests_file(name: str, lines: Iterator[str]) -> Path:
    file = WORK / name
    if not file.exists() or file.stat().st_mtime < (WORK / "issuer.pem").stat().st_mtime:
        file.write_text("\n".join(lines))
    return file


def one_request(issuer: Issuer) -> Path:
    return requests_file("one", iter([f"/orders/1 {issuer.token()}"]))


def warm_requests(issuer: Issuer) -> Path:
    return requests_file("warm", (f"/orders/{n} {issuer.token()}" for n in range(WARM_USERS)))


def cold_requests(issuer: Issuer) -> list[Path]:
    """A file for each turn."""
    users = range(COLD_USERS)
    return [
        requests_file(f"cold-{t}", (f"/orders/{n} {issuer.token()}" for n in users[t::TURNS])) for t in range(TURNS)
    ]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def running(command: list[str], port: int, folder: Path, core: int | None = None) -> Iterator[int]:
    """Gives the process's id once it listens."""
    pinned = command if core is None else ["taskset", "-c", str(core), *command]
    with open(folder / "log", "w") as log:
        process = subprocess.Popen(pinned, cwd=folder, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 60
        while True:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{command[0]} did not start:\n{(folder / 'log').read_text()}")
            time.sleep(0.01)
        yield process.pid
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def started(setup: Setup, scratch: Path, backend: int, core: int | None = PROXY_CORE) -> Iterator[tuple[int, int]]:
    """Gives the process's id and its port."""
    folder, port = Path(tempfile.mkdtemp(dir=scratch)), free_port()
    with running(setup(folder, port, backend), port, folder, core) as pid:
        yield pid, port


def start_all(
    stack: contextlib.ExitStack, setups: dict[str, Setup], scratch: Path, backend: int
) -> dict[str, tuple[int, int]]:
    return {name: stack.enter_context(started(setup, scratch, backend)) for name, setup in setups.items()}


def nginx(folder: Path, http_block: str) -> list[str]:
    paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events { worker_connections 4096; }\n"
        f"http {{ access_log off; keepalive_requests 100000000; {paths}\n{http_block} }}"
    )
    return ["nginx", "-e", "stderr", "-p", ".", "-c", "nginx.conf"]


@contextlib.contextmanager
def backend(folder: Path, issuer: Issuer) -> Iterator[int]:
    """Gives its port. It also serves the issuer's keys under /keys/, and 256 KB under /orders/large/."""
    port = free_port()
    locations = f"location / {{ return 200 ok; }} location /keys/ {{ return 200 '{issuer.jwks}'; }}"
    (folder / "large").write_bytes(os.urandom(256 * 1024))
    locations += f" location /orders/large/ {{ sendfile on; root {folder}; try_files /large =404; }}"
    with running(nginx(folder, f"server {{ listen 127.0.0.1:{port}; {locations} }}"), port, folder, LOAD_CORE):
        yield port


def status(port: int, path: str, token: str) -> int:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
        return connection.getresponse().status


def cpu_seconds(pid: int) -> float:
    """User plus system, of all threads. /proc counts only in hundredths of a second."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise SystemExit(f"process {pid} has ended")
    return time.clock_gettime(clock.value)


def megabytes(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def load(pid: int, port: int, requests: Path, seconds: int, mode: str = "loop", scheme: str = "http") -> Result:
    wrk = ["taskset", "-c", str(LOAD_CORE), "wrk", "-t1", "-c64", f"-d{seconds}s", "--timeout", "10s"]
    script = ["-s", str(ROOT / "benches/load.lua"), f"{scheme}://127.0.0.1:{port}", "--", str(requests), mode]
    before = cpu_seconds(pid)
    output = subprocess.run(wrk + script, capture_output=True, text=True, check=True).stdout
    used, counts = cpu_seconds(pid) - before, json.loads(output.splitlines()[-1])
    if counts["failed"] or not counts["requests"]:
        raise SystemExit(f"not every answer was as expected:\n{output}")
    return Result(counts["requests"] / used, counts["p99"] / 1000, megabytes(pid, "VmHWM"), counts["requests"])


def in_turns(proxies: dict[str, tuple[int, int]], run: Callable[[str, int], Result]) -> dict[str, list[Result]]:
    """Calls `run` with each proxy's name and each turn's number, in an order that alternates."""
    results: dict[str, list[Result]] = {name: [] for name in proxies}
    for turn in range(TURNS):
        for name in reversed(proxies) if turn % 2 else proxies:
            results[name].append(run(name, turn))
    return results


def at_once(proxies: dict[str, tuple[int, int]], run: Callable[[str, int], Result]) -> dict[str, list[Result]]:
    """For small differences: proxies that share a core at the same time meet the same changes of speed."""
    results: dict[str, list[Result]] = {name: [] for name in proxies}
    with ThreadPoolExecutor(len(proxies)) as threads:
        for turn in range(TURNS):
            names = list(reversed(proxies) if turn % 2 else proxies)
            for name, result in zip(names, threads.map(run, names, [turn] * len(names))):
                results[name].append(result)
    return results


def warm(
    proxies: dict[str, tuple[int, int]], requests: dict[str, Path], schedule: Schedule = in_turns
) -> dict[str, list[Result]]:
    for name, proxy in proxies.items():
        load(*proxy, requests[name], 1)
    return schedule(proxies, lambda name, _: load(*proxies[name], requests[name], WARM_TURN_SECONDS))


def refused(proxies: dict[str, tuple[int, int]], requests: Path) -> dict[str, list[Result]]:
    return in_turns(proxies, lambda name, _: load(*proxies[name], requests, 1, "refused"))


def cold(
    proxies: dict[str, tuple[int, int]], requests: list[Path], schedule: Schedule = in_turns
) -> dict[str, list[Result]]:
    return schedule(proxies, lambda name, turn: load(*proxies[name], requests[turn], 60, "once"))


def add_turns(results: dict[str, list[Result]], turns: dict[str, list[Result]]) -> None:
    for name, more in turns.items():
        results.setdefault(name, []).extend(more)


def ratio(ours: list[Result], theirs: list[Result]) -> str:
    """The median of the turns' ratios, and how far they spread."""
    low, middle, high = statistics.quantiles(a.per_cpu_second / b.per_cpu_second for a, b in zip(ours, theirs))
    return f"{middle:.2f} (half of the turns: {low:.2f}-{high:.2f})"


def median(results: list[Result]) -> Result:
    return Result(*(statistics.median(values) for values in zip(*(vars(result).values() for result in results))))

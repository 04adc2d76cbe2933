"""Two replicas on one Redis: how fast a revocation spreads, and what 10,000 idle streams cost."""

import contextlib
import http.client
import multiprocessing
import resource
import socket
import statistics
import tempfile
import time
from pathlib import Path

import contenders
import rig

REVOCATIONS, STREAMS, CUTS = 2000, 10_000, 200
HANDSHAKES = {
    "event streams": ("", "200 OK\r\nContent-Type: text/event-stream"),
    "WebSockets": (
        "Connection: Upgrade\r\nUpgrade: websocket\r\n",
        "101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket",
    ),
}


def hold_streams(listener: socket.socket, answer: str) -> None:
    """A backend that answers each request's headers and then says nothing."""
    held = []
    for _ in range(STREAMS):
        held.append(listener.accept()[0])
        held[-1].recv(8192)
        held[-1].sendall(f"HTTP/1.1 {answer}\r\n\r\n".encode())
    time.sleep(300)


def start_replicas(
    stack: contextlib.ExitStack, scratch: str, backend: int, upstream: int, more: str = ""
) -> dict[int, int]:
    """Gives each replica's port with its process id."""
    folder, redis = Path(tempfile.mkdtemp(dir=scratch)), rig.free_port()
    durable = ["--appendonly", "yes", "--appendfsync", "always"]
    stack.enter_context(
        rig.running(["redis-server", "--bind", "127.0.0.1", "--port", str(redis), *durable], redis, folder)
    )
    replicas = {}
    for _ in range(2):
        folder, port = Path(tempfile.mkdtemp(dir=scratch)), rig.free_port()
        command, settings = contenders.claimgate(folder, port, backend), folder / "claimgate.toml"
        store = f'\n[store]\nurl = "redis://127.0.0.1:{redis}"\nsecret = "a-secret-that-was-made-for-this-benchmark"'
        settings.write_text(settings.read_text().replace(f':{backend}"', f':{upstream}"') + f"{store}\n{more}")
        replicas[port] = stack.enter_context(rig.running(command, port, folder))
    return replicas


def ask(connection: http.client.HTTPConnection, method: str, path: str, token: str) -> int:
    connection.request(method, path, headers={"Authorization": f"Bearer {token}"})
    response = connection.getresponse()
    response.read()
    return response.status


def report(what: str, seconds: list[float]) -> None:
    cuts = statistics.quantiles([1000 * value for value in seconds], n=100, method="inclusive")
    print(f"{what}: median {cuts[49]:.1f} ms, p99 {cuts[98]:.1f} ms, slowest {1000 * max(seconds):.1f} ms")


def spreading(ports: list[int], issuer: rig.Issuer) -> None:
    """From sending the logout to one replica until the other's first refusal has been read."""
    here, there = (http.client.HTTPConnection("127.0.0.1", port, timeout=10) for port in ports)
    times = []
    for token in [issuer.token() for _ in range(REVOCATIONS)]:
        assert ask(there, "GET", "/_auth/me", token) == 200
        started = time.monotonic()
        assert ask(here, "POST", "/_auth/logout", token) == 200
        while (status := ask(there, "GET", "/_auth/me", token)) == 200:
            assert time.monotonic() - started < 10
        assert status == 401
        times.append(time.monotonic() - started)
    report(f"{REVOCATIONS:,} revocations, enforced on the other replica", times)


def streams(kind: str, replicas: dict[int, int], tokens: list[str], stack: contextlib.ExitStack) -> None:
    ports, opened = list(replicas), []
    for port in ports:
        assert rig.status(port, "/_auth/me", tokens[0]) == 200
    before = sum(rig.megabytes(pid, "VmRSS") for pid in replicas.values())
    for number, token in enumerate(tokens):
        stream = stack.enter_context(socket.create_connection(("127.0.0.1", ports[number % 2]), timeout=10))
        headers = f"Host: a\r\nAuthorization: Bearer {token}\r\n{HANDSHAKES[kind][0]}"
        stream.sendall(f"GET /orders HTTP/1.1\r\n{headers}\r\n".encode())
        assert stream.recv(4096)[9:12] in (b"200", b"101")
        opened.append(stream)
    time.sleep(2)
    grown = sum(rig.megabytes(pid, "VmRSS") for pid in replicas.values()) - before
    print(
        f"{len(opened):,} idle {kind}, each of another user: {grown:.0f} MB, {1000 * grown / len(opened):.1f} kB each"
    )

    other, times = http.client.HTTPConnection("127.0.0.1", ports[1], timeout=10), []
    for stream, token in list(zip(opened, tokens))[: 2 * CUTS : 2]:
        started = time.monotonic()
        assert ask(other, "POST", "/_auth/logout", token) == 200
        assert stream.recv(1) == b""
        times.append(time.monotonic() - started)
    report(f"  {CUTS} of them, cut by a logout on the other replica", times)


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    issuer = rig.Issuer()
    tokens = [issuer.token() for _ in range(STREAMS)]
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        with contextlib.ExitStack() as stack:
            spreading(list(start_replicas(stack, scratch, backend, backend)), issuer)
        for kind, (_, answer) in HANDSHAKES.items():
            with contextlib.ExitStack() as stack:
                listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
                holder = multiprocessing.Process(target=hold_streams, args=(listener, answer))
                holder.start()
                stack.callback(holder.kill)
                streams(kind, start_replicas(stack, scratch, backend, listener.getsockname()[1]), tokens, stack)


if __name__ == "__main__":
    main()

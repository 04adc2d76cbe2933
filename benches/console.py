"""What the console costs a warm request while its overview is open, and how long its pages take at scale."""

import contextlib
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import contenders
import rig

TOKEN = "an-admin-token-made-for-the-benchmark"
PAGES = ["", "/tenants", "/tenants?q=t4711", "/routes"]


def admin(port: int) -> str:
    return f'admin = {{ listen = "127.0.0.1:{port}", token = "{TOKEN}" }}'


def page_seconds(port: int, page: str) -> float:
    started = time.monotonic()
    if rig.status(port, f"/console{page}", TOKEN) != 200:
        raise SystemExit(f"the console did not show {page!r}")
    return time.monotonic() - started


@contextlib.contextmanager
def overview_open(port: int) -> Iterator[None]:
    """Asks five times as often as the page itself does, so that each turn has its share."""
    done = threading.Event()

    def update() -> None:
        while not done.wait(1):
            page_seconds(port, "")

    page_seconds(port, "")
    thread = threading.Thread(target=update)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def print_page_times(scratch: Path, backend: int) -> None:
    admin_port = rig.free_port()

    def large(folder: Path, port: int, backend: int) -> list[str]:
        command, file = contenders.claimgate(folder, port, backend, 10_000, 1000), folder / "claimgate.toml"
        file.write_text(f"{admin(admin_port)}\n{file.read_text()}")
        return command

    with rig.started(large, scratch, backend):
        # The keys of all tenants are fetched first.
        time.sleep(10)
        for page in PAGES:
            seconds = statistics.median(page_seconds(admin_port, page) for _ in range(21))
            print(f"/console{page} with 10,000 tenants and 1,000 routes: {seconds * 1000:.0f} ms")


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    results: dict[str, list[rig.Result]] = {}
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for _ in range(rounds):
            with contextlib.ExitStack() as stack:
                port = rig.free_port()
                setups = {"with": contenders.claimgate_with(admin(port)), "without": contenders.claimgate_with()}
                proxies = rig.start_all(stack, setups, Path(scratch), backend)
                stack.enter_context(overview_open(port))
                rig.add_turns(results, rig.warm(proxies, dict.fromkeys(setups, rig.warm_requests(issuer)), rig.at_once))
        print(f"warm, with the console against without: {rig.ratio(results['with'], results['without'])}")
        print_page_times(Path(scratch), backend)


if __name__ == "__main__":
    main()

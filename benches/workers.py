"""Two workers beside one: what a request costs, and how often a worker sleeps on a lock."""

import contextlib
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import contenders
import rig

SETUPS = {"one": contenders.claimgate_with("workers = 1"), "two": contenders.claimgate_with("workers = 2")}


def run_loads(proxies: dict[str, tuple[int, int]], issuer: rig.Issuer, load: str) -> dict[str, list[rig.Result]]:
    if load == "cold":
        return rig.cold(proxies, rig.cold_requests(issuer))
    requests = rig.warm_requests(issuer) if load == "warm" else rig.one_request(issuer)
    return rig.warm(proxies, dict.fromkeys(proxies, requests))


def lock_waits(scratch: Path, backend: int, issuer: rig.Issuer, load: str) -> float:
    """Per 100,000 requests. strace stops the gateway for futex calls only."""
    calls = scratch / "futex"
    strace = ["strace", "-D", "-f", "--seccomp-bpf", "-Y", "-e", "trace=futex", "-o", str(calls)]
    with rig.started(lambda *place: strace + SETUPS["two"](*place), scratch, backend, core=None) as proxy:
        rig.load(*proxy, rig.one_request(issuer), 1)
        start = len(calls.read_text())
        if not re.search(r"<worker-\d+> futex", calls.read_text()):
            raise SystemExit("strace shows no futex call of a worker, not even at its start")
        requests = sum(turn.requests for turn in run_loads({"two": proxy}, issuer, load)["two"])
        return len(re.findall(r"<worker-\d+>.*FUTEX_WAIT", calls.read_text()[start:])) * 100_000 / requests


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    print("| Load | Two against one, per CPU-second | Sleeps on a lock per 100,000 requests |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, rig.backend(scratch := Path(folder), issuer) as backend:
        for load in ("one token", "warm", "cold"):
            results = defaultdict(list)
            for _ in range(rounds):
                with contextlib.ExitStack() as stack:
                    proxies = {
                        name: stack.enter_context(rig.started(setup, scratch, backend, core=None))
                        for name, setup in SETUPS.items()
                    }
                    for name, turns in run_loads(proxies, issuer, load).items():
                        results[name] += turns
            waits = lock_waits(scratch, backend, issuer, load)
            print(f"| {load} | {rig.ratio(results['two'], results['one'])} | {waits:.1f} |")


if __name__ == "__main__":
    main()

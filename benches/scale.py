"""10,000 tenants, 1,000 routes with a policy each and 1,000,000 revocations, beside one of each."""

import contextlib
import os
import sqlite3
import statistics
import tempfile
import time
from pathlib import Path

import contenders
import rig

TENANTS, ROUTES, REVOCATIONS = 10_000, 1_000, 1_000_000


def fill_store(folder: Path) -> None:
    with contextlib.closing(sqlite3.connect(folder / "data/claimgate.db")) as store, store:
        marks = sorted(os.urandom(16) for _ in range(REVOCATIONS))
        rows = ((mark, int(time.time()), 253_402_300_799) for mark in marks)
        store.executemany("INSERT INTO revocations (mark, issued_until, keep_until) VALUES (?, ?, ?)", rows)


def wait_until_quiet(pid: int) -> None:
    """Until the first fetch of every tenant's keys is over."""
    for _ in range(120):
        before = rig.cpu_seconds(pid)
        time.sleep(1)
        if rig.cpu_seconds(pid) - before < 0.05:
            return


def fill_cache(scratch: Path, backend: int, issuer: rig.Issuer) -> list[float]:
    """The peak memory with one token, and after each lot of tokens that come twice and so are kept."""
    with rig.started(contenders.claimgate, scratch, backend) as proxy:
        peaks = [rig.load(*proxy, rig.one_request(issuer), 1).peak_mb]
        for requests in rig.cold_requests(issuer):
            rig.load(*proxy, requests, 60, "once")
            peaks.append(rig.load(*proxy, requests, 60, "once").peak_mb)
        return peaks


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    users = range(rig.WARM_USERS)
    spread = (f"{contenders.prefix_of(n)}/{n} {issuer.token(iss=contenders.issuer_of(10 * n))}" for n in users)
    setups = {
        "small": (1, 1, rig.warm_requests(issuer)),
        "large": (TENANTS, ROUTES, rig.requests_file("spread", spread)),
    }
    results: dict[str, list[rig.Result]] = {name: [] for name in setups}
    starts = []
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        port, folders, resident = rig.free_port(), {name: Path(tempfile.mkdtemp(dir=scratch)) for name in setups}, []
        for is_filled in (False, True):
            if is_filled:
                fill_store(folders["large"])
            command = contenders.claimgate(folders["large"], port, backend)
            with rig.running(command, port, folders["large"], rig.PROXY_CORE) as pid:
                rig.status(port, "/orders", issuer.token())
                wait_until_quiet(pid)
                resident.append(rig.megabytes(pid, "VmRSS"))

        for _ in range(rounds):
            with contextlib.ExitStack() as stack:
                proxies = {}
                for name, (tenants, routes, _) in setups.items():
                    port = rig.free_port()
                    command = contenders.claimgate(folders[name], port, backend, tenants, routes)
                    started = time.monotonic()
                    pid = stack.enter_context(rig.running(command, port, folders[name], rig.PROXY_CORE))
                    rig.status(port, "/_auth/jwks.json", "none")
                    starts += [time.monotonic() - started] * (name == "large")
                    wait_until_quiet(pid)
                    proxies[name] = pid, port
                for name, turns in rig.warm(proxies, {name: setup[2] for name, setup in setups.items()}).items():
                    results[name] += turns
        empty, *filled = fill_cache(Path(scratch), backend, issuer)

    print("\n".join(f"warm, {name}: {rig.median(turns)}" for name, turns in results.items()))
    print(f"large against small: {rig.ratio(results['large'], results['small'])}")
    print(f"first answer after {statistics.median(starts):.1f} s")
    print(f"{(resident[1] - resident[0]) * 1e6 / REVOCATIONS:.0f} bytes per revocation")
    print(f"memory that tokens take, as ever more come: {', '.join(f'{peak - empty:.0f}' for peak in filled)} MB")


if __name__ == "__main__":
    main()

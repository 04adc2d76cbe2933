"""How far two replicas on one Redis go past a rate limit when one user floods both."""

import contextlib
import http.client
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import revocation
import rig

FLOOD_SECONDS = 5
# So many requests in so many seconds.
QUOTAS = [(100, 3600), (2000, 3600), (100, 1)]


def flood(port: int, token: str, start: float) -> list[int]:
    statuses = []
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        time.sleep(max(0, start - time.time()))
        while time.time() < start + FLOOD_SECONDS:
            statuses.append(revocation.ask(connection, "GET", "/orders/7", token))
    return statuses


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for requests, seconds in QUOTAS:
            limit = f'[rate_limits.plan]\nper = "user"\nrequests = {requests}\nevery = {seconds}'
            exact = requests + requests * FLOOD_SECONDS // seconds
            with contextlib.ExitStack() as stack, ProcessPoolExecutor(2) as pool:
                ports = list(revocation.start_replicas(stack, scratch, backend, backend, limit))
                for _ in range(rounds):
                    floods = pool.map(flood, ports, [issuer.token()] * 2, [time.time() + 0.5] * 2)
                    statuses = [status for statuses in floods for status in statuses]
                    if set(statuses) != {200, 429}:
                        raise SystemExit(f"the answers were {set(statuses)}")
                    print(
                        f"{requests} every {seconds} s: {statuses.count(200)} of {len(statuses)} passed; exact is {exact}"
                    )


if __name__ == "__main__":
    main()

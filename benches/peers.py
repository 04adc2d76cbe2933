"""Claimgate beside Envoy, HAProxy, and nginx with no authentication."""

import contextlib
import tempfile
from collections import defaultdict
from pathlib import Path

import contenders
import rig

HOP, OURS, PEERS = "nginx, no authentication", ["Claimgate", "Claimgate, identity as a header"], ["HAProxy", "Envoy"]
SETUPS: dict[str, rig.Setup] = {
    HOP: contenders.nginx,
    OURS[0]: contenders.claimgate,
    PEERS[0]: contenders.haproxy,
    OURS[1]: contenders.claimgate_with(upstream='credential = "none"\nheaders = { X-User = "sub" }'),
    PEERS[1]: contenders.envoy,
}


def check_refusals(name: str, port: int, issuer: rig.Issuer) -> None:
    good = issuer.token()
    forged = f"{good.rsplit('.', 1)[0]}.{issuer.token().rsplit('.', 1)[1]}"
    wrong = [{"iss": "https://other.example"}, {"aud": "other"}, {"exp": 1}, {"roles": ["user"]}]
    for token in [forged, *(issuer.token(**changes) for changes in wrong)]:
        if rig.status(port, "/orders/7", token) not in (401, 403):
            raise SystemExit(f"{name} did not refuse a bad token")


def report(results: dict[str, dict[str, list[rig.Result]]], expired: dict[str, list[rig.Result]]) -> None:
    print("| | warm | cold | p99, warm | p99, cold | memory, warm | memory, cold |\n|---|---|---|---|---|---|---|")
    for name in [HOP, *OURS, *PEERS]:
        both = [rig.median(runs[name]) for runs in results.values()]
        cells = [f"{run.per_cpu_second:,.0f}" for run in both] + [f"{run.p99_ms:.1f} ms" for run in both]
        cells += [f"{max(run.peak_mb for run in runs[name]):.0f} MB" for runs in results.values()]
        print(f"| {name} | {' | '.join(cells)} |")
    for kind, runs in results.items():
        _, best = max((rig.median(runs[name]).per_cpu_second, name) for name in PEERS)
        print(f"\n{kind}:")
        for name, other in [(OURS[0], best), (OURS[0], HOP), (OURS[1], best)]:
            print(f"  {name} against {other}: {rig.ratio(runs[name], runs[other])}")
    print("\nan expired token:")
    for name, turns in expired.items():
        print(f"  {name}: {rig.median(turns).per_cpu_second:,.0f}")
    print(f"  {OURS[0]} against {PEERS[0]}: {rig.ratio(expired[OURS[0]], expired[PEERS[0]])}")


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    warm, cold = dict.fromkeys(SETUPS, rig.warm_requests(issuer)), rig.cold_requests(issuer)
    results: dict[str, dict[str, list[rig.Result]]] = {"warm": defaultdict(list), "cold": defaultdict(list)}
    expired: dict[str, list[rig.Result]] = defaultdict(list)
    dead_token = rig.requests_file("expired", iter([f"/orders/1 {issuer.token(iat=1, exp=2)}"]))
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for _ in range(rounds):
            with contextlib.ExitStack() as stack:
                proxies = rig.start_all(stack, SETUPS, Path(scratch), backend)
                for name in OURS + PEERS:
                    check_refusals(name, proxies[name][1], issuer)
                rig.add_turns(results["warm"], rig.warm(proxies, warm))
                rig.add_turns(results["cold"], rig.cold(proxies, cold))
                rig.add_turns(expired, rig.refused({name: proxies[name] for name in (OURS[0], PEERS[0])}, dead_token))
    print(f"Tokens of {len(issuer.token())} bytes; medians of {rounds * rig.TURNS} turns; requests per CPU-second.\n")
    report(results, expired)


if __name__ == "__main__":
    main()

"""Claimgate beside Envoy, HAProxy, and nginx with no authentication."""

import contextlib
import tempfile
from collections import defaultdict
from pathlib import Path

import contenders
import rig

HOP, OURS, PEERS = "nginx, no authentication", ["Claimgate", "Claimgate, minting EdDSA"], ["HAProxy", "Envoy"]
SETUPS: dict[str, rig.Setup] = {
    HOP: contenders.nginx,
    OURS[0]: contenders.claimgate,
    PEERS[0]: contenders.haproxy,
    OURS[1]: contenders.claimgate_with('mint.algorithm = "EdDSA"'),
    PEERS[1]: contenders.envoy,
}


def check_refusals(name: str, port: int, issuer: rig.Issuer) -> None:
    good = issuer.token()
    forged = f"{good.rsplit('.', 1)[0]}.{issuer.token().rsplit('.', 1)[1]}"
    wrong = [{"iss": "https://other.example"}, {"aud": "other"}, {"exp": 1}, {"roles": ["user"]}]
    for token in [forged, *(issuer.token(**changes) for changes in wrong)]:
        if rig.status(port, "/orders/7", token) not in (401, 403):
            raise SystemExit(f"{name} did not refuse a bad token")


def report(results: dict[str, dict[str, list[rig.Result]]]) -> None:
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


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    warm, cold = dict.fromkeys(SETUPS, rig.warm_requests(issuer)), rig.cold_requests(issuer)
    results: dict[str, dict[str, list[rig.Result]]] = {"warm": defaultdict(list), "cold": defaultdict(list)}
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for _ in range(rounds):
            with contextlib.ExitStack() as stack:
                proxies = {
                    name: stack.enter_context(rig.started(setup, Path(scratch), backend))
                    for name, setup in SETUPS.items()
                }
                for name in OURS + PEERS:
                    check_refusals(name, proxies[name][1], issuer)
                for kind, turns in (("warm", rig.warm(proxies, warm)), ("cold", rig.cold(proxies, cold))):
                    for name in proxies:
                        results[kind][name] += turns[name]
    print(f"Tokens of {len(issuer.token())} bytes; medians of {rounds * rig.TURNS} turns; requests per CPU-second.\n")
    report(results)


if __name__ == "__main__":
    main()

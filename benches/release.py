"""This build beside an earlier one, whose binary is named in CLAIMGATE_RELEASE."""

import contextlib
import os
import tempfile
from collections import defaultdict
from pathlib import Path

import contenders
import rig


def earlier(folder: Path, port: int, backend: int) -> list[str]:
    return [os.environ["CLAIMGATE_RELEASE"], *contenders.claimgate(folder, port, backend)[1:]]


def main() -> None:
    if "CLAIMGATE_RELEASE" not in os.environ:
        raise SystemExit("set CLAIMGATE_RELEASE to the path of an earlier version's release build")
    rounds, issuer = rig.rounds(), rig.Issuer()
    setups: dict[str, rig.Setup] = {"this": contenders.claimgate, "earlier": earlier}
    warm, cold = dict.fromkeys(setups, rig.warm_requests(issuer)), rig.cold_requests(issuer)
    results: dict[str, dict[str, list[rig.Result]]] = {"warm": defaultdict(list), "cold": defaultdict(list)}
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for _ in range(rounds):
            with contextlib.ExitStack() as stack:
                proxies = rig.start_all(stack, setups, Path(scratch), backend)
                rig.add_turns(results["warm"], rig.warm(proxies, warm, rig.at_once))
                rig.add_turns(results["cold"], rig.cold(proxies, cold, rig.at_once))
    for kind, runs in results.items():
        print(f"{kind}, against the earlier one: {rig.ratio(runs['this'], runs['earlier'])}")


if __name__ == "__main__":
    main()

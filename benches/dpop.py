"""A known token with a DPoP proof, beside a bearer token that is new."""

import hashlib
import json
import tempfile
import time
import uuid
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

import contenders
import rig

SITE = "https://api.example.com"
REQUESTS_PER_TURN = rig.COLD_USERS // rig.TURNS


def compact(value: dict[str, object]) -> bytes:
    return json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


class Holder:
    """One user, with an ES256 key and a token that is bound to it."""

    def __init__(self, issuer: rig.Issuer) -> None:
        self.key = ec.generate_private_key(ec.SECP256R1())
        point = self.key.public_key().public_numbers()
        x, y = (rig.b64(number.to_bytes(32, "big")) for number in (point.x, point.y))
        jwk: dict[str, object] = {"crv": "P-256", "kty": "EC", "x": x, "y": y}
        self.header = rig.b64(compact({"typ": "dpop+jwt", "alg": "ES256", "jwk": jwk}))
        self.token = issuer.token(cnf={"jkt": rig.b64(hashlib.sha256(compact(jwk)).digest())})

    def request(self, path: str) -> str:
        digest = rig.b64(hashlib.sha256(self.token.encode()).digest())
        claims = {"jti": str(uuid.uuid4()), "htm": "GET", "htu": SITE + path, "iat": int(time.time()), "ath": digest}
        signed = f"{self.header}.{rig.b64(compact(claims))}"
        halves = utils.decode_dss_signature(self.key.sign(signed.encode(), ec.ECDSA(hashes.SHA256())))
        signature = rig.b64(b"".join(half.to_bytes(32, "big") for half in halves))
        return f"{path}\tAuthorization: DPoP {self.token}\tDPoP: {signed}.{signature}"


def fresh_proofs(holders: list[Holder], folder: Path) -> Path:
    """A proof lasts a minute and works once, so each turn needs its own."""
    file = folder / "proofs"
    file.write_text("\n".join(holders[n % len(holders)].request(f"/orders/{n}") for n in range(REQUESTS_PER_TURN)))
    return file


def one_round(holders: list[Holder], cold: list[Path], folder: Path, backend: int) -> dict[str, list[rig.Result]]:
    setup = contenders.claimgate_with(f'public_url = "{SITE}"')
    with rig.started(setup, folder, backend) as bound, rig.started(setup, folder, backend) as bearer:
        proxies = {"DPoP": bound, "new bearer token": bearer}
        rig.load(*bound, fresh_proofs(holders, folder), 60, "once")

        def turn(name: str, number: int) -> rig.Result:
            requests = fresh_proofs(holders, folder) if name == "DPoP" else cold[number]
            return rig.load(*proxies[name], requests, 60, "once")

        return rig.in_turns(proxies, turn)


def main() -> None:
    rounds, issuer = rig.rounds(), rig.Issuer()
    holders, cold = [Holder(issuer) for _ in range(rig.WARM_USERS)], rig.cold_requests(issuer)
    results: dict[str, list[rig.Result]] = {"DPoP": [], "new bearer token": []}
    with tempfile.TemporaryDirectory() as scratch, rig.backend(Path(scratch), issuer) as backend:
        for _ in range(rounds):
            for name, turns in one_round(holders, cold, Path(scratch), backend).items():
                results[name] += turns
    for name, turns in results.items():
        print(f"{name}: {rig.median(turns).per_cpu_second:,.0f} requests per CPU-second")
    print(f"DPoP against a new bearer token: {rig.ratio(*results.values())}")


if __name__ == "__main__":
    main()

"""A provider's process, which never outlives this one."""

import os
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

PATIENCE_SECONDS = 120
T = TypeVar("T")


class Process:
    def __init__(self, home: Path) -> None:
        self.home = home
        self.log = home / "provider.log"
        self.log.touch()
        self.child: subprocess.Popen[bytes] | None = None
        self.reservation = socket.socket()

    def reserve_port(self) -> int:
        """Keeps a port from others. The child can bind it, since this never listens."""
        self.reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.reservation.bind(("127.0.0.1", 0))
        return self.reservation.getsockname()[1]

    def start(self, *command: str | Path, **environment: str) -> None:
        """Must run on the main thread: the child is killed when its thread ends."""
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command],
                cwd=self.home,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_for(self, attempt: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (result := attempt()) is None:
            if self.child and self.child.poll() is not None:
                raise RuntimeError(f"The provider exited with {self.child.returncode}.")
            if time.monotonic() > deadline:
                raise TimeoutError("The provider did not become ready.")
            time.sleep(0.05)
        return result

    def last_output(self) -> str:
        return self.log.read_text(errors="replace")[-3000:]

    def stop(self) -> None:
        # The provider has nothing worth saving, so it need not stop in good order.
        if self.child:
            self.child.kill()
            self.child.wait()

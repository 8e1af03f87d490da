"""The other ranks of a training job on this node.

Lightning would start them by running the process's command line again, which in a sweep or a launcher's worker is
not this job. So each gets the job's config itself.
"""

import json
import os
import socket
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from otsm_torch.cli.dispatch import reported, run_command
from otsm_torch.cli.launching import environment
from otsm_torch.learning.cluster import slurm_starts_ranks

_GRACE_SECONDS = 30  # for this rank to end by itself once another has failed, and for the others once this has ended


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def other_ranks(config: dict[str, Any], devices: int, nodes: int) -> Iterator[Callable[[], None]]:
    """Yields the function that the first rank starts them with. It does nothing where Slurm or torchrun has."""
    if devices == 1 or "LOCAL_RANK" in os.environ or slurm_starts_ranks(devices, nodes):
        yield lambda: None
        return
    children: list[subprocess.Popen[bytes]] = []
    ended = threading.Event()

    def watch(child: subprocess.Popen[bytes]) -> None:
        if child.wait() and not ended.wait(_GRACE_SECONDS):  # This rank may be waiting for it, deep in torch.
            print(f"error: another rank ended with status {child.returncode}. See its message above.", file=sys.stderr)
            for other in children:
                other.kill()
            os._exit(1)

    def start() -> None:
        for rank in range(1, devices):
            own = {"LOCAL_RANK": str(rank), "PYTHONPATH": os.pathsep.join(sys.path)}
            child = subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, env=os.environ | own)
            children.append(child)
            assert child.stdin is not None
            with child.stdin as pipe:
                pipe.write(json.dumps(config).encode())
            threading.Thread(target=watch, args=(child,), daemon=True).start()

    # With several nodes, the user's own variables say where they meet, as for any Lightning run.
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port()), "NODE_RANK": "0"} if nodes == 1 else {}
    try:
        with environment(meeting | {"WORLD_SIZE": str(devices * nodes), "LOCAL_RANK": "0"}):
            if LightningEnvironment().node_rank():
                start()
            yield start
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_GRACE_SECONDS)
    finally:
        ended.set()
        for child in children:
            child.kill()
            child.wait()
        if torch.distributed.is_initialized():  # The sweep's next job needs a group of its own.
            torch.distributed.destroy_process_group()


def _rank() -> None:
    warnings.simplefilter("ignore")  # The first rank has given them.
    run_command("train", json.load(sys.stdin))


if __name__ == "__main__":
    sys.exit(reported(_rank))

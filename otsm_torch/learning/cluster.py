"""Training under a scheduler: which processes are the ranks, and what its signals do."""

import os
import signal
import subprocess
import threading
import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from otsm_torch.errors import InputError

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


def slurm_starts_ranks(devices: int, nodes: int) -> bool:
    """Whether Slurm's tasks are the ranks. Lightning takes them to be, however few there are."""
    if devices * nodes == 1 or TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return False
    tasks = int(os.environ["SLURM_NTASKS"])
    if tasks == nodes == 1:
        return False
    if tasks != devices * nodes or os.environ.get("SLURM_NTASKS_PER_NODE") != str(devices):
        raise InputError(
            f"Slurm's {tasks} tasks do not match trainer.devices={devices} and trainer.num_nodes={nodes}. "
            f"Use srun --nodes={nodes} --ntasks-per-node={devices}."
        )
    return True


def cluster_plugins(devices: int, nodes: int) -> list[ClusterEnvironment]:
    """Lightning's own requeueing is left off: it saves a file that any later run would take for its own."""
    if slurm_starts_ranks(devices, nodes):
        return [SLURMEnvironment(auto_requeue=False)]
    return [LightningEnvironment()] if "SLURM_NTASKS" in os.environ and not TorchElasticEnvironment.detect() else []


class DeferredSignals:
    """Holds a signal back until a step has ended and been saved, and then lets it do what it would have done.

    Build it before Lightning sets its own handlers. A second Ctrl-C acts at once.
    """

    def __init__(self) -> None:
        found = {number: signal.getsignal(number) for number in _STOPS}
        main = threading.current_thread() is threading.main_thread()
        self._handlers = {n: handler for n, handler in found.items() if main and handler not in (None, signal.SIG_IGN)}
        self._waiting = 0

    def listen(self) -> None:
        for number in self._handlers:
            signal.signal(number, self._hold)

    def restore(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _hold(self, number: int, _: Any) -> None:
        if self._waiting == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._waiting = number

    def agreed(self, trainer: lightning.Trainer) -> int:
        """The signal that any rank has had, or 0. Every rank must call this."""
        number = torch.tensor(self._waiting, device=trainer.strategy.root_device)
        if trainer.world_size > 1:
            torch.distributed.all_reduce(number, torch.distributed.ReduceOp.MAX)
        return int(number)

    def deliver(self, number: int, trainer: lightning.Trainer) -> None:
        self._waiting = 0
        self.restore()
        job = os.environ.get("SLURM_JOB_ID")
        if job and number == signal.SIGUSR1 and self._handlers.get(number) == signal.SIG_DFL:
            if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
                job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
            if trainer.is_global_zero:  # Training goes on until Slurm's SIGTERM comes.
                _requeue(job)
        else:
            signal.raise_signal(number)
        self.listen()


def _requeue(job: str) -> None:
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"The checkpoint is saved, but the job could not be requeued: {error}", stacklevel=1)

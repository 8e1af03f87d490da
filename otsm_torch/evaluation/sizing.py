"""How many frames an evaluation takes at once, and in how many processes."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import nn

from otsm_torch._compute.workers import can_fork, usual_processes
from otsm_torch._identity import is_users
from otsm_torch.errors import check_number, plain
from otsm_torch.evaluation.plan import Case
from otsm_torch.settings import check_batch, warn_no_effect
from otsm_torch.settings.frame import frame_cost

_BATCH_SAMPLES, _BATCHES_A_TASK = 2**20 + 2**11, 4  # 256 frames of the default size, and 1,024
_LARGEST_BATCH, _USERS_BATCH = 1024, 64


@dataclass(frozen=True)
class Sizes:
    batch: int  # the frames that are drawn at once
    task: int  # the most that a process takes on at once
    users_code: bool  # It may need any memory, and may keep a state that a forked copy would lose.

    @staticmethod
    def of(case: Case, receivers: Iterable[nn.Module], batch_size: int | None) -> "Sizes":
        parts = (part for root in (*receivers, *case.stages.modules.values()) for part in root.modules())
        users_code = any(is_users(type(part)) for part in parts)
        if batch_size is not None:
            check_batch(batch_size, case.frame, scenario=case.scenario)
            return Sizes(plain(batch_size), plain(batch_size), users_code)
        fitting = max(1, _BATCH_SAMPLES // frame_cost(case.frame, case.scenario))
        batch = min(fitting, _USERS_BATCH if users_code else _LARGEST_BATCH)
        return Sizes(batch, batch if users_code else _BATCHES_A_TASK * batch, users_code)

    def step(self, frames: int, parts: int) -> int:
        """The frames of a task, for a point of so many that should go to so many processes."""
        return self.task if parts == 1 else min(self.task, max(self.batch // 2, -(-frames // parts)))


def process_count(processes: int | None, device: torch.device, sizes: Iterable[Sizes]) -> int:
    possible = device.type == "cpu" and can_fork()
    if processes is None:
        return usual_processes() if possible and not any(each.users_code for each in sizes) else 1
    check_number("processes", processes, 1, 1024, whole=True)
    if processes > 1 and not possible:
        warn_no_effect("processes", "here. It needs the CPU, Linux and the main thread. Use shards")
    return plain(processes) if possible else 1

"""The folder of each job, as the resolvers and the callback that conf/job.yaml gives Hydra."""

import hashlib
import os
import re
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

_LONGEST_NAME = 200  # bytes; file systems allow 255


def _tag(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:6]


def _new_folder(kind: str) -> str:
    """No two runs get the same one. But a Slurm job that is requeued finds its own again."""
    job = os.environ.get("SLURM_JOB_ID")
    tag = _tag(" ".join([job, *sys.argv[1:]])) if job else secrets.token_hex(3)
    if job and os.environ.get("SLURM_RESTART_COUNT", "0") != "0":
        for earlier in sorted(Path("outputs", kind).glob(f"*_{tag}"), reverse=True):
            if any(earlier.iterdir()):
                return earlier.as_posix()
    return f"outputs/{kind}/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{tag}"


def register_resolvers(command: str, swept: set[str]) -> None:
    def swept_settings(*, _root_: DictConfig) -> str:
        """Shards of one evaluation share a folder. Any other job of a sweep gets one of its own."""
        keys = swept | {key.lstrip("+") for key in OmegaConf.select(_root_, "hydra.sweeper.params") or ()}
        own = [o for o in _root_.hydra.overrides.task if o.partition("=")[0].lstrip("+") in keys - {"shard"}]
        name = re.sub(r"[^\w.=,-]+", "", ",".join(own))
        return name if len(name.encode()) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME // 4]}_{_tag(name)}"

    OmegaConf.register_new_resolver(
        "otsm.new_folder", lambda kind=command: _new_folder(kind), replace=True, use_cache=True
    )
    OmegaConf.register_new_resolver("otsm.either", lambda first, second: str(first or second), replace=True)
    OmegaConf.register_new_resolver("otsm.swept", swept_settings, replace=True)


class Tidy(Callback):
    """Hydra makes a job's folder before the job runs. This takes it away again if nothing was written."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.run.dir).absolute()
        self._made = [path for path in (folder, *folder.parents) if not path.exists()]

    def on_run_end(self, config: DictConfig, **_: Any) -> None:
        with suppress(OSError):
            for path in self._made:
                path.rmdir()

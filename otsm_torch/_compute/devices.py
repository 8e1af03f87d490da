"""Refusing a device that is not there, or that cannot do the work."""

from typing import Any

import torch

from otsm_torch.errors import InputError

_NO_MPS = "torch has no complex Cholesky factorisation or solve on Apple's mps, and the receivers need both."


def usable_device(name: Any) -> torch.device:
    if str(name).partition(":")[0] == "mps":
        raise InputError(f"{_NO_MPS} Set device=cpu.")
    try:
        return torch.zeros(1, device=str(name)).cpu().to(str(name)).device
    except (RuntimeError, AssertionError, NotImplementedError, ImportError) as error:
        raise InputError(f"The device '{name}' is not available here. Set device=cpu.") from error


def usable_accelerator(name: str, devices: int) -> str:
    """For Lightning, whose own "auto" and "gpu" would take mps."""
    if name == "mps":
        raise InputError(f"{_NO_MPS} Set trainer.accelerator=cpu.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return "cpu"
    if not torch.cuda.is_available():
        raise InputError("torch finds no CUDA GPU here. Install a CUDA build of torch, or set trainer.accelerator=cpu.")
    if devices > (count := torch.cuda.device_count()):
        raise InputError(f"There are {count} GPUs here, and not {devices}. Set trainer.devices={count}.")
    return "cuda"

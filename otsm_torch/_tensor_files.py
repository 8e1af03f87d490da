"""Safetensors files with a format version and a JSON header."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from otsm_torch._files import atomic, check_stamp, stamp

WEIGHTS_NAME = "weights.safetensors"  # in a training run's folder
DAMAGE = (safetensors.SafetensorError, KeyError, TypeError, ValueError, AttributeError, RuntimeError)


def write_tensors(path: Path, kind: str, header: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    copies = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}  # Tied ones share memory.
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(copies, {"otsm_torch": json.dumps(stamp(kind) | header)}))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors. A damaged file raises one of `DAMAGE`."""
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads((file.metadata() or {}).get("otsm_torch", "null"))
        check_stamp(header, kind, path)
        return header, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118

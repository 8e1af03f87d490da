"""The stored model of a measured amplifier."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute.pinning import pinned
from otsm_torch._files import read_stamped, write_stamped
from otsm_torch.errors import check_number
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER


@pinned
@dataclass(frozen=True)
class AmplifierModel:
    """Coefficients [depth + 1, order + 1] of (12), for an input whose largest measured magnitude is 1.

    They are scaled to a linear gain of 1 at the measured drive.
    """

    coefficients: Tensor

    def save(self, path: Path, details: dict[str, Any]) -> None:
        """As JSON, with `details` beside the coefficients."""
        write_stamped(path, "amplifier", details | {"coefficients": torch.view_as_real(self.coefficients).tolist()})

    @staticmethod
    def load(path: str | Path) -> "AmplifierModel":
        """Read a fit.json, or the folder that holds one."""
        path = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
        with read_stamped(path, "amplifier") as content:
            pairs = torch.tensor(content["coefficients"], dtype=torch.float64)
            if pairs.ndim != 3 or pairs.shape[-1] != 2 or not (pairs.abs() < 1e12).all() or not pairs.any():
                raise ValueError("the coefficients are not a table of finite [real, imaginary] pairs")
            check_number("its depth", pairs.shape[0] - 1, 0, MAX_AMPLIFIER_DEPTH)
            check_number("its order", pairs.shape[1] - 1, 0, MAX_AMPLIFIER_ORDER)
            return AmplifierModel(torch.view_as_complex(pairs))

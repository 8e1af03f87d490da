"""The stored model of a measured amplifier."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch._files import read_stamped, write_stamped
from otsm_torch.errors import check_number
from otsm_torch.impairments.amplifier import AmplifierValues, PowerAmplifier, amplified
from otsm_torch.impairments.behaviour import REACH, Behaviour, spacing_of, with_silence
from otsm_torch.settings import MAX_AMPLIFIER_DEPTH, MAX_AMPLIFIER_ORDER


@pinned
@dataclass(frozen=True)
class AmplifierModel:
    """A fitted amplifier, scaled to a linear gain of 1 at the measured drive. Call it on samples `[batch, time]`.

    Attributes:
        coefficients: Of (12), `[depth + 1, order + 1]`, for an input whose largest measured magnitude is 1. The
            paper's link uses these.
        behaviour: The model of the kind that was asked for, which the analogue link uses. None in a version 1 file.
        sample_rate_hz: Of the measurement, or None.
        input_peak: The largest measured magnitude. A larger input is limited to it.

    Example:
        >>> cubic = AmplifierModel(torch.tensor([[1, 0, -0.25]], dtype=torch.complex128), input_peak=2.0)
        >>> cubic(torch.tensor([[0.1 + 0j, 2, 9]])).abs().round(decimals=2)
        tensor([[0.1000, 1.5000, 1.5000]])
    """

    coefficients: Tensor
    behaviour: Behaviour | None = None
    sample_rate_hz: float | None = None
    input_peak: float = 1.0

    def __call__(self, samples: Tensor, sample_rate_hz: float | None = None) -> Tensor:
        """In the units of the measured input, and at its sample rate unless another is given. Gradients pass."""
        spacing = spacing_of(sample_rate_hz, self.sample_rate_hz)
        padded = with_silence(samples / self.input_peak, REACH * spacing)
        return self.input_peak * self.periodic(padded, spacing)[:, : samples.shape[1]]

    def periodic(self, samples: Tensor, spacing: float = 1.0) -> Tensor:
        """For one period in units of `input_peak`, with `spacing` samples to each of the measurement's."""
        if self.behaviour is not None:
            return amplified(self.behaviour, samples, spacing)
        values = AmplifierValues(self.coefficients[None].to(samples.device), samples.real.new_ones(1))
        depth = len(self.coefficients) - 1
        return PowerAmplifier()(torch.cat([samples[:, samples.shape[1] - depth :], samples], 1), values)[:, depth:]

    def save(self, path: Path, details: dict[str, Any]) -> None:
        """As JSON, with `details` beside the model."""
        own = {
            "sample_rate_hz": self.sample_rate_hz,
            "coefficients": torch.view_as_real(self.coefficients).tolist(),
            "behaviour": self.behaviour and self.behaviour.to_dict(),
        }
        write_stamped(path, "amplifier", {"input_peak": self.input_peak} | details | own)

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
            rate, peak, stored = content.get("sample_rate_hz"), content.get("input_peak", 1), content.get("behaviour")
            check_number("its sample rate", 1 if rate is None else rate, 1, 1e12)
            check_number("its input_peak", peak, 1e-30, 1e30)
            behaviour = None if stored is None else Behaviour.from_dict(stored)
            return AmplifierModel(torch.view_as_complex(pairs), behaviour, rate, peak)

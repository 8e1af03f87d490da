"""A model's error over the time of a capture."""

from dataclasses import dataclass

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import signal_power
from otsm_torch.amplifiers.doubts import output_of
from otsm_torch.amplifiers.inspection import Inspected
from otsm_torch.impairments import AmplifierModel

_TIMES, _LEAST_AVERAGED = 1000, 64


@dataclass(frozen=True)
class Residual:
    """Also over the parts that the fit left out.

    Attributes:
        name: Of the capture.
        times: Indices of the input.
        error_db: Around each, over the output's mean power.
        used: The indices that the fit used.
        causes: Why others were left out.
    """

    name: str
    times: Array
    error_db: Array
    used: range
    causes: tuple[str, ...]

    @staticmethod
    def of(inspected: Inspected, model: AmplifierModel) -> "Residual":
        whole, sound = inspected.capture.whole(), inspected.capture.aligned
        errors = abs(whole.y - output_of(model, whole.x)) ** 2 / signal_power(sound.y)
        size = max(_LEAST_AVERAGED, len(errors) // _TIMES)
        means = errors[: len(errors) // size * size].reshape(-1, size).mean(1)
        times = whole.first + size * np.arange(len(means)) + size // 2
        inner = slice(1, -1)  # At the ends a model lacks the neighbours.
        used = range(sound.first, sound.first + len(sound.x))
        return Residual(inspected.name, times[inner], 10 * np.log10(means[inner] + 1e-12), used, inspected.causes)

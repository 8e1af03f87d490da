"""Writing a recording back without the receiver's impairments."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from otsm_torch._compute.kernels import Array
from otsm_torch._compute.pinning import pinned
from otsm_torch.estimators.fit import FrontEnd
from otsm_torch.estimators.timing import MAX_TIMING
from otsm_torch.formats.reading import Recording
from otsm_torch.formats.writing import write_recording
from otsm_torch.impairments.iq_imbalance import iq_coefficients
from otsm_torch.impairments.timing_offset import TimingOffset
from otsm_torch.radio.demodulate import MEASURED_FRAMES, Demodulator, oversampling_of
from otsm_torch.receivers import Calibration, Receiver
from otsm_torch.settings import FrameFormat

_BLOCK, _MARGIN = 2**16, 256


def _compensated(frames: Demodulator, measured: dict[str, float], rate: float, timing: float) -> Iterator[Array]:
    value = {name: torch.tensor([number], dtype=torch.float64) for name, number in measured.items()}
    alpha, beta = iq_coefficients(value["rx_iq_gain_db"], value["rx_iq_phase_deg"])
    dc, offset = torch.complex(value["rx_dc_real"], value["rx_dc_imag"]), torch.full_like(alpha.real, timing)
    front_end = FrontEnd(alpha.abs(), dc, beta / alpha.conj(), offset)
    recording, calibration = frames.recording, frames.calibration
    for first in range(0, len(recording), _BLOCK):
        samples = torch.from_numpy(recording.read(first - _MARGIN, _BLOCK + 2 * _MARGIN))[None]
        if calibration is not None:  # Around the DC, which a block that is partly silent does not show in its mean.
            samples = calibration.front_end(samples, frames.level, dc[:, None])
        samples = front_end.unmix(samples)
        kept = TimingOffset().undo(samples, offset)[0, _MARGIN:-_MARGIN][: len(recording) - first].numpy()
        yield kept * np.exp(2j * math.pi * measured["cfo_hz"] / rate * np.arange(first, first + len(kept)))


@pinned
def compensate(
    recording: Recording,
    output: str | Path,
    frame: FrameFormat,
    receiver_for: Callable[[FrameFormat], Receiver],
    oversampling: int | None = None,
    calibration: Calibration | str | Path | None = None,
) -> dict[str, float]:
    """Remove the Rx DC, the Rx image and the carrier offset, as measured on the first frames. Returns those values.

    At one sample a symbol the timing offset goes too; an oversampled recording has lost nothing to it. Phase
    noise stays, as one link cannot tell the receiver's from the sender's. A `calibration`'s Rx part goes first,
    and the values are then of what it leaves.
    """
    step = oversampling_of(recording, frame, oversampling)
    given = None if calibration is None else Calibration.load(calibration)
    frames = Demodulator(recording, frame, receiver_for, step, given, measure_calibrated=True)
    for _ in zip(range(MEASURED_FRAMES), frames.arrivals()):
        pass
    measured, rate = frames.measurements(), frame.sample_rate_hz * step
    timing = min(MAX_TIMING, max(-MAX_TIMING, measured["timing_offset"])) if step == 1 else 0.0
    write_recording(output, _compensated(frames, measured, rate, timing), rate, description="Rx impairments removed")
    return measured

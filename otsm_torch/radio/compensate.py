"""Writing a recording back without the receiver's impairments."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otsm_torch._compute import Array, pinned
from otsm_torch._inputs import check_outputs, note_inputs, protecting_inputs
from otsm_torch.errors import check_number
from otsm_torch.estimators import FrontEnd
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.estimators.timing import MAX_TIMING
from otsm_torch.formats import Recording, write_recording
from otsm_torch.formats.writing import files_of
from otsm_torch.impairments import TimingOffset
from otsm_torch.impairments.iq_imbalance import iq_coefficients
from otsm_torch.radio.demodulate import Demodulator
from otsm_torch.radio.listen import Listener, given_calibration
from otsm_torch.radio.measuring import MEASURED_FRAMES
from otsm_torch.receivers import Receiver
from otsm_torch.settings import FrameFormat
from otsm_torch.settings.frame import check_one_antenna

_BLOCK, _MARGIN = 2**16, 256
_RX_MIXER = ("rx_iq_gain_db", "rx_iq_phase_deg", "rx_dc_real", "rx_dc_imag")


@torch.no_grad()
def _compensated(
    recording: Recording, frames: Demodulator, measured: dict[str, float], cycles: float, timing: float
) -> Iterator[Array]:
    gain_db, phase_deg, dc_real, dc_imag = (torch.tensor([measured[name]], dtype=torch.float64) for name in _RX_MIXER)
    (alpha, beta), dc = iq_coefficients(gain_db, phase_deg), torch.complex(dc_real, dc_imag)
    front_end, tuning = FrontEnd(alpha.abs(), dc, beta / alpha.conj(), torch.full_like(gain_db, timing)), frames.tuning
    calibration = None if tuning.resamples or tuning.shift else frames.calibration
    for first in range(0, len(recording), _BLOCK):
        samples = recording.read(first - _MARGIN, _BLOCK + 2 * _MARGIN)
        block = torch.from_numpy(samples.conj() if tuning.mirrored else samples)[None]
        if calibration is not None:  # Around the DC, which a block that is partly silent does not show in its mean.
            block = calibration.front_end(block, frames.level, dc[:, None])
        retimed = TimingOffset().undo(front_end.unmix(block), front_end.timing)
        kept = retimed[0, _MARGIN:-_MARGIN][: len(recording) - first].numpy()
        yield kept * np.exp(2j * math.pi * cycles * np.arange(first, first + len(kept)))


@pinned
@protecting_inputs()
def compensate(
    recording: Recording,
    output: str | Path,
    frame: FrameFormat,
    receiver_for: Callable[[FrameFormat], Receiver],
    oversampling: int | None = None,
    calibration: Calibration | str | Path | None = None,
    peak: float | None = None,
) -> dict[str, Any]:
    """Remove the Rx DC, the Rx image and the carrier offset, as measured on the first frames. Returns those values.

    At one sample a symbol the timing offset goes too; an oversampled recording has lost nothing to it. Phase
    noise stays, as one link cannot tell the receiver's from the transmitter's. A `calibration`'s Rx part goes first,
    and the values are then of what it leaves. A mirrored spectrum is corrected. The sample rate and the metadata
    stay, and so a signal that an annotation places off the centre goes to that place. `peak` scales the output.
    """
    check_one_antenna(frame, "compensate works on one channel at a time")
    check_number("peak", 1 if peak is None else peak, 1e-4, 1)
    note_inputs(*recording.files)
    check_outputs(*files_of(output))
    given = given_calibration(calibration, frame)
    listener = Listener(recording, frame, receiver_for, oversampling, given, measure_calibrated=True)
    frames = listener.first_frames(MEASURED_FRAMES)
    measured, rate = listener.measured()[0], frame.sample_rate_hz * listener.rate
    timing = min(MAX_TIMING, max(-MAX_TIMING, measured["timing_offset"])) if listener.rate == 1 else 0.0
    pieces = _compensated(recording, frames, measured, measured["cfo_hz"] / rate, timing)
    write_recording(output, pieces, rate, description="Rx impairments removed", peak=peak, like=recording)
    return measured

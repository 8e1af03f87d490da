"""Calibrating two radios from a recording of `transmit`'s frames."""

from collections.abc import Callable

from otsm_torch._compute import pinned
from otsm_torch.errors import check_number
from otsm_torch.estimators.calibration import Calibration
from otsm_torch.formats import Recording
from otsm_torch.radio.listen import Listener
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.calibrating import FRAMES, LEAST_FRAMES, MAX_FRAMES, check_calibrates
from otsm_torch.settings import FrameFormat


@pinned
def calibrate(
    recording: Recording,
    frame: FrameFormat,
    receiver_for: Callable[[FrameFormat], Receiver],
    oversampling: int | None = None,
    frames: int = FRAMES,
) -> Calibration:
    """Learn the lasting impairments of the transmitter and the receiver from the first `frames` frames that decode.

    The file that was sent need not be known. Send it with 4-QAM, and at the power that you will use later.
    """
    check_calibrates(frame)
    check_number("frames", frames, LEAST_FRAMES, MAX_FRAMES, whole=True)
    listener = Listener(recording, frame, receiver_for, oversampling, kept=frames)
    return listener.first_frames(frames, measure=False).calibrated()

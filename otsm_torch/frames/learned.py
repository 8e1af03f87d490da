"""Layouts that were trained with the receiver: each row has a pilot and data of its own power."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from otsm_torch._files import check_file
from otsm_torch._tensor_files import DAMAGE, WEIGHTS_NAME, read_tensors
from otsm_torch.errors import InputError
from otsm_torch.frames.layouts import Superimposed, pilot_phases
from otsm_torch.settings import FrameFormat

# Where the weights of `EndToEndModel` hold the frame.
_PILOT, _DATA, _POINTS = "rows.pilot_db", "rows.data_db", "points.coordinates"
_RANGE_DB = 300
_MAX_BYTES = 2**31


def _stored(path: str | Path) -> dict[str, Tensor]:
    path = Path(path) / WEIGHTS_NAME if Path(path).is_dir() else Path(path)
    check_file(path, _MAX_BYTES)
    try:
        tensors = {name: values.float() for name, values in read_tensors(path, "weights")[1].items()}
    except DAMAGE as error:
        raise InputError(f"{path} is not a whole weights file. Give the {WEIGHTS_NAME} of a finished run.") from error
    if not {_PILOT, _DATA} <= tensors.keys():
        raise InputError(f"{path} holds no learned frame. Give a run of experiment=end_to_end.")
    return tensors


def _stored_levels(path: str | Path) -> tuple[ArrayLike, ArrayLike]:
    tensors = _stored(path)
    return tensors[_PILOT].numpy(), tensors[_DATA].numpy()


def stored_points(path: str | Path) -> list[list[float]] | None:
    """The constellation that was learned with a frame, if any was."""
    points = _stored(path).get(_POINTS)
    return None if points is None else points.tolist()


class LearnedLayout(Superimposed):
    """`Superimposed`, with a level for the pilot and one for the data in each row. Only their differences count.

    Args:
        pilot_db: The pilot's power in each of the M rows.
        data_db: That of the data.

    Example:
        >>> layout = LearnedLayout(pilot_db=[10] + [-30] * 63, data_db=[-30] + [0] * 63)
        >>> round(FrameFormat(layout=layout).sizes.pilot_share, 2)
        0.14
    """

    pilot_db: Tensor
    data_db: Tensor

    def __init__(self, pilot_db: ArrayLike, data_db: ArrayLike) -> None:
        super().__init__()
        levels = [np.asarray(each, np.float32) for each in (pilot_db, data_db)]
        if levels[0].ndim != 1 or levels[0].shape != levels[1].shape or not (np.abs(levels) < _RANGE_DB).all():
            raise InputError(f"A learned layout needs two lists of equal length, with levels within {_RANGE_DB} dB.")
        for name, values in zip(("pilot_db", "data_db"), levels):
            self.register_buffer(name, torch.from_numpy(values.copy()))

    @staticmethod
    def load(path: str | Path) -> "LearnedLayout":
        """From the weights or the folder of a run of `experiment=end_to_end`."""
        return LearnedLayout(*_stored_levels(path))

    def data_amplitudes(self, frame: FrameFormat) -> ArrayLike:
        return 10 ** (self.data_db.double().numpy(force=True) / 20)

    def pilot(self, frame: FrameFormat) -> ArrayLike:
        data_power = np.mean(np.square(self.data_amplitudes(frame)))
        return np.sqrt(10 ** (self.pilot_db.double().numpy(force=True) / 10) / data_power) * pilot_phases(frame)

    def check(self, frame: FrameFormat) -> None:
        if frame.delay_bins != len(self.data_db) or frame.zero_rows:
            raise InputError(
                f"This layout was learned for blocks of {len(self.data_db)} rows with no guard. Set "
                f"delay_bins={len(self.data_db)} and leave guard_rows unset, or train with experiment=end_to_end."
            )


class _Shipped(LearnedLayout):
    file: str

    def __init__(self) -> None:
        super().__init__(*_stored_levels(Path(__file__).with_name(self.file)))


class ForShortDelays(_Shipped):
    file = "learned.safetensors"


class ForEvaDelays(_Shipped):
    file = "learned_eva_delays.safetensors"

"""A channel whose paths come from a file."""

import math
from functools import lru_cache
from pathlib import Path

import torch

from otsm_torch._compute import FrameRandom, power, take
from otsm_torch._identity import digest
from otsm_torch._inputs import note_inputs
from otsm_torch.channels.paths import Paths
from otsm_torch.errors import InputError
from otsm_torch.formats.paths import PathTable, read_paths
from otsm_torch.settings import MAX_DELAY, ChannelModel, FrameFormat

# Of a sample. A long flight time in single precision leaves a delay this far past the one that was meant.
_DELAY_TOLERANCE = 1e-3


@lru_cache(4)
def _read(path: Path, antennas: int, _version: tuple[int, ...] | None) -> PathTable:
    return read_paths(path, antennas)


def _table(model: ChannelModel, frame: FrameFormat) -> PathTable:
    path = Path(str(model.paths_file))
    note_inputs(path)
    status = path.stat() if path.is_file() else None
    return _read(path, frame.rx_antennas, status and (status.st_ino, status.st_mtime_ns, status.st_size))


def file_digest(model: ChannelModel, frame: FrameFormat) -> str:
    return digest(map(torch.from_numpy, vars(_table(model, frame)).values()))


def file_snapshots(model: ChannelModel, frame: FrameFormat) -> Paths:
    """All snapshots at unit power for the mean antenna, in the frame's units."""
    gains, delays_s, dopplers_hz = map(torch.from_numpy, vars(_table(model, frame)).values())
    gains = gains.flatten(1)
    gains = gains / gains.abs().amax(1 if model.paths_power == "snapshot" else (0, 1), keepdim=True)
    energy = power(gains).sum(1, keepdim=True) / frame.rx_antennas
    gains = (gains / (energy if model.paths_power == "snapshot" else energy.mean()).sqrt()).view(delays_s.shape)
    delays = delays_s * frame.sample_rate_hz
    dopplers = dopplers_hz * (frame.delay_bins * frame.sequency_bins / frame.sample_rate_hz)
    delays, dopplers = (
        (delays.round() if model.integer_delays else delays),
        (dopplers.round() if model.integer_dopplers else dopplers),
    )
    if (late := delays > frame.max_delay + _DELAY_TOLERANCE).any():
        longest = float(delays.max())
        fix = (
            f"Set max_delay={math.ceil(longest - _DELAY_TOLERANCE)}, or remove those paths."
            if longest <= MAX_DELAY
            else "Check their unit: it is seconds unless they are named delays_ns or delays_us."
        )
        raise InputError(
            f"The delays in {model.paths_file} reach {longest:.4g} samples after the first arrival, past max_delay = "
            f"{frame.max_delay}. The late paths have {power(gains)[late].sum() / power(gains).sum():.2%} of the "
            f"power. {fix}"
        )
    if dopplers_hz.abs().max() > frame.sample_rate_hz / 2:
        raise InputError(f"The Dopplers in {model.paths_file} reach past half the sample rate. Give them in Hz.")
    return Paths(gains, delays, dopplers)


def draw_snapshots(snapshots: Paths, random: FrameRandom) -> Paths:
    """One for each frame, all equally likely."""
    return take(snapshots, (random.uniform("snapshot", 1)[:, 0] * len(snapshots.gains)).long())

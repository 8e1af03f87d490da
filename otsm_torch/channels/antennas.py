"""The channel to each of the receiver's antennas, from any profile or file."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch._compute.antennas import antenna_stream, side_by_side
from otsm_torch.channels.from_file import draw_snapshots
from otsm_torch.channels.paths import Paths, draw_paths
from otsm_torch.channels.tr38901 import draw_cdl_paths, draw_tdl_paths, paths_of_fading
from otsm_torch.errors import InputError
from otsm_torch.settings import TDL_PROFILES, ChannelModel, FrameFormat
from otsm_torch.settings.channel import CDL_PROFILES

_ROUNDING = 1e-10  # With eight antennas, the matrix is singular but for this.


def correlation_matrix(ends: float, antennas: int) -> Tensor:
    """Of a uniform linear array whose first and last antenna have this correlation: TS 36.101, annex B.2.3."""
    places = torch.linspace(0, 1, antennas, dtype=torch.float64)
    return ends ** (places[:, None] - places).square()


def _correlated(values: Tensor, model: ChannelModel, random: FrameRandom) -> Tensor:
    """From independent paths `[batch, antennas, paths, ...]`. The first antenna keeps its own."""
    antennas, ends = values.shape[1], model.end_correlation
    root = torch.linalg.cholesky(correlation_matrix(ends, antennas) + _ROUNDING * torch.eye(antennas).double())
    mixed = torch.einsum("ab,nb...->na...", root.to(values), values)
    if model.has_line_of_sight:  # Mixing would make it fade. A plane wave from a Gaussian angle has the same matrix.
        across_rad = 2 * math.sqrt(-math.log(ends)) * random.normal("arrival", 1).real
        rotations = (1j * across_rad * torch.linspace(0, 1, antennas, dtype=torch.float32)).exp()
        mixed[:, :, 0] = torch.einsum("na,n...->na...", rotations.to(values), values[:, 0, 0])
    return mixed


def _from_profile(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """The antennas share the scatterers, and so the delays and the Dopplers."""
    draw = draw_tdl_paths if model.profile in TDL_PROFILES else draw_paths
    first, *others = (draw(model, frame, antenna_stream(random, k)) for k in range(frame.rx_antennas))
    paths = side_by_side([first, *(replace(first, gains=own.gains, fading=own.fading) for own in others)])
    if not others or not model.end_correlation or model.profile == "awgn":
        return paths
    if paths.fading is None:
        return replace(paths, gains=_correlated(paths.gains, model, random))
    return paths_of_fading(_correlated(paths.gains[..., None] * paths.fading, model, random), paths.delays)


def draw_channel(model: ChannelModel, frame: FrameFormat, random: FrameRandom, snapshots: Paths | None) -> Paths:
    """With an antenna axis if there are several. `snapshots` are those of the model's file, if it has one."""
    if snapshots is not None:
        paths = draw_snapshots(snapshots, random)
    else:
        paths = (draw_cdl_paths if model.profile in CDL_PROFILES else _from_profile)(model, frame, random)
    if not model.antenna_gains_db:
        return paths
    if len(model.antenna_gains_db) < frame.rx_antennas:
        raise InputError(f"antenna_gains_db needs a value for each of the {frame.rx_antennas} antennas. Add more.")
    gains_db = torch.tensor(model.antenna_gains_db[: frame.rx_antennas], dtype=torch.float64)
    return replace(paths, gains=paths.gains * (10 ** (gains_db[:, None] / 20)).to(paths.gains))

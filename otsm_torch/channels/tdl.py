"""The 3GPP TR 38.901 TDL channels, drawn by Sionna."""

import threading
from functools import lru_cache
from typing import Any

import torch

from otsm_torch._compute import FrameRandom
from otsm_torch._compute.optional import import_sionna
from otsm_torch.channels.paths import Paths, check_delays
from otsm_torch.settings import ChannelModel, FrameFormat

# Sionna's sum of sinusoids is evaluated this many times for each Doppler cycle, and interpolated in between.
_POINTS_PER_CYCLE = 64


@lru_cache
def _tdl(model: ChannelModel, _thread: int) -> Any:
    """With a generator of its own in place of Sionna's global one, and so one for each thread."""
    kind = type("Tdl", (import_sionna("phy.channel.tr38901").TDL,), {"torch_rng": torch.Generator()})
    letter, speed = model.profile[-1].upper(), model.speed_kmh / 3.6
    fixed = {"min_speed": speed, "max_speed": speed, "precision": "single", "device": "cpu"}
    return kind(letter, model.delay_spread_ns * 1e-9, model.carrier_hz, **fixed)


def draw_tdl_paths(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """Each frame has its own seed, so that it does not depend on its batch."""
    tdl = _tdl(model, threading.get_ident())
    duration = (frame.samples - 1) / frame.sample_rate_hz
    points = min(frame.samples, 2 + int(_POINTS_PER_CYCLE * model.max_doppler_hz * duration))
    coarse = []
    for seed in random.words("tdl", 1)[:, 0]:
        tdl.torch_rng.manual_seed(int(seed) >> 33)
        gains, delays_s = tdl(1, points, (points - 1) / duration)
        coarse.append(gains.reshape(-1, points))
    planes = torch.view_as_real(torch.stack(coarse)).movedim(-1, 2).flatten(1, 2)
    planes = torch.nn.functional.interpolate(planes, frame.samples, mode="linear", align_corners=True)
    fading = torch.complex(planes[:, 0::2], planes[:, 1::2])
    delays = (delays_s.reshape(1, -1) * frame.sample_rate_hz).expand(random.count, -1)
    check_delays(delays, frame, model)
    # A path's size goes into its gain, so that the CSI error of (48) acts as it does on the other profiles.
    size = fading.abs().square().mean(-1).sqrt()
    return Paths(size.to(fading.dtype), delays, torch.zeros_like(delays), fading / size[..., None])

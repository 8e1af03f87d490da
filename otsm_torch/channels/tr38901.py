"""The tapped and the clustered delay lines (TDL, CDL) of 3GPP TR 38.901, drawn by Sionna."""

import math
import threading
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch._compute.optional import import_sionna
from otsm_torch.channels.paths import Paths, check_delays
from otsm_torch.settings import ChannelModel, FrameFormat

# Sionna's sum of sinusoids is evaluated this many times for each Doppler cycle, and interpolated in between.
_POINTS_PER_CYCLE = 64
_ON_CPU = {"precision": "single", "device": "cpu"}


def _with_generator(kind: type, generator: torch.Generator) -> Any:
    """A subclass that draws from it, in place of Sionna's global one. So each thread needs a model of its own."""
    return type(kind.__name__, (kind,), {"torch_rng": generator})


def _profile(model: ChannelModel) -> tuple[str, float, float]:
    return model.profile[-1].upper(), model.delay_spread_ns * 1e-9, model.carrier_hz


@lru_cache
def _tdl(model: ChannelModel, _thread: int) -> Any:
    kind, speed = _with_generator(import_sionna("phy.channel.tr38901").TDL, torch.Generator()), model.speed_kmh / 3.6
    return kind(*_profile(model), min_speed=speed, max_speed=speed, **_ON_CPU)


@lru_cache
def _cdl(model: ChannelModel, antennas: int, _thread: int) -> Any:
    """From one antenna to a horizontal line of them. All are vertical and omnidirectional."""
    sionna, generator = import_sionna("phy.channel.tr38901"), torch.Generator()
    elements = "single", "V", "omni", model.carrier_hz
    sending = sionna.AntennaArray(1, 1, *elements, **_ON_CPU)
    receiving = sionna.AntennaArray(1, antennas, *elements, horizontal_spacing=model.antenna_spacing, **_ON_CPU)
    terminal, station = (receiving, sending) if model.direction == "downlink" else (sending, receiving)

    class OnTheGround(_with_generator(sionna.CDL, generator)):  # type: ignore[misc]
        def _get_velocity(self, batch_size: int) -> Tensor:
            """Sionna's own also points up and down, which lowers the Dopplers."""
            heading = 2 * math.pi * torch.rand(batch_size, generator=generator, dtype=torch.float32, device="cpu")
            return model.speed_kmh / 3.6 * torch.stack([heading.cos(), heading.sin(), 0 * heading], 1)

    cdl = OnTheGround(*_profile(model), terminal, station, model.direction, **_ON_CPU)
    cdl._cir_gen.__class__ = _with_generator(type(cdl._cir_gen), generator)
    return cdl


def paths_of_fading(fading: Tensor, delays: Tensor) -> Paths:
    """A path's size goes into its gain, so that the CSI error of (48) acts as it does on the other profiles."""
    size = fading.abs().square().mean(-1).sqrt()
    return Paths(size.to(fading.dtype), delays.expand_as(size), torch.zeros_like(size), fading / size[..., None])


def _drawn(sionna: Any, model: ChannelModel, frame: FrameFormat, random: FrameRandom, antennas: int) -> Paths:
    """Each frame has its own seed, so that it does not depend on its batch."""
    duration = (frame.samples - 1) / frame.sample_rate_hz
    points = min(frame.samples, 2 + int(_POINTS_PER_CYCLE * model.max_doppler_hz * duration))
    coarse = []
    for seed in random.words("tdl", 1)[:, 0]:
        sionna.torch_rng.manual_seed(int(seed) >> 33)
        gains, delays_s = sionna(1, points, (points - 1) / duration)
        coarse.append(gains.reshape(-1, points))
    planes = torch.view_as_real(torch.stack(coarse)).movedim(-1, 2).flatten(1, 2)
    planes = torch.nn.functional.interpolate(planes, frame.samples, mode="linear", align_corners=True)
    fading = torch.complex(planes[:, 0::2], planes[:, 1::2])
    delays = delays_s.flatten() * frame.sample_rate_hz
    check_delays(delays, frame, model)
    return paths_of_fading(fading if antennas == 1 else fading.unflatten(1, (antennas, -1)), delays)


def draw_tdl_paths(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """For one antenna."""
    return _drawn(_tdl(model, threading.get_ident()), model, frame, random, 1)


def draw_cdl_paths(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """For all of them, whose correlation follows from the rays' angles."""
    return _drawn(_cdl(model, frame.rx_antennas, threading.get_ident()), model, frame, random, frame.rx_antennas)

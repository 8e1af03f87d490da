"""The paths of a channel, drawn from a profile, and imperfect knowledge of them, equation (48)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom
from otsm_torch.errors import InputError
from otsm_torch.settings import ChannelModel, FrameFormat
from otsm_torch.settings.channel import NTN_PROFILES

_LINE_OF_SIGHT_DOPPLER = 0.7  # of the largest, as in TR 38.901, section 7.7.2


@dataclass(frozen=True)
class Paths:
    """The channel of each frame. With several antennas, each tensor has their axis after the batch.

    Attributes:
        gains: Complex, `[batch, paths]`.
        delays: In samples, `[batch, paths]`.
        dopplers: In cycles per M N samples, `[batch, paths]`.
        fading: Each path's own variation in place of a Doppler shift, `[batch, paths, time]`, or None.
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    fading: Tensor | None = None

    def estimated(self, error: Tensor, variance: Tensor) -> "Paths":
        """sqrt(1 - b^2) h + b error, for b^2 = `variance`, [batch]."""
        variance = variance[..., None]
        return replace(self, gains=(1 - variance).sqrt() * self.gains + variance.sqrt() * error)


def path_powers(model: ChannelModel) -> Tensor:
    powers = 10 ** (torch.tensor(model.table[0], dtype=torch.float64) / 10)
    return powers / powers.sum()


def check_delays(delays: Tensor, frame: FrameFormat, model: ChannelModel) -> None:
    longest = float(delays.max())
    if longest > frame.max_delay + 1e-6:
        fitting_ns = math.floor(10 * model.delay_spread_ns * frame.max_delay / longest) / 10
        scales = fitting_ns and "delay_spread_ns" not in model.idle()
        raise InputError(
            f"The delays of the profile '{model.profile}' reach {longest:.1f} samples, past max_delay = "
            f"{frame.max_delay}. Set max_delay={math.ceil(longest)}, or "
            + (f"link.delay_spread_ns={fitting_ns:g}." if scales else "use shorter delays.")
        )


def draw_paths(model: ChannelModel, frame: FrameFormat, random: FrameRandom) -> Paths:
    """For one antenna: Rayleigh gains of unit total mean power and Jakes Dopplers, in double precision."""
    powers = path_powers(model)
    count = len(powers)
    if model.profile == "awgn":
        zeros = powers.new_zeros(random.count, 1)
        return Paths(torch.complex(zeros + 1, zeros), zeros, zeros)
    if model.delays == "profile" or model.profile in NTN_PROFILES:
        delays = (powers.new_tensor(model.table[1]) * 1e-9 * frame.sample_rate_hz).expand(random.count, -1)
        delays = delays.round() if model.integer_delays else delays
        check_delays(delays, frame, model)
    else:
        uniform = random.uniform("delays", count)
        delays = (uniform * (frame.max_delay + 1)).floor() if model.integer_delays else uniform * frame.max_delay
    gains, cosines = random.normal("gains", count), torch.cos(2 * math.pi * random.uniform("dopplers", count))
    if model.has_line_of_sight:
        gains[:, 0], cosines[:, 0] = gains[:, 0].sgn(), _LINE_OF_SIGHT_DOPPLER
    largest, common = (
        hz * frame.delay_bins * frame.sequency_bins / frame.sample_rate_hz
        for hz in (model.max_doppler_hz, model.common_doppler_hz)
    )
    dopplers = common + largest * cosines
    return Paths(gains * powers.sqrt(), delays, dopplers.round() if model.integer_dopplers else dopplers)

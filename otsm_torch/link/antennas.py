"""How the hardware behind each of the receiver's antennas differs from that behind the first."""

import cmath
import math
from dataclasses import replace

from otsm_torch._compute import FrameRandom
from otsm_torch._compute.antennas import antenna_stream
from otsm_torch.impairments import MixerValues, StageDraws, Stages
from otsm_torch.link.state import Impairments
from otsm_torch.settings import FrameFormat

# For each antenna, the factors on the first one's values. They keep the hardware about as bad.
_GAIN_FACTORS = (1, -1, -0.9, 0.9, 1.1, -1.1, -0.8, 0.8)
_PHASE_FACTORS = (1, 0.9, -1, -1.1, -0.9, 0.8, 1.1, -0.8)  # also on the skew
_CARRIER_FACTORS = (1, -1, 0.8, -0.8, 0.6, -0.6, 0.9, -0.9)  # of oscillators that are not shared
_DC_STEP_RAD = math.pi * (3 - math.sqrt(5))  # the golden angle, with which no two phases come close


def hardware_at(antenna: int, first: Impairments, frame: FrameFormat) -> Impairments:
    if not antenna:
        return first
    rx, analogue, on_phase = first.rx, first.analogue, _PHASE_FACTORS[antenna]
    dc = rx.dc * cmath.exp(1j * _DC_STEP_RAD * antenna)
    rx = MixerValues(rx.iq_gain_db * _GAIN_FACTORS[antenna], rx.iq_phase_deg * on_phase, dc, rx.phase_noise_deg2)
    if analogue is not None and analogue.rx.skew is not None:
        analogue = replace(analogue, rx=replace(analogue.rx, skew=analogue.rx.skew * on_phase))
    cfo_hz = first.cfo_hz * (1 if frame.shared_oscillator else _CARRIER_FACTORS[antenna])
    return replace(first, rx=rx, cfo_hz=cfo_hz, analogue=analogue)


def oscillator_stream(antenna: int, random: FrameRandom, frame: FrameFormat) -> FrameRandom:
    """What the phase noise of its Rx oscillator is drawn from."""
    return random if frame.shared_oscillator else antenna_stream(random, antenna)


def stage_draws_at(antenna: int, random: FrameRandom, stages: Stages) -> StageDraws:
    """The Tx stages draw the same for all antennas, and the Rx stages anew for each."""
    draws = stages.draw(random)
    if antenna:
        own = stages.without("tx").draw(antenna_stream(random, antenna))
        draws = StageDraws(draws.values | own.values, draws.seeds | own.seeds)
    return draws

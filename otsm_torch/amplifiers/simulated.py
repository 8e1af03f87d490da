"""A capture of a scenario's transmitter, in place of one from a bench."""

from dataclasses import replace

import torch

from otsm_torch._compute import Array, FrameRandom, from_band, to_band
from otsm_torch.link import FrameSource, Impairments
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario

_SAMPLES = 2**16
_SNR_DB = 50


@torch.no_grad()
def capture_of(frame: FrameFormat, channel: ChannelModel, scenario: Scenario, seed: int) -> tuple[Array, Array, float]:
    """Frames with a peak of 0.9, what the amplifier makes of them, and their sample rate.

    The observing receiver shares the transmitter's oscillator, so the phase noise does not show.
    """
    source = FrameSource(frame.with_one_antenna(), channel, replace(scenario, dpd=None), dtype=torch.complex128)
    link, count = source.link.analogue, -(-_SAMPLES // (frame.samples * scenario.oversampling))
    random = FrameRandom(seed, "capture", 0, count)
    message = source.modem.draw_message(random)
    state = source.link.draw(random, Impairments.of(source.scenario, count), torch.zeros(count, dtype=torch.float64))
    shaped, fast = link.shape(source.modem(message)), state.tx_phase_rad.shape[1]
    sent = link.radios.transmit(shaped, replace(state, tx_phase_rad=0 * state.tx_phase_rad))
    sent = sent + random.normal("noise", fast) * sent.std() * 10 ** (-_SNR_DB / 20)
    x, y = (link.in_frame(part).flatten().numpy() for part in (from_band(to_band(shaped), fast), sent))
    return 0.9 * x / abs(x).max(), 0.9 * y / abs(x).max(), frame.sample_rate_hz * scenario.oversampling

"""The LMMSE step for a model whose own error has come through the channel, as the data have."""

from torch import Tensor

from otsm_torch._compute import mean_power, real_inner
from otsm_torch.detectors.banded import BandedChannel, solve_once
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import ridge_for, unbias
from otsm_torch.frames import Waveform

_WHITE_RANGE = (0.02, 3)  # times the stated noise
_ROUGH_BLOCKS = 16  # in that sample. They fill the lanes of a kernel.


def coloured_estimate(
    model: Linearisation, gain: Tensor, waveform: Waveform, prior_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """As `Lmmse.estimate`, for a channel of this mean power. Only part of the stated noise is taken to be white.

    That part is what a first solve leaves, over the dimensions that it did not fit (MacKay's update). The rest fades
    with the data, so an equaliser does not amplify it, and should not hold back for fear of it. Before any data are
    known the model is rough anyway, and a sample of the blocks does for that first solve.
    """
    total, channel, samples = model.noise_variance, model.channel, model.residual
    blocks = slice(None, None, -(-channel.taps.shape[2] // _ROUGH_BLOCKS) if model.rough else 1)
    few = BandedChannel(channel.taps[:, :, blocks], antennas=channel.antennas)
    received = samples.unflatten(1, (channel.antennas, -1))[:, :, blocks].flatten(1, 2).contiguous()
    ridge, observed = ridge_for(gain, total, prior_variance), received[0].numel()
    step, diagonal, explained = solve_once(few, received, ridge)
    fitted = step[0].numel() * (1 - ridge * diagonal.mean((1, 2)))
    misfit = mean_power(received) * observed - explained - ridge * real_inner(step, step)
    white = (misfit / (observed - fitted)).clamp(*(share * total for share in _WHITE_RANGE))
    sent = (total - white).clamp_min(0) * channel.antennas / gain
    ridge = ridge_for(gain, white, prior_variance + sent)
    symbols, variance = unbias(channel, waveform, *solve_once(channel, samples, ridge)[:2], ridge, white)
    return symbols, variance + sent[:, None, None]

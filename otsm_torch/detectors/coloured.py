"""The LMMSE step for a model whose own error has come through the channel, as the data have."""

from torch import Tensor

from otsm_torch._compute.batched import mean_power, real_inner
from otsm_torch.detectors.banded import NormalEquations
from otsm_torch.detectors.linearisation import Linearisation
from otsm_torch.detectors.lmmse import ridge_for, unbias
from otsm_torch.link.waveforms import Waveform

_WHITE_RANGE = (0.02, 3)  # times the stated noise


def coloured_estimate(
    model: Linearisation, gain: Tensor, waveform: Waveform, prior_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """As `Lmmse.estimate`, for a channel of this mean power. Only part of the stated noise is taken to be white.

    That part is what a first solve leaves, over the dimensions that it did not fit (MacKay's update). The rest fades
    with the data, so an equaliser does not amplify it, and should not hold back for fear of it. Before
    any data are known the model is rough anyway, and a sample of the blocks does for that first solve.
    """
    total, channel, samples = model.noise_variance, model.channel, model.residual
    equations = NormalEquations(channel, samples, total)

    def solve(equations: NormalEquations, white: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sent = (total - white).clamp_min(0) / gain
        ridge = ridge_for(equations, white, prior_variance + sent)
        return *equations.solve(equations.matched, ridge), ridge, sent

    few = equations.sample() if model.rotation_variance is not None else equations
    step, diagonal, ridge, _ = solve(few, total)
    observed = few.samples[0].numel()
    misfit = mean_power(few.samples) * observed - real_inner(step, few.matched) - ridge * real_inner(step, step)
    fitted = step[0].numel() * (1 - ridge * diagonal.mean((1, 2)))
    white = (misfit / (observed - fitted)).clamp(*(share * total for share in _WHITE_RANGE))
    step, diagonal, ridge, sent = solve(equations, white)
    symbols, variance = unbias(equations, waveform, step, diagonal, ridge, white)
    return symbols, variance + sent[:, None, None]

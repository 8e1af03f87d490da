"""The link model against the signal: what every estimator starts from."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from otsm_torch._compute import delayed_rows, fused, phasor, power
from otsm_torch.estimators.cells import Cells


@fused(2)
def _matched(taps: Tensor, error: Tensor, weight: Tensor) -> Tensor:
    return delayed_rows(taps.conj() * (error * weight)[:, None], range(0, -taps.shape[1], -1)).sum(1)


@fused(2)
def _gain_sums(error: Tensor, predicted: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    weight = 2 * weight
    return (error * predicted.conj() * weight).sum(-1), (power(predicted.detach()) * weight).sum(-1)


@dataclass(frozen=True)
class Misfit:
    """The error e of a fit. Signals are in cell time, `[batch, N + 1, M]`, with the tracked phase taken off.

    Attributes:
        cells: The geometry of cell time.
        has_data: False before the first detection, when only the pilots are known.
        data: The mean of the data samples.
        data_variance: Their variance as the decoder states it, `[batch]`: 1 if unknown and 0 if certain.
        nodes: The channel, as in `Fit`.
        tap_power: Of each tap in each cell, `[batch, lags, N + 1]`.
        gain: The power that the data arrive with, `[batch]`.
        phase_rad: The track that was taken off the signal.
        predicted: What the model says should arrive.
        error: The signal less `predicted`.
        error_power: The mean of |e|^2 over the data rows before this pass, `[batch]`.
    """

    cells: Cells
    has_data: bool
    data: Tensor
    data_variance: Tensor
    nodes: Tensor
    tap_power: Tensor
    gain: Tensor
    phase_rad: Tensor
    predicted: Tensor
    error: Tensor
    error_power: Tensor

    @cached_property
    def taps(self) -> Tensor:
        """The channel at every sample, `[batch, lags, N + 1, M]`."""
        return self.cells.from_nodes(self.nodes)


@dataclass(frozen=True)
class Residual(Misfit):
    """All that a `Misfit` has, and the weight w of its error e. The estimators lower the cost sum w |e|^2.

    Attributes:
        interference: The data's variance as the error's power bears it out, `[batch]`.
        weight: 1 / the variance of the error, from noise and from that interference.
    """

    interference: Tensor
    weight: Tensor

    @cached_property
    def derotation(self) -> Tensor:
        """The phasor that took the tracked phase off the signal."""
        return phasor(self.cells.ramp(-self.phase_rad))

    @cached_property
    def response(self) -> Tensor:
        """The taps' sum: the channel's response at frequency 0."""
        return self.cells.from_nodes(self.nodes.sum(1))

    @cached_property
    def matched(self) -> Tensor:
        """H^H (w e): the score for a change of each transmitted sample."""
        return _matched(self.taps, self.error, self.weight)

    @cached_property
    def sample_information(self) -> Tensor:
        """The Fisher information on one transmitted data sample of each cell, `[batch, N + 1]`."""
        return self.tap_power.sum(1) * self.weight[..., 0 :: self.cells.size - 1].amax(-1)

    @property
    def gain_score(self) -> Tensor:
        """2 sum w e conj(predicted) over each segment: the score for its log amplitude + j its phase."""
        return self._gain[0]

    @property
    def gain_information(self) -> Tensor:
        """2 sum w |predicted|^2 over each segment: the Fisher information on either, `[batch, segments]`."""
        return self._gain[1]

    @cached_property
    def _gain(self) -> tuple[Tensor, Tensor]:
        parts = self.error, self.predicted, self.weight
        return _gain_sums(*(part.reshape(len(part), -1, self.cells.segment) for part in parts))

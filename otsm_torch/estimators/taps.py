"""The channel's taps."""

from dataclasses import replace

from torch import Tensor

from otsm_torch._compute import pinned
from otsm_torch.estimators.cells import NODE_TIMES
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit, Statistics
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.pilot_filter import PilotFilterEstimator
from otsm_torch.estimators.policy import Controls, Policy
from otsm_torch.estimators.residual import Residual
from otsm_torch.estimators.smoothing import doppler_periodogram, doppler_prior, filter_taps, smooth_taps
from otsm_torch.estimators.tap_evidence import gather_evidence
from otsm_torch.estimators.timing import TimingEstimator

# Of the measured spectrum, for the first taps. More lets them follow the phase noise, and less loses weak paths.
_FIRST_SHARE = 0.2


@pinned
class TapEstimator(Estimator):
    """Least-squares taps in each cell, h + (J_pilot + J_data)^-1 (g_pilot + g_data), then a Wiener filter in time.

    The filter's prior is each tap's own Doppler spectrum, which a policy may correct. The pilot filter and the
    timing offset change the taps of all cells alike, so with data they are taken out of the same evidence here.
    """

    needs_data = False

    def __init__(self, model: LinkModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        self._spectrum = (Policy() if policy is None else policy).spectrum  # The policy's weights belong to its owner.
        self.pilot_filter, self.timing = PilotFilterEstimator(), TimingEstimator()

    def begin(self, fit: Fit, statistics: Statistics, smooth: bool = False) -> Fit:
        """The first taps, from the pilots alone, by a plain filter or else as `smooth` as in every update.

        The plain filter serves decoding. It splits slow phase differently between the taps and the phase track, which
        blurs the measured phase noise and Doppler spread.
        """
        cells = self.model.cells
        # The Tx DC leaks into every echo of the pilot. Until there is a channel, the data rows' mean stands in for it.
        tone = cells.data_mean(fit.signal)
        share = (statistics.tone[:, 1].abs() / statistics.tone[:, 0].real.clamp_min(1e-12))[:, None]
        error = cells.centred(fit.signal, share * tone)
        even = cells.valid.new_full((len(error), cells.lags, 1), 1 / cells.lags)
        weight = self.model.weight(fit.noise_variance, even)
        evidence = gather_evidence(self.model, fit, error, weight, None)
        observed, variance = evidence.observe(cells.centres(fit.nodes))
        if smooth:
            return self._smoothed(fit, observed, variance)
        spectrum = _FIRST_SHARE * doppler_prior(*doppler_periodogram(observed.detach(), variance.detach()))
        return fit.updated(nodes=filter_taps(observed, variance, spectrum, NODE_TIMES))

    def forward(self, fit: Fit, residual: Residual, controls: Controls) -> tuple[Fit, Residual]:
        data = residual.data if residual.has_data else None
        evidence = gather_evidence(self.model, fit, residual.error, residual.weight, data)
        taps = self.model.cells.centres(fit.nodes)
        if residual.has_data:
            pilot_filter, taps, evidence = self.pilot_filter(fit, taps, evidence, residual.data_variance, controls)
            fit = fit.updated(pilot_filter=pilot_filter)
        observed, variance = evidence.observe(taps, controls.data_weight, controls.tap_step)
        if residual.has_data:
            if not self.model.cells.spill:  # Wide taps take up any timing offset themselves.
                timing, explained = self.timing(fit, taps, evidence, controls)
                observed, fit = observed - explained, fit.updated(front_end=replace(fit.front_end, timing=timing))
            fit = fit.updated(signal=self.model.signal(fit))
        return self._smoothed(fit, observed, variance), residual

    def _smoothed(self, fit: Fit, observed: Tensor, variance: Tensor) -> Fit:
        periodogram, floor = doppler_periodogram(observed.detach(), variance.detach())
        classical = doppler_prior(periodogram, floor)
        spectrum = self._spectrum(fit.start.context, fit.features, classical, periodogram, floor)
        return fit.updated(nodes=smooth_taps(observed, variance, spectrum, NODE_TIMES))

"""Fitting the link model: one update of every part, from the pilots and from what is known of the data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import limited, power
from otsm_torch.detectors import BandedChannel
from otsm_torch.link.channel import apply_adjoint
from otsm_torch.receivers.acquisition import MAX_TIMING, Acquisition, Start, Statistics
from otsm_torch.receivers.cells import NODES, Cells
from otsm_torch.receivers.link_model import Fit, LinkModel
from otsm_torch.receivers.policy import Controls, Policy
from otsm_torch.receivers.smoothing import doppler_periodogram, doppler_prior, smooth_taps, smooth_walk
from otsm_torch.receivers.tap_update import TapEvidence, gather_evidence, refit_filters, refit_timing
from otsm_torch.receivers.turbo import Linearisation
from otsm_torch.settings import FrameFormat

CLUES = 28
_DEFAULT_PHASE_VARIANCE = 6e-4  # rad^2 a sample, about 2 deg^2: assumed until the data give an estimate
_PHASE_BANDS = (0.05, 0.2, 0.5, 1.2, 2.5)  # edges in cycles a block; the taps absorb what is slower
_BLIND_PRECISION = 2500.0  # of the blind Rx DC and image estimates, as the information in a frame of the default size
_CUBIC_VARIANCE = 0.05**2


@dataclass(frozen=True)
class _Residual:
    """The model against the signal, in cell time, with the tracked phase taken off."""

    predicted: Tensor
    error: Tensor
    weight: Tensor  # 1 / the error's variance
    doubt: Tensor  # [batch]: the share of the channel's power that the unknown part of the data adds to the error


def _log(value: Tensor) -> Tensor:
    return (value.clamp_min(0) + 1e-4).log() / 3 + 1


def _signed_log(value: Tensor) -> Tensor:
    return torch.asinh(value) / 2


def _track(track: Tensor, pull: Tensor, weight: Tensor, wander: Tensor, factor: Tensor) -> Tensor:
    """Update a complex value, [batch, N + 1], that keeps its size and drifts in phase."""
    pull = pull + weight * track
    pairs = (weight[:, 1:] * weight[:, :-1]).sum(1).clamp_min(1e-12)
    size = (pull[:, 1:] * pull[:, :-1].conj()).real.sum(1) / pairs
    prior = ((size.clamp_min(0) + 0.1 / pairs.sqrt()).clamp(1e-6, 1) * factor)[:, None]
    wander = wander.clamp(1e-3, 2)[:, None]
    return smooth_walk(weight + (wander / 4 + 1 / track.shape[1]) / prior, pull, 1 / (prior * wander))


class Tracker(nn.Module):
    """Gauss-Newton steps and Wiener smoothers on the link model. A policy supplies their priors and step sizes."""

    def __init__(self, frame: FrameFormat, policy: Policy) -> None:
        super().__init__()
        self.policy = policy
        self.cells = Cells(frame)
        self.acquisition = Acquisition(self.cells)
        self.model = LinkModel(self.cells)

    def guess(self, samples: Tensor) -> tuple[Statistics, Start]:
        statistics = self.acquisition(samples)
        return statistics, self.policy.start(statistics, self.acquisition.start(statistics), self.acquisition.echoes)

    def begin(self, samples: Tensor, statistics: Statistics, start: Start) -> Fit:
        """A first fit, from the pilots alone."""
        cells = self.cells
        front_end = replace(statistics.front_end, timing=start.timing.clamp(-MAX_TIMING, MAX_TIMING))
        signal = self.model.signal(samples, front_end, statistics.carrier_rad)
        zeros = torch.zeros_like(signal[..., 0])
        fit = Fit(
            samples,
            front_end,
            statistics.carrier_rad,
            signal,
            start,
            nodes=signal.new_zeros(len(signal), cells.lags, cells.count, NODES),
            phase_rad=zeros.real.new_zeros(len(signal), cells.count * cells.size // cells.segment),
            phase_variance=torch.full_like(start.timing, _DEFAULT_PHASE_VARIANCE),
            tx_dc=zeros,
            tx_image=zeros,
            cubic=start.cubic,
            pilot_filter=start.pilot_filter,
            noise_variance=start.noise_variance,
            clues=zeros.real.new_zeros(len(signal), CLUES),
        )
        # The Tx DC leaks into every echo of the pilot. Until there is a channel, the data rows' mean stands in for it.
        tone = cells.data_mean(signal)
        share = (statistics.tone[:, 1].abs() / statistics.tone[:, 0].real.clamp_min(1e-12))[:, None, None]
        error = (signal - share * tone[..., None]) * cells.valid
        reach = torch.full_like(zeros.real[:, : cells.lags, None], 1 / cells.lags)
        weight = cells.valid / (start.noise_variance[:, None, None] + self._data_reach(reach))
        evidence = gather_evidence(self.model, fit, error, weight, None)
        fit = self._smooth_taps(fit, *evidence.observe(cells.centres(fit.nodes)))
        return self.update(fit, None, torch.ones_like(start.timing))

    def _data_reach(self, tap_power: Tensor) -> Tensor:
        """The power that unit data bring to each sample, for tap powers [batch, lags, N + 1 or 1]."""
        cells = self.cells
        rows = torch.stack([cells.is_data[1].roll(lag) for lag in range(cells.lags)])
        return tap_power.mT @ rows

    def _smooth_taps(self, fit: Fit, observed: Tensor, variance: Tensor) -> Fit:
        periodogram, floor = doppler_periodogram(observed.detach(), variance.detach())
        spectrum = self.policy.spectrum(
            fit.start.context, fit.clues, doppler_prior(periodogram, floor), periodogram, floor
        )
        return replace(fit, nodes=smooth_taps(observed, variance, spectrum, self.cells.node_times))

    def data_power(self, values: Tensor) -> Tensor:
        return self.cells.data_mean(power(values))[:, 1:-1].mean(1)

    def update(self, fit: Fit, data: Tensor | None, variance: Tensor) -> Fit:
        """One pass. `data` are the data samples' extrinsic means [batch, N, D], or None before any detection."""
        cells, model = self.cells, self.model
        known = torch.zeros_like(fit.signal) if data is None else cells.place(data)
        taps, tap_power = cells.from_nodes(fit.nodes), power(cells.centres(fit.nodes.detach()))
        gain = tap_power.sum(1).mean(1).clamp_min(1e-6) * cells.data_fill
        predicted = model.predict(taps, model.transmitted(fit, known, variance))
        turn = model.turn(fit.phase_rad)
        error = fit.signal * turn - predicted
        with torch.no_grad():
            unexplained = self.data_power(error)
            doubt = ((unexplained - fit.noise_variance) / gain).clamp(0.3 * variance, variance + 0.1)
            weight = cells.valid / (
                fit.noise_variance[:, None, None] + doubt[:, None, None] * self._data_reach(tap_power)
            )
        residual = _Residual(predicted, error, weight, doubt)
        pull, information, measured, phase_clues = self._measure_phase(fit, residual)
        if data is not None:
            fit = replace(fit, phase_variance=measured)
        clues = self._clues(fit, gain, variance, unexplained, doubt, error, phase_clues, data is not None)
        fit = replace(fit, clues=clues)
        controls = self.policy.controls(fit.start.context, clues)

        stiffness = 1 / (cells.segment * (fit.phase_variance * controls.phase_variance).clamp(2e-6, 0.1))[:, None]
        smoothed = smooth_walk(information + 1e-3, information * fit.phase_rad + pull, stiffness)
        phase = torch.lerp(fit.phase_rad, smoothed, controls.phase_step[:, None])
        fit, turn = replace(fit, phase_rad=phase), model.turn(phase)
        residual = replace(residual, error=fit.signal * turn - predicted)
        fit, residual = self._update_tx_dc(fit, residual, taps, controls)
        if data is not None:
            fit = self._update_tx_terms(fit, residual, taps, tap_power.sum(1), known, variance, controls)
            fit = self._update_rx_mixer(fit, residual, turn, variance, controls)
        evidence = gather_evidence(model, fit, residual.error, weight, None if data is None else known)
        return self._update_taps(fit, evidence, variance, controls, with_data=data is not None)

    def _measure_phase(self, fit: Fit, residual: _Residual) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each segment's pull on the phase and its information, the step variance that they suggest, and clues."""
        cells = self.cells

        def by_segment(values: Tensor) -> Tensor:
            return 2 * values.view(len(values), -1, cells.segment).sum(-1)

        slope = by_segment(residual.error * residual.predicted.conj() * residual.weight)
        information = by_segment(power(residual.predicted.detach()) * residual.weight)
        with torch.no_grad():
            # Noise moves amplitude and phase alike; only phase noise makes the phase move more.
            level = information.mean(1, keepdim=True).clamp_min(1e-6)
            track = fit.phase_rad - torch.lerp(
                fit.phase_rad[:, :1], fit.phase_rad[:, -1:], torch.linspace(0, 1, slope.shape[1]).to(level)
            )
            spectra = power(torch.fft.rfft(torch.stack([track + slope.imag / level, slope.real / level]), norm="ortho"))
            frequency = torch.fft.rfftfreq(slope.shape[1], device=slope.device)
            cycles, edges = frequency * (cells.size / cells.segment), level.new_tensor(_PHASE_BANDS)[:, None]
            bands = ((cycles >= edges[:-1]) & (cycles < edges[1:])).to(level)
            walk = cells.segment / (2 * torch.sin(torch.pi * frequency)).square().clamp_min(1e-9)
            excess = (spectra[0] - spectra[1]) @ (bands * walk).T
            scale = (bands @ walk.square()).clamp_min(1e-9)
            floor = (spectra[1] @ bands.T) / bands.sum(1).clamp_min(1)
            measured = (excess[:, 1:].sum(1) / scale[1:].sum()).clamp_min(0)
            measured = 1.5 * measured + 0.5 * floor[:, 1] / scale[1:].sum().sqrt() + 1e-6
            clues = torch.cat([_signed_log(excess / scale / 3e-4), _log(floor[:, 1:]), _log(1 / level)], 1)
        return slope.imag, information, measured, clues

    @torch.no_grad()
    def _clues(
        self,
        fit: Fit,
        gain: Tensor,
        variance: Tensor,
        unexplained: Tensor,
        doubt: Tensor,
        error: Tensor,
        phase_clues: Tensor,
        with_data: bool,
    ) -> Tensor:
        cells = self.cells
        quiet = power(error[..., cells.pilot : cells.pilot + cells.lags - 1]).mean((1, 2))
        tracks = power(fit.tx_dc).mean(1), power(fit.tx_image).mean(1), fit.phase_rad.diff().square().mean(1)
        sizes = (fit.noise_variance, gain, variance, unexplained, doubt, quiet, 100 * fit.phase_variance, *tracks)
        plain = (
            variance,
            torch.full_like(gain, with_data),
            fit.clues[:, 1],  # whether the pass before had data too
            fit.front_end.timing.abs() * 3,
            (fit.front_end.timing - fit.start.timing).abs() * 10,
            fit.pilot_filter[:, 0].abs(),
            fit.pilot_filter[:, 1].abs(),
            (fit.pilot_filter - fit.start.pilot_filter).abs().sum(1) * 3,
            fit.cubic.abs() * 10,
            torch.full_like(gain, cells.frame.bits_per_symbol / 4),
        )
        return torch.cat([torch.stack([*plain, *map(_log, sizes)], 1), phase_clues], 1).clamp(-6, 6)

    def _update_tx_dc(self, fit: Fit, residual: _Residual, taps: Tensor, controls: Controls) -> tuple[Fit, _Residual]:
        cells = self.cells
        response = taps.sum(1)  # at frequency 0
        strength = cells.data_mean(power(response.detach()))
        precision = cells.data_only.sum(-1) / (
            fit.noise_variance.detach()[:, None] + residual.doubt[:, None] * strength
        )
        pull = cells.data_mean(residual.error * response.conj()) * precision
        wander = self._tx_wander(fit) * controls.dc_wander
        dc = _track(fit.tx_dc, pull, strength * precision, wander, controls.dc_power)
        # The pilots' rows carry the DC too, and the taps are updated from them next.
        error = residual.error - response * cells.ramp(dc - fit.tx_dc) * cells.valid
        return replace(fit, tx_dc=dc), replace(residual, error=error)

    def _tx_wander(self, fit: Fit) -> Tensor:
        """The variance of the Tx phase from cell to cell, if both oscillators are alike."""
        return self.cells.size * (fit.phase_variance / 2 + 5e-5)

    def _update_tx_terms(
        self,
        fit: Fit,
        residual: _Residual,
        taps: Tensor,
        gain: Tensor,
        known: Tensor,
        variance: Tensor,
        controls: Controls,
    ) -> Fit:
        """The Tx image and the amplifier's cubic term."""
        matched = apply_adjoint(taps.flatten(2), (residual.error * residual.weight).flatten(1)).view_as(known)
        information, size = gain * residual.weight[..., 0 :: self.cells.size - 1].amax(-1), power(known)
        wander = 4 * self._tx_wander(fit) * controls.image_wander
        image = _track(
            fit.tx_image, (matched * known).sum(-1), information * size.sum(-1), wander, controls.image_power
        )
        bend = size + (2 * variance[:, None, None] - 2)
        pull = (matched * known.conj() * bend).sum((1, 2)) - (fit.cubic - fit.start.cubic) / _CUBIC_VARIANCE
        step = pull / ((information * (size * bend.square()).sum(-1)).sum(1) + 1 / _CUBIC_VARIANCE)
        return replace(fit, tx_image=limited(image, 0.5), cubic=limited(fit.cubic + controls.cubic_step * step, 0.25))

    def _update_rx_mixer(
        self, fit: Fit, residual: _Residual, turn: Tensor, variance: Tensor, controls: Controls
    ) -> Fit:
        back = self.model.carrier(fit.carrier_rad) * turn.conj()
        error, predicted = residual.error * residual.weight * back, residual.predicted.detach() * back
        prior = _BLIND_PRECISION * variance.sqrt() + 1
        image = (error * predicted).sum((1, 2)) / ((power(predicted) * residual.weight).sum((1, 2)) + 4 * prior)
        dc = error.sum((1, 2)) / (residual.weight.sum((1, 2)) + prior) * controls.rx_dc_step
        old = fit.front_end
        dc = old.dc + old.scale * (dc + old.image * dc.conj())
        return replace(
            fit, front_end=replace(old, dc=dc, image=limited(old.image + controls.rx_image_step * image, 0.7))
        )

    def _update_taps(
        self, fit: Fit, evidence: TapEvidence, variance: Tensor, controls: Controls, with_data: bool
    ) -> Fit:
        centres = self.cells.centres(fit.nodes)
        if with_data:
            fit, centres, evidence = refit_filters(fit, centres, evidence, variance, controls)
        observed, spread = evidence.observe(centres, controls.data_weight, controls.tap_step)
        if with_data:
            timing, observed = refit_timing(fit, centres, observed, evidence, controls)
            front_end = replace(fit.front_end, timing=timing)
            fit = replace(fit, front_end=front_end, signal=self.model.signal(fit.samples, front_end, fit.carrier_rad))
        return self._smooth_taps(fit, observed, spread)

    def linearise(self, fit: Fit, data: Tensor | None, variance: Tensor) -> tuple[Fit, Linearisation]:
        """The detector's inputs, and the fit with the noise variance that they suggest."""
        cells, model = self.cells, self.model
        known = torch.zeros_like(fit.signal) if data is None else cells.place(data)
        with torch.no_grad():
            taps = cells.from_nodes(fit.nodes)
            error = fit.signal * model.turn(fit.phase_rad) - model.predict(
                taps, model.transmitted(fit, known, variance)
            )
            gain = power(cells.centres(fit.nodes)).sum(1).mean(1).clamp_min(1e-6) * cells.data_fill
            unexplained, before = self.data_power(error), fit.noise_variance
            # What the data's own variance does not explain is noise, but that is a small difference of large numbers.
            measured = torch.maximum(unexplained - variance * gain, 0.3 * torch.minimum(before, unexplained))
            trust = before.square() / (before.square() + (variance * gain).square() / 4)
            noise = torch.lerp(before, measured, trust).clamp_min(1e-6)
            after = torch.stack(
                [_log(noise), _log(unexplained), _log(gain), (unexplained - variance * gain) / noise / 3], 1
            )
        noise = self.policy.noise_variance(fit.start.context, torch.cat([fit.clues, after.clamp(-6, 6)], 1), noise)
        channel = BandedChannel.from_time(taps.flatten(2), cells.frame, cells.origin)
        rotation = fit.start.rotation_variance.detach() if data is None else None
        observed = channel.observed(error.flatten(1), cells.frame, cells.origin)
        return replace(fit, noise_variance=noise), Linearisation(observed, channel, noise.detach(), rotation)

"""The multi-task network: a policy for the tracker, with a shared trunk and a head for each impairment."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, fused, mixture, seeded
from otsm_torch._compute.convolving import add_circular, silu
from otsm_torch.csi import NAMES, Estimates, stacked
from otsm_torch.estimators import Controls, Policy, Start
from otsm_torch.estimators.fit import FIT_FEATURES, Statistics
from otsm_torch.estimators.policy import CONTROLS
from otsm_torch.estimators.smoothing import blur
from otsm_torch.estimators.timing import TIMING_GRID, timing_grid
from otsm_torch.models.features import FEATURES, frame_features
from otsm_torch.models.stage_nets import RxStageNet, TxStageNet
from otsm_torch.unfolded.networks import bounded_factor, snr_level

# The estimates of each task, in the order of their fields.
TASKS = {
    "rx_iq": ("rx_iq_gain_db", "rx_iq_phase_deg"),
    "rx_dc": ("rx_dc_real", "rx_dc_imag"),
    "timing": ("timing_offset",),
    "cfo": ("cfo_hz",),
    "phase_noise": ("phase_noise_deg2",),
    "tx_dc": ("tx_dc_ratio",),
    "tx_iq": ("tx_image_ratio",),
    "amplifier": ("pa_compression_db", "pa_rotation_deg"),
    "snr": ("snr_db",),
}
PARTS = ("start", "controls", "spectrum", "noise")
# For each estimate, the size of its range and of a typical error. The CFO's are in units of the sample rate.
_SIZES = {
    "rx_iq_gain_db": (1.0, 0.1),
    "rx_iq_phase_deg": (3.0, 1.0),
    "rx_dc_real": (0.05, 0.002),
    "rx_dc_imag": (0.05, 0.002),
    "timing_offset": (0.2, 0.01),
    "cfo_hz": (2e-3, 4e-4),
    "phase_noise_deg2": (3.0, 0.5),
    "tx_dc_ratio": (0.15, 0.015),
    "tx_image_ratio": (0.06, 0.015),
    "pa_compression_db": (2.0, 0.2),
    "pa_rotation_deg": (10.0, 1.0),
    "snr_db": (15.0, 0.7),
}
_NEVER_NEGATIVE = ("phase_noise_deg2", "tx_dc_ratio", "tx_image_ratio")
_SINCE_VERSION_2 = ("errors.", "rx_fault.", "tx_fault.")
_CONTEXT = 32  # what each head takes from the trunk
_FIRST_GUESS_OUTPUTS = {"timing": TIMING_GRID + 1, "amplifier": 9, "snr": 1}
_Linear, _LayerNorm = partial(nn.Linear, dtype=torch.float32), partial(nn.LayerNorm, dtype=torch.float32)


@constant
def sizes(sample_rate_hz: float, device: torch.device) -> tuple[Tensor, ...]:
    """The ranges of the estimates, and their typical errors."""
    table = [[size * (sample_rate_hz if name == "cfo_hz" else 1) for size in _SIZES[name]] for name in NAMES]
    return torch.tensor(table, dtype=torch.float32, device=device).unbind(1)


def _head(*widths: int) -> nn.Sequential:
    """An MLP whose output starts at zero, so that an untrained network is the classical receiver."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths[:-1]):
        layers += [_Linear(inputs, outputs), nn.SiLU()]
    last = _Linear(widths[-2], widths[-1])
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


class _Trunk(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.entry = _Linear(FEATURES, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(_LayerNorm(width), _Linear(width, width), nn.SiLU(), _Linear(width, width)) for _ in range(3)
        )
        self.norm = _LayerNorm(width)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.entry(features)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.norm(hidden)


@constant
def _geometry(lags: int, bins: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each bin's frequency, and a mark on the tap that only the amplifier's memory feeds."""
    frequency = 4 * torch.fft.fftfreq(bins, device=device, dtype=torch.float32).abs()[:, None] - 1
    return frequency, (torch.arange(lags, device=device) == lags - 1).float()[:, None]


def _columns(layer: Any) -> tuple[Tensor, Tensor]:
    return layer.weight[None, ..., None, None], layer.bias[None, :, None, None]


@fused(2)
def _perceptron(features: Tensor, shared: Tensor, *weights: Tensor) -> Tensor:
    """On axis 1 of `[batch, features, lags, bins]`."""
    hidden = mixture(weights[0], features) + weights[1] + shared
    for weight, bias in (weights[2:4], weights[4:]):
        hidden = mixture(weight, nn.functional.silu(hidden)) + bias
    return hidden


class _SpectrumNet(nn.Module):
    """A factor on each tap's Doppler spectrum: dilated convolutions on what the taps share, then an MLP for each."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.entry = _Linear(4, width)
        self.condition = _Linear(_CONTEXT + FIT_FEATURES, width)
        self.layers = nn.ModuleList(_Linear(3 * width, width) for _ in range(4))
        self.shared = _Linear(width, 16)
        self.own = _Linear(9, 16)
        self.exit = _head(16, 16, 1)

    def forward(self, condition: Tensor, classical: Tensor, periodogram: Tensor, floor: Tensor) -> Tensor:
        ratio, expected = periodogram / floor, classical / floor
        frequency, is_last_tap = _geometry(*ratio.shape[1:], ratio.device)
        pooled = ratio.mean(1)
        levels = snr_level(torch.stack([pooled, pooled / pooled.mean(1, keepdim=True), expected.mean(1)], -1))
        hidden = self.entry(torch.cat([levels, frequency.expand(len(levels), -1, 1)], -1))
        hidden = hidden + self.condition(condition)[:, None]
        for depth, layer in enumerate(self.layers):
            hidden = add_circular(hidden, silu(hidden.flatten(1)).view_as(hidden), layer, 2**depth)
        shared = torch.baddbmm(self.shared.bias[:, None], self.shared.weight.expand(len(ratio), -1, -1), hidden.mT)

        own, tap_power = snr_level(ratio), snr_level(ratio.mean(2, keepdim=True))
        all_taps = nn.functional.pad(own, (0, 0, 1, 1), value=-1.0)
        of_this_tap = own, own.roll(1, 2), own.roll(-1, 2), snr_level(blur(ratio, 6)), snr_level(expected), tap_power
        features = torch.broadcast_tensors(*of_this_tap, all_taps[:, 2:], all_taps[:, :-2], is_last_tap)
        weights = (part for layer in (self.own, self.exit[0], self.exit[2]) for part in _columns(layer))
        return bounded_factor(_perceptron(torch.stack(features, 1), shared[:, :, None], *weights)[:, 0], 6.0)


def _complete_version_1(policy: nn.Module, tensors: dict[str, Tensor], prefix: str, *_: Any) -> None:
    later = {name: value for name, value in policy.state_dict().items() if name.startswith(_SINCE_VERSION_2)}
    if not any(prefix + name in tensors for name in later):
        with seeded(0):
            fresh = MultiTaskPolicy(1, True, ()).state_dict()
        tensors.update({prefix + name: fresh[name] for name in later})


class MultiTaskPolicy(Policy):
    """Corrects the classical policy. Any of `PARTS` can be left classical, and each task can have its own trunk."""

    grid: Tensor
    is_step: Tensor

    def __init__(self, width: int, shared_trunk: bool, learned: Sequence[str]) -> None:
        super().__init__()
        self.learned = tuple(learned)
        self._owners = [*TASKS, "tracker"]  # of the rows of a context
        self.trunks = nn.ModuleList(_Trunk(width) for _ in range(1 if shared_trunk else len(self._owners)))
        self.contexts = nn.ModuleDict({owner: _Linear(width, _CONTEXT) for owner in self._owners})
        self.first_guess = nn.ModuleDict({task: _head(width, 64, n) for task, n in _FIRST_GUESS_OUTPUTS.items()})
        self.reports = nn.ModuleDict(
            {task: _head(_CONTEXT + FIT_FEATURES + len(_SIZES), 48, 2 * len(names)) for task, names in TASKS.items()}
        )
        self.steering = _head(_CONTEXT + FIT_FEATURES, 64, 64, CONTROLS)
        self.noise = _head(_CONTEXT + FIT_FEATURES + 4, 64, 64, 1)
        self.doppler = _SpectrumNet()
        # Version 1 weights end here. What follows starts at zero, and then changes nothing.
        self.errors = _head(_CONTEXT + FIT_FEATURES + 2 * len(_SIZES), 64, 64, len(_SIZES))
        self.rx_fault, self.tx_fault = RxStageNet(), TxStageNet()
        self.learning_tx_stage = False
        self.register_load_state_dict_pre_hook(_complete_version_1)
        self.register_buffer("grid", timing_grid(), persistent=False)
        is_step = torch.tensor([field.name.endswith("step") for field in fields(Controls)])
        self.register_buffer("is_step", is_step, persistent=False)

    @property
    def guesses_noise(self) -> bool:
        return "start" in self.learned

    def start(self, statistics: Statistics, classical: Start, rows: slice) -> Start:
        features = frame_features(statistics, classical, rows)
        outputs = [trunk(features) for trunk in self.trunks]
        hidden = {owner: outputs[k % len(outputs)] for k, owner in enumerate(self._owners)}
        context = torch.stack([self.contexts[owner](hidden[owner]) for owner in self._owners], 1)
        if "start" not in self.learned:
            return replace(classical, context=context)
        timing, amplifier, noise = (self.first_guess[task](hidden[task]) for task in _FIRST_GUESS_OUTPUTS)
        log_prior, sharpness = 3 * timing[:, 1:], 20 * bounded_factor(timing[:, :1], 3.0)
        posterior = (log_prior - sharpness * statistics.timing_costs).softmax(1)  # over the grid of timing offsets
        offset = posterior @ self.grid
        corrections = torch.view_as_complex(amplifier[:, :8].reshape(-1, 4, 2).contiguous())
        return Start(
            timing=offset,
            timing_variance=(posterior * (self.grid - offset[:, None]) ** 2).sum(1) + 0.005**2,
            pilot_filter=classical.pilot_filter + 0.2 * corrections[:, :3],
            rotation_variance=classical.rotation_variance * bounded_factor(2 * amplifier[:, 8], 6.0),
            cubic=0.05 * corrections[:, 3],
            noise_variance=classical.noise_variance * bounded_factor(noise[:, 0], 5.0),
            context=context,
        )

    def _condition(self, context: Tensor, features: Tensor) -> Tensor:
        return torch.cat([context[:, -1], features], 1)

    def controls(self, context: Tensor, features: Tensor) -> Controls:
        if "controls" not in self.learned:
            return super().controls(context, features)
        outputs = self.steering(self._condition(context, features))
        # A step may shrink to nothing but at most triple. A prior may move far either way.
        steps, priors = 3 * torch.sigmoid(outputs - math.log(2)), bounded_factor(outputs, 4.0)
        return Controls(*torch.where(self.is_step, steps, priors).unbind(1))

    def spectrum(
        self, context: Tensor, features: Tensor, classical: Tensor, periodogram: Tensor, floor: Tensor
    ) -> Tensor:
        if "spectrum" not in self.learned:
            return classical
        return classical * self.doppler(self._condition(context, features), classical, periodogram, floor)

    def noise_variance(self, context: Tensor, features: Tensor, classical: Tensor) -> Tensor:
        if "noise" not in self.learned:
            return classical
        return classical * bounded_factor(self.noise(self._condition(context, features))[:, 0], 5.0)

    def estimates(self, context: Tensor, features: Tensor, classical: Estimates, sample_rate_hz: float) -> Estimates:
        values, (ranges, typical) = stacked(classical), sizes(sample_rate_hz, features.device)
        scaled = values / ranges
        known = torch.cat([features, scaled.clamp(-6, 6)], 1)
        outputs = [self.reports[task](torch.cat([own, known], 1)) for task, own in zip(TASKS, context.unbind(1))]
        shift, slope = torch.cat(outputs, 1).unflatten(1, (-1, 2)).unbind(2)
        correction = shift.addcmul(slope, scaled.clamp(-3, 3))
        found = Estimates(*values.addcmul(typical, correction, value=2).unbind(1))
        return replace(found, **{name: getattr(found, name).abs() for name in _NEVER_NEGATIVE})

    def standard_errors(
        self, context: Tensor, features: Tensor, measured: Estimates, errors: Estimates, sample_rate_hz: float
    ) -> Estimates:
        values, spreads, (ranges, typical) = stacked(measured), stacked(errors), sizes(sample_rate_hz, features.device)
        seen = [
            self._condition(context, features).detach(),
            (values / ranges).abs().asinh(),
            (spreads / typical).log().clamp(-6, 6),
        ]
        return Estimates(*(spreads * bounded_factor(self.errors(torch.cat(seen, 1)), 4.0)).unbind(1))

    def front_end(self, samples: Tensor) -> Tensor:
        return samples if self.rx_fault.untrained else self.rx_fault(samples.to(torch.complex64)).detach()

    def distortion(self, drive: Tensor, variance: Tensor) -> Tensor | None:
        return None if self.tx_fault.untrained and not self.learning_tx_stage else self.tx_fault(drive, variance)

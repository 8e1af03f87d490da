"""The Cramér-Rao bound on the impairments, with known data. The derivatives are the link's own, in forward mode.

Unknown are both mixers, the carrier and the timing offset, the amplifier's curve, the noise variance, and the gain, the
delay and the Doppler shift of the strongest paths. All else is given, the phase noise too, which only lowers the bound.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, map_tensors, pinned, take, to_precision
from otsm_torch.csi import NAMES, stacked, true_estimates
from otsm_torch.link import Frames, Link, LinkState

# One link cannot tell the carrier offset from the mean Doppler shift, and the bound is given the phase noise.
BOUNDED = tuple(name for name in NAMES if name not in ("cfo_hz", "phase_noise_deg2"))
_MOST_PATHS = 12
_UNKNOWN_ORDERS = 5  # of a polynomial amplifier, up to its fifth-order term
_SAMPLES_AT_ONCE = 2**16
_CHUNK = 32  # samples. The noise's part of the score is all but independent from one such stretch to the next.
_RIDGE = 1e-10  # of each unknown's information. It only decides the directions that leave the samples as they are.


@dataclass(frozen=True)
class Information:
    """The Fisher information of one frame."""

    of_signal: Tensor  # at a noise variance of 1, [unknowns, unknowns]
    of_noise: Tensor  # The noise passes the receiver's hardware too, and so shows it.
    gradients: Tensor  # of the estimates, [unknowns, estimates]

    def variances(self, noise_variance: float) -> dict[str, float]:
        """The least that an unbiased estimate can have. It is infinite for one that this frame cannot identify."""
        information = self.of_signal / noise_variance + self.of_noise
        scale = information.diagonal().clamp_min(1e-30).rsqrt()[:, None]
        scaled, gradients, unit = scale * information * scale.T, scale * self.gradients, torch.eye(len(scale)).to(scale)
        variances, with_more_ridge = (
            (gradients * torch.linalg.solve(scaled + ridge * unit, gradients)).sum(0) for ridge in (_RIDGE, 10 * _RIDGE)
        )
        variances = torch.where(variances > 2 * with_more_ridge, torch.inf, variances)
        return {name: float(variances[NAMES.index(name)]) for name in BOUNDED}


def _unknowns(state: LinkState) -> dict[str, Any]:
    values, paths = state.impairments, state.paths
    strongest = paths.gains[0].abs().argsort(descending=True)[:_MOST_PATHS]
    return {
        "hardware": {name: getattr(values, name) for name in ("tx", "rx", "cfo_hz", "timing_offset")},
        "paths": {name: getattr(paths, name)[:, strongest] for name in ("gains", "delays", "dopplers")},
        "polynomial": values.amplifier.coefficients[:, :1, :_UNKNOWN_ORDERS],
        "curve": values.amplifier.curve,
        "noise_variance": state.noise_variance,
    }


def _with_unknowns(state: LinkState, unknowns: dict[str, Any]) -> LinkState:
    amplifier, paths = state.impairments.amplifier, state.paths
    strongest = paths.gains[0].abs().argsort(descending=True)[:_MOST_PATHS]
    moved = {name: getattr(paths, name).index_copy(1, strongest, part) for name, part in unknowns["paths"].items()}
    coefficients = amplifier.coefficients.clone()
    coefficients[:, :1, :_UNKNOWN_ORDERS] = unknowns["polynomial"]
    amplifier = replace(amplifier, coefficients=coefficients, curve=unknowns["curve"])
    hardware = replace(state.impairments, amplifier=amplifier, **unknowns["hardware"])
    return replace(
        state, impairments=hardware, paths=replace(paths, **moved), noise_variance=unknowns["noise_variance"]
    )


def _as_reals(values: Tensor) -> Tensor:
    return (torch.view_as_real(values) if values.is_complex() else values).reshape(len(values), -1)


def _moved(state: LinkState, steps: Tensor) -> LinkState:
    """With each real number of the unknowns moved by its column of `steps`."""
    used = 0

    def move(values: Tensor) -> Tensor:
        nonlocal used
        first, used = used, used + _as_reals(values).shape[1]
        own = steps[:, first:used]
        return values + (torch.complex(own[:, ::2], own[:, 1::2]) if values.is_complex() else own).view(values.shape)

    return _with_unknowns(state, map_tensors(_unknowns(state), move))


def _count_unknowns(state: LinkState) -> int:
    parts: list[Tensor] = []

    def note(values: Tensor) -> Tensor:
        parts.append(_as_reals(values))
        return values

    map_tensors(_unknowns(state), note)
    return sum(part.shape[1] for part in parts)


def _derivatives(link: Link, frame: Frames, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along each direction: of the signal, the noise's score at each sample, and of the estimates.

    Each direction gets a copy of the frame. Undoing the true receiver makes the noise white again.
    """
    copies = take(frame, torch.zeros(len(directions), dtype=torch.long, device=directions.device))
    state, kind, sent = copies.state, link.kind(frame.state.impairments), link.framer.assemble(copies.data)
    noise = link.draw_noise(FrameRandom(0, "bound", 0, 1), state)

    def whitened(steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        moved = _moved(state, steps)
        arriving = kind.propagate(kind.radiate(sent, moved, rounding=False), moved)
        with_noise = arriving + noise * (kind.recorded_oversampling * moved.noise_variance[:, None]).sqrt()
        signal, noisy = (kind.undo(kind.recorded(each, moved), state) for each in (arriving, with_noise))
        return signal, (noisy - signal) / state.noise_variance.sqrt()[:, None], stacked(true_estimates(link, moved))

    (_, white, _), (of_signal, of_noise, of_estimates) = torch.func.jvp(whitened, (0 * directions,), (directions,))[:2]
    return of_signal, 2 * (white.conj() * of_noise).real, of_estimates.nan_to_num()


@pinned
@torch.no_grad()
def fisher_information(link: Link, frames: Frames) -> Information:
    """Of the first of these frames."""
    device = frames.received.device
    frame = map_tensors(take(frames, slice(1)), lambda each: to_precision(each, torch.complex128, device))
    unit = torch.eye(_count_unknowns(frame.state), dtype=torch.float64, device=device)
    parts = (_derivatives(link, frame, each) for each in unit.split(max(1, _SAMPLES_AT_ONCE // link.frame.samples)))
    of_signal, scores, gradients = map(torch.cat, zip(*parts))
    chunk = min(_CHUNK, max(1, link.frame.samples // 2))
    of_noise = scores.unfold(1, chunk, chunk).sum(2).cov().nan_to_num() * (link.frame.samples / chunk)
    return Information(2 * (of_signal.conj() @ of_signal.T).real, of_noise, gradients)

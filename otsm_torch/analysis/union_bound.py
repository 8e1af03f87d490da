"""The union bound (55) on the bit error probability of ML detection, as printed and corrected."""

import math

import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, pinned, power
from otsm_torch.analysis.error_events import ErrorEvents, error_events
from otsm_torch.analysis.pairwise import craig_terms, diversity_order, negative_probability, printed_pep
from otsm_torch.detectors.ml import all_bit_patterns
from otsm_torch.link import FrameSource, Impairments


def _indecomposable(events: ErrorEvents, gains: Tensor) -> Tensor:
    """Whether each event, at its gains [links, events, P], has no split into parts that add up constructively.

    If it has one, ML can only make that error when it would also make the smaller one, which the sum already
    counts (Verdu's bound).
    """
    splits = all_bit_patterns(events.errors.shape[-1] - 1)[1:].double()
    splits = torch.nn.functional.pad(splits, (0, 1))
    across = (splits[:, :, None] * (1 - splits[:, None])).flatten(1).T
    kept = []
    for gram, errors, h in zip(events.gram[:, :-1, :, :-1], events.errors, gains):
        coupling = torch.einsum("ep,kplq,eq->ekl", h.conj(), gram, h).real
        pairs = (errors[:, :, None] * errors[:, None]).flatten(1)
        overlap, proper = (coupling.flatten(1) * pairs) @ across, pairs.abs() @ across > 0
        kept.append(~(proper & (overlap >= -1e-12 * coupling.amax((1, 2))[:, None])).any(1))
    return torch.stack(kept)


def _matched_pep(events: ErrorEvents, noise_variance: float, seed: int, expurgate: bool) -> Tensor:
    """The exact mean over the gains. For the expurgation, each event draws the gains that make it happen."""
    eigenvalues, basis = torch.linalg.eigh(events.weighted_phi)
    terms, sharpness = craig_terms(eigenvalues.clamp_min(0), noise_variance)
    pep = terms.sum(-1)
    if not expurgate:
        return pep
    random = FrameRandom(seed, "analysis", 0, len(pep))
    node = (
        (terms.cumsum(-1) < (random.uniform("angle", pep.shape[1]) * pep)[..., None])
        .sum(-1)
        .clamp_max(len(sharpness) - 1)
    )
    white = random.normal("tilted", eigenvalues[0].numel()).view(eigenvalues.shape)
    tilted = white / (1 + eigenvalues.clamp_min(0) * sharpness[node, None]).sqrt()
    return pep * _indecomposable(events, (basis @ tilted[..., None])[..., 0] * events.powers.sqrt())


def _mismatched_pep(events: ErrorEvents, csi_error: float, noise_variance: float) -> Tensor:
    """Exact for a detector that takes the CSI of (48) as true.

    With the estimate e, the true gains are h = c e + u for an independent u. The wrong frame wins when
    |D e|^2 + 2 Re (D e)^H (Omega (h - e) + w) < 0, an indefinite Gaussian quadratic form in e and in
    m = D^H (Omega u + w).
    """
    powers, phi, cross = events.powers, events.phi.flatten(0, 1), events.cross.flatten(0, 1)
    estimate = (1 - csi_error) * powers + csi_error
    slope, unknown = math.sqrt(1 - csi_error) * powers / estimate, powers * csi_error / estimate
    bias = cross * (slope - 1)
    size, basis = torch.linalg.eigh((cross * unknown) @ cross.mH + noise_variance * phi)
    root = estimate.sqrt()
    side = root[:, None] * basis * size.clamp_min(0).sqrt()[:, None]
    corner = (phi + bias + bias.mH) * root * root[:, None]
    form = torch.cat([torch.cat([corner, side], 2), torch.cat([side.mH, torch.zeros_like(side)], 2)], 1)
    return torch.cat([negative_probability(part) for part in torch.linalg.eigvalsh(form).split(4096)])


def _printed_noise(source: FrameSource, noise_variance: float) -> float:
    """(46), averaged over the frame's samples, as the paper's omega changes with each."""
    scenario, frame = source.scenario, source.frame
    angle = (
        4
        * math.pi
        * scenario.cfo_hz
        / frame.sample_rate_hz
        * torch.arange(frame.samples - frame.prefix_samples, dtype=torch.float32)
    )
    gain, phase = 10 ** (scenario.rx_iq_gain_db / 10), math.radians(scenario.rx_iq_phase_deg)
    swing = float((1 + angle.cos() + gain * (1 - (angle + phase).cos())).mean())
    return swing * noise_variance / 2 + (10 ** (scenario.rx_dc_db / 20) - 1) ** 2


@pinned
def abep(source: FrameSource, ebn0_db: float, *, printed: bool = False, expurgate: bool = True) -> float:
    """The average bit error probability of ML detection on the link of `source`, at most 1/2.

    It is a union bound on frames of up to 12 bits. On larger ones only events of one wrong symbol are summed, so it
    is an approximation, as the `printed` form is at any size. An Eb/N0 of `math.inf` gives its floor.

    With perfect CSI on a small frame, events that the sum would count twice are left out, unless `expurgate` is off.
    """
    events, csi_error, frame = error_events(source), source.scenario.csi_error_variance, source.frame
    noise = frame.noise_variance(ebn0_db)
    if printed:
        alpha, beta = Impairments.of(source.scenario).rx.iq
        gain = float(power(alpha) + power(beta))
        # Under (49), Omega(x_i) is one row of Omega. Under (52), Upsilon is I/P.
        row = events.gram[:, -1, :, -1].diagonal(dim1=1, dim2=2).real.sum(1, True) / (
            frame.samples - frame.prefix_samples
        )
        eigenvalues = torch.linalg.eigvalsh(events.phi).clamp_min(0) * gain / len(events.powers)
        pep = printed_pep(eigenvalues, (csi_error * gain * row + _printed_noise(source, noise)).clamp_min(1e-100))
    elif csi_error > 0:
        pep = _mismatched_pep(events, csi_error, noise)
    else:
        pep = _matched_pep(events, max(noise, 1e-100), source.seed, expurgate and events.complete)
    return min(0.5, float(pep.flatten() @ events.weight.flatten()))


@pinned
def least_diversity(source: FrameSource) -> int:
    """The smallest kappa over the error events: the slope of the BER at high Eb/N0 with perfect CSI."""
    return int(diversity_order(torch.linalg.eigvalsh(error_events(source).weighted_phi)).min())

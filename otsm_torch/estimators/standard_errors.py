"""How far each measurement of the fit may be from the truth, and so how far a policy may move it."""

import torch
from torch import Tensor

from otsm_torch.estimators.estimates import Estimates

# The size of an error is the root of the sum of three squares: of the noise in a frame of the default size, of the
# value's own size, and of a floor. The first factors give its median over the training ranges. The errors have long
# tails, so the second are fitted apart: 95 % of them lie within 1.96 times that. The Rx DC counts in the samples' RMS.
# The carrier offset counts in the sample rate, and grows with the Doppler spread in place of its own size.
_FACTORS = {
    "rx_iq_gain_db": ((0.13, 0.007, 0.01), (0.19, 0.003, 0.04)),
    "rx_iq_phase_deg": ((1.5, 0.03, 0.08), (2.4, 0.19, 0.36)),
    "rx_dc_real": ((0.007, 0.01, 0.001), (0.006, 0.05, 0.01)),
    "rx_dc_imag": ((0.007, 0.01, 0.001), (0.006, 0.05, 0.01)),
    "timing_offset": ((0.04, 0.0, 0.001), (0.14, 0.0, 0.11)),
    "cfo_hz": ((7e-5, 0.48, 1e-7), (2e-4, 0.14, 6.3e-4)),
    "phase_noise_deg2": ((0.05, 0.37, 0.003), (0.45, 0.36, 0.001)),
    "tx_dc_ratio": ((0.012, 0.024, 1e-4), (0.022, 0.17, 4e-4)),
    "tx_image_ratio": ((0.019, 0.03, 1e-4), (0.053, 0.03, 1e-4)),
    "pa_compression_db": ((0.25, 0.046, 0.005), (0.44, 0.13, 0.08)),
    "pa_rotation_deg": ((1.4, 0.16, 0.005), (3.9, 0.37, 0.54)),
    "snr_db": ((0.5, 0.01, 0.03), (1.4, 0.2, 2.7)),
}
# How far a measurement may be moved, in median errors. A wrong move by the first raises that median by under a tenth.
# The biased measurements miss what a prior knows, so that there is more to gain than to lose.
_TIGHT, _LOOSE = 0.5, 3.0
_BIASED = ("timing_offset", "cfo_hz", "phase_noise_deg2", "pa_rotation_deg")
_DEFAULT_DATA_SAMPLES = 64 * 55
COVERAGE, NORMAL_QUANTILE = 0.95, 1.96


def error_terms(
    measured: Estimates, noise: Tensor, samples: int, rms: Tensor, spread_hz: Tensor, rate_hz: float
) -> dict[str, Tensor]:
    """What the errors grow with, each `[batch, 3]`. `noise` is all that the fit leaves, over the data's power."""
    unsure, terms = (noise * (_DEFAULT_DATA_SAMPLES / samples)).sqrt(), {}
    for name, value in vars(measured).items():
        unit = rate_hz if name == "cfo_hz" else rms[:, None] if name.startswith("rx_dc") else 1
        size = spread_hz / rate_hz if name == "cfo_hz" else value.abs()
        terms[name] = torch.stack([unsure, size, torch.ones_like(unsure)], 1) * unit
    return terms


def standard_errors(terms: dict[str, Tensor]) -> Estimates:
    """Of the measurements."""
    return Estimates(
        **{name: (parts * parts.new_tensor(_FACTORS[name][1])).norm(dim=1) for name, parts in terms.items()}
    )


def moved(measured: Estimates, proposed: Estimates, terms: dict[str, Tensor]) -> Estimates:
    """Each measurement, moved towards a proposal as far as it is unsure."""
    values = {}
    for name, value in vars(measured).items():
        reach = (_LOOSE if name in _BIASED else _TIGHT) * (terms[name] * value.new_tensor(_FACTORS[name][0])).norm(
            dim=1
        )
        values[name] = value + reach * ((getattr(proposed, name) - value) / reach).tanh()
    return Estimates(**values)

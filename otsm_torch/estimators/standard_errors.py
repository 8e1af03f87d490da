"""How far each measurement of the fit may be from the truth, and so how far a policy may move it."""

import torch
from torch import Tensor

from otsm_torch.estimators.estimates import Estimates

# The size of an error is the root of the sum of three squares: of the noise in a frame of the default size, of the
# value's own size, and of a floor. The first factors give its median on the easiest channels. The errors have long
# tails, so the second are fitted apart: 95 % of them lie within 1.96 times that. The Rx DC counts in the samples' RMS.
# The carrier offset counts in the sample rate, and grows with the Doppler spread in place of its own size.
_FACTORS = {
    "rx_iq_gain_db": ((0.14, 0.0087, 0.00074), (0.2, 0.023, 0.0034)),
    "rx_iq_phase_deg": ((1.8, 0.057, 0.035), (2.2, 0.17, 0.067)),
    "rx_dc_real": ((0.005, 0.0, 0.0), (0.012, 0.026, 0.0082)),
    "rx_dc_imag": ((0.005, 0.0, 0.0), (0.01, 0.15, 0.0058)),
    "timing_offset": ((0.026, 0.0, 0.00027), (0.11, 0.0, 0.12)),
    "cfo_hz": ((1e-5, 0.56, 1e-6), (0.00012, 0.14, 0.00058)),
    "phase_noise_deg2": ((0.069, 0.31, 0.0034), (0.87, 0.31, 0.0002)),
    "tx_dc_ratio": ((0.01, 0.0, 0.0), (0.021, 0.052, 3e-05)),
    "tx_image_ratio": ((0.017, 0.012, 4.3e-05), (0.034, 0.023, 1.2e-05)),
    "pa_compression_db": ((0.23, 0.039, 0.0045), (0.32, 0.12, 0.031)),
    "pa_rotation_deg": ((1.2, 0.13, 0.011), (2.2, 0.29, 0.16)),
    "snr_db": ((0.1, 0.0, 0.0), (0.73, 0.39, 0.28)),
}
# How far a measurement may be moved, in median errors. A wrong move by the first raises that median by a few percent.
# The biased measurements miss what a prior knows, so that there is more to gain than to lose.
_TIGHT, _LOOSE = 0.25, 3.0
_BIASED = ("timing_offset", "cfo_hz", "phase_noise_deg2", "pa_rotation_deg")
_DEFAULT_DATA_SAMPLES = 64 * 55
NORMAL_QUANTILE = 1.96
_LINE_WIDTH = 4e-4  # of the sample rate. A Doppler spread under this is one path, widened by phase noise.


def error_terms(
    measured: Estimates, noise: Tensor, samples: int, rms: Tensor, spread_hz: Tensor, rate_hz: float
) -> dict[str, Tensor]:
    """What the errors grow with, each `[batch, 3]`. `noise` is all that the fit leaves, over the data's power."""
    unsure, terms = (noise * (_DEFAULT_DATA_SAMPLES / samples)).sqrt(), {}
    spread = spread_hz / rate_hz
    for name, value in vars(measured).items():
        unit = rate_hz if name == "cfo_hz" else rms[:, None] if name.startswith("rx_dc") else 1
        size = spread**3 / (spread**2 + _LINE_WIDTH**2) if name == "cfo_hz" else value.abs()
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

"""How far each measurement of the fit may be from the truth, and so how far a policy may move it."""

from dataclasses import replace

import torch
from torch import Tensor

from otsm_torch._compute import constant
from otsm_torch.csi import NAMES, Estimates, stacked

# The size of an error is the root of the sum of three squares: of the noise in a frame of the default size, of the
# value's own size, and of a floor. The first factors give its median. The errors have long tails, so the second are
# fitted apart: 95 % of them lie within 1.96 times that, up to scenario 4. The Rx DC counts in the samples' RMS.
# The carrier offset counts in the sample rate, and grows with the Doppler spread in place of its own size.
# The SNR's error grows as the noise sinks towards what the model leaves.
_FACTORS = {
    "rx_iq_gain_db": ((0.14, 0.0045, 0.0031), (0.21, 0.0023, 0.01)),
    "rx_iq_phase_deg": ((1.8, 0.029, 0.033), (2.4, 0.065, 0.08)),
    "rx_dc_real": ((0.0092, 0.01, 0.0003), (0.0145, 0.03, 0.0018)),
    "rx_dc_imag": ((0.0092, 0.01, 0.0003), (0.0145, 0.03, 0.0018)),
    "timing_offset": ((0.021, 0.0, 0.0014), (0.1, 0.0, 0.02)),
    "cfo_hz": ((1e-5, 0.56, 1e-6), (0.00013, 0.15, 0.00062)),
    "phase_noise_deg2": ((0.068, 0.3, 0.0041), (0.55, 0.31, 0.0075)),
    "tx_dc_ratio": ((0.01, 0.0034, 9e-05), (0.017, 0.0076, 0.00028)),
    "tx_image_ratio": ((0.0098, 0.0088, 7e-05), (0.018, 0.0084, 0.0003)),
    "pa_compression_db": ((0.19, 0.019, 0.0053), (0.28, 0.041, 0.0041)),
    "pa_rotation_deg": ((1.1, 0.1, 0.22), (1.8, 0.26, 0.7)),
    "snr_db": ((0.23, 3.0, 0.05), (0.5, 5.0, 0.03)),
}
# How far a measurement may be moved, in median errors. A wrong move by the first raises that median by a few percent.
# The biased measurements miss what a prior knows, so that there is more to gain than to lose.
_TIGHT, _LOOSE = 0.25, 3.0
_BIASED = dict.fromkeys(("timing_offset", "phase_noise_deg2", "pa_rotation_deg"), (_LOOSE, _LOOSE, _LOOSE))
_BIASED["cfo_hz"] = (0.0, _LOOSE, 0.0)  # A head can only tell the mean Doppler from it, so it needs a Doppler spread.
_DEFAULT_DATA_SAMPLES = 64 * 55
NORMAL_QUANTILE = 1.96
_MODEL_FLOOR_DB = 30.0
_NARROW_SPREAD = 4e-4  # of the sample rate. Under this Doppler spread, the measurement is nearer than any head.


@constant
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The factors of how far a measurement may be moved, and of its standard error. Each is [estimates, 3]."""
    medians, errors = torch.tensor([_FACTORS[name] for name in NAMES], dtype=dtype, device=device).unbind(1)
    return medians * medians.new_tensor([_BIASED.get(name, (_TIGHT,) * 3) for name in NAMES]), errors


def error_terms(
    measured: Estimates, noise: Tensor, samples: int, rms: Tensor, spread_hz: Tensor, rate_hz: float
) -> Tensor:
    """What the errors grow with, `[batch, estimates, 3]`. `noise` is all that the fit leaves, over the data's power."""
    noise_rms = (noise * (_DEFAULT_DATA_SAMPLES / samples)).sqrt()  # as if the frame had the default size
    spread, one = spread_hz / rate_hz, torch.ones_like(rms)
    sizes = replace(
        measured,
        cfo_hz=spread**5 / (spread**4 + _NARROW_SPREAD**4),
        snr_db=(10 ** ((measured.snr_db - _MODEL_FLOOR_DB) / 10)).log1p(),
    )
    units = replace(Estimates(*[one] * len(NAMES)), cfo_hz=rate_hz * one, rx_dc_real=rms, rx_dc_imag=rms)
    terms = torch.broadcast_tensors(noise_rms[:, None], stacked(sizes).abs(), one[:, None])
    return torch.stack(terms, 2) * stacked(units)[..., None]


def standard_errors(terms: Tensor) -> Estimates:
    """Of the measurements."""
    return Estimates(*(terms * _tables(terms.dtype, terms.device)[1]).norm(dim=2).unbind(1))


def moved(measured: Estimates, proposed: Estimates, terms: Tensor) -> Estimates:
    """Each measurement, moved towards a proposal as far as it is unsure."""
    values, most_change = stacked(measured), (terms * _tables(terms.dtype, terms.device)[0]).norm(dim=2)
    share = ((stacked(proposed) - values) / most_change.clamp_min(1e-9)).tanh()
    return Estimates(*values.addcmul(most_change, share).unbind(1))


def antenna_snr_error_db(gap_db: Tensor) -> Tensor:
    """The standard error of an SNR that lies `gap_db` over the fit's SINR."""
    return (0.4**2 + (0.35 * gap_db) ** 2).sqrt()

"""The figures by which an amplified signal is judged."""

from dataclasses import dataclass

import numpy as np
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.metrics import aclr_db, decibels, error_db, evm_percent

MEASURED_SHARE = 0.9  # of each channel, as in LTE: the rest is its guard band
_BINS = 4096


def density(samples: Array, bins: int = _BINS) -> tuple[Array, Array]:
    """Rising frequencies in cycles a sample, and the power density there."""
    size = min(bins, len(samples))
    cycles, values = scipy.signal.welch(
        samples, window="blackmanharris", nperseg=size, noverlap=3 * size // 4, detrend=False, return_onesided=False
    )
    return np.fft.fftshift(cycles), np.fft.fftshift(values)


def occupied_band(samples: Array, share: float = 0.995) -> float:
    """The width around the carrier that holds this share of the power, over the sample rate."""
    cycles, values = density(samples)
    order = np.argsort(abs(cycles))
    return 2 * float(abs(cycles[order])[np.searchsorted(np.cumsum(values[order]), share * values.sum())])


@dataclass(frozen=True)
class Quality:
    """Of an amplifier's output, against the signal that it should be, at the best gain and delay.

    Attributes:
        aclr_lower_dbc: The power in the lower adjacent channel over that in the signal's own: minus its ACLR.
        aclr_upper_dbc: The same of the upper one.
        evm_percent: The RMS error within the channel, over the signal.
        nmse_db: The error in the whole band.
        power_db: The mean power, over that of the output without predistortion.
        peak_db: The same of the peak.
    """

    aclr_lower_dbc: float
    aclr_upper_dbc: float
    evm_percent: float
    nmse_db: float
    power_db: float
    peak_db: float

    @property
    def aclr_dbc(self) -> float:
        """The mean of both sides."""
        return (self.aclr_lower_dbc + self.aclr_upper_dbc) / 2

    @property
    def aclr_db(self) -> float:
        """The ACLR, as the mean of both sides. It is positive, and higher is better."""
        return -self.aclr_dbc

    @staticmethod
    def of(output: Array, wanted: Array, plain: Array, band: float) -> "Quality":
        """The channels are `band` of the sample rate wide, and as far apart."""
        ideal = _matched(wanted, output)
        (cycles, sent), (_, wrong) = density(output), density(output - ideal)
        lower_db, upper_db = aclr_db(cycles, sent, band, MEASURED_SHARE * band)
        own = abs(cycles / band) < MEASURED_SHARE / 2
        return Quality(
            -lower_db,
            -upper_db,
            float(evm_percent(wrong[own].sum(), density(ideal)[1][own].sum())),
            error_db(output, ideal),
            decibels(np.mean(abs(output) ** 2) / np.mean(abs(plain) ** 2)),
            decibels((abs(output).max() / abs(plain).max()) ** 2),
        )


def _matched(wanted: Array, output: Array) -> Array:
    """At the output's gain, and its delay of a small part of a sample."""
    slope = np.fft.ifft(np.fft.fft(wanted) * 2j * np.pi * np.fft.fftfreq(len(wanted)))
    gain, tilt = np.linalg.lstsq(np.c_[wanted, slope], output, rcond=None)[0]
    return gain * (wanted + (tilt / gain).real * slope)

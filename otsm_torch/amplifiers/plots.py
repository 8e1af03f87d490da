"""AM/AM, AM/PM and spectra, side by side."""

import numpy as np
from matplotlib.figure import Figure

from otsm_torch._compute import Array
from otsm_torch.amplifiers.quality import density

_MOST_POINTS = 20000


def curves_and_spectra(
    x: Array, outputs: dict[str, Array], others: dict[str, Array], title: str, sample_rate_hz: float | None
) -> Figure:
    """All in units of the measured peak input. `others` appear among the spectra only."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    am_am, am_pm, spectra = figure.subplots(1, 3)
    shown = np.argsort(abs(x))[np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int)]
    for label, output in outputs.items():
        am_am.plot(abs(x[shown]), abs(output[shown]), ".", ms=1.5, label=label, rasterized=True)
        am_pm.plot(abs(x[shown]), np.angle((output * x.conj())[shown], deg=True), ".", ms=1.5, rasterized=True)
    top = density(x, 512)[1].max()
    for label, samples in (outputs | others).items():
        cycles, values = density(samples, 512)
        spectra.plot(cycles * (sample_rate_hz or 1e6) / 1e6, 10 * np.log10(values / top + 1e-20), lw=1, label=label)
    am_am.set(title="AM/AM", xlabel="Input magnitude over its peak", ylabel="Output magnitude over the linear gain")
    am_pm.set(title="AM/PM", xlabel="Input magnitude over its peak", ylabel="Phase (deg)", ylim=(-45, 45))
    frequency = "Frequency (MHz)" if sample_rate_hz else "Frequency over the sample rate"
    spectra.set(title=title, xlabel=frequency, ylabel="Density (dB)", ylim=(-90, 5))
    am_am.legend(markerscale=6)
    spectra.legend(fontsize=7, loc="upper right")
    return figure

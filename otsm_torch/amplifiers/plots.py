"""AM/AM, AM/PM and spectra side by side, and a model's error over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otsm_torch._compute import Array
from otsm_torch.amplifiers.quality import density
from otsm_torch.amplifiers.residual import Residual

_MOST_POINTS = 20000


def _draw_residuals(axes: Axes, residuals: Sequence[Residual]) -> None:
    for residual in residuals:
        is_used = (residual.times >= residual.used.start) & (residual.times < residual.used.stop)
        (line,) = axes.plot(residual.times[is_used], residual.error_db[is_used], lw=0.8, label=residual.name)
        if residual.causes:
            left_out = np.where(is_used, np.nan, residual.error_db)
            axes.plot(residual.times, left_out, ":", lw=0.8, color=line.get_color(), label="its part that is left out")
    axes.set(title="The model's error over time", xlabel="Sample of the input", ylabel="Over the mean output (dB)")
    axes.legend(fontsize=7, loc="upper right", ncols=4)


def curves_and_spectra(
    x: Array,
    outputs: dict[str, Array],
    others: dict[str, Array],
    title: str,
    sample_rate_hz: float | None,
    residuals: Sequence[Residual] = (),
) -> Figure:
    """All in units of the measured peak input. `others` appear among the spectra only."""
    rows = 2 if residuals else 1
    figure = Figure(figsize=(11, 3.4 * rows), layout="constrained")
    am_am, am_pm, spectra = (figure.add_subplot(rows, 3, column) for column in (1, 2, 3))
    if residuals:
        _draw_residuals(figure.add_subplot(rows, 3, (4, 6)), residuals)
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

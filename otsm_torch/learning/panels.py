"""Pictures of what a compensating receiver does to a frame."""

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from torch import Tensor


def constellations(before: Tensor, after: Tensor) -> Figure:
    figure, ticks = Figure(figsize=(7, 3.6)), range(-2, 3)
    figure.subplots_adjust(left=0.08, right=0.99, bottom=0.13, top=0.93)  # A layout engine would draw it all twice.
    for axes, symbols, title in zip(
        figure.subplots(1, 2), (before, after), ("As received", "Compensated and equalised")
    ):
        points = symbols.flatten().cpu().numpy()
        points = points / np.sqrt(np.mean(abs(points) ** 2))
        axes.plot(points.real, points.imag, ".", markersize=1.5, alpha=0.5)
        axes.set_title(title, y=1)
        axes.set(xlabel="In-phase", ylabel="Quadrature", xticks=ticks, yticks=ticks)
        axes.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal")
    return figure


def phase_track(tracked_rad: Tensor, true_rad: Tensor, window: int) -> Figure:
    """Both without their running mean over `window` samples, as slow drift cannot be told from the channel."""
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    for track, label in ((true_rad, "true, Tx + Rx"), (tracked_rad, "tracked")):
        degrees = np.degrees(track.cpu().numpy())
        axes.plot((degrees - scipy.ndimage.uniform_filter1d(degrees, window))[: 6 * window], label=label, linewidth=1)
    axes.set(xlabel="Sample", ylabel="Phase noise less its slow drift (deg)")
    axes.legend()
    return figure

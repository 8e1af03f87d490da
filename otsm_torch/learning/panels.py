"""Pictures of what a receiver does to a frame, and of a learned frame."""

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from torch import Tensor

from otsm_torch.frames import Constellation
from otsm_torch.frames.parts import placement_of
from otsm_torch.settings import FrameFormat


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


def row_powers(frame: FrameFormat) -> Figure:
    """The power of the data and of the pilot in each row of a block, and any constellation of the frame's own."""
    figure, placement = Figure(figsize=(7, 2.8), layout="constrained"), placement_of(frame)
    axes, *others = figure.subplots(1, 1 + bool(frame.constellation), squeeze=False)[0]
    both = np.stack([placement.data_power, abs(placement.pilot) ** 2])[:, frame.prefix_samples :]
    data, pilot = both.reshape(2, frame.sequency_bins, -1).mean(1)
    axes.bar(range(len(data)), data, width=1, color="#56B4E9", label="data")
    axes.bar(range(len(data)), pilot, width=1, bottom=data, color="#D55E00", label="pilot")
    axes.set(xlabel="Row", ylabel="Power", title=f"The pilot has {frame.sizes.pilot_share:.1%} of the energy")
    axes.legend(loc="lower center", ncols=2)
    for beside in others:
        beside.plot(*np.transpose(Constellation(frame.constellation).tolist()), ".")
        beside.set(xlabel="In-phase", ylabel="Quadrature", aspect="equal")
    return figure

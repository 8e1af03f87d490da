"""Finding where the analyser's converter is overloaded."""

import numpy as np

from otsm_torch._compute import Array
from otsm_torch.amplifiers.breaks import MARGIN, Break
from otsm_torch.formats.clipping import at_full_scale
from otsm_torch.formats.views import Resampled, Signal

# Steps from sample to sample, over the peak. A smooth input's stay under the first, and an overflow's is nearly 2.
_SMOOTH, _WRAPPED = 0.5, 1.6


def as_recorded(y: Signal, offset: int, indices: range) -> tuple[Array, float]:
    """The answer to these indices before any resampling, which hides clipping, and its rate over the input's."""
    source, rate_ratio = (y.source, 1 / y.ratio) if isinstance(y, Resampled) else (y, 1.0)
    first = max(0, int((offset + indices.start) * rate_ratio))
    return source.read(first, min(int(len(indices) * rate_ratio), len(source) - first)), rate_ratio


def _largest_steps(samples: Array) -> Array:
    """Of I or Q from each sample to the next, over their largest value."""
    parts = np.stack([samples.real, samples.imag])
    return abs(np.diff(parts, append=parts[:, -1:])).max(0) / abs(parts).max()


def overloads(x: Array, y: Signal, offset: int, indices: range) -> list[Break]:
    """Where the recorded samples lie at the converter's full scale, or have wrapped around to its other end."""
    samples, rate_ratio = as_recorded(y, offset, indices)
    is_smooth = np.quantile(_largest_steps(x), 0.999) < _SMOOTH * rate_ratio
    wrong, cause = at_full_scale(samples), "the analyser's converter clips {:.2g} % of the samples"
    if is_smooth and (wrapped := _largest_steps(samples) > _WRAPPED).sum() > 1:
        wrong, cause = wrapped, "the analyser's integers overflow at {:.2g} % of the samples"
    cause = cause.format(100 * wrong.mean())
    fix = "Lower the analyser's gain, or add an attenuator before it, and record again."
    places = np.unique((indices.start + np.flatnonzero(wrong) / rate_ratio) // MARGIN).astype(int) * MARGIN
    return [Break(place - MARGIN, place + 2 * MARGIN, cause, fix) for place in places.tolist()]

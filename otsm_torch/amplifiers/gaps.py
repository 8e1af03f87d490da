"""Following the output's delay from block to block, to find where samples are lost."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.amplifiers.alignment import MAX_CLOCK_ERROR, recorded_window
from otsm_torch.amplifiers.breaks import LOSS_FIX, Break, block_size, slip, strong_blocks
from otsm_torch.amplifiers.search import Match
from otsm_torch.errors import InputError
from otsm_torch.formats.views import InMemory, Signal

_NEAR, _FAR = 4, 2**14  # samples by which a delay may be uncertain, and by which it is sought to have jumped
_KEPT, _LOST = 0.8, 0.6  # of the usual coherence, under which a block is sought elsewhere, and counts as lost
_BETTER = 1.02  # A delay must match this much better than the last.
_SILENT = "the output is missing, or does not follow the input", f"Keep the generator on while you record. {LOSS_FIX}"


def _coherences(block: Array, y: Signal, place: int, reach: int) -> Array:
    """Of a block with the output, at each delay within `reach` of a place."""
    block, stretch = block - block.mean(), y.read(place - reach, len(block) + 2 * reach)
    sums = np.r_[0, np.cumsum(abs(stretch) ** 2)]
    energies = (sums[len(block) :] - sums[: -len(block)]).clip(1e-6 * sums[-1] / len(sums) + 1e-300)
    return abs(scipy.signal.correlate(stretch, block, "valid")) / np.sqrt(energies) / np.linalg.norm(block)


def _vertex(before: float, peak: float, after: float) -> float:
    """Of the parabola through three values, from the middle one."""
    return float(np.clip((after - before) / (2 * max(1e-12, 2 * peak - before - after)), -1, 1))


def _follow(x: Array, y: Signal, rows: Array, offset: int, usual: float) -> Iterator[tuple[float | None, bool]]:
    """For each block in turn: its delay, or None if it is lost, and whether the delay jumped to get there."""
    last = rows[0, 0]
    for row in rows:
        reach = 2 + int(MAX_CLOCK_ERROR * abs(row[0] - last))  # as far as a clock error can have taken it, and one more
        found, jumped = _coherences(x[row], y, row[0] + offset, reach), False
        best = 1 + int(found[1:-1].argmax())
        best = best if found[best] > _BETTER * found[reach] else reach
        if found[best] < _KEPT * usual:
            wide = _coherences(x[row], y, row[0] + offset, _FAR)
            if jumped := bool(_KEPT * wide.max() > max(found[best], _LOST * max(usual, _KEPT))):
                peaks = scipy.signal.find_peaks(np.pad(wide, 1), wide.max() / _BETTER)[0] - 1  # A signal may repeat.
                found, reach, best = wide, _FAR, int(peaks[abs(peaks - _FAR).argmin()])
        if found[best] < _LOST * usual:
            yield None, False
            continue
        offset, last = offset + best - reach, row[0]
        yield offset + _vertex(*found.take([best - 1, best, best + 1], mode="clip")), jumped


def _check_clock(times: Array, delays: Array, jumps: Array) -> None:
    moved, elapsed = np.diff(delays)[~jumps].sum(), np.diff(times)[~jumps].sum()
    if abs(moved) > 2 * _NEAR + MAX_CLOCK_ERROR * elapsed:
        raise InputError(
            f"The output runs {1e6 * abs(moved) / elapsed:.0f} ppm {'slow' if moved < 0 else 'fast'}, and this "
            f"toolkit's limit for a clock error is {1e6 * MAX_CLOCK_ERROR:.0f} ppm. Either its sample rate differs "
            f"from the input's, and both files must state their own, or a sample is "
            f"{'missing' if moved < 0 else 'added'} every {elapsed / abs(moved):.0f}."
        )


def gaps(x: Array, y: Signal, match: Match) -> tuple[list[Break], dict[int, int]]:
    """Where the output jumps or stops following the input. Also, the output's offset at indices of the input."""
    size, held = block_size(x), match.overlap(InMemory(x), y)
    rows = held.start + strong_blocks(x[held.start : held.stop], size)
    if not len(rows):
        return [], {match.anchor: match.offset}
    first, _, stilled = recorded_window(y, match, len(x), _FAR)
    output, offset = InMemory(stilled), match.offset - first
    anchor = int(abs(rows[:, size // 2] - match.anchor).argmin())
    around = rows[max(0, anchor - 2) : anchor + 3]
    usual = float(np.median([_coherences(x[row], output, row[0] + offset, _NEAR).max() for row in around]))
    earlier, later = (list(_follow(x, output, rows[anchor::step], offset, usual)) for step in (-1, 1))
    followed = earlier[:0:-1] + later
    found = np.flatnonzero([delay is not None for delay, _ in followed])
    if not len(found):
        return [], {match.anchor: match.offset}
    times, delays = rows[found, 0], first + np.array([followed[k][0] for k in found])
    # A jump shows at the block that is further from the anchor.
    jumps = np.array([followed[after if after > anchor else before][1] for before, after in pairwise(found)], bool)
    _check_clock(times, delays, jumps)
    breaks = []
    for k in np.flatnonzero(jumps | (np.diff(found) > 2)):  # One block is lost to a mere jump of the phase.
        cause = (slip(delays[k + 1] - delays[k]), LOSS_FIX) if jumps[k] else _SILENT
        breaks.append(Break(times[k], times[k + 1] + size, *cause))
    if found[0] > 1:  # The first and the last block may lie just outside the recording.
        breaks.append(Break(held.start, times[0] + size, *_SILENT))
    if found[-1] < len(rows) - 2:
        breaks.append(Break(times[-1], held.stop, *_SILENT))
    return breaks, {int(time): round(delay) for time, delay in zip(times, delays)}

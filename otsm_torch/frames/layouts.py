"""Layouts: which rows of a block carry the data, and which known signal is sent with them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from otsm_torch.errors import InputError
from otsm_torch.settings import FrameFormat


class Layout(nn.Module):
    """Where the D data samples lie among a block's M rows, and the pilot that is added to all rows.

    This base class puts the data first, leaves the guard rows empty, and has no pilot. Subclass it, write `pilot` or
    `rows` or both, and give it to `FrameFormat` as its `layout`.

    Attributes:
        cyclic: Whether each block starts with a cyclic prefix, so that the channel wraps around its data.

    Example:
        >>> class UniqueWord(Layout):
        ...     def pilot(self, frame):
        ...         return [0] * frame.data_rows + [1j] * frame.zero_rows
        >>> FrameFormat(layout=UniqueWord(), guard_rows=8).mean_power
        1.0
    """

    cyclic = False

    def rows(self, frame: FrameFormat) -> Sequence[int | None]:
        """For each of a block's M rows, the number of the data sample that it carries, or None."""
        return [*range(frame.data_rows), *[None] * frame.zero_rows]

    def pilot(self, frame: FrameFormat) -> ArrayLike:
        """The known samples: `[M]` if all blocks have the same, or else `[N, M]`. A data sample has a power of 1."""
        return np.zeros(frame.delay_bins)

    def default_prefix(self, frame: FrameFormat) -> int:
        """The samples of the whole frame's cyclic prefix, if the frame does not state them."""
        return frame.max_delay + 1

    def check(self, frame: FrameFormat) -> None:
        """Raise `InputError` for a frame that this layout does not fit."""

    def mean_power(self, frame: FrameFormat) -> float:
        """Of a block's samples."""
        data_rows = sum(row is not None for row in self.rows(frame))
        return (data_rows + float(np.square(np.abs(self.pilot(frame))).sum(-1).mean())) / frame.delay_bins

    def first_data_row(self, frame: FrameFormat) -> int | None:
        """None unless the data lie in one run, between rows that are free of data."""
        rows = list(self.rows(frame))
        first = rows.index(0)
        return (
            first if rows == [*[None] * first, *range(frame.data_rows), *[None] * (frame.zero_rows - first)] else None
        )


class Embedded(Layout):
    """The paper's layout, equations (4) to (9): one impulse among the guard rows, l_max + 1 rows before their end."""

    def pilot(self, frame: FrameFormat) -> ArrayLike:
        return frame.pilot_amplitude * (np.arange(frame.delay_bins) == frame.pilot_row)

    def check(self, frame: FrameFormat) -> None:
        if frame.pilot and frame.zero_rows <= frame.max_delay:
            raise InputError(f"The pilot needs more than {frame.max_delay} guard_rows. Add some, or set pilot=false.")


class CyclicPrefix(Layout):
    """The guard rows come first, and repeat the end of the block's data. There is no pilot."""

    cyclic = True

    def rows(self, frame: FrameFormat) -> Sequence[int | None]:
        return [*range(frame.data_rows - frame.zero_rows, frame.data_rows), *range(frame.data_rows)]

    def default_prefix(self, frame: FrameFormat) -> int:
        return 0

    def first_data_row(self, frame: FrameFormat) -> int:
        return frame.zero_rows

    def check(self, frame: FrameFormat) -> None:
        if frame.zero_rows > frame.data_rows:
            raise InputError("The cyclic prefix is longer than its block. Raise delay_bins, or lower guard_rows.")


LAYOUTS: dict[str, type[Layout]] = {"embedded": Embedded, "cyclic_prefix": CyclicPrefix}

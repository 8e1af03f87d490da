"""Layered min-sum decoding in plain torch, in few operations.

One table holds each bit's LLR and then each edge's message, with a column for each word. What a bit tells a check is
a weighted sum of a few of its rows, so a layer takes one lookup, two reductions and one write.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from otsm_torch._compute.kernels import is_watched

CEILING = 1e30


@dataclass(frozen=True)
class Correction:
    """Min-sum overstates a check's certainty. So a message's size is `scale` times what it has over `offset`."""

    scale: float
    offset: float = 0.0


def merged(layers: Sequence[Tensor], spare: int) -> list[Tensor]:
    """Layers that share no bit as one, wherever they stand in the order. `spare` fills up the shorter checks."""
    groups: list[list[Tensor]] = []
    for layer in layers:
        fitting = (group for group in groups if not any(torch.isin(layer, other).any() for other in group))
        if (group := next(fitting, None)) is None:
            groups.append([layer])
        else:
            group.append(layer)
    return [_joined(group, spare) for group in groups]


def _joined(layers: Sequence[Tensor], spare: int) -> Tensor:
    degree = max(layer.shape[1] for layer in layers)
    return torch.cat([nn.functional.pad(layer, (0, degree - layer.shape[1]), value=spare) for layer in layers])


def _is_recorded(table: Tensor) -> bool:
    """Autograd and torch's transforms need plain operations, and none in place."""
    return table.requires_grad or is_watched()


class _Sums:
    """Of some rows of the table, `[sums, terms]`, with these weights."""

    def __init__(self, rows: Tensor, weights: Tensor) -> None:
        self._rows, self._weights = rows, weights
        self._starts = torch.arange(0, rows.numel(), rows.shape[1], device=rows.device)

    def __call__(self, table: Tensor) -> Tensor:
        if _is_recorded(table):
            return (self._weights[:, None] @ table[self._rows])[:, 0]
        rows, weights = self._rows.flatten(), self._weights.flatten()
        return nn.functional.embedding_bag(rows, table, self._starts, mode="sum", per_sample_weights=weights)


class Schedule:
    """For layers `[checks, degree]` of checks that share no bit. The bit after the last is a certain 0."""

    def __init__(
        self, layers: Sequence[Tensor], bits: int, correction: Correction, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._offset = correction.offset
        sizes = torch.tensor([bits + 2, *(layer.numel() for layer in layers)])
        ends, zero = sizes.cumsum(0).tolist(), bits + 1
        self._rows, self._shapes = list(map(slice, ends, ends[1:])), [layer.shape for layer in layers]
        messages = torch.full((bits + 1, len(layers)), zero)  # the row of each layer's message to each bit
        for k, (layer, rows) in enumerate(zip(layers, self._rows)):
            messages[layer.flatten(), k] = torch.arange(rows.start, rows.stop)
        messages[bits] = zero

        def sums(of: Tensor, received: Tensor) -> _Sums:
            received = received[of].sort(1, descending=True).values[:, : int((received != zero).sum(1).max())]
            weights = nn.functional.pad(torch.full(received.shape, correction.scale, dtype=dtype), (1, 0), value=1)
            return _Sums(torch.cat([of[:, None], received], 1).to(device), weights.to(device))

        # A check's bits go round nearly twice, so that the others of each are one window.
        self._inputs = [
            sums(torch.cat([layer[:, 1:], layer[:, :-1]], 1).flatten(), messages.index_fill(1, torch.tensor(k), zero))
            for k, layer in enumerate(layers)
        ]
        self._beliefs, self._checks = sums(torch.arange(bits + 1), messages), _joined(layers, bits).to(device)

    def _round(self, table: Tensor) -> Tensor:
        for inputs, rows, (checks, degree) in zip(self._inputs, self._rows, self._shapes):
            others = inputs(table).unflatten(0, (checks, -1)).unfold(1, degree - 1, 1)
            # The product may overflow, but it keeps its sign.
            least, sign = torch.linalg.vector_norm(others, -torch.inf, -1), others.detach().prod(-1)
            least = nn.functional.softshrink(least, self._offset) if self._offset else least
            if _is_recorded(table):
                table = table.slice_scatter(least.copysign(sign).flatten(0, 1), 0, rows.start, rows.stop)
            else:
                torch.copysign(least, sign, out=table[rows].unflatten(0, (checks, degree)))
        return table

    def decode(self, llrs: Tensor, rounds: int, look_every: int) -> tuple[Tensor, Tensor]:
        """A word that has passed is masked, and not taken out, which would make the host wait for the device."""
        out = nn.functional.pad(llrs.T, (0, 0, 0, 1), value=CEILING)
        table = nn.functional.pad(out, (0, 0, 0, self._rows[-1].stop - len(out))).contiguous()
        failing = torch.ones(len(llrs), dtype=torch.bool, device=llrs.device)
        for done in range(1, rounds + 1):
            table = self._round(table)
            if done % look_every == 0 or done == rounds:
                out = torch.where(failing, self._beliefs(table), out)
                failing = (out.signbit()[self._checks].sum(1) % 2).any(0)
                if not failing.any():
                    break
        return out[:-1].T.contiguous(), ~failing

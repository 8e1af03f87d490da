"""The LDPC codes of IEEE 802.11ad, of length 672."""

import json
from importlib import resources

import numpy as np
import torch
from torch import Tensor, nn

from otsm_torch._compute.pinning import pinned
from otsm_torch.coding import min_sum
from otsm_torch.errors import InputError, check_choice, check_number
from otsm_torch.settings import CODEWORD_BITS


@pinned
class Ldpc(nn.Module):
    """A low-density parity-check code of IEEE 802.11ad. The message comes first in its 672 bits.

    Args:
        rate: "1/2", "5/8", "3/4" or "13/16".
        rounds: The most rounds of the layered min-sum decoder.

    Example:
        >>> code = Ldpc("3/4")
        >>> word = code(torch.ones(1, code.message_bits, dtype=torch.uint8))
        >>> code.decode(1 - 2.0 * word)[1]
        tensor([True])
    """

    def __init__(self, rate: str = "1/2", rounds: int = 30) -> None:
        super().__init__()
        tables = json.loads(resources.files(__package__).joinpath("ldpc_80211ad.json").read_text())
        check_choice("code_rate", rate, tables["base_matrices"])
        check_number("rounds", rounds, 1, 1000, whole=True)
        self.rounds = rounds
        self._lifting: int = tables["lifting"]
        self._base = np.array(tables["base_matrices"][rate], np.int64)
        self.message_bits = (self._base.shape[1] - len(self._base)) * self._lifting
        checks = self.parity_checks().split(self._lifting)
        self._graph = min_sum.Graph.of([layer.nonzero()[:, 1].view(self._lifting, -1) for layer in checks])

    def forward(self, message: Tensor) -> Tensor:
        """[words, message bits] of uint8 to [words, 672].

        The parity part of the base matrix is lower triangular, so each row of checks gives one block of parity.
        """
        blocks = list(message.T.contiguous().split(self._lifting))
        for row in self._base.tolist():
            total = torch.zeros_like(blocks[0])
            for block, shift in zip(blocks, row):
                if shift >= 0:
                    total ^= block.roll(-shift, 0)
            blocks.append(total.roll(row[len(blocks)], 0))
        return torch.cat(blocks).T

    def parity_checks(self) -> Tensor:
        """The parity-check matrix, [checks, 672] of uint8."""
        unit = np.eye(self._lifting, dtype=np.uint8)
        return torch.from_numpy(
            np.block([[np.roll(unit, s, 1) * (s >= 0) for s in row] for row in self._base.tolist()])
        )

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior LLRs [words, 672], and whether each word passes all its parity checks."""
        if llrs.ndim != 2 or llrs.shape[1] != CODEWORD_BITS:
            raise InputError(f"The decoder takes LLRs of shape [words, {CODEWORD_BITS}], not {list(llrs.shape)}.")
        return min_sum.decode(llrs, self._graph, self.rounds)

    def message(self, posterior: Tensor) -> Tensor:
        """The decided message bits, as uint8."""
        return (posterior[:, : self.message_bits] < 0).view(torch.uint8)

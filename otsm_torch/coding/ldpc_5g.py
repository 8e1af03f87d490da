"""Sionna's 5G NR LDPC code, rate-matched to the length of ours."""

from typing import Any

import torch
from torch import Tensor, nn

from otsm_torch._compute.batched import holds_nan
from otsm_torch._compute.optional import import_sionna
from otsm_torch.settings import CODEWORD_BITS

_FIXED = {"device": "cpu", "precision": "single"}  # whatever Sionna's global config says


class Ldpc5g(nn.Module):
    """The interface of `Ldpc`, with 20 flooding sum-product rounds on the CPU. Sionna's LLRs have the other sign."""

    def __init__(self, message_bits: int) -> None:
        super().__init__()
        ldpc = import_sionna("phy.fec.ldpc")
        self._encoder = ldpc.LDPC5GEncoder(message_bits, CODEWORD_BITS, **_FIXED)
        self._decoder = ldpc.LDPC5GDecoder(self._encoder, hard_out=False, return_infobits=False, **_FIXED)
        self._message_decoder = ldpc.LDPC5GDecoder(self._encoder, **_FIXED)

    def _apply(self, *_: Any, **__: Any) -> "Ldpc5g":
        """Sionna's parts stay where they were made, wherever the modem is moved."""
        return self

    def forward(self, message: Tensor) -> Tensor:
        return self._encoder(message.float().cpu()).to(message)

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        posterior = -self._decoder(-llrs.float().cpu()).to(llrs)
        return posterior, (self(self.message(posterior)).bool() == (posterior < 0)).all(1) & ~holds_nan(llrs)

    def message(self, posterior: Tensor) -> Tensor:
        """The code punctures its first message bits, so they have to be decoded from the rest."""
        return self._message_decoder(-posterior.float().cpu()).to(posterior.device, torch.uint8)

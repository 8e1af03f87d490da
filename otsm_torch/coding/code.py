"""What the channel codes share."""

from torch import Tensor, nn

from otsm_torch._compute import pinned
from otsm_torch._compute.batched import holds_nan
from otsm_torch.errors import InputError


@pinned
class Code(nn.Module):
    """Calling it encodes `[words, message bits]` of uint8 to `[words, codeword bits]`."""

    message_bits: int
    _length: int

    def forward(self, message: Tensor) -> Tensor:
        """[words, message bits] of uint8 to [words, codeword bits]."""
        if message.ndim != 2 or message.shape[1] != self.message_bits:
            raise InputError(
                f"The encoder takes bits of shape [words, {self.message_bits}], not {list(message.shape)}."
            )
        return self._encode(message)

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior LLRs [words, codeword bits], and whether each word passes its checks. One with a NaN fails."""
        return self.decode_with_message(llrs)[:2]

    def decode_with_message(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, and the decided message bits as uint8."""
        if llrs.ndim != 2 or llrs.shape[1] != self._length:
            raise InputError(f"The decoder takes LLRs of shape [words, {self._length}], not {list(llrs.shape)}.")
        posterior, passed, message = self._decode(llrs)
        return posterior, passed & ~holds_nan(llrs), message

    def _encode(self, message: Tensor) -> Tensor:
        raise NotImplementedError

    def _decode(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

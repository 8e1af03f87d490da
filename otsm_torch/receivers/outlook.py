"""Foreseeing what further iterations would win for a frame, so that a hopeless one can be given up."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from otsm_torch._compute import constant, fused, seeded
from otsm_torch._tensor_files import read_tensors
from otsm_torch.settings import FrameFormat

if TYPE_CHECKING:
    from otsm_torch.receivers.turbo import Round

WEIGHTS = Path(__file__).with_name("outlook.safetensors")
SIGNS, _WIDTH = 21, 32
_LEAST_NOISE_SHARE = 0.25


@fused(1)
def _doubt(llrs: Tensor) -> Tensor:
    """The sum of the bits' variances, which is their number if nothing is known."""
    wrong = (-llrs.abs().clamp_max(30)).sigmoid()
    return (4 * wrong * (1 - wrong)).sum(-1)


def _level(ratio: Tensor) -> Tensor:
    return (ratio + 1e-4).log() / 2


def noise_signs(first_guess: Tensor, fitted: Tensor, *, learned: bool) -> Tensor:
    """The noise alone, and with the model's error, `[rows, 3]`. Iterations can mend only the difference."""
    return torch.stack([_level(first_guess), _level(fitted), torch.full_like(fitted, 1 if learned else -1)], 1)


def is_model_at_fault(noise: Tensor) -> Tensor:
    """From the `noise_signs`. Such a frame may lock at any time, or in a retry, so it is never given up."""
    return noise[:, 0] - noise[:, 1] < math.log(_LEAST_NOISE_SHARE) / 2


def earlier_signs(passed: Tensor, variance: Tensor) -> Tensor:
    """What a retry knows of the attempts before it, `[batch, 3]`. A first attempt has zeros."""
    return torch.stack([passed.float().mean(1), _level(variance), torch.ones_like(variance)], 1)


@torch.no_grad()
def signs_of(frame: FrameFormat, done: "Round", best: Tensor, earlier: Tensor, noise: Tensor) -> Tensor:
    """What one iteration shows, `[batch, SIGNS]`. `best` marks the codewords of the best iteration so far."""
    llrs, decoded, prior_variance = done.llrs, done.decoded, done.prior_variance
    rate, passed = frame.message_bits / frame.word_bits, decoded.passed
    won = torch.maximum(best.float().mean(1), earlier[:, 0])
    before = _doubt(llrs) / llrs.shape[1]
    after = (_doubt(decoded.posterior.flatten(0, 1)) / frame.word_bits).view(passed.shape)
    nearest, worst = after.masked_fill(passed, 1).amin(1), after.amax(1)
    ratios = torch.stack([before / (1 - rate), after.mean(1), nearest, worst, prior_variance], 1)
    plain = torch.stack([8 * (before + rate - 1), 4 * after.mean(1), prior_variance, passed.float().mean(1), won], 1)
    of_format = [rate, frame.bits_per_symbol / 4, math.log2(frame.word_bits / 672) / 3, frame.codewords**-0.5]
    given = plain.new_tensor(of_format).expand(len(plain), -1), earlier, noise
    return torch.cat([_level(ratios), plain, *given, _level(done.variance.mean((1, 2)))[:, None]], 1).float()


class Outlook(nn.Module):
    """From the signs of each iteration so far to the share of a frame's codewords that further ones will decode."""

    def __init__(self) -> None:
        super().__init__()
        self.cell = nn.GRUCell(SIGNS, _WIDTH, dtype=torch.float32)
        self.exit = nn.Linear(_WIDTH, 1, dtype=torch.float32)

    def blank(self, frames: Tensor) -> Tensor:
        """The memory before the first iteration, for the frames with these indices."""
        return self.exit.bias.new_zeros(len(frames), _WIDTH)

    def forward(self, signs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """That share, `[batch]`, and the memory for the next iteration."""
        # The cell's own call needs a fused operation, which not every device has.
        cell, linear = self.cell, nn.functional.linear
        given = linear(signs.nan_to_num(), cell.weight_ih, cell.bias_ih).chunk(3, 1)
        held = linear(memory, cell.weight_hh, cell.bias_hh).chunk(3, 1)
        reset, keep = (given[0] + held[0]).sigmoid(), (given[1] + held[1]).sigmoid()
        memory = torch.lerp(given[2].addcmul(reset, held[2]).tanh(), memory, keep)
        return self.exit(memory)[:, 0].sigmoid(), memory


@constant
def shipped_outlook(device: torch.device) -> Outlook:
    with seeded(0):  # The user's own random numbers stay as they are.
        outlook = Outlook()
    outlook.load_state_dict(read_tensors(WEIGHTS, "outlook")[1])
    return outlook.requires_grad_(False).to(device)

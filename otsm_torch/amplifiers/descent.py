"""Training a small model on short stretches of a signal."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from otsm_torch.errors import InputError, check_number

MAX_STEPS = 10**6
SETTLING, LOOKING_AHEAD = 192, 64  # samples at a stretch's ends that lack their neighbours, and are not judged
LEAST_SAMPLES = 2048
_STRETCH, _STRETCHES = 1280, 4
_BLOCK = 1000  # parameters that share a basis; its cost grows with the cube
_WARM_UP, _FIRST_BASIS, _BASES, _FRESH = 100, 200, 12, 20
_MOMENTUM, _SCALE_MEMORY, _BASIS_MEMORY = 0.9, 0.98, 0.9
_LOG_EVERY = 50


@dataclass(frozen=True)
class Watch:
    """Who is told how training goes.

    Attributes:
        progress: Called with the share that is done, and a text.
        log_dir: A folder for TensorBoard's logs, or None.
    """

    progress: Callable[[float, str], None] = field(default=lambda done, text: None)
    log_dir: str | Path | None = None

    @contextmanager
    def of(self, name: str, steps: int) -> Iterator[Callable[[int, float], None]]:
        from torch.utils.tensorboard import SummaryWriter  # slow to import, and a polynomial does without

        writer = None if self.log_dir is None else SummaryWriter(str(self.log_dir))

        def tell(step: int, loss_db: float) -> None:
            self.progress(step / steps, f"{name}, error {loss_db:.1f} dB")
            if writer is not None:
                writer.add_scalar(f"{name}/error_db", loss_db, step)

        try:
            yield tell
        finally:
            if writer is not None:
                writer.close()


def check_training(steps: int, seed: int) -> None:
    check_number("steps", steps, 1, MAX_STEPS, whole=True)
    check_number("seed", seed, 0, 2**62, whole=True)


class Stretches:
    """Draws `[..., batch, time]` from signals `[..., time]`, leaving out the idle times."""

    def __init__(self, signals: Sequence[Tensor], strong: Sequence[Tensor], random: torch.Generator) -> None:
        self._random, self.length = random, min(_STRETCH, *(signal.shape[-1] for signal in signals))
        self._windows, starts, first = torch.cat(list(signals), -1).unfold(-1, self.length, 1), [], 0
        for mask in strong:
            # A place near an end stands for the nearest whole stretch, so the ends are seen as often as the rest.
            starts.append(first + (mask.nonzero()[:, 0] - self.length // 2).clamp(0, len(mask) - self.length))
            first += len(mask)
        self._starts = torch.cat(starts)

    def __call__(self) -> Tensor:
        return self._windows[
            ..., self._starts[torch.randint(len(self._starts), (_STRETCHES,), generator=self._random)], :
        ]


class WhitenedAdam:
    """Adam in the eigenbasis of the gradients' covariance, as SOAP (Vyas et al., 2024) with whole blocks.

    The taps of a filter on an oversampled signal are nearly collinear, which plain Adam's diagonal cannot undo.
    """

    def __init__(self, count: int, steps: int) -> None:
        blocks = -(-count // _BLOCK)
        self._count, self._shape, self._period = (
            count,
            (blocks, 1, -(-count // blocks)),
            max(_FIRST_BASIS, steps // _BASES),
        )
        self._mean, self._square = torch.zeros(2, *self._shape, dtype=torch.float32)
        self._covariance = torch.zeros(blocks, self._shape[2], self._shape[2], dtype=torch.float64)
        self._basis: Tensor | None = None
        self._seen: list[Tensor] = []
        self._step, self._due = 0, _FIRST_BASIS

    def _update_basis(self) -> None:
        """The scales start from gradients that the basis has not seen, as its own eigenvalues are too small."""
        old, self._seen = torch.cat(self._seen[:-_FRESH], 1), self._seen[-_FRESH:]
        old = nn.functional.normalize(old, dim=2)
        self._covariance = _BASIS_MEMORY * self._covariance + old.mT @ old
        self._basis = torch.linalg.eigh(self._covariance).eigenvectors.float().contiguous()
        self._square = (torch.cat(self._seen, 1) @ self._basis).square().mean(1, keepdim=True)
        self._due += min(self._step, self._period, 4000)

    def direction(self, gradient: Tensor) -> Tensor:
        gradient = nn.functional.pad(gradient, (0, self._mean.numel() - self._count)).view(self._shape)
        self._step += 1
        self._seen.append(gradient)
        if self._step == self._due:
            self._update_basis()
        both = torch.cat([gradient, self._mean.lerp_(gradient, 1 - _MOMENTUM)], 1)
        gradient, mean = (both if self._basis is None else both @ self._basis).chunk(2, 1)
        self._square.lerp_(gradient.square(), max(1 - _SCALE_MEMORY, 1 / self._step))
        scaled = mean / (self._square.sqrt() + 1e-12)
        return (scaled if self._basis is None else scaled @ self._basis.mT).flatten()[: self._count]


def descend(
    parameters: Iterable[Tensor],
    error: Callable[[], Tensor],
    steps: int,
    rate: float,
    watch: Watch,
    name: str,
) -> None:
    """Minimise the logarithm of `error`, a relative power, with a step size that falls from `rate` to 0."""
    trained = list(parameters)
    sizes = [parameter.numel() for parameter in trained]
    optimiser, total = WhitenedAdam(sum(sizes), steps), 0.0
    with watch.of(name, steps) as tell, torch.enable_grad():
        for step in range(1, steps + 1):
            left = error()
            gradients = torch.autograd.grad((left + 1e-12).log(), trained, materialize_grads=True)
            gradient = torch.cat([part.flatten() for part in gradients])
            if not gradient.isfinite().all():
                raise InputError(f"Training the {name} diverged. Check the signals, or try another seed.")
            size = rate * min(1, step / _WARM_UP) * (1 - (step - 1) / steps)
            for parameter, change in zip(trained, optimiser.direction(gradient).split(sizes)):
                parameter.data.sub_(change.view_as(parameter), alpha=size)
            total += left.item()
            if step % _LOG_EVERY == 0 or step == steps:
                tell(step, 10 * math.log10(total / ((step - 1) % _LOG_EVERY + 1) + 1e-30))
                total = 0.0

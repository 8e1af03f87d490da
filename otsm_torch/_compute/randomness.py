"""Random numbers that depend only on a seed, a stream and the frame's index.

A stateful generator would tie a frame to the batch it came in. Here word k of a frame is the SplitMix64 hash
of its key and k, so any frame can be made alone, in any process, on any number of threads.
"""

import copy
import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, kernel, routine
from otsm_torch._compute.pinning import pinned

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_F = np.float32
_GLOBAL_GENERATOR = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit the lock from a thread that it lacks.
    os.register_at_fork(after_in_child=_GLOBAL_GENERATOR._at_fork_reinit)  # type: ignore[attr-defined]


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generator for foreign code that draws from it, and put it back afterwards."""
    others = [] if device is None or device.type in ("cpu", "meta") else [device]
    with _GLOBAL_GENERATOR, torch.random.fork_rng(others, device_type=others[0].type if others else "cpu"):
        torch.default_generator.manual_seed(seed)
        for other in others:
            torch.get_device_module(other).manual_seed(seed)
        yield


@pinned
class FrameRandom:
    """Draws on the CPU for the frames `start` to `start + count`. Each `purpose` is an independent sequence.

    Example:
        >>> batch, alone = FrameRandom(0, "mine", 0, 8), FrameRandom(0, "mine", 5, 1)
        >>> torch.equal(batch.uniform("gain", 3)[5:6], alone.uniform("gain", 3))
        True
    """

    def __init__(self, seed: int, stream: str, start: int, count: int) -> None:
        self._name = f"{seed}/{stream}"
        self._frames = np.arange(start, start + count, dtype=np.uint64)

    @property
    def count(self) -> int:
        """The number of frames."""
        return len(self._frames)

    def branch(self, name: str) -> "FrameRandom":
        """For the same frames, with purposes that are independent of these."""
        other = copy.copy(self)
        other._name = f"{self._name}/{name}"
        return other

    def at(self, frames: Sequence[int]) -> "FrameRandom":
        """For any frame numbers of the same stream."""
        other = copy.copy(self)
        other._frames = np.array(frames, dtype=np.uint64)
        return other

    def _key(self, purpose: str) -> np.uint64:
        digest = hashlib.blake2b(f"{self._name}/{purpose}".encode(), digest_size=8).digest()
        return np.uint64(int.from_bytes(digest, "little"))

    def words(self, purpose: str, size: int) -> Array:
        """[count, size] of uint64."""
        out = np.empty((self.count, size), np.uint64)
        _fill_words(self.count, self._key(purpose), self._frames, out)
        return out

    def bits(self, purpose: str, size: int) -> Tensor:
        """[count, size] of uint8."""
        octets = self.words(purpose, -(-size // 64)).astype("<u8", copy=False).view(np.uint8)
        return torch.from_numpy(np.unpackbits(octets, axis=1, count=size))

    def uniform(self, purpose: str, size: int) -> Tensor:
        """[count, size] of float64 in [0, 1)."""
        return torch.from_numpy((self.words(purpose, size) >> np.uint64(11)) * 2.0**-53)

    def normal(self, purpose: str, size: int) -> Tensor:
        """[count, size] of complex64, circular with unit variance. The tail reaches a probability of 2^-41."""
        out = torch.empty(self.count, size, dtype=torch.complex64)
        _fill_normal(self.count, self._key(purpose), self._frames, torch.view_as_real(out).flatten(1))
        return out


@routine
def _word(key: np.uint64, index: int) -> np.uint64:
    z = key + np.uint64(index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _fill_words(first: int, last: int, key: np.uint64, frames: Array, out: Array) -> None:
    for row in range(first, last):
        frame_key = _word(key, frames[row])
        for k in range(out.shape[1]):
            out[row, k] = _word(frame_key, np.uint64(k))


@routine
def _box_muller(key: np.uint64, out: Array) -> None:
    """The top 40 bits of a word give the radius and the low 24 the angle. Series stand in for log, sine and
    cosine, because calls to the maths library do not vectorise."""
    count = len(out) // 2
    uniform, angle = np.empty(count, _F), np.empty(count, _F)
    for k in range(count):
        word = _word(key, np.uint64(k))
        high, low = np.int32(word >> np.uint64(44)), np.int32((word >> np.uint64(24)) & np.uint64(0xFFFFF))
        uniform[k] = _F(high) * _F(2.0**-20) + (_F(low) + _F(0.5)) * _F(2.0**-40)
        angle[k] = _F(np.int32(word & np.uint64(0xFFFFFF))) * _F(np.pi * 2.0**-24) - _F(np.pi / 2)
    raw, exponent = uniform.view(np.int32), np.empty(count, _F)
    for k in range(count):
        shift = np.int32(raw[k] - 0x3F3504F3) >> 23  # leaves a mantissa between sqrt(1/2) and sqrt(2)
        exponent[k] = _F(np.int32(shift))
        raw[k] -= shift << 23
    for k in range(count):
        t = (uniform[k] - _F(1)) / (uniform[k] + _F(1))
        u = t * t
        log = t * (_F(2) + u * (_F(2 / 3) + u * (_F(2 / 5) + u * _F(2 / 7)))) + exponent[k] * _F(np.log(2))
        radius = np.sqrt(max(-log, _F(0)))
        x = angle[k]
        y = x * x
        sine = x + x * y * (
            _F(-1 / 6) + y * (_F(1 / 120) + y * (_F(-1 / 5040) + y * (_F(1 / 362880) - y * _F(2.5e-8))))
        )
        cosine = _F(1) + y * (_F(-1 / 2) + y * (_F(1 / 24) + y * (_F(-1 / 720) + y * (_F(1 / 40320) - y * _F(2.7e-7)))))
        out[2 * k] = radius * (cosine * cosine - sine * sine)
        out[2 * k + 1] = radius * _F(2) * sine * cosine


@kernel
def _fill_normal(first: int, last: int, key: np.uint64, frames: Array, out: Array) -> None:
    for row in range(first, last):
        _box_muller(_word(key, frames[row]), out[row])

"""Finding an amplifier's input in what an analyser recorded of its output."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from otsm_torch._compute import Array
from otsm_torch.errors import InputError
from otsm_torch.formats.samples import MAX_SAMPLES
from otsm_torch.formats.views import Signal

PIECE = 4096  # samples that are matched at once, so that a clock error cannot smear the match
# A piece's length, and the coherence that it needs. The short one still matches where samples are lost very often.
_ATTEMPTS = ((PIECE, 0.5), (512, 0.8))
_PIECES = 4
_CANDIDATES = 6  # places that are tried for each piece
_BLOCK = 2**20  # of the longer signal, searched at once


@dataclass(frozen=True)
class Match:
    """Where the output follows the input.

    Attributes:
        offset: The index in the output of the input's first sample. It may lie outside the output.
        anchor: The index in the input at which that was found.
        carrier: The frequency by which the output is too high, in cycles a sample.
        inverted: Whether the output's spectrum is mirrored.
    """

    offset: int
    anchor: int
    carrier: float
    inverted: bool

    def overlap(self, x: Signal, y: Signal) -> range:
        """The indices of the input that the output holds."""
        return range(max(0, -self.offset), min(len(x), len(y) - self.offset))


def strongest_tone(product: Array) -> tuple[float, float]:
    """The frequency of the strongest line, and its size."""
    spectrum = abs(scipy.fft.fft(product, scipy.fft.next_fast_len(8 * len(product))))
    return float(np.fft.fftfreq(len(spectrum))[spectrum.argmax()]), float(spectrum.max())


def strong_pieces(signal: Signal, size: int, most: int) -> list[int]:
    """The starts of pieces that carry signal, spread evenly."""
    starts = np.linspace(0, len(signal) - size, -(-len(signal) // size)).astype(int)
    energy = np.array([signal.read(start, size).var() for start in starts])
    strong = starts[energy >= energy.max() / 4]
    return strong[np.linspace(0, len(strong) - 1, min(most, len(strong))).astype(int)].tolist()


def _places(piece: Array, block: Array, envelope: Array) -> list[int]:
    """Where a piece may lie. The envelopes match whatever the carrier, and the samples whatever the envelope."""
    template = abs(piece) - abs(piece).mean()
    match = scipy.signal.oaconvolve(envelope, template[::-1], "valid")
    sums = (
        scipy.ndimage.uniform_filter1d(e, len(piece))[len(piece) // 2 :][: len(match)] for e in (envelope**2, envelope)
    )
    spread = next(sums) - next(sums) ** 2
    match /= np.sqrt(spread.clip(0) + 1e-6 * spread.max() + 1e-300)
    peaks = scipy.signal.find_peaks(match, 0.8 * match.max(), distance=16)[0]
    plain = abs(scipy.signal.oaconvolve(block, piece[::-1].conj(), "valid")).argmax()
    return [*peaks[np.argsort(-match[peaks])[:_CANDIDATES]].tolist(), int(plain)]


def _matches(short: Signal, starts: list[int], size: int, block: Array, first: int) -> list[tuple[float, Match]]:
    """Each with its coherence. `block` is the longer signal from index `first` on."""
    block = np.pad(block - block.mean(), size)
    envelope, found = abs(block), []
    for start in starts:
        piece = short.read(start, size)
        piece -= piece.mean()
        for place in _places(piece, block, envelope):
            received, offset = block[place : place + size], first + place - size - start
            for inverted in (False, True):
                carrier, match = strongest_tone((received.conj() if inverted else received) * piece.conj())
                coherence = match / (np.linalg.norm(received) * np.linalg.norm(piece) + 1e-300)
                found.append((float(coherence), Match(offset, start + size // 2, carrier, inverted)))
    return found


def _best(found: list[tuple[float, Match]], short: Signal, long: Signal) -> Match:
    """Of equal matches, the one that overlaps most."""
    best = max(coherence for coherence, _ in found)
    good = [(coherence, match) for coherence, match in found if coherence >= 0.97 * best]
    most = max(len(match.overlap(short, long)) for _, match in good)
    good = [(coherence, match) for coherence, match in good if len(match.overlap(short, long)) >= 0.98 * most]
    for (_, one), (_, other) in combinations(good, 2):
        if (one.anchor, one.inverted) == (other.anchor, other.inverted) and abs(
            one.carrier - other.carrier
        ) > 2 / PIECE:
            raise InputError(
                "The input matches the output at several delays, each with its own carrier offset, as a chirp does. "
                "This toolkit cannot choose among them. Play a modulated signal, like the one that you will send."
            )
    return max(good, key=lambda entry: (round(entry[0], 6), not entry[1].inverted))[1]


def _search(short: Signal, long: Signal, since: int) -> Match:
    enough = min(len(short), MAX_SAMPLES)
    for longest, least_coherence in _ATTEMPTS:
        size, found = min(longest, len(short)), []
        starts = strong_pieces(short, size, _PIECES)
        for first in range(since, len(long), _BLOCK):
            block = long.read(first, min(len(long) - first, _BLOCK + 2 * enough))
            found += [each for each in _matches(short, starts, size, block, first) if each[0] > least_coherence]
            if first + len(block) == len(long):
                break
            if found and len(_best(found, short, long).overlap(short, long)) >= enough:
                break
        if found:
            return _best(found, short, long)
    raise InputError(
        "The output does not follow the input at any delay, carrier offset or sense. Check that the files are one "
        "measurement, and that they have the same sample rate or both state theirs."
    )


def find(x: Signal, y: Signal, since: int = 0) -> Match:
    """Pieces of the shorter are sought in the longer. The output before index `since` may be skipped."""
    if len(y) >= len(x):
        return _search(x, y, since)
    match = _search(y, x, 0)
    carrier = match.carrier if match.inverted else -match.carrier
    return Match(-match.offset, match.anchor + match.offset, carrier, match.inverted)

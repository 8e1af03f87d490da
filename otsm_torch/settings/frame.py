"""The frame format: all that a practical receiver knows."""

import importlib
import math
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import cache
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain, plain
from otsm_torch.settings.code import CODES, CODEWORD_BITS, MAX_5G_BITS, check_5g_size, checked_rate, filling_length
from otsm_torch.settings.no_effect import idle_when, warn_changed, warn_no_effect
from otsm_torch.settings.scenario import Scenario

MAX_FRAME_SAMPLES = 2**20
MAX_BATCH_SAMPLES = 2**24
MAX_DELAY = 128
MAX_ANTENNAS = 8
_ANALOGUE_MARGINS = 128  # about the symbols of silence around a frame
EBN0_RANGE_DB = (-50, 150)
WAVEFORMS = ("otsm", "otfs", "ofdm", "cp_ofdm", "dft_s_ofdm", "afdm")
_USUAL_DOPPLER = 0.3  # cycles a block: as much as one pilot a block follows
QAM_ORDERS = (4, 16, 64, 256)
PARTS = ("waveform", "layout", "code")  # the fields that may hold a user's object


def checked_points(name: str, points: Any) -> tuple[tuple[float, float], ...]:
    """Complex numbers or pairs, as pairs."""
    points = plain(points)
    if not isinstance(points, tuple) or len(points) not in [2**bits for bits in range(1, 9)]:
        raise InputError(f"{name} must be a list of 2, 4, 8 and so on up to 256 points, such as [[1,0],[-1,0]].")
    pairs = [(p.real, p.imag) if isinstance(p, int | float | complex) else p for p in points]
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"{name} has the point {pair!r:.40}. Give its real and imaginary parts, as [1,-1].")
        check_numbers(f"a point of {name.lower()}", pair, -1e15, 1e15, 2)
    if len(set(pairs)) < len(pairs) or max(math.hypot(*pair) for pair in pairs) < 1e-15:
        raise InputError(f"{name} has two points in one place, which no receiver can tell apart. Move one.")
    return tuple((float(real), float(imag)) for real, imag in pairs)


@cache
def _parts() -> Any:
    """Waveforms and layouts need torch, which the command line does not import until it makes a frame."""
    return importlib.import_module("otsm_torch.frames.parts")


def short_name(part: str) -> str:
    """Of a frame's `waveform` or `layout`, for tables and plots. A user's own is called by its class."""
    return part.partition("(")[0].rpartition(".")[2]


def usual_doppler_bins(blocks: int) -> int:
    return math.ceil(_USUAL_DOPPLER * blocks)


@dataclass(frozen=True)
class Sizes:
    """What follows from a frame's waveform and layout."""

    data_symbols: int
    symbol_energy: float  # of one of them
    pilot_share: float  # of the energy, with the prefix
    mean_power: float  # without the prefix
    power_with_data: float  # the mean power of the samples that carry data, with any pilot on them

    def __post_init__(self) -> None:
        check_number("data_symbols", self.data_symbols, 1, MAX_FRAME_SAMPLES, whole=True)
        for name in ("symbol_energy", "mean_power", "power_with_data"):
            check_number(f"The frame's {name}", getattr(self, name), 1e-30, 1e30)


@dataclass(frozen=True)
class FrameFormat:
    """All that a practical receiver knows of a link. A frame is N blocks of M samples, of which D carry data.

    Attributes:
        delay_bins: M, the samples in a block.
        sequency_bins: N, the number of blocks. With OTSM, a power of two.
        max_delay: l_max, the last tap of the channel, in samples.
        guard_rows: M - D. None means the layout's own: 2 l_max + 1 with the paper's.
        prefix: The samples of the frame's cyclic prefix. None means l_max + 1, or 0 if each block has its own.
        pilot: Whether the layout's pilots are sent.
        pilot_excess_db: An embedded pilot's energy over that of the data which it and its guard displace, in dB.
        sample_rate_hz: One sample is one symbol.
        code_rate: "1/2", "5/8", "3/4", "13/16", or "none" for an uncoded link. The 5G code takes any fraction.
        code: "802.11ad", "5g", or a `Code` of your own, which sets `code_rate` and `codeword_bits`.
        qam: 4, 16, 64 or 256.
        waveform: "otsm", "otfs", zero-padded "ofdm", "cp_ofdm", "dft_s_ofdm" or "afdm". Or a `Waveform` of your own.
            The field then holds its description, which is all that files store.
        subcarrier_spacing_hz: Sets the sample rate, to M times this, or D times with any OFDM.
        constellation: In place of square QAM: a `Constellation`, complex points, or pairs. Their number sets `qam`.
        layout: "embedded" for the waveform's usual one, "unique_word", "superimposed", "dmrs", "cyclic_prefix",
            "learned", "learned_eva_delays", or a `Layout` of your own.
        pilot_share: The pilots' share of the frame's energy. None means the layout's own. The paper's has no such key.
        codeword_bits: The length of a 5G codeword, or "frame" for the fewest that fill the frame.
        max_doppler: The largest Doppler shift plus carrier offset that the frame is made for, in cycles a frame. It
            sets AFDM's chirp, where None means 0.3 N. `unfolded` looks for no Doppler shift past it.
        dmrs_symbols: How many of every 14 OFDM symbols have a demodulation reference signal, from 1 to 4.
        ptrs: Whether the others have a phase-tracking reference signal.
        rx_antennas: From 1 to 8. With several, received samples are `[batch, antennas, time]`.
        shared_oscillator: Whether their mixers run on one oscillator, or have one each.

    Example:
        >>> FrameFormat().data_rows, FrameFormat().samples, FrameFormat().codewords
        (55, 4101, 10)
    """

    delay_bins: int = 64
    sequency_bins: int = 64
    max_delay: int = 4
    guard_rows: int | None = None
    prefix: int | None = None
    pilot: bool = True
    pilot_excess_db: float = 3.0
    sample_rate_hz: float = 10e6
    code_rate: str = "1/2"
    code: Any = "802.11ad"
    qam: int = 4
    waveform: Any = "otsm"
    subcarrier_spacing_hz: float | None = None
    constellation: Any = None
    layout: Any = "embedded"
    pilot_share: float | None = None
    codeword_bits: int | str = CODEWORD_BITS
    max_doppler: int | None = None
    dmrs_symbols: int = 4
    ptrs: bool = True
    rx_antennas: int = 1
    shared_oscillator: bool = True

    def __post_init__(self) -> None:
        make_plain(self)
        check_number("delay_bins", self.delay_bins, 1, 4096, whole=True)
        check_number("sequency_bins", self.sequency_bins, 1, 4096, whole=True)
        check_number("max_delay", self.max_delay, 0, MAX_DELAY, whole=True)
        check_number("pilot_excess_db", self.pilot_excess_db, -30, 30)
        check_number("sample_rate_hz", self.sample_rate_hz, 1, 1e12)
        check_choice("pilot", self.pilot, (True, False))
        check_choice("ptrs", self.ptrs, (True, False))
        check_number("pilot_share", 0.5 if self.pilot_share is None else self.pilot_share, 0.001, 0.999)
        check_number("max_doppler", self.doppler_bins, 0, MAX_FRAME_SAMPLES, whole=True)
        check_number("dmrs_symbols", self.dmrs_symbols, 1, 4, whole=True)
        check_number("rx_antennas", self.rx_antennas, 1, MAX_ANTENNAS, whole=True)
        check_choice("shared_oscillator", self.shared_oscillator, (True, False))
        for key in PARTS:
            object.__setattr__(self, key, _parts().as_field(key, getattr(self, key)))
        self._take_own_code()
        object.__setattr__(self, "code_rate", checked_rate(self.code, self.code_rate))
        self._check_constellation()
        check_number("guard_rows", self.zero_rows, 0, 4096, whole=True)
        size = self.delay_bins * self.sequency_bins
        if size > MAX_FRAME_SAMPLES:
            raise InputError(f"A frame of {size} samples is over the limit of {MAX_FRAME_SAMPLES}. Lower M or N.")
        if self.data_rows < 1:
            raise InputError(
                f"{self.zero_rows} guard rows leave no data rows among {self.delay_bins}. "
                "Raise delay_bins, or lower max_delay or guard_rows."
            )
        check_number("prefix", self.prefix_samples, 0, size, whole=True)
        _parts().check_parts(self)
        self._space_subcarriers()
        self._check_code()
        warn_changed(self)

    def _take_own_code(self) -> None:
        if (code := _parts().own_code(self)) is None:
            return
        name, sizes = type(code).__name__, [getattr(code, key, None) for key in ("message_bits", "codeword_bits")]
        check_number(f"{name}.codeword_bits", sizes[1], 1, MAX_5G_BITS, whole=True)
        check_number(f"{name}.message_bits", sizes[0], 1, code.codeword_bits, whole=True)
        length = int(code.codeword_bits)
        for key, value in (("code_rate", str(Fraction(int(code.message_bits), length))), ("codeword_bits", length)):
            if getattr(self, key) not in (getattr(FrameFormat, key), value):
                warn_no_effect(key, f"beside the code {name}")
            object.__setattr__(self, key, value)

    def _check_code(self) -> None:
        if self.codeword_bits != "frame":
            check_number("codeword_bits", self.codeword_bits, 1, MAX_5G_BITS, whole=True)
        if self.coded and self.code == "802.11ad" and self.codeword_bits != CODEWORD_BITS:
            raise InputError(f"The codes of 802.11ad have {CODEWORD_BITS} bits. For other codeword_bits, set code=5g.")
        if self.codewords < 1:
            raise InputError(
                f"The frame holds {self.frame_bits} bits, too few for one codeword of {self.word_bits}. "
                "Enlarge the frame, set code=5g with codeword_bits=frame, or set code_rate=none."
            )
        if self.coded and self.code == "5g":
            check_5g_size(self.message_bits, self.word_bits)

    def _check_constellation(self) -> None:
        if self.constellation is None:
            check_choice("qam", self.qam, QAM_ORDERS)
            return
        points = checked_points("The constellation", self.constellation)
        if self.qam not in (FrameFormat.qam, len(points)):
            warn_no_effect("qam", f"beside a constellation of {len(points)} points")
        object.__setattr__(self, "constellation", points)
        object.__setattr__(self, "qam", len(points))

    def _space_subcarriers(self) -> None:
        if (spacing := self.subcarrier_spacing_hz) is not None:
            check_number("subcarrier_spacing_hz", spacing, 1, 1e8)
            rates = float(spacing * self.delay_bins), float(spacing * self.data_rows)
            if self.sample_rate_hz not in (FrameFormat.sample_rate_hz, *rates):
                warn_no_effect("sample_rate_hz", "beside subcarrier_spacing_hz")
            waveform = _parts().waveform_of(self)
            object.__setattr__(self, "sample_rate_hz", rates[waveform.on_subcarriers or waveform.within_blocks])

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        layout, built_in = _parts().layout_of(self), _parts().is_all_built_in(self)
        unread = " ".join(key for key in ("pilot_excess_db", "dmrs_symbols", "ptrs") if key not in layout.reads)
        under = f"with the layout {self.layout} of {self.waveform}"
        return idle_when(
            (not self.sizes.pilot_share, "pilot_excess_db pilot_share dmrs_symbols ptrs", "without the pilot"),
            (built_in, unread, under),
            (built_in and not layout.normalised, "pilot_share", f"{under}. Set pilot_excess_db"),
            (built_in and layout.normalised and self.pilot_share, "pilot_excess_db", "beside pilot_share"),
            (not self.coded, "code codeword_bits", "with code_rate=none"),
            (self.rx_antennas == 1, "shared_oscillator", "with one antenna. Set rx_antennas"),
        )

    def to_dict(self) -> dict[str, Any]:
        """As plain data. A file holds no code, so it states what a user's own part has decided."""
        values = vars(self) | {key: str(getattr(self, key)) for key in PARTS}
        if _parts().is_all_built_in(self) and self.code in CODES:
            return values
        decided = {"guard_rows": self.zero_rows, "prefix": self.prefix_samples, "subcarrier_spacing_hz": None}
        return values | decided | {"sizes": asdict(self.sizes), "energy": self.energy}

    @staticmethod
    def from_dict(values: dict[str, Any]) -> "FrameFormat":
        """The inverse of `to_dict`. A user's own parts are then only described, and cannot run."""
        return FrameFormat(**_parts().with_stored_sizes(values))

    @property
    def sizes(self) -> Sizes:
        return _parts().sizes_of(self)

    @property
    def cyclic(self) -> bool:
        """Whether each block starts with a cyclic prefix, in place of ending in guard rows."""
        return _parts().layout_of(self).cyclic

    @property
    def has_pilot(self) -> bool:
        """Whether it has the embedded impulse, which the compensating receivers measure the channel with."""
        return self.pilot and type(_parts().layout_of(self)) is _parts().LAYOUTS["embedded"]

    @property
    def zero_rows(self) -> int:
        return _parts().layout_of(self).default_guard(self) if self.guard_rows is None else self.guard_rows

    @property
    def doppler_bins(self) -> int:
        return usual_doppler_bins(self.sequency_bins) if self.max_doppler is None else self.max_doppler

    @property
    def prefix_samples(self) -> int:
        return _parts().layout_of(self).default_prefix(self) if self.prefix is None else self.prefix

    @property
    def data_rows(self) -> int:
        return self.delay_bins - self.zero_rows

    @property
    def first_data_sample(self) -> int:
        """Its index in the frame. A layout that does not keep a block's data in one run of rows is refused."""
        if (row := _parts().layout_of(self).first_data_row(self)) is None:
            raise InputError(
                "This detector needs each block's data in one run of rows, which the layout "
                f"{short_name(self.layout)} does not give. Use lmmse, vamp_em or oracle."
            )
        return self.prefix_samples + row

    @property
    def pilot_row(self) -> int:
        return self.delay_bins - self.max_delay - 1

    @property
    def pilot_amplitude(self) -> float:
        """The pilot's amplitude in each block of the time signal."""
        embedded = self.pilot and isinstance(_parts().layout_of(self), _parts().LAYOUTS["embedded"])
        return (10 ** (self.pilot_excess_db / 10) * (2 * self.max_delay + 1)) ** 0.5 if embedded else 0.0

    @property
    def mean_power(self) -> float:
        """Of a block's samples, with its pilot and its guard rows."""
        return self.sizes.mean_power

    @property
    def energy(self) -> float:
        """The mean energy of all of a frame's samples."""
        return importlib.import_module("otsm_torch.frames.energy").frame_energy(self)

    @property
    def data_symbols(self) -> int:
        """N D, less the symbols that are pilots or stay empty."""
        return self.sizes.data_symbols

    @property
    def symbol_energy(self) -> float:
        """Of a data symbol. It is 1, unless the layout scales the frame to a mean power of 1."""
        return self.sizes.symbol_energy

    @property
    def samples(self) -> int:
        return self.delay_bins * self.sequency_bins + self.prefix_samples

    def with_one_antenna(self) -> "FrameFormat":
        return self if self.rx_antennas == 1 else replace(self, rx_antennas=1, shared_oscillator=True)

    @property
    def leading_axes(self) -> str:
        """Those of received samples before their time, for messages."""
        return "batch" if self.rx_antennas == 1 else f"batch, {self.rx_antennas}"

    def has_leading_axes(self, shape: tuple[int, ...]) -> bool:
        return len(shape) > 1 and shape[1:-1] == (self.rx_antennas,) * (self.rx_antennas > 1)

    @property
    def bits_per_symbol(self) -> int:
        return self.qam.bit_length() - 1

    @property
    def frame_bits(self) -> int:
        return self.data_symbols * self.bits_per_symbol

    @property
    def coded(self) -> bool:
        return self.code_rate != "none"

    @property
    def word_bits(self) -> int:
        """The length of a codeword. An uncoded frame counts as one."""
        if not self.coded:
            return self.frame_bits
        fills = self.codeword_bits == "frame"
        return filling_length(self.frame_bits, self.code_rate) if fills else int(self.codeword_bits)

    @property
    def codewords(self) -> int:
        """Codewords in a frame."""
        return self.frame_bits // self.word_bits

    @property
    def message_bits(self) -> int:
        """Information bits in a codeword."""
        return round(self.word_bits * Fraction(self.code_rate)) if self.coded else self.frame_bits

    @property
    def spectral_efficiency(self) -> float:
        """Information bits for each sample, with all overhead charged."""
        return self.codewords * self.message_bits / self.samples

    def esn0_db(self, ebn0_db: float) -> float:
        return -10 * math.log10(self.noise_variance(ebn0_db) / self.symbol_energy)

    def total_ebn0_db(self, ebn0_db: float) -> float:
        """The energy of all that is sent, for each message bit, over N0: data, filler, pilots and prefixes."""
        return 10 * math.log10(self.energy / (self.codewords * self.message_bits * self.noise_variance(ebn0_db)))

    def noise_variance(self, ebn0_db: float) -> float:
        """N0, for an Eb that counts only the data symbols."""
        return self.symbol_energy * 10 ** (-ebn0_db / 10) / (self.message_bits / self.word_bits * self.bits_per_symbol)


def frame_cost(frame: FrameFormat, scenario: Scenario | None = None) -> int:
    """The memory that a frame takes, in samples. Long channels cost as much as more samples."""
    cost = frame.samples * (1 + frame.max_delay // 8)
    if scenario is not None and scenario.analogue:
        cost = max(cost, (frame.samples + _ANALOGUE_MARGINS) * scenario.oversampling)
    return cost * frame.rx_antennas


def check_batch(frames: int, frame: FrameFormat, name: str = "batch_size", scenario: Scenario | None = None) -> None:
    """Refuse a batch that would need more than a few gigabytes."""
    check_number(name, frames, 1, max(1, MAX_BATCH_SAMPLES // frame_cost(frame, scenario)), whole=True)


def check_combines(part: object, frame: FrameFormat) -> None:
    """Refuse several antennas, unless the part's own class says that it takes them."""
    if frame.rx_antennas > 1 and not vars(type(part)).get("combines_antennas", False):
        raise InputError(
            f"{type(part).__name__} is written for one antenna, and rx_antennas is {frame.rx_antennas}. Set "
            "link.rx_antennas=1. Or write it for several, and give its class the attribute combines_antennas = True."
        )


def check_one_antenna(frame: FrameFormat, reason: str) -> None:
    if frame.rx_antennas > 1:
        raise InputError(f"{reason}, and rx_antennas is {frame.rx_antennas}. Set link.rx_antennas=1.")

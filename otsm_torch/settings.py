"""What describes a link: its frame, its channel and its hardware. Checked on construction, and free of torch."""

import math
import warnings
from dataclasses import dataclass, fields
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain

MAX_FRAME_SAMPLES = 2**20
MAX_BATCH_SAMPLES = 2**24
MAX_DELAY = 128
MAX_PATHS = 256
MAX_AMPLIFIER_DEPTH = 32
MAX_AMPLIFIER_ORDER = 15
CODEWORD_BITS = 672
CODE_RATES = {"1/2": 1 / 2, "5/8": 5 / 8, "3/4": 3 / 4, "13/16": 13 / 16, "none": 1.0}
EBN0_RANGE_DB = (-50, 150)
SPEED_OF_LIGHT = 299_792_458.0

# Powers in dB and delays in ns, from 3GPP TS 36.101, annex B.2.
PROFILES: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "epa": ((0, -1, -2, -3, -8, -17.2, -20.8), (0, 30, 70, 90, 110, 190, 410)),
    "eva": ((0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9), (0, 30, 150, 310, 370, 710, 1090, 1730, 2510)),
    "etu": ((-1, -1, -1, 0, 0, 0, -3, -5, -7), (0, 50, 120, 200, 230, 500, 1600, 2300, 5000)),
}
WAVEFORMS = ("otsm", "otfs", "ofdm", "cp_ofdm")
TDL_PROFILES = ("tdl_a", "tdl_b", "tdl_c", "tdl_d", "tdl_e")


def warn_no_effect(name: str, reason: str) -> None:
    warnings.warn(f"{name} has no effect {reason}.", stacklevel=1)


def _warn_idle(settings: Any) -> None:
    """Of each field that was changed from its default and has no effect."""
    for name, reason in settings.idle().items():
        if getattr(settings, name) != getattr(type(settings), name):
            warn_no_effect(name, reason)


def idle_when(*rules: tuple[Any, str, str]) -> dict[str, str]:
    """From rules of a condition, some names and a reason: the first reason that holds for each name."""
    return {name: reason for holds, names, reason in reversed(rules) if holds for name in names.split()}


@dataclass(frozen=True)
class FrameFormat:
    """All that a practical receiver knows of a link. A frame is N blocks of M samples, of which D carry data.

    Attributes:
        delay_bins: M, the samples in a block.
        sequency_bins: N, the number of blocks. With OTSM, a power of two.
        max_delay: l_max, the last tap of the channel, in samples.
        guard_rows: The zero rows at the end of each block. None means 2 l_max + 1.
        prefix: The samples of the cyclic prefix. None means l_max + 1.
        pilot: Whether each block has a pilot among its guard rows.
        pilot_excess_db: The pilot's energy over that of the data which the guard rows displace, in dB.
        sample_rate_hz: One sample is one symbol.
        code_rate: "1/2", "5/8", "3/4", "13/16", or "none" for an uncoded link.
        code: "802.11ad", or "5g" with Sionna.
        qam: 4, 16, 64 or 256.
        waveform: "otsm", "otfs", zero-padded "ofdm", or "cp_ofdm", whose guard rows are each block's cyclic prefix.
        subcarrier_spacing_hz: Sets the sample rate, to M times this, or D times with either OFDM.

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
    code: str = "802.11ad"
    qam: int = 4
    waveform: str = "otsm"
    subcarrier_spacing_hz: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_number("delay_bins", self.delay_bins, 1, 4096, whole=True)
        check_number("sequency_bins", self.sequency_bins, 1, 1024, whole=True)
        check_number("max_delay", self.max_delay, 0, MAX_DELAY, whole=True)
        check_number("guard_rows", self.zero_rows, 0, 4096, whole=True)
        check_number("pilot_excess_db", self.pilot_excess_db, -30, 30)
        check_number("sample_rate_hz", self.sample_rate_hz, 1, 1e12)
        check_choice("pilot", self.pilot, (True, False))
        check_choice("code_rate", self.code_rate, CODE_RATES)
        check_choice("code", self.code, ("802.11ad", "5g"))
        check_choice("qam", self.qam, (4, 16, 64, 256))
        check_choice("waveform", self.waveform, WAVEFORMS)
        size = self.delay_bins * self.sequency_bins
        if self.waveform == "otsm" and self.sequency_bins & (self.sequency_bins - 1):
            raise InputError(
                f"sequency_bins (N) is {self.sequency_bins}, but the Walsh-Hadamard transform needs a power of "
                f"two. Try {1 << self.sequency_bins.bit_length()}, or waveform=otfs."
            )
        if size > MAX_FRAME_SAMPLES:
            raise InputError(f"A frame of {size} samples is over the limit of {MAX_FRAME_SAMPLES}. Lower M or N.")
        if self.data_rows < 1:
            raise InputError(
                f"{self.zero_rows} guard rows leave no data rows among {self.delay_bins}. "
                "Raise delay_bins, or lower max_delay or guard_rows."
            )
        check_number("prefix", self.prefix_samples, 0, size, whole=True)
        if self.cyclic and self.zero_rows > self.data_rows:
            raise InputError("The cyclic prefix is longer than its block. Raise delay_bins, or lower guard_rows.")
        if self.has_pilot and self.zero_rows <= self.max_delay:
            raise InputError(f"The pilot needs more than {self.max_delay} guard_rows. Add some, or set pilot=false.")
        if self.codewords < 1:
            raise InputError(
                f"The frame holds {self.frame_bits} bits, too few for one codeword of {CODEWORD_BITS}. "
                "Enlarge the frame, or set code_rate=none."
            )
        self._space_subcarriers()
        _warn_idle(self)

    def _space_subcarriers(self) -> None:
        if (spacing := self.subcarrier_spacing_hz) is not None:
            check_number("subcarrier_spacing_hz", spacing, 1, 1e8)
            rates = float(spacing * self.delay_bins), float(spacing * self.data_rows)
            if self.sample_rate_hz not in (FrameFormat.sample_rate_hz, *rates):
                warn_no_effect("sample_rate_hz", "beside subcarrier_spacing_hz")
            object.__setattr__(self, "sample_rate_hz", rates[self.waveform.endswith("ofdm")])

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        return idle_when(
            (not self.has_pilot, "pilot_excess_db", "without the pilot"),
            (not self.coded, "code", "with code_rate=none"),
        )

    @property
    def cyclic(self) -> bool:
        """Whether each block starts with a cyclic prefix, in place of ending in guard rows."""
        return self.waveform == "cp_ofdm"

    @property
    def has_pilot(self) -> bool:
        """A cyclic prefix leaves no room for one."""
        return self.pilot and not self.cyclic

    @property
    def zero_rows(self) -> int:
        return 2 * self.max_delay + 1 if self.guard_rows is None else self.guard_rows

    @property
    def prefix_samples(self) -> int:
        return (self.max_delay + 1) * (not self.cyclic) if self.prefix is None else self.prefix

    @property
    def data_rows(self) -> int:
        return self.delay_bins - self.zero_rows

    @property
    def pilot_row(self) -> int:
        return self.delay_bins - self.max_delay - 1

    @property
    def pilot_amplitude(self) -> float:
        """The pilot's amplitude in each block of the time signal."""
        return (10 ** (self.pilot_excess_db / 10) * (2 * self.max_delay + 1)) ** 0.5 if self.has_pilot else 0.0

    @property
    def samples(self) -> int:
        return self.delay_bins * self.sequency_bins + self.prefix_samples

    @property
    def bits_per_symbol(self) -> int:
        return self.qam.bit_length() - 1

    @property
    def frame_bits(self) -> int:
        return self.data_rows * self.sequency_bins * self.bits_per_symbol

    @property
    def coded(self) -> bool:
        return self.code_rate != "none"

    @property
    def codewords(self) -> int:
        """Codewords in a frame. An uncoded frame counts as one."""
        return self.frame_bits // CODEWORD_BITS if self.coded else 1

    @property
    def message_bits(self) -> int:
        """Information bits in a codeword."""
        return round(CODEWORD_BITS * CODE_RATES[self.code_rate]) if self.coded else self.frame_bits

    @property
    def spectral_efficiency(self) -> float:
        """Information bits for each sample, with all overhead charged."""
        return self.codewords * self.message_bits / self.samples

    def esn0_db(self, ebn0_db: float) -> float:
        return -10 * math.log10(self.noise_variance(ebn0_db))

    def noise_variance(self, ebn0_db: float) -> float:
        """N0, from the nominal symbol energy of 1."""
        return 10 ** (-ebn0_db / 10) / (CODE_RATES[self.code_rate] * self.bits_per_symbol)


@dataclass(frozen=True)
class ChannelModel:
    """The doubly-spread channel: its statistics, or a file of its paths.

    The default has the powers of EVA but not its delays: those are drawn uniformly from 0 to `max_delay`.

    Attributes:
        profile: The paths' powers: "epa", "eva", "etu", "equal", "custom", "awgn", or "tdl_a" to "tdl_e".
        delays: "uniform" from 0 to `max_delay`, or "profile" for the profile's own or `delays_ns`.
        paths: The number of paths of the profile "equal".
        powers_db: Of each path of the profile "custom".
        delays_ns: Of each path of the profiles "equal" and "custom".
        delay_spread_ns: Of the TDL profiles.
        integer_delays: Round the delays to whole samples.
        integer_dopplers: Round the Dopplers to whole cycles a frame.
        spill_taps: The sinc's taps that are kept before 0 and after `max_delay`.
        speed_kmh: With `carrier_hz`, sets the largest Doppler.
        carrier_hz: The carrier frequency.
        paths_file: An .npz or .mat file of gains, delays and Dopplers, in place of a profile.
        paths_power: What is scaled to unit power: the mean over the "file", or each "snapshot".

    Example:
        >>> round(ChannelModel(speed_kmh=120, carrier_hz=4e9).max_doppler_hz)
        445
    """

    profile: str = "eva"
    delays: str = "uniform"
    paths: int = 4
    powers_db: tuple[float, ...] = ()
    delays_ns: tuple[float, ...] = ()
    delay_spread_ns: float = 30.0
    integer_delays: bool = False
    integer_dopplers: bool = False
    spill_taps: int = 0
    speed_kmh: float = 480.0
    carrier_hz: float = 40e9
    paths_file: str | None = None
    paths_power: str = "file"

    def __post_init__(self) -> None:
        make_plain(self)
        self._check_file()
        check_choice("profile", self.profile, (*PROFILES, "equal", "custom", "awgn", "file", *TDL_PROFILES))
        check_choice("delays", self.delays, ("uniform", "profile"))
        check_number("paths", self.paths, 1, MAX_PATHS, whole=True)
        check_number("delay_spread_ns", self.delay_spread_ns, 0.001, 1e6)
        check_choice("integer_delays", self.integer_delays, (True, False))
        check_choice("integer_dopplers", self.integer_dopplers, (True, False))
        check_number("spill_taps", self.spill_taps, 0, 16, whole=True)
        check_number("speed_kmh", self.speed_kmh, 0, 1e5)
        check_number("carrier_hz", self.carrier_hz, 0, 1e13)
        for name, low, high in (("powers_db", -200, 200), ("delays_ns", 0, 1e9)):
            values = getattr(self, name)
            if values != () or (name, self.profile) == ("powers_db", "custom"):
                check_numbers(name, values, low, high, MAX_PATHS)
        powers, delays = self.table
        if self.delays == "profile" and len(powers) != len(delays):
            raise InputError("delays=profile needs a delay for each path. Give delays_ns, or set delays=uniform.")
        _warn_idle(self)

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        profile, under = self.profile, f"with the profile {self.profile}"
        own_delays = profile in ("awgn", *TDL_PROFILES)
        return idle_when(
            (profile != "custom", "powers_db", f"{under}. Set profile=custom"),
            (profile != "equal", "paths", f"{under}. Set profile=equal"),
            (profile not in ("custom", "equal"), "delays_ns", f"{under}. Set profile=custom and delays=profile"),
            (self.delays != "profile", "delays_ns", "while the delays are uniform. Set delays=profile"),
            (profile not in TDL_PROFILES, "delay_spread_ns", f"{under}. Choose a TDL profile"),
            (own_delays, "delays integer_delays integer_dopplers", under),
            (profile in ("awgn", "file"), "delays speed_kmh carrier_hz", under),
            (profile != "file", "paths_power", "without a paths_file"),
        )

    def _check_file(self) -> None:
        check_choice("paths_power", self.paths_power, ("file", "snapshot"))
        if self.paths_file is None and self.profile != "file":
            return
        if not isinstance(self.paths_file, str) or not self.paths_file:
            raise InputError(f"paths_file is {self.paths_file!r}; set it to the path of an .npz or .mat file.")
        if self.profile not in ("file", ChannelModel.profile):
            raise InputError(f"paths_file and the profile {self.profile!r} both name the channel. Leave one out.")
        object.__setattr__(self, "profile", "file")

    @property
    def table(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The paths' powers in dB and their own delays in ns."""
        if self.profile == "custom":
            return self.powers_db, self.delays_ns
        if self.profile == "equal":
            return (0.0,) * self.paths, self.delays_ns
        return PROFILES.get(self.profile, ((0.0,), (0.0,)))

    @property
    def max_doppler_hz(self) -> float:
        return self.speed_kmh / 3.6 * self.carrier_hz / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Scenario:
    """The hardware of both ends, and the error of the CSI that some receivers are told. The default is ideal.

    `SCENARIOS` holds the paper's five, from 0, which is ideal, to 4. Each `tx_` field has an `rx_` twin.

    Attributes:
        name: For tables and plots.
        tx_iq_gain_db: The gain of the Q branch over the I branch.
        tx_iq_phase_deg: The paper's phi, which is twice the quadrature error.
        tx_dc_db: The DC offset is 10^(dB/20) - 1 of the nominal RMS amplitude, so 0 is none.
        tx_dc_phase_deg: Its phase.
        tx_phase_noise_deg2: The variance of the Wiener step, in deg^2 a sample.
        pa_depth: The amplifier's memory, in samples.
        pa_order: Its polynomial's order; 0 is linear.
        pa_backoff_db: Its saturation over unit power.
        pa_model: A fit.json of `otsm fit-pa`, in place of depth and order.
        cfo_hz: The carrier frequency offset.
        timing_offset: In samples, from -1 to 1.
        csi_error_variance: The paper's b^2, for each path.

    Example:
        >>> from dataclasses import replace
        >>> replace(SCENARIOS[4], name="no CFO", cfo_hz=0).timing_offset
        0.4
    """

    name: str = "custom"
    tx_iq_gain_db: float = 0.0
    tx_iq_phase_deg: float = 0.0
    tx_dc_db: float = 0.0
    tx_dc_phase_deg: float = 0.0
    tx_phase_noise_deg2: float = 0.0
    pa_depth: int = 0
    pa_order: int = 0
    pa_backoff_db: float = 18.0
    pa_model: str | None = None
    rx_iq_gain_db: float = 0.0
    rx_iq_phase_deg: float = 0.0
    rx_dc_db: float = 0.0
    rx_dc_phase_deg: float = 0.0
    rx_phase_noise_deg2: float = 0.0
    cfo_hz: float = 0.0
    timing_offset: float = 0.0
    csi_error_variance: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self)
        limits = {
            "iq_gain_db": (-20, 20),
            "iq_phase_deg": (-90, 90),
            "dc_db": (-40, 40),
            "dc_phase_deg": (-360, 360),
            "phase_noise_deg2": (0, 1e4),
            "pa_depth": (0, MAX_AMPLIFIER_DEPTH),
            "pa_order": (0, MAX_AMPLIFIER_ORDER),
            "pa_backoff_db": (-10, 40),
            "cfo_hz": (-1e12, 1e12),
            "timing_offset": (-1, 1),
            "csi_error_variance": (0, 1),
        }
        for field in fields(self):
            if limit := limits.get(field.name.removeprefix("tx_").removeprefix("rx_")):
                check_number(field.name, getattr(self, field.name), *limit, whole=field.type is int)
        if not isinstance(self.pa_model, str | None):
            raise InputError(f"pa_model is {self.pa_model!r}; set it to the path of a fit.json.")
        object.__setattr__(self, "name", str(self.name))
        if self.name == Scenario.name:  # A changed preset keeps values that nobody gave.
            _warn_idle(self)

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        return idle_when(
            (self.pa_model is not None, "pa_depth pa_order", "beside a pa_model"),
            (self.pa_model is None and not self.pa_order, "pa_depth pa_backoff_db", "while pa_order is 0"),
            (self.pa_depth > self.pa_order, "pa_depth", "past pa_order, as each lag has one order less"),
            (not self.tx_dc_db, "tx_dc_phase_deg", "while tx_dc_db is 0"),
            (not self.rx_dc_db, "rx_dc_phase_deg", "while rx_dc_db is 0"),
        )


def _preset(
    number: int, iq: tuple[float, float], dc_db: float, walk: float, pa: tuple[int, int, float], cfo_hz: float
) -> Scenario:
    mixer = (*iq, dc_db, 0.0, walk)
    return Scenario(str(number), *mixer, *pa, None, *mixer, cfo_hz, number / 10, 0.001)


SCENARIOS = (
    Scenario("0"),
    _preset(1, (0.3, 1.0), 0.7, 0.1, (2, 2, 18.0), 15e3),
    _preset(2, (0.8, 2.0), 1.2, 0.8, (3, 4, 15.0), 20e3),
    _preset(3, (1.3, 3.0), 1.8, 1.6, (4, 6, 12.0), 25e3),
    _preset(4, (2.0, 4.0), 2.5, 3.0, (5, 8, 9.0), 30e3),
)


def check_guard(frame: FrameFormat, channel: ChannelModel) -> None:
    """Refuse a link whose blocks run into each other, for a receiver that takes each block alone."""
    last_tap = 0 if channel.profile == "awgn" or frame.sequency_bins == 1 else frame.max_delay
    if channel.integer_delays and channel.delays == "profile" and channel.profile in (*PROFILES, "custom", "equal"):
        last_tap = min(last_tap, round(max(channel.table[1]) * 1e-9 * frame.sample_rate_hz))
    if frame.zero_rows < last_tap:
        raise InputError(
            f"With {frame.zero_rows} guard_rows the blocks run into each other, and the detectors take each block "
            f"alone. Set guard_rows to at least {last_tap}, or lower max_delay."
        )


def scenario_of(scenario: Scenario | int) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    check_choice("scenario", scenario, range(len(SCENARIOS)))
    return SCENARIOS[scenario]


def check_batch(frames: int, frame: FrameFormat, name: str = "batch_size") -> None:
    """Refuse a batch that would need more than a few gigabytes. Long channels cost as much as more samples."""
    most = MAX_BATCH_SAMPLES // (frame.samples * (1 + frame.max_delay // 8))
    check_number(name, frames, 1, max(1, most), whole=True)

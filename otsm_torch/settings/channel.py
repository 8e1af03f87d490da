"""The channel's statistics, or the file of its paths."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain
from otsm_torch.settings.frame import MAX_ANTENNAS, FrameFormat
from otsm_torch.settings.no_effect import idle_when, warn_changed
from otsm_torch.settings.scenario import Scenario

MAX_PATHS = 256
SPEED_OF_LIGHT = 299_792_458.0

# Powers in dB and delays in ns, from 3GPP TS 36.101, annex B.2.
PROFILES: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "epa": ((0, -1, -2, -3, -8, -17.2, -20.8), (0, 30, 70, 90, 110, 190, 410)),
    "eva": ((0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9), (0, 30, 150, 310, 370, 710, 1090, 1730, 2510)),
    "etu": ((-1, -1, -1, 0, 0, 0, -3, -5, -7), (0, 50, 120, 200, 230, 500, 1600, 2300, 5000)),
}
TDL_PROFILES = ("tdl_a", "tdl_b", "tdl_c", "tdl_d", "tdl_e")
CDL_PROFILES = ("cdl_a", "cdl_b", "cdl_c", "cdl_d", "cdl_e")
SIONNA_PROFILES = (*TDL_PROFILES, *CDL_PROFILES)
# Powers in dB and delays over the delay spread, from 3GPP TR 38.811, tables 6.9.2-1 to 6.9.2-4.
NTN_PROFILES: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "ntn_tdl_a": ((0, -4.675, -6.482), (0, 1.0811, 2.8416)),
    "ntn_tdl_b": ((0, -1.973, -4.332, -11.914), (0, 0.7249, 0.7410, 5.7392)),
    "ntn_tdl_c": ((-0.394, -10.618, -23.373), (0, 0, 14.8124)),
    "ntn_tdl_d": ((-0.284, -11.991, -9.887, -16.771), (0, 0, 0.5596, 7.3340)),
}
_WITH_LINE_OF_SIGHT = ("tdl_d", "tdl_e", "ntn_tdl_c", "ntn_tdl_d")  # as their first path
_SHORT_SPREADS_NS = {"cdl_e": 10.0, "ntn_tdl_c": 5.0}  # as in TR 38.901, table 7.7.3-1, and in TS 38.101-5
_NTN_RAYS = 8  # Each fading tap is the sum of so many paths.
# Between the ends of a base station's array, from 3GPP TS 36.101, annex B.2.3.
CORRELATIONS = {"low": 0.0, "medium": 0.3, "high": 0.9}


@dataclass(frozen=True)
class ChannelModel:
    """The doubly-spread channel: its statistics, or a file of its paths.

    The default has the powers of EVA but not its delays: those are drawn uniformly from 0 to `max_delay`.

    Attributes:
        profile: The paths' powers: "epa", "eva", "etu", "equal", "custom", "awgn", "tdl_a" to "tdl_e", "cdl_a" to
            "cdl_e", or the satellite's "ntn_tdl_a" to "ntn_tdl_d".
        delays: "uniform" from 0 to `max_delay`, or "profile" for the profile's own or `delays_ns`.
        paths: The number of paths of the profile "equal".
        powers_db: Of each path of the profile "custom".
        delays_ns: Of each path of the profiles "equal" and "custom".
        delay_spread_ns: Of the TDL and CDL profiles. None, the command line's default, means 30, but 10 for "cdl_e"
            and 5 for "ntn_tdl_c". Their last paths would else lie past the default frame's taps.
        integer_delays: Round the delays to whole samples.
        integer_dopplers: Round the Dopplers to whole cycles a frame.
        spill_taps: The sinc's taps that are kept before 0 and after `max_delay`.
        speed_kmh: With `carrier_hz`, sets the largest Doppler.
        carrier_hz: The carrier frequency.
        paths_file: An .npz or .mat file of gains, delays and Dopplers, in place of a profile.
        paths_power: What is scaled to unit power: the mean over the "file", or each "snapshot".
        antenna_correlation: Of the fading at the first and the last antenna: "low" (0), "medium" (0.3), "high" (0.9),
            or a number.
        antenna_gains_db: Of the signal at each antenna. The noise stays.
        antenna_spacing: In wavelengths, for the CDL profiles.
        direction: For the same. The terminal receives in the "downlink", and the base station in the "uplink".
        satellite_doppler_hz: The shift that all paths of the satellite's profiles share.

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
    antenna_correlation: str | float = "low"
    antenna_gains_db: tuple[float, ...] = ()
    antenna_spacing: float = 0.5
    direction: str = "downlink"
    satellite_doppler_hz: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self)
        self._check_file()
        self._check_antennas()
        profiles = (*PROFILES, "equal", "custom", "awgn", "file", *SIONNA_PROFILES, *NTN_PROFILES)
        check_choice("profile", self.profile, profiles)
        check_choice("delays", self.delays, ("uniform", "profile"))
        check_number("paths", self.paths, 1, MAX_PATHS, whole=True)
        if vars(self)["delay_spread_ns"] is None:
            usual_ns = _SHORT_SPREADS_NS.get(self.profile, ChannelModel.delay_spread_ns)
            object.__setattr__(self, "delay_spread_ns", usual_ns)
        check_number("delay_spread_ns", self.delay_spread_ns, 0.001, 1e6)
        check_choice("integer_delays", self.integer_delays, (True, False))
        check_choice("integer_dopplers", self.integer_dopplers, (True, False))
        check_number("spill_taps", self.spill_taps, 0, 16, whole=True)
        check_number("speed_kmh", self.speed_kmh, 0, 1e5)
        check_number("carrier_hz", self.carrier_hz, 0, 1e13)
        check_number("satellite_doppler_hz", self.satellite_doppler_hz, -1e9, 1e9)
        if self.profile in CDL_PROFILES and not self.carrier_hz:
            raise InputError("The CDL profiles need a wavelength. Set carrier_hz above 0.")
        for name, low, high in (("powers_db", -200, 200), ("delays_ns", 0, 1e9)):
            values = getattr(self, name)
            if values != () or (name, self.profile) == ("powers_db", "custom"):
                check_numbers(name, values, low, high, MAX_PATHS)
        powers, delays = self.table
        if self.delays == "profile" and len(powers) != len(delays):
            raise InputError("delays=profile needs a delay for each path. Give delays_ns, or set delays=uniform.")
        warn_changed(self)

    def idle(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        profile, under = self.profile, f"with the profile {self.profile}"
        scaled = profile in (*SIONNA_PROFILES, *NTN_PROFILES)
        return idle_when(
            (profile != "custom", "powers_db", f"{under}. Set profile=custom"),
            (profile != "equal", "paths", f"{under}. Set profile=equal"),
            (profile not in ("custom", "equal"), "delays_ns", f"{under}. Set profile=custom and delays=profile"),
            (self.delays != "profile", "delays_ns", "while the delays are uniform. Set delays=profile"),
            (not scaled, "delay_spread_ns", f"{under}. Choose a TDL profile"),
            (profile in ("awgn", *SIONNA_PROFILES), "delays integer_delays integer_dopplers", under),
            (scaled, "delays", under),
            (profile in ("awgn", "file"), "delays speed_kmh carrier_hz", under),
            (profile != "file", "paths_power", "without a paths_file"),
            (profile in ("awgn", "file", *CDL_PROFILES), "antenna_correlation", under),
            (profile not in CDL_PROFILES, "antenna_spacing direction", f"{under}. Choose a CDL profile"),
            (profile not in NTN_PROFILES, "satellite_doppler_hz", f"{under}. Choose ntn_tdl_a to ntn_tdl_d"),
        )

    def _check_antennas(self) -> None:
        if isinstance(self.antenna_correlation, str):
            check_choice("antenna_correlation", self.antenna_correlation, CORRELATIONS)
        check_number("antenna_correlation", self.end_correlation, 0, 1)
        if self.antenna_gains_db != ():
            check_numbers("antenna_gains_db", self.antenna_gains_db, -200, 60, MAX_ANTENNAS)
        check_number("antenna_spacing", self.antenna_spacing, 0.01, 1000)
        check_choice("direction", self.direction, ("downlink", "uplink"))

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
        if self.profile in NTN_PROFILES:
            return self._rays()
        return PROFILES.get(self.profile, ((0.0,), (0.0,)))

    def _rays(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        rays = []
        for tap, (power_db, delay) in enumerate(zip(*NTN_PROFILES[self.profile])):
            count = 1 if tap == 0 and self.has_line_of_sight else _NTN_RAYS
            rays += count * [(power_db - 10 * math.log10(count), delay * self.delay_spread_ns)]
        powers_db, delays_ns = zip(*rays)
        return powers_db, delays_ns

    @property
    def has_line_of_sight(self) -> bool:
        return self.profile in _WITH_LINE_OF_SIGHT

    @property
    def end_correlation(self) -> float:
        """`antenna_correlation` as a number."""
        stated = self.antenna_correlation
        return CORRELATIONS[stated] if isinstance(stated, str) else stated

    @property
    def common_doppler_hz(self) -> float:
        return self.satellite_doppler_hz if self.profile in NTN_PROFILES else 0.0

    @property
    def max_doppler_hz(self) -> float:
        return self.speed_kmh / 3.6 * self.carrier_hz / SPEED_OF_LIGHT


CHANNEL_DEFAULTS = asdict(ChannelModel()) | {"delay_spread_ns": None}  # of the command line


def link_from_dict(values: dict[str, Any]) -> dict[str, Any]:
    """The `frame`, the `channel` and the `scenario` that a file holds under these keys."""
    return {
        "frame": FrameFormat.from_dict(values["frame"]),
        "channel": ChannelModel(**values["channel"]),
        "scenario": Scenario(**values["scenario"]),
    }


def check_guard(frame: FrameFormat, channel: ChannelModel) -> None:
    """Refuse a link whose blocks run into each other, for a receiver that takes each block alone."""
    last_tap = 0 if channel.profile == "awgn" or frame.sequency_bins == 1 else frame.max_delay
    if channel.integer_delays and channel.delays == "profile" and channel.profile in (*PROFILES, "custom", "equal"):
        last_tap = min(last_tap, round(max(channel.table[1]) * 1e-9 * frame.sample_rate_hz))
    if frame.zero_rows < last_tap:
        raise InputError(
            f"With {frame.zero_rows} guard_rows the blocks run into each other, and this detector takes each block "
            f"alone. Set guard_rows to at least {last_tap}, lower max_delay, or use lmmse, vamp_em or oracle."
        )

"""The channel's statistics, or the file of its paths."""

from dataclasses import dataclass
from typing import Any

from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, make_plain
from otsm_torch.settings.frame import FrameFormat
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
        warn_changed(self)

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

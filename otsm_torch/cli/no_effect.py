"""Saying so when a setting was given and has no effect. The link's own classes do that for what lies within them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

from otsm_torch._files import flatten
from otsm_torch.cli.building import listed
from otsm_torch.errors import plain
from otsm_torch.settings import PRESETS, ChannelModel, FrameFormat, Scenario, idle_when, warn_no_effect

_CHANNEL, _FRAME = (" ".join(f"link.{field.name}" for field in fields(kind)) for kind in (ChannelModel, FrameFormat))
_USES_NO_CSI = {"pilot", "cnn", "classical_hwic", "tuned_hwic", "mtl_hwic", "unfolded", "oracle", "ml_true"}
_TAKE_A_CHECKPOINT = {"mtl_hwic", "unfolded"}
_RECEIVING = " ".join(
    f"scenario.{field.name}"
    for field in fields(Scenario)
    if field.name.startswith(("rx_", "lna_", "adc_", "cfo_", "timing_", "clock_"))
)
_ANTENNAS = ("link.rx_antennas", "link.shared_oscillator")
_IN_OTHER_FRAMES = (
    "link.sample_rate_hz",
    "link.subcarrier_spacing_hz",
    "link.speed_kmh",
    "link.carrier_hz",
    *_ANTENNAS,
)
_BETWEEN_ANTENNAS = "link.antenna_correlation link.antenna_spacing"
_ONE_ANTENNA = "with one antenna. Set link.rx_antennas"
_CSI = "scenario.csi_error_variance"
_OF_A_RECORDING = "sample_rate_hz datatype channel verify oversampling"
_Rule = tuple[Any, str, str]


def _names(value: Any) -> set[str]:
    return set(map(str, listed(value)))


def _evaluate(config: dict[str, Any], given: dict[str, Any]) -> Iterable[_Rule]:
    cases, task = [flatten(case) for case in config["cases"] or [{}]], config["task"]
    names = set().union(*(_names(case.get("receivers", config["receivers"])) for case in cases))
    swept = [case.get("sweep.key", config["sweep"]["key"]) for case in cases]
    names |= _names(config["sweep"]["values"]) if "receivers" in swept else set()
    stopping, under = "failed_frames stop_below", f"with task={task}"
    yield task != "error_rates", f"{stopping} loss net_gain_over calibration processes {_CSI}", under
    unused = "receivers max_frames batch_size device checkpoint model define receiver_settings"
    yield task in ("matrices", "interference"), f"frames {unused}", under
    yield task == "transmitter", f"ebn0_db esn0_db total_ebn0_db {unused} {_RECEIVING} link.rx_antennas", under
    counted = "link.rx_antennas" in (*swept, *given, *(key for case in cases for key in case))
    yield not counted, _BETWEEN_ANTENNAS, _ONE_ANTENNA
    yield task != "transmitter", "transmitter", under
    yield config["frames"] is not None, f"{stopping} max_frames", "beside frames"
    yield config["esn0_db"] is not None, "ebn0_db", "beside esn0_db"
    yield config["total_ebn0_db"] is not None, "ebn0_db", "beside total_ebn0_db"
    yield config["shards"] != 1, "net_gain_over", "in a run with shards"
    yield all(swept), "stop_below loss", "in a sweep"
    yield not names & _TAKE_A_CHECKPOINT, "checkpoint", "without mtl_hwic among the receivers, or unfolded"
    may_read_it = "unfolded" in names or config["define"] or config["checkpoint"] or config["cases"] or any(swept)
    yield not may_read_it and config["waveform"] != "afdm", "link.max_doppler", "without waveform=afdm or unfolded"
    yield "mtl_hwic" not in names, "model", "without mtl_hwic among the receivers"
    yield "model._target_" not in given, "model", "here, as weights describe the built-in model themselves"
    yield not names & set(config["define"]), "define", "while receivers names none of its entries"
    yield names <= _USES_NO_CSI, _CSI, "on these receivers, as none is told the CSI"
    for name in config["receiver_settings"]:
        yield name not in names, f"receiver_settings.{name}", f"without {name} among the receivers"
    for key in given:
        preset = "scenario" if key.startswith("scenario.") else key
        yield (
            all({key, preset} & {*case, sweep} for case, sweep in zip(cases, swept)),
            key,
            "as every case sets it anew",
        )


def _train(config: dict[str, Any], _: dict[str, Any]) -> Iterable[_Rule]:
    link, names = config["link"], _names(config.get("receivers", []))
    simulated = f"scenario ranges stages receivers define name trainer.validation_batches {_CHANNEL}"
    yield config.get("input"), simulated, "beside an input"
    yield "input" in config and not config["input"], f"sent frames {_OF_A_RECORDING}", "without an input"
    yield link["paths_file"] or link["profile"] == "awgn", "ranges.speed_factors", "on this channel"
    yield link["rx_antennas"] == 1, _BETWEEN_ANTENNAS, _ONE_ANTENNA
    replaced = (key for key in f"{_FRAME} {_CHANNEL}".split() if key not in _IN_OTHER_FRAMES)
    yield config["ranges"]["other_frames"] == 1, " ".join(replaced), "on the training frames. Set ranges.other_frames=0"
    yield link["constellation"], "ranges.qams", "beside a constellation"
    yield config["scenario"]["pa_model"], "ranges.other_amplifiers", "beside a pa_model"
    yield names <= _USES_NO_CSI, _CSI, "here, as no receiver is told the CSI"
    yield not names & set(config.get("define", ())), "define", "while receivers names none of its entries"


def _transmit(*_: Any) -> Iterable[_Rule]:
    yield True, " ".join(["scenario", _CHANNEL, *_ANTENNAS]), "here. Pass the recording through otsm impair"


def _receive(config: dict[str, Any], _: dict[str, Any]) -> Iterable[_Rule]:
    yield True, f"scenario {_CHANNEL} link.shared_oscillator", "here, as a receiver sees only the samples"
    yield config["receiver"]["name"] not in _TAKE_A_CHECKPOINT, "checkpoint", "without receiver=mtl_hwic or unfolded"
    yield config["receiver"]["name"] not in config["define"], "define", "while receiver names none of its entries"


def _export(config: dict[str, Any], given: dict[str, Any]) -> Iterable[_Rule]:
    yield from _receive(config, given)
    yield config["receiver"]["name"] == "unfolded", "receiver.rounds", "here, as the graph is one iteration"


def _compensate(config: dict[str, Any], given: dict[str, Any]) -> Iterable[_Rule]:
    yield from _receive(config, given)
    yield True, "self_calibrate", "here. Run otsm calibrate, and give its file"
    yield True, "live", "here, as the input must be a file"


def _calibrate(config: dict[str, Any], _: dict[str, Any]) -> Iterable[_Rule]:
    yield config["input"] is not None, f"scenario stages esn0_db seed {_CHANNEL}", "beside an input"
    yield config["input"] is None, _OF_A_RECORDING, "without an input"
    yield config["receiver"]["name"] != "mtl_hwic", "checkpoint", "without receiver=mtl_hwic"


def _impair(config: dict[str, Any], _: dict[str, Any]) -> Iterable[_Rule]:
    yield config["link"]["rx_antennas"] == 1, _BETWEEN_ANTENNAS, _ONE_ANTENNA
    kept = (
        *_ANTENNAS,
        "link.max_delay",
        "link.sample_rate_hz",
        "link.subcarrier_spacing_hz",
        "link.delay_bins",
        "link.sequency_bins",
    )
    yield (
        True,
        " ".join(["qam waveform", _CSI, *(k for k in _FRAME.split() if k not in kept)]),
        "on a recording's samples",
    )


def _fit_pa(config: dict[str, Any], _: dict[str, Any]) -> Iterable[_Rule]:
    yield config["pa_input"] is not None, "scenario link qam waveform", "beside a pa_input"
    polynomial = config["kind"] == "auto" and (config["memory_depth"], config["order"]) != (None, None)
    yield polynomial or config["kind"] in ("memory_polynomial", "gmp"), "steps", "on a polynomial"


_RULES = {"evaluate": _evaluate, "train": _train, "dataset": _train, "transmit": _transmit, "impair": _impair} | {
    "receive": _receive,
    "compensate": _compensate,
    "calibrate": _calibrate,
    "export": _export,
    "fit-pa": _fit_pa,
}


def warn_of_no_effect(command: str, config: dict[str, Any], defaults: dict[str, Any]) -> None:
    """A setting counts as given if it differs from the command's default, or from its scenario's preset."""
    if command not in _RULES:
        return
    with suppress(TypeError, ValueError, AttributeError, KeyError):  # The command itself names a malformed value.
        scenario = config["scenario"]
        preset = asdict(PRESETS[scenario["name"]]) if scenario["name"] in PRESETS else defaults["scenario"]
        usual = flatten(defaults | {"scenario": preset | {"name": defaults["scenario"]["name"]}})
        given = {
            key: value
            for key, value in flatten(config).items()
            if key not in usual or plain(value) != plain(usual[key])
        }
        reasons = idle_when(*_RULES[command](config, given))
        if scenario["analogue"]:
            reasons = {"link.spill_taps": "on the analogue link, which cuts nothing off"} | reasons
        if scenario["name"] != Scenario.name:
            reasons = {f"scenario.{key}": reason for key, reason in Scenario(**scenario).idle().items()} | reasons
        for name, reason in reasons.items():
            if any(key == name or key.startswith(f"{name}.") for key in given):
                warn_no_effect("scenario" if name == "scenario.name" else name, reason)

"""`otsm fit-pa`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from otsm_torch._inputs import check_outputs
from otsm_torch.amplifiers import AmplifierFit, Watch, fit_amplifier
from otsm_torch.amplifiers.result import CAPTURES_NAME
from otsm_torch.amplifiers.simulated import capture_of
from otsm_torch.cli import display
from otsm_torch.cli.building import listed, output_folder, path_of
from otsm_torch.cli.parts import link_of
from otsm_torch.errors import InputError, check_number
from otsm_torch.formats import Recording, open_recording
from otsm_torch.formats.samples import MAX_SAMPLES
from otsm_torch.formats.views import InMemory, Resampled, Signal

_DEPTH, _ORDER = 5, 8
_FAINT_DBC = -60  # An image or a DC under this is not worth a line.
_MOST_RATE_RATIO = 64


def _at_rate(signal: Recording, rate: float | None, name: str) -> Signal:
    if rate is None or signal.sample_rate_hz in (None, rate):
        return signal
    ratio = signal.sample_rate_hz / rate
    if not 1 / _MOST_RATE_RATIO <= ratio <= _MOST_RATE_RATIO:
        raise InputError(
            f"The sample rate of {name} is {ratio:.3g} times the input's, and this toolkit's limit is a factor of "
            f"{_MOST_RATE_RATIO}. Check the rates that the files state, and sample_rate_hz."
        )
    return Resampled(signal, 1 / ratio)


def _read(config: dict[str, Any], prefix: str, rate: float | None) -> tuple[list[Signal], list[Signal], float | None]:
    """Inputs and outputs, all at one sample rate: the given one, or the first that a file states."""
    sides = []
    for place, role in enumerate(("input", "output")):
        key = f"{prefix}_{role}"
        paths = [path_of({key: name}, key) for name in listed(config[key]) or [None]]
        options = None, config["datatype"], config["channel"], config["verify"]
        sides.append([(str(path), open_recording(path, *options, of_two=place)) for path in paths])
    inputs, outputs = sides
    if prefix == "pa" and rate is not None:  # It overrules what the inputs state, as in the other commands.
        inputs = [(name, replace(signal, sample_rate_hz=rate)) for name, signal in inputs]
    rate = rate or next(filter(None, (signal.sample_rate_hz for _, signal in inputs + outputs)), None)
    xs, ys = ([_at_rate(signal, rate, name) for name, signal in side] for side in (inputs, outputs))
    return xs, ys, rate


def _findings(fit: AmplifierFit, inputs: list[Signal]) -> Iterator[str]:
    details = fit.details()
    for number, (given, aligned) in enumerate(zip(inputs, fit.captures), 1):
        if len(given) > MAX_SAMPLES:
            yield (
                f"Of input {number}, the samples {aligned.first:,} to {aligned.first + len(aligned.x):,} are used: "
                f"fit-pa takes at most {MAX_SAMPLES:,}, around the highest peak that the output holds."
            )
    for number, (capture, aligned) in enumerate(zip(details["captures"], fit.captures), 1):
        cycles, taken = aligned.carrier * len(aligned.x), [f"a delay of {aligned.delay:.2f} samples"]
        if abs(cycles) > 1e-3:
            hz = capture["carrier_offset_hz"]
            taken.append(f"a carrier offset of {f'{hz:.4g} Hz' if hz else f'{cycles:.3g} cycles over the capture'}")
        if abs(aligned.clock_error_ppm * len(aligned.x)) > 5e3:
            taken.append(f"a clock error of {aligned.clock_error_ppm:.3g} ppm")
        taken += [f"a gain drift of {aligned.drift_db:.2f} dB"] * (abs(aligned.drift_db) > 0.02)
        taken += ["a mirrored spectrum, as from swapped I and Q"] * aligned.inverted
        for term, words in (("dc", "a DC"), ("image", "an image")):
            if (level := capture[f"analyser_{term}_dbc"] or _FAINT_DBC) > _FAINT_DBC:
                taken.append(f"{words} of {level:.1f} dBc")
        yield f"Taken off capture {number}: {', '.join(taken)}."
    for term, words in (("dc", "carrier leak"), ("image", "image")):
        if (level := details[f"sender_{term}_dbc"] or _FAINT_DBC) > _FAINT_DBC:
            yield f"The model holds the transmitter's {words}, {level:.1f} dBc, so a predistorter will cancel it."
    images = [details["sender_image_dbc"], *(capture["analyser_image_dbc"] for capture in details["captures"])]
    if max(level or _FAINT_DBC for level in images) > _FAINT_DBC:
        yield (
            "Either end may have made an image. It counts as the analyser's only if the amplifier has not distorted "
            "it; to be sure, tune the analyser off the carrier."
        )


def run_fit_pa(config: dict[str, Any]) -> float:
    (frame, channel, scenario), rate, test = link_of(config), config["sample_rate_hz"], None
    check_number("sample_rate_hz", 1 if rate is None else rate, 1, 1e12)
    if simulated := config["pa_input"] is None and config["pa_output"] is None:
        if not scenario.analogue:
            raise InputError(
                "Name the captures with pa_input=PATH and pa_output=PATH, or simulate one: scenario=cheap."
            )
        print(f"There is no pa_input, so the capture is simulated, in the scenario {scenario.name}.")
        x, y, rate = capture_of(frame, channel, scenario, config["seed"])
        xs, ys = list[Signal]([InMemory(x)]), list[Signal]([InMemory(y)])
    else:
        xs, ys, rate = _read(config, "pa", rate)
    if config["test_input"] is not None or config["test_output"] is not None:
        test = _read(config, "test", rate)[:2]
    depth, order, kind, folder = config["memory_depth"], config["order"], config["kind"], output_folder(config)
    kind = "memory_polynomial" if kind == "auto" and (depth, order) != (None, None) else kind
    size = _DEPTH if depth is None else depth, _ORDER if order is None else order
    check_outputs(*(folder / name for name in (CAPTURES_NAME, "fit.json")))
    if (folder / CAPTURES_NAME).exists() and not (folder / "fit.json").exists():
        raise InputError(f"{folder} holds a {CAPTURES_NAME} that no fit wrote. Choose another output_dir.")
    with display.progress() as progress:
        settings = {"steps": config["steps"], "seed": config["seed"], "watch": Watch(progress, folder)}
        fit = fit_amplifier(xs, ys, *size, test, kind=kind, sample_rate_hz=rate, **settings)
    fit = replace(fit, backoff_db=scenario.pa_backoff_db) if simulated else fit
    fit.save(folder)
    details = fit.details()
    print(
        f"NMSE {fit.nmse_db:.2f} dB on {len(fit.checked.x)} samples left out of the fit, with kind={details['kind']} "
        f"and {details['parameters']} parameters; a plain gain gives {fit.linear_nmse_db:.2f} dB.",
        *_findings(fit, xs),
        sep="\n",
    )
    if rate is None:
        print("No sample_rate_hz is known, so a link will take the fit to have its own rate.")
    if not fit.doubts():
        analogue = "scenario.analogue=true " * (details["kind"] != "memory_polynomial" or rate is not None)
        print(f"Use it with: {analogue}scenario.pa_model={folder / 'fit.json'} scenario.pa_backoff_db=9")
    return fit.nmse_db

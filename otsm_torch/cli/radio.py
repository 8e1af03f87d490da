"""`otsm transmit`, `receive`, `impair` and `compensate`."""

import math
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

from otsm_torch import radio
from otsm_torch.cli import display
from otsm_torch.cli.building import listed, path_of
from otsm_torch.cli.inputs import recording_of, source_of, with_stated_link
from otsm_torch.cli.parts import definitions_of, learned_of, link_of, stages_of
from otsm_torch.errors import InputError
from otsm_torch.estimators.calibration import CalibrationReport
from otsm_torch.evaluation.catalogue import Catalogue
from otsm_torch.formats.pipes import STANDARD
from otsm_torch.impairments import Predistorter
from otsm_torch.radio.transmit import oversampling_for
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.table import LEARNED, UNFOLDED
from otsm_torch.settings import FrameFormat

_RANGES_SHOWN = 20
_FAINT_DBC = -50
_ROUGH_SNR_DB = 3  # over the SINR


def _fitting_receivers(
    config: dict[str, Any], given: FrameFormat, frame: FrameFormat
) -> Callable[[FrameFormat], Receiver]:
    """`unfolded` stands in for the default receiver, if that cannot take the frame that the metadata state."""
    receiver_for = receivers_of(config)
    if frame != given and config["receiver"]["name"] == LEARNED and config["checkpoint"] is None:
        try:
            receiver_for(frame)
        except InputError:
            print(f"{LEARNED} cannot take that frame, so {UNFOLDED} receives it.")
            return receivers_of(config | {"receiver": config["receiver"] | {"name": UNFOLDED}})
    return receiver_for


def _status_text(status: radio.Status) -> str:
    losses = f"{status.frames_failed} failed, {status.frames_dropped} dropped"
    if not status.frames:
        return f"{status.seconds:.1f} s: searching; {losses}"
    measured = "" if status.snr_db is None else f"; SNR {status.snr_db:.1f} dB, carrier offset {status.cfo_hz:+.0f} Hz"
    return (
        f"{status.seconds:.1f} s: {status.frames - status.frames_missing} of {status.frames} frames; {losses}{measured}"
    )


def receivers_of(config: dict[str, Any]) -> Callable[[FrameFormat], Receiver]:
    settings = dict(config["receiver"])
    name = settings.pop("name")
    parts = {"define": definitions_of(config, [name])} | learned_of(config, [name])
    definition = Catalogue(receiver_settings={name: settings}, **parts)[name]

    def build(frame: FrameFormat) -> Receiver:
        if not isinstance(receiver := definition.build(frame), Receiver):
            raise InputError(
                f"{name} has to be told the channel, which samples do not state. "
                "Use mtl_hwic, classical_hwic, unfolded, pilot or a Receiver of your own."
            )
        return receiver.eval()

    return build


def _show(values: dict[str, Any]) -> None:
    count = max(len(listed(value)) for value in values.values()) if values else 1
    columns, rows = ["value"] if count == 1 else [f"antenna {k}" for k in range(count)], []
    for name, value in values.items():
        cells = [f"{each:.1f}" if name == "cfo_hz" and each is not None else each for each in listed(value)]
        rows.append({"quantity": name} | dict(zip_longest(columns, cells)))
    display.table(rows, ("quantity", *columns))
    if count == 1 and (cfo_hz := values.get("cfo_hz")):
        print(
            f"The signal lay {abs(cfo_hz):.1f} Hz {'below' if cfo_hz > 0 else 'above'} its place. A positive cfo_hz "
            "means that the receiver is tuned too high."
        )


def _undone(report: radio.Report) -> Iterator[str]:
    undone = report.undone
    if undone["mirrored"]:
        yield "The spectrum was mirrored, as when I and Q are swapped, and was corrected."
    if undone["shift_hz"]:
        yield f"The signal was found {undone['shift_hz'] / 1e3:+.1f} kHz off the centre, and was moved there."
    if undone["resampled_from_hz"]:
        yield f"The recording was resampled from {undone['resampled_from_hz']:.10g} samples a second."
    for tone in undone["tones"]:
        yield f"A tone of {tone['power_dbc']:+.1f} dBc at {tone['frequency_hz'] / 1e3:+.1f} kHz was taken out."
    snrs_db, sinrs_db, dcs_dbc = (listed(report.measurements.get(name)) for name in ("snr_db", "sinr_db", "rx_dc_dbc"))
    if any(snr_db is not None and snr_db > sinr_db + _ROUGH_SNR_DB for snr_db, sinr_db in zip(snrs_db, sinrs_db)):
        yield "The hardware's distortion hides the noise, so snr_db is rough, and likely too low. sinr_db holds both."
    if not report.dcs_told_apart and any(dc_dbc is not None and dc_dbc > _FAINT_DBC for dc_dbc in dcs_dbc):
        yield "With no carrier offset, the Tx carrier leak and the Rx DC each stand for the sum of both."


def _name(output: Path) -> str:
    return "standard output" if str(output) == STANDARD else str(output)


def run_transmit(config: dict[str, Any]) -> None:
    source, output, frame = path_of(config, "input"), path_of(config, "output"), link_of(config)[0]
    dpd, step = None if config["dpd"] is None else Predistorter.load(path_of(config, "dpd")), config["oversampling"]
    if step is None:
        step = 2 if dpd is None else oversampling_for(dpd, frame)
    frames = radio.transmit(source, output, frame, step, config["datatype"], dpd, config["peak"], config["loop"])
    print(f"Wrote {frames} frames to {_name(output)}. Play it at {frame.sample_rate_hz * step:g} samples a second.")


def run_receive(config: dict[str, Any]) -> None:
    given = link_of(config)[0]
    with source_of(config, given, given.rx_antennas, config["live"]) as source:
        frame = with_stated_link(config, given, source)
        link = frame, _fitting_receivers(config, given, frame)
        settings = {key: config[key] for key in ("oversampling", "calibration", "self_calibrate")}
        with display.status_line() as show:
            report = radio.receive(
                source, path_of(config, "output"), *link, **settings, status=lambda status: show(_status_text(status))
            )
    _show({key: getattr(report, key) for key in ("frames", "frames_lost", "clock_error_ppm")} | report.measurements)
    for line in _undone(report):
        print(line)
    if report.calibration is not None:
        *fields, recovered = report.calibration.values()
        print(
            f"Frames were lost, so the receiver calibrated itself. {CalibrationReport(*fields)} {recovered} came back."
        )
    if report.frames_not_retried or report.frames_dropped:
        print(
            f"The source was faster than the receiver: {report.frames_not_retried} failed frames got no retries, and "
            f"{report.frames_dropped} frames were dropped. Lower the symbol rate, or record to a file first."
        )
    if report.frames_of_other_files:
        print(f"{report.frames_of_other_files} frames belong to other files, and were left out.")
    if report.missing_bytes:
        ranges = ", ".join(f"{first}-{last}" for first, last in report.missing_bytes[:_RANGES_SHOWN])
        ranges += ", ..." if len(report.missing_bytes) > _RANGES_SHOWN else ""
        raise InputError(
            f"{'The recording is cut off. ' if report.recording_cut_off else ''}{report.frames_lost} of "
            f"{report.frames} frames were lost. Missing bytes: {ranges}. "
            f"The rest are in {report.output}, and {report.output}.report.json lists every gap. Record again."
        )
    print(f"Wrote {report.file_bytes} bytes to {report.output}, with a report and a constellation plot beside it.")


def run_impair(config: dict[str, Any]) -> None:
    link, settings = link_of(config), {key: config[key] for key in ("esn0_db", "seed", "peak")}
    with source_of(config, link[0], 1, live=False) as source:
        level = radio.impair(source, output := path_of(config, "output"), *link, stages=stages_of(config), **settings)
    over = f", measured over the bursts, which take {level.share:.1%} of the recording" if level.gap_power else ""
    print(f"The signal's power counts as {20 * math.log10(level.rms):.2f} dB of full scale{over}.")
    print(f"Wrote {_name(output)}.")


def run_compensate(config: dict[str, Any]) -> None:
    given = link_of(config)[0]
    recording, output = recording_of(config, given.rx_antennas)
    frame = with_stated_link(config, given, recording)
    settings = {key: config[key] for key in ("oversampling", "calibration", "peak")}
    _show(radio.compensate(recording, output, frame, _fitting_receivers(config, given, frame), **settings))
    print(f"Wrote {config['output']}.")

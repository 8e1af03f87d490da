"""`otsm fit-dpd` and `predistort`."""

from dataclasses import asdict
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from otsm_torch._inputs import check_outputs
from otsm_torch.amplifiers import Watch, fit_predistorter
from otsm_torch.amplifiers.predistortion import PROBE_NAME
from otsm_torch.cli import display
from otsm_torch.cli.building import output_folder, path_of
from otsm_torch.cli.inputs import recording_of
from otsm_torch.errors import InputError
from otsm_torch.formats import open_recording
from otsm_torch.formats.samples import MAX_SAMPLES, samples_of
from otsm_torch.radio import predistort


def run_fit_dpd(config: dict[str, Any]) -> float:
    signal, rate, folder = None, config["sample_rate_hz"], output_folder(config)
    if config["input"] is not None:
        source = open_recording(
            path_of(config, "input"), rate, config["datatype"], config["channel"], config["verify"], of_two=0
        )
        signal, rate = samples_of(source, config["input"]), source.sample_rate_hz
        if len(source) > MAX_SAMPLES:
            print(f"fit-dpd takes at most {MAX_SAMPLES:,} samples of the input, around its highest peak.")
    check_outputs(folder / PROBE_NAME)
    if (folder / PROBE_NAME).exists() and not (folder / "dpd.json").exists():
        raise InputError(f"{folder} holds a {PROBE_NAME} that fit-dpd did not write. Choose another output_dir.")
    settings = {key: config[key] for key in ("kind", "max_parameters", "max_power_loss_db", "steps", "seed")}
    settings["second"] = None if config["second"] is None else path_of(config, "second")
    with display.progress() as progress:
        watch = Watch(progress, folder)
        fit = fit_predistorter(
            path_of(config, "amplifier"), signal, rate, config["bandwidth_hz"], **settings, watch=watch
        )
    fit.save(folder)
    with SummaryWriter(str(folder)) as writer:
        writer.add_figure("predistorter/simulated", fit.figure(), config["steps"])
    figures = {"the fit": (fit.before, fit.after), "a second model": (fit.second_before, fit.second_after)}
    rows = [
        {
            "through": model,
            "dpd": used,
            "aclr_lower_db": -quality.aclr_lower_dbc,
            "aclr_upper_db": -quality.aclr_upper_dbc,
        }
        | asdict(quality)
        for model, both in figures.items()
        for used, quality in zip(("without", "with"), both)
        if quality
    ]
    width = f"{fit.predistorter.bandwidth_hz / 1e6:.4g} MHz"
    print(f"Simulated, for channels of {width}. The input itself has an ACLR of {-fit.input_aclr_dbc:.1f} dB.")
    display.table(rows, [column for column in rows[0] if not column.endswith("_dbc")])
    print(
        f"It has {fit.predistorter.behaviour.parameter_count} parameters, and gives up {-fit.after.power_db:.2f} dB of "
        "mean power. A fit flatters its own predistorter, and only a capture shows the real ACLR.\n"
        f"For the next round, play {folder / PROBE_NAME} and fit the amplifier again, on all captures. To send:\n"
        f"  otsm predistort dpd={folder} input=FILE output=FILE"
    )
    return (fit.second_after or fit.after).aclr_dbc


def run_predistort(config: dict[str, Any]) -> None:
    recording, output = recording_of(config)
    predistort(recording, output, path_of(config, "dpd"))
    print(f"Wrote {output}.")

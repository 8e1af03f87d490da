"""`otsm calibrate`."""

from typing import Any

from otsm_torch import radio
from otsm_torch._inputs import check_outputs
from otsm_torch.cli.building import path_of
from otsm_torch.cli.inputs import input_of, with_stated_link
from otsm_torch.cli.parts import link_of, stages_of
from otsm_torch.cli.radio import receivers_of
from otsm_torch.errors import InputError
from otsm_torch.receivers import calibrate_link


def run_calibrate(config: dict[str, Any]) -> None:
    (frame, channel, scenario), output = link_of(config), path_of(config, "output")
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file, such as output=radio.safetensors.")
    if config["input"] is None:
        print(f"There is no input, so the frames are simulated, in the scenario {scenario.name}.")
        settings = {key: config[key] for key in ("frames", "esn0_db", "seed")}
        receiver = receivers_of(config)(frame)
        found = calibrate_link(receiver, scenario, channel, stages=stages_of(config), **settings)
    else:
        recording, receiver_for = input_of(config, frame.rx_antennas), receivers_of(config)
        check_outputs(output)
        frame = with_stated_link(config, frame, recording)
        found = radio.calibrate(recording, frame, receiver_for, config["oversampling"], config["frames"])
    found.save(output)
    print(f"{found.report}\nWrote {output}. Give it to receive, compensate or evaluate as calibration={output}")

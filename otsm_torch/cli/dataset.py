"""`otsm dataset`."""

from typing import Any

from otsm_torch.cli import display
from otsm_torch.cli.building import path_of
from otsm_torch.cli.parts import link_of, stages_of
from otsm_torch.learning import FrameDataset, Ranges


def run_dataset(config: dict[str, Any]) -> None:
    output, drawn = path_of(config, "output"), {key: config[key] for key in ("frames", "ebn0_db", "seed", "split")}
    dataset = FrameDataset(*link_of(config), stages=stages_of(config), ranges=Ranges(**config["ranges"]), **drawn)
    with display.progress() as progress:
        dataset.save(output, progress)
    print(f"Wrote {len(dataset)} frames to {output}, with these arrays: {', '.join(dataset[0])}.")

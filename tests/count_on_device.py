"""Prints what work costs on a stand-in accelerator: count_on_device.py FOLDER FRAMES STEPS [EXPERIMENT]."""

import importlib
import json
import sys
from unittest import mock

import torch

from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.batched import map_tensors
from otsm_torch.cli.composing import compose
from otsm_torch.cli.parts import model_of
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation.catalogue import Catalogue
from otsm_torch.learning import Ranges, Recipe
from otsm_torch.learning.stream import FrameStream
from otsm_torch.models import EndToEndModel
from otsm_torch.receivers.receiver import run_receiver
from otsm_torch.receivers.turbo import Turbo


def counted(device):
    return {"operations": device.operations.total(), "waits": device.waits.total(), "mixed": dict(device.mixed)}


@torch.no_grad()
def cost(name, frame, count):
    frames = FrameSource(frame, ChannelModel(), 4).draw(count, 12)
    receiver = Catalogue()[name].build(frame, ChannelModel()).eval()
    on_cpu = run_receiver(receiver, frames).bits
    with stand_in.StandIn() as device:
        receiver, moved = receiver.to(stand_in.DEVICE), map_tensors(frames, lambda tensor: tensor.to(stand_in.DEVICE))
        device.clear()
        bits = run_receiver(receiver, moved).bits
        return counted(device) | {"errors": [int((each.cpu() != frames.message).sum()) for each in (on_cpu, bits)]}


def training_costs(steps, experiment=None):
    """Of the default recipe or an experiment's: drawing a batch, the losses and their gradients."""
    config = compose("train", [f"experiment={experiment}"] if experiment else [])
    recipe, model = Recipe(ranges=Ranges(**config["ranges"])), model_of(config["model"])
    stream, costs = FrameStream(recipe.frame, recipe.channel, recipe.scenario, recipe.ranges, 0, "training"), []
    with (
        stand_in.StandIn() as device,
        torch.autograd.set_multithreading_enabled(False),
        mock.patch.object(Turbo, "round", autospec=True, side_effect=Turbo.round) as decoding,
    ):
        model.to(stand_in.DEVICE)
        for step in range(steps):
            for _ in range(2):  # The first time makes constants.
                device.clear()
                decoding.reset_mock()
                torch.default_generator.manual_seed(step)
                batch = stream.batch(step, model.tracked_frames if experiment else 2, device=stand_in.DEVICE)
                losses = model.losses(batch)
                sum(losses.values()).backward()
                model.zero_grad()
            without_loss = decoding.call_count - (model.rounds - 1)
            costs.append(
                counted(device) | {"heads": losses["snr"].requires_grad, "iterations_without_loss": without_loss}
            )
    return costs


def end_to_end_cost():
    frame, model = FrameFormat(32, 16, layout="superimposed"), EndToEndModel(32, constellation=4, width=2, rounds=2)
    stream = FrameStream(frame, ChannelModel(), SCENARIOS[4], Ranges(qams=(4,)), 0, "training")
    with stand_in.StandIn() as device, torch.autograd.set_multithreading_enabled(False):
        losses = model.to(stand_in.DEVICE).losses(stream.batch(0, 2, device=stand_in.DEVICE))
        sum(losses.values()).backward()
        return counted(device)


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    stand_in = importlib.import_module("stand_in_device")  # It registers a device for the whole process.
    costs = {name: cost(name, FrameFormat(), int(sys.argv[2])) for name in ("lmmse", "vamp_em")}
    costs["mtl_hwic"] = cost("mtl_hwic", FrameFormat(), 64)  # Its count depends on the hardest frame.
    costs["5g"] = cost("lmmse", FrameFormat(code="5g"), int(sys.argv[2]))
    for waveform in ("afdm", "dft_s_ofdm"):
        costs[waveform] = cost("pilot", FrameFormat(waveform=waveform), 2)
    costs["unfolded"] = cost("unfolded", FrameFormat(waveform="cp_ofdm", layout="dmrs", sequency_bins=14), 2)
    for name in ("vamp_em", "mtl_hwic", "unfolded"):
        costs[f"{name}, two antennas"] = cost(name, FrameFormat(32, 16, rx_antennas=2), 2)
    costs["end_to_end"] = end_to_end_cost()
    print(json.dumps(costs | {"training": training_costs(int(sys.argv[3]), *sys.argv[4:])}))

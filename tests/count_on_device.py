"""Prints what a batch costs each receiver on a stand-in accelerator. The arguments are its folder and the frames."""

import importlib
import json
import sys

import torch

from otsm_torch import ChannelModel, FrameFormat
from otsm_torch._compute.batched import map_tensors
from otsm_torch._compute.optional import import_sionna
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation.catalogue import Catalogue
from otsm_torch.receivers import InformedReceiver


@torch.no_grad()
def cost(name, frame, count):
    frames = FrameSource(frame, ChannelModel(), 4).draw(count, 12)
    receiver = Catalogue()[name].build(frame, ChannelModel()).eval()
    told = isinstance(receiver, InformedReceiver)
    on_cpu = receiver(frames.received, *[frames.state] * told).bits
    with stand_in.StandIn() as device:
        receiver, moved = receiver.to(stand_in.DEVICE), map_tensors(frames, lambda tensor: tensor.to(stand_in.DEVICE))
        device.clear()
        bits = receiver(moved.received, *[moved.state] * told).bits
        counts = {"operations": device.operations.total(), "waits": device.waits.total(), "mixed": dict(device.mixed)}
        return counts | {"errors": [int((each.cpu() != frames.message).sum()) for each in (on_cpu, bits)]}


if __name__ == "__main__":
    import_sionna("phy.fec.ldpc")  # It seeds every device, which the stand-in does not allow.
    sys.path.append(sys.argv[1])
    stand_in = importlib.import_module("stand_in_device")  # It registers a device for the whole process.
    costs = {name: cost(name, FrameFormat(), int(sys.argv[2])) for name in ("lmmse", "vamp_em", "mtl_hwic")}
    print(json.dumps(costs | {"5g": cost("lmmse", FrameFormat(code="5g"), 1)}))

"""Where the time of the whole lmmse chain goes, on one thread: python -m benchmarks.stages."""

from collections.abc import Callable

import torch

from benchmarks.timing import best_rate
from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.kernels import keep_freed_memory
from otsm_torch.coding import FrameSource
from otsm_torch.detectors import BandedChannel, Lmmse
from otsm_torch.detectors.banded import NormalEquations
from otsm_torch.evaluation import build_receiver
from otsm_torch.link import FrameRandom
from otsm_torch.receivers.linearised import LinearisedLink

BATCH = 32


def stages() -> dict[str, Callable[[], object]]:
    frame = FrameFormat()
    source, receiver = FrameSource(frame, ChannelModel(), SCENARIOS[4]), build_receiver("lmmse", frame)
    frames, link, random = source.draw(BATCH, 12), source.link, FrameRandom(0, "benchmark", 0, BATCH)
    model = LinearisedLink(link, frames.state, frames.state.estimated_paths)
    start = frame.prefix_samples + model.first_lag
    channel = BandedChannel.from_time(model.direct(), frame, start)
    observed, noise = channel.observed(frames.received, frame, start), model.noise_variance(image_and_dc=True)
    equations, detector = NormalEquations(channel, observed, noise), Lmmse(frame)
    llrs, hopeless = receiver(frames.received, frames.state).llrs, torch.randn(BATCH * frame.codewords, 672)
    code = source.modem.code
    assert code is not None
    return {
        "link, whole": lambda: source.draw(BATCH, 12),
        "  kernel: normal numbers, two draws": lambda: [random.normal(p, frame.samples) for p in ("phase", "noise")],
        "  kernel: amplifier": lambda: link.amplifier(frames.received, frames.state.impairments.amplifier),
        "receiver, whole": lambda: receiver(frames.received, frames.state),
        "  taps from the CSI": lambda: LinearisedLink(link, frames.state, frames.state.estimated_paths),
        "  kernel: folding": model.direct,
        "  detector": lambda: detector(observed, channel, noise),
        "    kernel: Gram matrix": lambda: NormalEquations(channel, observed, noise),
        "    kernel: LDL and Takahashi": lambda: equations.solve(equations.matched, noise),
        "  de-interleaver and decoder": lambda: source.modem.decode(llrs),
        "kernel: min-sum, all 30 rounds": lambda: code.decode(hopeless),
        "kernel: Gauss-Seidel sweep": lambda: equations.sweep(torch.arange(BATCH), equations.matched),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    keep_freed_memory()
    with torch.inference_mode():
        for name, work in stages().items():
            print(f"{name:<38}{1e6 / best_rate({BATCH: work}.__getitem__, (BATCH,), 0.1).median:6.0f} us a frame")

"""Where the time of the two chains goes, on one thread: python -m benchmarks.stages."""

import statistics
from collections.abc import Callable

import torch

from benchmarks.timing import Job
from otsm_torch import SCENARIOS, ChannelModel, FrameFormat
from otsm_torch._compute.kernels import keep_freed_memory
from otsm_torch.coding import FrameSource
from otsm_torch.csi.symbol_rate import SymbolRateCsi
from otsm_torch.detectors import BandedChannel, Lmmse
from otsm_torch.evaluation import build_receiver
from otsm_torch.receivers import HwicReceiver

BATCH, REPEATS = 256, 7


def stages() -> dict[str, Callable[[], object]]:
    frame = FrameFormat()
    source, receiver = FrameSource(frame, ChannelModel(), SCENARIOS[4]), build_receiver("lmmse", frame)
    frames, learned = source.draw(BATCH, 12), build_receiver("mtl_hwic", frame)
    assert isinstance(learned, HwicReceiver)

    def linearised() -> SymbolRateCsi:
        return SymbolRateCsi(source.link, frames.state, frames.state.estimated_paths)

    model, detector, llrs = linearised(), Lmmse(frame), receiver(frames.received, frames.state).llrs
    start = frame.prefix_samples + model.first_lag
    channel = BandedChannel.from_time(model.direct(), frame, start)
    observed, noise = channel.observed(frames.received, frame, start), model.noise_variance(image_and_dc=True)
    samples, tracker, turbo = learned.prepare(frames.received)[0], learned.tracker, learned.turbo
    guess, blank = tracker.guess(samples), turbo.blank(samples)
    fit, linearisation = learned.linearise(tracker.begin(samples, *guess), blank, 0)
    done = turbo.round(linearisation, blank)
    return {
        "link": lambda: source.draw(BATCH, 12),
        "lmmse": lambda: receiver(frames.received, frames.state),
        "  taps from the CSI": lambda: linearised().direct(),
        "  detector": lambda: detector(observed, channel, noise),
        "  decoder": lambda: source.modem.decode(llrs),
        "mtl_hwic": lambda: learned(frames.received),
        "  acquisition and first guess": lambda: tracker.guess(samples),
        "  fit to the pilots": lambda: learned.linearise(tracker.begin(samples, *guess), blank, 0),
        "  detector and decoder": lambda: turbo.round(linearisation, blank),
        "a further fit, to the data": lambda: learned.linearise(fit, turbo.belief(done), 1),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    keep_freed_memory()
    with torch.inference_mode():
        jobs = {name: Job(work, BATCH) for name, work in stages().items()}
        runs = [[job.rate(0) for job in jobs.values()] for _ in range(REPEATS)]
    for name, rates in zip(jobs, zip(*runs)):
        print(f"{name:<32}{1e6 / statistics.median(rates):6.0f} us a frame")

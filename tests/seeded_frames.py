"""The frames that a seed gives, as a few numbers each. data/v2/frames.json holds those of the release."""

import numpy as np
import torch

from otsm_torch import ChannelModel, FrameFormat
from otsm_torch.coding import FrameSource
from otsm_torch.formats import open_recording, read_samples, write_recording
from otsm_torch.learning import FrameDataset, Ranges
from otsm_torch.learning.stream import FrameStream
from otsm_torch.radio import impair
from otsm_torch.settings import PRESETS


def fingerprint(samples):
    """Eight projections onto fixed chirps. Every sample counts, and rounding hardly does."""
    samples = np.asarray(samples, complex).ravel()
    chirps = np.exp(1j * np.outer(np.arange(1, 9) * 0.37, np.arange(len(samples)) ** 2 % 10007))
    return (chirps @ samples / len(samples) ** 0.5).view(float).round(6).tolist()


def _source(scenario, channel=None, **frame):
    source = FrameSource(FrameFormat(**frame), channel or ChannelModel(), scenario, seed=5)
    return source.draw(2, ebn0_db=10, start=3).received


def _training(step):
    ranges = Ranges(far_frames=0.25, plain_channels=0.3, analogue_batches=0.4, weak_codes=0.3)
    stream = FrameStream(FrameFormat(), ChannelModel(), PRESETS["4"], ranges, 5, "training")
    return stream.batch(step, 4).frames.received


def _dataset(scenario):
    return torch.stack([FrameDataset(scenario=scenario, seed=5)[index]["received"] for index in (0, 7)])


def _impaired(scenario):
    """Long enough for several windows."""
    tones = 0.2 * np.exp(1j * np.outer([0.3, -0.71, 0.05], np.arange(150_000))).sum(0)
    write_recording("tones.sigmf-meta", [tones], 20e6)
    impair(open_recording("tones.sigmf-meta"), "out.sigmf-meta", FrameFormat(), ChannelModel(), scenario, 20, seed=5)
    return read_samples("out.sigmf-meta")


CASES = {f"scenario {name}": (_source, (name,), {}) for name in PRESETS}
for scenario in ("4", "cheap"):
    for waveform in ("otfs", "ofdm", "cp_ofdm"):
        CASES[f"{waveform} in scenario {scenario}"] = _source, (scenario,), {"waveform": waveform, "qam": 16}
    CASES[f"no pilot in scenario {scenario}"] = _source, (scenario,), {"pilot": False, "prefix": 20, "guard_rows": 6}
    CASES[f"ETU in scenario {scenario}"] = _source, (scenario, ChannelModel("etu", spill_taps=2)), {"code_rate": "3/4"}
    CASES[f"dataset of scenario {scenario}"] = _dataset, (scenario,), {}
    CASES[f"impair by scenario {scenario}"] = _impaired, (scenario,), {}
CASES |= {f"training step {step}": (_training, (step,), {}) for step in range(6)}


def fingerprint_of(name):
    make, arguments, keywords = CASES[name]
    return fingerprint(make(*arguments, **keywords))

"""Amplifier models on OpenDPD's data sets, by its own metric. It takes about ten minutes.

    pip install --no-deps opendpd==2.4.2
    python -m benchmarks.opendpd [--sets APA_200MHz] [--seeds 0 1 2] [--kinds neural gmp]

OpenDPD (lab-emi/OpenDPD) is under the Apache 2.0 licence. Only its data and its file of metrics are used.
"""

import argparse
import importlib.metadata
import json
import runpy
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute.kernels import Array, keep_freed_memory
from otsm_torch.amplifiers import AmplifierFit, fit_amplifier

_STEPS = 6000
_MARGIN = 128


def _pairs(segments: Tensor) -> Array:
    return torch.view_as_real(segments).numpy()


def _as_measured(fit: AmplifierFit, segments: Tensor) -> Tensor:
    """With the gain and the delay of the training set."""
    output = fit.model(torch.nn.functional.pad(segments, (_MARGIN, _MARGIN)))
    late = torch.exp(-2j * torch.pi * fit.measured.delay * torch.fft.fftfreq(output.shape[1]))
    return fit.measured.gain * torch.fft.ifft(torch.fft.fft(output) * late)[:, _MARGIN:-_MARGIN]


def measure(root: Path, name: str, kind: str, seed: int) -> str:
    """Each test segment starts from silence, and nothing is aligned to the test set, as in OpenDPD."""
    folder, metrics = root / "datasets" / name, runpy.run_path(str(root / "utils" / "metrics.py"))
    spec = json.loads((folder / "spec.json").read_text())
    rate, length = spec["input_signal_fs"], spec["nperseg"]
    x, y, test_x, test_y = (
        np.loadtxt(folder / f"{part}_{side}.csv", delimiter=",", skiprows=1) @ [1, 1j]
        for part in ("train", "test")
        for side in ("input", "output")
    )
    began = time.perf_counter()
    fit = fit_amplifier(x, y, test=(test_x, test_y), kind=kind, sample_rate_hz=rate, steps=_STEPS, seed=seed)
    seconds, segments = time.perf_counter() - began, torch.from_numpy(test_x).view(-1, length)
    nmse_db = metrics["NMSE"](_pairs(_as_measured(fit, segments)), _pairs(torch.from_numpy(test_y).view(-1, length)))
    return (
        f"{name} {kind} seed {seed}: {fit.details()['parameters']} parameters, NMSE {nmse_db:.2f} dB "
        f"({fit.nmse_db:.2f} dB aligned to the test set), {seconds:.0f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", nargs="+", default=["APA_200MHz", "DPA_160MHz"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--kinds", nargs="+", default=["neural"])
    options = parser.parse_args()
    try:
        root = Path(str(importlib.metadata.distribution("opendpd").locate_file("")))
    except importlib.metadata.PackageNotFoundError:
        parser.error("OpenDPD is missing. Run: pip install --no-deps opendpd==2.4.2")
    keep_freed_memory()
    for name in options.sets:
        for kind in options.kinds:
            for seed in options.seeds:
                print(measure(root, name, kind, seed), flush=True)


if __name__ == "__main__":
    main()

"""Predistortion in OpenDPD's Arena, by its own scoring. It takes about ten minutes.

    pip install opendpd==2.4.2
    python -m benchmarks.arena [--seed 0] [--rounds 4] [--play signal]

The Arena's frozen amplifier is the bench: samples go in and samples come out. The first round plays the Arena's
training input. Each later one plays the probe that fit-dpd made from that, or with `--play signal` the predistorted
training input itself. The test input is only scored.

OpenDPD (lab-emi/OpenDPD) is under the Apache 2.0 licence.
"""

import argparse
import contextlib
import copy
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.predistortion import run_quietly
from otsm_torch._compute import Array
from otsm_torch.impairments import Predistorter
from otsm_torch.impairments.networks import IqNetwork, NeuralCore

try:
    from opendpd.core import arena_engine, arena_ops
except ImportError:
    raise SystemExit("OpenDPD is missing. Run: pip install opendpd==2.4.2") from None

_BUDGETS = (1870, 450)  # parameters, as the Arena's best entry and its best small one have
_BITS = 16


def _write(name: str, pairs: Array) -> None:
    pairs.astype("<f4").tofile(name)


class Bench:
    """The Arena's amplifier and its scoring, for files of samples."""

    def __init__(self) -> None:
        self._arena = arena_engine.Condition("apa-200mhz-b", "cpu")
        self.rate_hz, self.bandwidth_hz = self._arena.signal.sample_rate_hz, self._arena.signal.bandwidth_hz
        for part in ("train", "test"):
            _write(f"{part}.cf32", self._arena.data[f"x_{part}"])

    def play(self, name: str) -> Array:
        drive = arena_engine.limit_array(np.fromfile(name, "<f4").reshape(-1, 2), self._arena.peak)
        return arena_engine.pa_output(self._arena.teacher, drive)

    def score(self, dpd: str) -> str:
        run_quietly(f"predistort dpd={dpd} input=test.cf32 output=drive.cf32")
        figures = self._arena.metrics(self.play("drive.cf32"), "test")
        return (
            f"ACLR {max(figures['aclr_l_db'], figures['aclr_r_db']):.3f} dBc, EVM {figures['evm_db']:.3f} dB, "
            f"power {figures['power_error_db']:+.2f} dB"
        )


def operations(predistorter: Predistorter) -> int:
    """Real products and sums for each sample, by the Arena's rules. Peak cancellation and the limiter are left out."""
    core, ledger = predistorter.behaviour.core, arena_ops.Ledger()
    assert isinstance(core, NeuralCore)
    networks: list[NeuralCore | IqNetwork] = [core] if core.iq is None else [core, core.iq]
    for taps in (core.linear, core.before, predistorter.behaviour.mixer.image, *(each.after for each in networks)):
        ledger.put("complex taps, each added to a sum", mul=2 * taps.numel(), add=2 * taps.numel())
    for network in networks:
        lags = len(network.lags)
        ledger.put("magnitudes, centred", mul=2 * lags, add=2 * lags, sqrt=lags)
        for index, layer in enumerate(network.layers):
            rows, columns = layer.shape
            ledger.dense("layer", columns - 1, rows, silu=rows * (index < len(network.layers) - 1))
    others, means, outputs = len(core.lags) - 1, len(core.slowness), len(core.after)
    ledger.put("rotation to the present phase", mul=2 + 4 * others, add=3 * others, reciprocal=1)
    ledger.put("running means, centred", mul=2 * means, add=2 * means)
    ledger.put("gains on the present sample", mul=4 * outputs, add=2 * outputs)
    if core.iq is not None:
        for part in ("I", "Q", "magnitude"):
            ledger.dense(f"whitening of {part}", len(core.iq.lags), len(core.iq.lags), bias=False)
        ledger.put("the output at rest, and the level", mul=2, add=2 * len(core.iq.after))
    return int(ledger.total()["ops"])


def in_fixed_point(predistorter: Predistorter) -> Predistorter:
    """Each array of weights as integers, times a power of two."""
    behaviour = copy.deepcopy(predistorter.behaviour)
    for weights in behaviour.parameters():
        step = 2 ** torch.log2(weights.abs().max().clamp_min(1e-20) / (2 ** (_BITS - 1) - 1)).ceil()
        weights.copy_((weights / step).round() * step)
    return replace(predistorter, behaviour=behaviour)


def report(bench: Bench, dpd: str) -> None:
    predistorter = Predistorter.load(dpd)
    count = predistorter.behaviour.parameter_count
    print(f"{count} parameters, {operations(predistorter)} operations a sample: {bench.score(dpd)}")
    variants = {
        f"with {_BITS}-bit weights": in_fixed_point(predistorter),
        "without peak cancellation": replace(predistorter, threshold=2 * predistorter.drive_peak),
    }
    for name, variant in variants.items():
        variant.save(Path("variant.json"), {})
        print(f"  {name}: {bench.score('variant.json')}", flush=True)


def run(rounds: int, play: str, seed: int) -> None:
    bench, drives = Bench(), ["train.cf32"]
    train = f"input=train.cf32 bandwidth_hz={bench.bandwidth_hz} max_power_loss_db=null seed={seed}"
    for k in range(rounds):
        began = time.perf_counter()
        _write(f"y{k}.cf32", bench.play(drives[k]))
        captures = f"pa_input=[{','.join(drives)}] pa_output=[{','.join(f'y{n}.cf32' for n in range(k + 1))}]"
        run_quietly(f"fit-pa {captures} sample_rate_hz={bench.rate_hz} seed={seed} output_dir=pa{k}")
        run_quietly(f"fit-dpd amplifier=pa{k} {train} output_dir=dpd{k}")
        run_quietly(f"predistort dpd=dpd{k} input=train.cf32 output=dpd{k}/signal.cf32")
        drives.append(f"dpd{k}/{play}.cf32")
        print(f"round {k + 1}, {time.perf_counter() - began:.0f} s: {bench.score(f'dpd{k}')}", flush=True)
    report(bench, f"dpd{rounds - 1}")
    for budget in _BUDGETS:
        run_quietly(f"fit-dpd amplifier=pa{rounds - 1} {train} max_parameters={budget} output_dir={budget}")
        report(bench, str(budget))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, choices=range(1, 9), default=4)
    parser.add_argument("--play", choices=("probe", "signal"), default="probe")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(options.rounds, options.play, options.seed)


if __name__ == "__main__":
    main()

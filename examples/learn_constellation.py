"""Learn 64 points through an amplifier and phase noise, and count what they gain over QAM.

python examples/learn_constellation.py
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

from otsm_torch import PRESETS, ChannelModel, FrameFormat
from otsm_torch.coding import FrameSource
from otsm_torch.evaluation import evaluate
from otsm_torch.link import Constellation

FRAME, CHANNEL = FrameFormat(qam=64), ChannelModel("awgn")
RADIOS = replace(
    PRESETS["clean"], pa_kind="rapp", pa_backoff_db=6, tx_phase_mask="r1_163984_a", rx_phase_mask="r1_163984_a"
)
EBN0_DB, BLER = np.arange(5.5, 8.6, 0.25), 1e-2


def learn(steps: int) -> Constellation:
    """By the cross entropy of the bits, which is what a decoder behind an interleaver cares for."""
    source, points = FrameSource(FRAME, CHANNEL, RADIOS, stream="training"), Constellation(FRAME.qam)
    source.modem.qam = points
    optimiser = torch.optim.Adam(points.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        frames = source.draw(4, ebn0_db=6.5, start=4 * step)
        assert frames.recording is not None
        # This receiver is told the timing and one gain a frame. The distortion and the phase noise stay in.
        samples = source.link.analogue.retimed(frames.recording, frames.state)
        heard, sent = (
            source.modem.framer.grid(samples)[:, : FRAME.data_rows].mT,
            source.modem.symbols(frames.frame_bits),
        )
        symbols = heard * sent.abs().square().sum((1, 2), True) / (heard * sent.conj()).sum((1, 2), True)
        llrs = points.llrs(symbols, (symbols - sent).abs().square().mean())
        loss = torch.nn.functional.binary_cross_entropy_with_logits(-llrs, frames.frame_bits.float())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return points


def needed_db(points: Constellation, frames: int) -> float:
    """The Eb/N0 at which a practical receiver reaches the block error rate, on frames that training never saw."""
    frame, enough = replace(FRAME, constellation=points), frames // 4 + 1
    rows = evaluate(
        "classical_hwic",
        ebn0_db=EBN0_DB,
        scenario=RADIOS,
        frame=frame,
        channel=CHANNEL,
        failed_frames=enough,
        max_frames=frames,
    ).rows()
    rates = np.log([max(row["bler"], 0.5 / row["blocks"]) for row in rows])
    return float(np.interp(-np.log(BLER), -np.minimum.accumulate(rates), EBN0_DB[: len(rows)], np.nan, np.nan))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--frames", type=int, default=256, help="the most for each point")
    steps, frames = vars(parser.parse_args()).values()
    learned = learn(steps)
    square, own = needed_db(Constellation(FRAME.qam), frames), needed_db(learned, frames)
    print(f"A block error rate of {BLER:g} needs {square:.2f} dB with QAM, and {own:.2f} dB with the learned points.")
    print(f"Gain: {square - own:.2f} dB. Use the points with:")
    print(f"'link.constellation={np.round(learned.tolist(), 4).tolist()}'".replace(" ", ""))

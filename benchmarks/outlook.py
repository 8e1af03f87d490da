"""Train the network that gives up on frames: python -m benchmarks.outlook. It writes the shipped weights."""

import math
import random
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from otsm_torch import ChannelModel, FrameFormat, Scenario
from otsm_torch._compute import seeded
from otsm_torch._compute.kernels import keep_freed_memory
from otsm_torch._tensor_files import write_tensors
from otsm_torch.evaluation import build_receiver
from otsm_torch.link import FrameSource
from otsm_torch.models.model import THRESHOLD_DB
from otsm_torch.receivers import HwicReceiver
from otsm_torch.receivers.outlook import SIGNS, WEIGHTS, Outlook
from otsm_torch.receivers.retries import OtherTiming, WideTaps
from otsm_torch.settings import scenario_of
from otsm_torch.unfolded import UnfoldedReceiver

LINKS, FRAMES, LONGEST, STEPS, BATCH = 300, 80, 48, 4000, 256
_USUAL_LENGTH = 12  # iterations, within which most attempts end
_WON = 9  # the place of the share of codewords among the signs
_SCENARIOS: list[int | str] = [0, 2, 3, 4, 4, 4, "typical", "cheap"]
_HARDER: list[dict[str, Any]] = [{}, {}, {"pa_backoff_db": 4}, {"timing_offset": -0.48}]
_OTHER_FRAMES = (
    {"layout": "superimposed"},
    {"layout": "unique_word"},
    {"waveform": "cp_ofdm", "layout": "dmrs"},
    {"waveform": "afdm"},
)


class _Recorder(Outlook):
    """Never gives up, and keeps the signs of each frame and iteration. Its memory is the place for the next."""

    def blank(self, frames: Tensor) -> Tensor:
        self.signs = torch.full((len(frames), LONGEST, SIGNS), math.nan)
        return torch.stack([frames, 0 * frames], 1)

    def forward(self, signs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self.signs[memory[:, 0], memory[:, 1]] = signs.nan_to_num()
        return torch.ones(len(signs)), memory + torch.tensor([0, 1])

    def taken(self, passed: Tensor) -> Tensor:
        """Of the frames that went on. The last row gets the share of the codewords that passed in the end."""
        self.signs[:, -1, _WON] = passed.float().mean(1)
        return self.signs[~self.signs[:, 0, 0].isnan()]


def _link(chance: random.Random) -> tuple[str, FrameFormat, Scenario, float]:
    """A receiver, a frame, a scenario and an Eb/N0 at which frames are hard: from the noise, or from the hardware."""
    name = chance.choice(["mtl_hwic", "mtl_hwic", "classical_hwic", "unfolded"])
    noisy, blocks = chance.random() < 0.6, chance.choice([64, 64, 64, 32, 16])
    link: dict[str, Any] = {"qam": chance.choice([4, 4, 4, 16, 16, 64] if noisy else [16, 64, 64, 256])}
    if chance.random() < 0.2:
        rate, length = chance.choice(["1/3", "1/2", "2/3", "5/6"]), chance.choice([400, 1200, "frame"])
        link |= {"code": "5g", "code_rate": rate, "codeword_bits": length}
    elif chance.random() < (0.3 if noisy else 0.8):
        link["code_rate"] = chance.choice(["5/8", "3/4", "3/4", "13/16"])
    if name == "unfolded":
        link |= chance.choice([{}, {}, *_OTHER_FRAMES])
    frame = FrameFormat(sequency_bins=blocks, **link)
    scenario = scenario_of(chance.choice(_SCENARIOS if noisy else _SCENARIOS[2:]))
    if not (noisy or scenario.analogue):
        scenario = replace(scenario, **chance.choice(_HARDER))
    over_half_db = 4 * frame.bits_per_symbol**0.8 * (frame.message_bits / frame.word_bits - 0.5)
    margin_db = chance.uniform(0, 2 + 2 * frame.bits_per_symbol) if noisy else chance.uniform(6, 18)
    return name, frame, scenario, THRESHOLD_DB[frame.qam] + over_half_db + margin_db - frame.esn0_db(0)


@torch.inference_mode()
def attempts_on(number: int) -> Tensor:
    """The signs of every attempt at one link's frames, `[attempts, LONGEST, SIGNS]`."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    name, frame, scenario, ebn0_db = _link(random.Random(number))
    frames = FrameSource(frame, ChannelModel(), scenario, seed=number, stream="training").draw(FRAMES, ebn0_db)
    receiver, recorder = build_receiver(name, frame), _Recorder()
    assert isinstance(receiver, HwicReceiver | UnfoldedReceiver)
    receiver.turbo.outlook, receiver.turbo.give_up_below = lambda _: recorder, 0.5
    if isinstance(receiver, UnfoldedReceiver):
        return recorder.taken(receiver(frames.received).passed)
    guess = receiver.acquire(frames.received)
    outcome = receiver.iterate(guess)
    found, retried = [recorder.taken(outcome.passed)], []
    for retry in (WideTaps(), OtherTiming(1), OtherTiming(-1)):
        if (wanted := retry.wanted(receiver, guess, outcome)).any():
            outcome = retry(receiver, guess, outcome)
            retried.append((recorder.signs, wanted, outcome.passed))
    for place, (recorder.signs, wanted, passed) in enumerate(retried):
        # Wide taps also win what the later retries do, as their progress decides whether those run.
        found.append(recorder.taken((passed if place else outcome.passed)[wanted]))
    return torch.cat(found)


def trained(signs: Tensor) -> Outlook:
    """On the share of the codewords that each attempt went on to win after each of its iterations."""
    won = signs[..., _WON].nan_to_num()
    counts, gain = signs[..., 0].isfinite().float(), won.amax(1, keepdim=True) - won
    outlook, sequence = Outlook(), nn.GRU(SIGNS, Outlook().cell.hidden_size, batch_first=True)
    for name, values in outlook.cell.named_parameters():
        setattr(sequence, f"{name}_l0", values)
    optimiser = torch.optim.AdamW(outlook.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=STEPS)
    for step in range(STEPS):
        part = torch.randint(len(signs), (BATCH,)), slice(LONGEST if step % 4 == 0 else _USUAL_LENGTH)
        logits = outlook.exit(sequence(signs[part].nan_to_num())[0])[..., 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, gain[part], counts[part], reduction="sum") / BATCH
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return outlook


if __name__ == "__main__":
    keep_freed_memory()
    links = DataLoader(range(LINKS), None, num_workers=2, collate_fn=attempts_on)  # type: ignore[arg-type, var-annotated]
    hard = torch.cat(list(links))
    torch.set_num_threads(1)
    with seeded(0):
        write_tensors(WEIGHTS, "outlook", {}, trained(hard).state_dict())
    print(f"Wrote {WEIGHTS}, from {len(hard)} attempts.")

"""Training frames as a torch Dataset, and as a file."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otsm_torch._compute import FrameRandom, pinned
from otsm_torch._files import stamp
from otsm_torch._inputs import check_outputs, protecting_inputs
from otsm_torch.errors import InputError, check_choice, check_number, check_numbers, plain
from otsm_torch.formats.arrays import check_array_name, write_arrays
from otsm_torch.impairments import Stages
from otsm_torch.learning.stream import FrameStream, Ranges
from otsm_torch.link.link import file_digests
from otsm_torch.models import Batch
from otsm_torch.settings import EBN0_RANGE_DB, ChannelModel, FrameFormat, Scenario, scenario_of, warn_no_effect

MAX_SAVED_SAMPLES = 2**27  # The largest array then stays under the 2 GiB that a MAT file allows.
_SAMPLES_AT_ONCE = 2**19
Item = dict[str, Tensor]


@pinned
class FrameDataset(torch.utils.data.Dataset[Item]):
    """Labelled frames, made when they are asked for, each with its own data, channel, noise and impairments.

    A frame depends only on the seed, the split, the epoch and its index. None is a frame that evaluation uses.
    An item is a dict of tensors, which the default `DataLoader` collates:

    - `received`, complex `[time]`, and `message`, `[codewords, message bits]`;
    - `frame_bits`, and `symbols`, complex `[N, D]`, which carry them;
    - `path_gains`, `path_delays` in samples and `path_dopplers_hz`, each `[paths]`;
    - `ebn0_db`, `noise_variance`, each field of `Estimates`, and what the stages drew, such as `rx0_level`;
    - on the analogue link, the `recording` at two samples a symbol.

    With several antennas, all but `message`, `frame_bits` and `symbols` have the antennas as their first axis.

    Args:
        frame: The frame format. All items have its QAM order.
        channel: The channel. Its speed varies as `ranges` say.
        scenario: Or its number or name. Each impairment varies from none to `ranges.reach` times its value here.
        frames: The length of an epoch.
        ebn0_db: One value, or the ends of a uniform range. By default, as in training.
        stages: Further impairments.
        ranges: How the frames vary.
        seed: Of the frames.
        split: "training", "validation" or "test". They share no frame.

    Example:
        >>> batch = next(iter(torch.utils.data.DataLoader(FrameDataset(), batch_size=4, shuffle=True)))
        >>> batch["received"].shape, batch["cfo_hz"].shape
        (torch.Size([4, 4101]), torch.Size([4]))
    """

    def __init__(
        self,
        frame: FrameFormat | None = None,
        channel: ChannelModel | None = None,
        scenario: Scenario | int | str = 4,
        *,
        frames: int = 2**20,
        ebn0_db: float | Sequence[float] | None = None,
        stages: Stages | Mapping[str, Any] | None = None,
        ranges: Ranges | None = None,
        seed: int = 0,
        split: str = "training",
    ) -> None:
        check_number("frames", frames, 1, 2**62, whole=True)
        check_number("seed", seed, 0, 2**63, whole=True)
        check_choice("split", split, ("training", "validation", "test"))
        self.frame, self._frames, self._epoch = frame or FrameFormat(), int(frames), 0
        self._ebn0_db = None
        if (ends := plain(ebn0_db)) is not None:
            check_numbers("ebn0_db", ends := ends if isinstance(ends, tuple) else (ends,), *EBN0_RANGE_DB, 2)
            self._ebn0_db = min(ends), max(ends)
        if ranges is not None and ranges.qams not in (Ranges.qams, (self.frame.qam,)):
            warn_no_effect("ranges.qams", "on a dataset, whose frames all have the frame's QAM order")
        for name in ("plain_channels", "analogue_batches", "weak_codes"):
            if getattr(ranges, name, 0):
                warn_no_effect(f"ranges.{name}", "on a dataset, whose frames all have the same arrays")
        ranges = replace(ranges or Ranges(), qams=Ranges.qams if self.frame.constellation else (self.frame.qam,))
        link = self.frame, channel or ChannelModel(), scenario_of(scenario)
        self._stream = FrameStream(*link, ranges, int(seed), f"dataset/{split}", Stages.of(stages))
        self[0]  # refuses a link that cannot run

    def set_epoch(self, epoch: int) -> None:
        """Make all frames new. Call it before each pass, on a loader without `persistent_workers`."""
        check_number("epoch", epoch, 0, 2**63, whole=True)
        self._epoch = int(epoch)

    def __len__(self) -> int:
        return self._frames

    def __getitem__(self, index: int) -> Item:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Item]:
        """`DataLoader` asks for a batch at once. Frames that chose the same link are made together."""
        stream, numbers = self._stream, [range(self._frames)[index] for index in indices]
        random = FrameRandom(stream.seed, f"{stream.stream}/{self._epoch}", 0, 0)
        esn0_db = self._ebn0_db and (self.frame.esn0_db(self._ebn0_db[0]), self.frame.esn0_db(self._ebn0_db[1]))
        groups = defaultdict(list)
        items: dict[int, Item] = {}
        for number, choices in zip(numbers, random.at(numbers).uniform("batch", 3).tolist()):
            groups[stream.source(choices)].append(number)
        for source, group in groups.items():
            columns = _columns(stream.draw(random.at(group), source, esn0_db))
            items |= {number: {name: column[k] for name, column in columns.items()} for k, number in enumerate(group)}
        return [items[number] for number in numbers]

    @protecting_inputs()
    def save(self, path: str | Path, progress: Callable[[float, str], None] = lambda done, text: None) -> None:
        """Write all frames to an .npz or .mat file: an array for each key, and `settings` as JSON text."""
        check_array_name(path := Path(path))
        stream = self._stream
        file_digests(stream.frame, stream.channel, stream.scenario)  # opens the link's files, and so protects them
        check_outputs(path)
        if len(self) > (most := MAX_SAVED_SAMPLES // self[0].get("recording", self[0]["received"]).numel()):
            raise InputError(f"A file holds at most {most} such frames. Lower frames, and write more with other seeds.")
        arrays = {name: np.empty((len(self), *value.shape), value.numpy().dtype) for name, value in self[0].items()}
        step = max(1, _SAMPLES_AT_ONCE // (self.frame.samples * self.frame.rx_antennas))
        for start in range(0, len(self), step):
            for name, column in torch.utils.data.default_collate(
                self.__getitems__(range(len(self))[start:][:step])
            ).items():
                arrays[name][start : start + step] = column.numpy()
            progress(start / len(self), "drawing frames")
        settings = {name: asdict(getattr(stream, name)) for name in ("channel", "scenario", "ranges", "stages")}
        settings = {"frame": stream.frame.to_dict()} | settings
        drawn = {"seed": stream.seed, "stream": stream.stream, "epoch": self._epoch, "ebn0_db": self._ebn0_db}
        write_arrays(path, arrays | {"settings": np.array(json.dumps(stamp("dataset") | settings | drawn))})


def _columns(batch: Batch) -> Item:
    frames, frame, state = batch.frames, batch.source.frame, batch.frames.state
    return (
        {
            "received": frames.received,
            "message": frames.message,
            "frame_bits": frames.frame_bits,
            "symbols": batch.source.modem.symbols(frames.frame_bits),
            "path_gains": state.paths.gains,
            "path_delays": state.paths.delays,
            "path_dopplers_hz": state.paths.dopplers
            * (frame.sample_rate_hz / (frame.delay_bins * frame.sequency_bins)),
            "ebn0_db": -10 * (state.noise_variance / frame.symbol_energy).log10() - frame.esn0_db(0),
            "noise_variance": state.noise_variance,
        }
        | batch.labels
        | ({} if frames.recording is None else {"recording": frames.recording})
    )

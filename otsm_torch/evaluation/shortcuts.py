"""An evaluation of one link in one call."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from otsm_torch._compute import pinned
from otsm_torch._compute.devices import usable_device
from otsm_torch.errors import check_number, plain
from otsm_torch.evaluation.catalogue import Catalogue, named
from otsm_torch.evaluation.defaults import DEFAULT_RECEIVERS, without_unfit_defaults
from otsm_torch.evaluation.estimation import estimation_errors
from otsm_torch.evaluation.estimation_plot import save_estimation
from otsm_torch.evaluation.monte_carlo import Evaluation
from otsm_torch.evaluation.plan import MAX_FRAMES, Case, Plan, points_of
from otsm_torch.evaluation.plots import save_plots
from otsm_torch.evaluation.results import Results
from otsm_torch.evaluation.tables import Row, check_unused
from otsm_torch.impairments import Stages
from otsm_torch.settings import ChannelModel, FrameFormat, Scenario, scenario_of, warn_no_effect

_Stages = Stages | Mapping[str, Any] | None


def _case(
    receivers: Any,
    ebn0_db: Any,
    frame: FrameFormat | None,
    channel: ChannelModel | str | Path | None,
    scenario: Scenario | int | str,
    stages: _Stages,
    other_axes: tuple[Any, ...] = (),
    **changes: Any,
) -> tuple[Case, dict[str, Any]]:
    names, define = named(receivers)
    frames = (getattr(getattr(value, "source", value), "frame", None) for value in define.values())
    frame = frame or next((own for own in frames if isinstance(own, FrameFormat)), FrameFormat())
    frame = replace(frame, **{key: value for key, value in changes.items() if value is not None})
    if not isinstance(channel, ChannelModel):
        channel = ChannelModel() if channel is None else ChannelModel(paths_file=plain(channel))
    points = points_of(frame, ebn0_db, *other_axes)
    return Case(frame, channel, scenario_of(scenario), names, stages=Stages.of(stages), **points), define


@pinned
def evaluate(
    receivers: Any = DEFAULT_RECEIVERS,
    *,
    ebn0_db: Any = (2, 4, 6, 8, 10, 12, 14),
    esn0_db: Any = None,
    total_ebn0_db: Any = None,
    scenario: Scenario | int | str = 4,
    frame: FrameFormat | None = None,
    qam: int | None = None,
    waveform: Any = None,
    channel: ChannelModel | str | Path | None = None,
    stages: _Stages = None,
    calibration: str | Path | None = None,
    frames: int | None = None,
    failed_frames: int = Plan.failed_frames,
    max_frames: int = Plan.max_frames,
    stop_below: float = Plan.stop_below,
    seed: int = 0,
    batch_size: int | None = None,
    device: torch.device | str = "cpu",
    output_dir: str | Path | None = None,
    processes: int | None = None,
) -> Results:
    """Count the errors of several receivers on the same frames: those that `otsm evaluate` would use.

    Args:
        receivers: A dict by name, a list, or one. Each is a built-in name; a `Detector`, `Receiver` or
            `InformedReceiver`, or its class; a `Model`, as it is now; the path of weights; or a dict as under
            `define` in a config, such as `{"receiver": "vamp_em", "rounds": 8, "label": "8 rounds"}`. Of the
            default ones, those that cannot take the frame are left out, with a warning.
        ebn0_db: A number, a list, a range or an array.
        esn0_db: The same, in place of `ebn0_db` and as the axis of plots.
        total_ebn0_db: Likewise. It counts the energy of the pilots, the prefixes and the filler too.
        scenario: The hardware, its number from 0 to 4, or "clean", "typical" or "cheap".
        frame: By default that of the receivers given as objects, or else the default frame.
        qam: Changes the frame's QAM order.
        waveform: Changes its waveform: a name, or a `Waveform` of your own.
        channel: A `ChannelModel`, or the path of a file of paths.
        stages: Further impairments, such as `{"rx": [Limiter(2)]}`.
        calibration: For the compensating receivers: a file, or "fit" for each to calibrate itself on other frames.
        frames: A fixed count for each point. Without it the next three decide.
        failed_frames: A point ends at the frame that makes this many failures.
        max_frames: The most frames of a point.
        stop_below: A curve ends after a point whose BER is under this.
        seed: Of the frames.
        batch_size: Frames at once. By default, as many as are fast within 1 GB a process.
        device: Where to compute. Receivers and stages are moved there.
        output_dir: A folder for the counts and the plots. The same call goes on from what it holds.
        processes: How many count side by side. By default one for each of torch's threads, or only this one if
            any receiver or stage is your own code.

    Example:
        >>> from otsm_torch.detectors import Mfgs
        >>> results = evaluate({"one sweep": Mfgs(FrameFormat(), rounds=1), "theirs": "mfgs"}, ebn0_db=8, frames=4)
        >>> [(row["receiver"], row["frames"]) for row in results.rows()]
        [('one sweep', 4), ('theirs', 4)]
    """
    link, axes = (frame, channel, scenario, stages), (esn0_db, total_ebn0_db)
    case, define = _case(receivers, ebn0_db, *link, axes, qam=qam, waveform=waveform)
    case = without_unfit_defaults(case, Catalogue(define))
    plan = Plan((replace(case, calibration=plain(calibration)),), seed, frames, failed_frames, max_frames, stop_below)
    for name in ("failed_frames", "max_frames", "stop_below"):
        if frames is not None and getattr(plan, name) != getattr(Plan, name):
            warn_no_effect(name, "beside frames")
    results = Evaluation(plan, define=define, batch_size=batch_size, device=device, processes=processes).run(output_dir)
    if output_dir is not None:
        save_plots(results.rows(), output_dir)
    return results


@pinned
def evaluate_estimates(
    receivers: Any = ("classical_hwic", "mtl_hwic"),
    *,
    ebn0_db: Any = (4, 8, 12, 20),
    scenario: Scenario | int | str = 4,
    frame: FrameFormat | None = None,
    qam: int | None = None,
    waveform: Any = None,
    channel: ChannelModel | str | Path | None = None,
    stages: _Stages = None,
    frames: int = 512,
    seed: int = 0,
    batch_size: int = 64,
    device: torch.device | str = "cpu",
    output_dir: str | Path | None = None,
) -> list[Row]:
    """Score the `estimate_impairments` of receivers and models, as `task=estimation` does.

    Each frame has impairments of its own, from none to 10 % past the scenario's. The arguments are those of `evaluate`.

    Returns:
        A row for each `quantity`, `estimator` and `ebn0_db`, with the `rms_error` and the `median_error` in the
        quantity's unit. For the compensating receivers, `coverage` is the share of the errors that lie within their
        95 % intervals. The estimator "prior_mean" always guesses the mean. `rms_error_low` and `rms_error_high` are a
        95 % interval, and `cramer_rao_bound` is the least RMS error of an unbiased estimate that knows the data. The
        error of the quantity "channel" is that of the taps over their size, and `nmse_db` is its square.

    Example:
        >>> rows = evaluate_estimates("classical_hwic", ebn0_db=20, frames=4)
        >>> rows[0]["quantity"], rows[0]["rms_error"] < 0.2
        ('rx_iq_gain_db', True)
    """
    case, define = _case(receivers, ebn0_db, frame, channel, scenario, stages, qam=qam, waveform=waveform)
    check_number("frames", frames, 1, MAX_FRAMES, whole=True)
    check_unused(output_dir)
    catalogue = Catalogue(define)
    rows = estimation_errors(case, catalogue, plain(frames), seed, batch_size, usable_device(device))
    if output_dir is not None:
        save_estimation(rows, catalogue, Path(output_dir))
    return rows

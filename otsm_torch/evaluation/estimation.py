"""How well the impairments and the channel are estimated: by any receivers and models, and by a constant guess."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from otsm_torch._compute import FrameRandom
from otsm_torch.analysis.cramer_rao import BOUNDED, Information, fisher_information
from otsm_torch.csi import errors_of, true_labels, truth_of
from otsm_torch.errors import InputError
from otsm_torch.estimators.standard_errors import NORMAL_QUANTILE
from otsm_torch.evaluation.catalogue import CONSTANT_GUESS, Catalogue, evaluating
from otsm_torch.evaluation.plan import Case
from otsm_torch.evaluation.tables import Row
from otsm_torch.learning import Ranges
from otsm_torch.learning.stream import FrameStream
from otsm_torch.link import Frames, FrameSource, Link
from otsm_torch.metrics import decibels
from otsm_torch.receivers import Receiver
from otsm_torch.receivers.table import ESTIMATING
from otsm_torch.settings import check_batch

CHANNEL = "channel"  # the quantity whose error is that of the taps over their size
_PRIOR_FRAMES = 2048
_NO_VARIANCE = 1e-24  # Under this, a bound is that of a value which the unknowns do not move.
_BOUND_SHARE, _MOST_BOUND_FRAMES = 16, 32  # The bound takes one frame in so many, as each needs about a second.


@dataclass
class _Errors:
    """Of one estimator and quantity, batch by batch."""

    values: list[Tensor] = field(default_factory=list)
    covered: list[Tensor] = field(default_factory=list)

    def summary(self) -> Row:
        """The interval is a normal one on the logarithm of the mean square, which suits errors with long tails."""
        sizes = torch.cat(self.values).abs()
        squares, rms = sizes.double().square(), float(sizes.square().mean().sqrt())
        spread = float(squares.std() / squares.mean()) / len(squares) ** 0.5 if len(squares) > 1 and rms else None
        factor = None if spread is None else math.exp(NORMAL_QUANTILE * spread / 2)
        return {
            "rms_error": rms,
            "median_error": float(sizes.median()),
            "coverage": float(torch.cat(self.covered).float().mean()) if self.covered else None,
            "rms_error_low": factor and rms / factor,
            "rms_error_high": factor and rms * factor,
        }


def _score(
    name: str,
    part: nn.Module,
    estimate: Callable[..., tuple[dict[str, Tensor], dict[str, Tensor]]],
    link: Link,
    frames: Frames,
    errors: dict[str, _Errors],
) -> None:
    values, spreads = estimate(frames.received.clone())
    for quantity, error in errors_of(name, values, true_labels(link, frames.state)).items():
        errors[quantity].values.append(error)
        if quantity in spreads:
            errors[quantity].covered.append(error.abs() <= NORMAL_QUANTILE * spreads[quantity].flatten())
    if isinstance(part, Receiver) and (channel := part.estimate_channel(frames.received.clone())):
        (taps, first_lag), (*leading, length) = channel, frames.received.shape
        if not isinstance(taps, Tensor) or (list(taps.shape[:-2]), taps.shape[-1:]) != (leading, (length,)):
            raise InputError(
                f"{name}.estimate_channel must return taps [{str(leading)[1:-1]}, lags, {length}] and a first lag."
            )
        errors[CHANNEL].values.append(truth_of(link, frames.state).channel_nmse(taps.flatten(0, -3), first_lag).sqrt())
    if not errors:
        raise InputError(
            f"{name} estimates no impairment that has a label. Use receivers such as classical_hwic and mtl_hwic, or "
            "give yours a method estimate_impairments."
        )


def _bounds(information: list[Information], noise_variance: float) -> dict[str, float]:
    """On the RMS error, for those estimates that every frame can identify."""
    variances = [each.variances(noise_variance) for each in information]
    means = {name: sum(each[name] for each in variances) / len(variances) for name in (variances or [{}])[0]}
    return {name: mean**0.5 for name, mean in means.items() if _NO_VARIANCE < mean < math.inf}


def estimation_errors(
    case: Case,
    catalogue: Catalogue,
    frames: int,
    seed: int,
    batch_size: int,
    device: torch.device | str,
    progress: Callable[[float, str], None] = lambda done, text: None,
) -> list[Row]:
    """Each frame has impairments of its own, drawn as in training from none to 10 % past the case's scenario.

    Built-in receivers that estimate nothing are left out, unless there is no other. Several antennas' errors are
    taken together, and have no Cramer-Rao bound.
    """
    check_batch(batch_size, case.frame, scenario=case.scenario)
    names = [name for name in case.receivers if name in catalogue.own or name in (*ESTIMATING, "pilot")]
    estimators = {name: catalogue[name].estimator(case) for name in names or case.receivers}
    for name, (part, _) in estimators.items():
        catalogue[name].warn_outside(case)
        if isinstance(part, Receiver):
            part.operating_range.warn_past(name, case.frame, case.channel, case.scenario)
    source = FrameSource(case.frame, case.channel, case.scenario, device=device, stages=case.stages)
    hardware = FrameStream(case.frame, case.channel, case.scenario, Ranges(), seed, "evaluation").impairments

    def draw(stream: str, total: int, ebn0_db: float, size: int = batch_size) -> Iterator[Frames]:
        for start in range(0, total, size):
            random = FrameRandom(seed, stream, start, min(size, total - start))
            noise_variance = torch.full((random.count,), case.frame.noise_variance(ebn0_db), dtype=torch.float32)
            yield source.draw_with(random, hardware(random), noise_variance)

    rows, information = [], list[Information]()
    with evaluating(*(module.to(device) for module, _ in estimators.values())):
        for done, ebn0_db in enumerate(case.ebn0_db):
            errors: dict[str, dict[str, _Errors]] = {
                name: defaultdict(_Errors) for name in (*estimators, CONSTANT_GUESS)
            }
            labels: list[dict[str, Tensor]] = []
            for batch in draw("evaluation", frames, ebn0_db):
                progress((done + len(labels) * batch_size / frames) / len(case.ebn0_db), f"{ebn0_db:g} dB")
                labels.append(true_labels(source.link, batch.state) | {CHANNEL: torch.ones(batch.received.shape[:-1])})
                for name, (part, estimate) in estimators.items():
                    _score(name, part, estimate, source.link, batch, errors[name])
            quantities = dict.fromkeys(quantity for name in estimators for quantity in errors[name])
            prior = [true_labels(source.link, batch.state) for batch in draw("prior", _PRIOR_FRAMES, ebn0_db)]
            for quantity in quantities:
                guess = 0 if quantity == CHANNEL else torch.cat([truth[quantity] for truth in prior]).mean()
                errors[CONSTANT_GUESS][quantity] = _Errors([guess - truth[quantity].flatten() for truth in labels])
            if not done and not case.stages and case.frame.rx_antennas == 1 and quantities.keys() & BOUNDED:
                count = min(_MOST_BOUND_FRAMES, -(-frames // _BOUND_SHARE))
                information = [fisher_information(source.link, one) for one in draw("evaluation", count, ebn0_db, 1)]
            bounds = _bounds(information, case.frame.noise_variance(ebn0_db))
            point = {"ebn0_db": ebn0_db, "frames": frames, "total_ebn0_db": round(case.frame.total_ebn0_db(ebn0_db), 4)}
            for name, of_quantities in errors.items():
                for quantity, found in of_quantities.items():
                    row: Row = {"quantity": quantity, "estimator": name} | point | found.summary()
                    nmse_db = decibels(row["rms_error"] ** 2) if quantity == CHANNEL else None
                    rows.append(row | {"nmse_db": nmse_db, "cramer_rao_bound": bounds.get(quantity)})
    _warn_worse_than_a_guess(rows)
    return rows


def _warn_worse_than_a_guess(rows: list[Row]) -> None:
    guessed = {
        (row["quantity"], row["ebn0_db"]): row["rms_error"] for row in rows if row["estimator"] == CONSTANT_GUESS
    }
    worse = defaultdict(list)
    for row in rows:
        if row["rms_error"] > guessed[row["quantity"], row["ebn0_db"]] > 0:
            worse[row["estimator"]].append(f"{row['quantity']} at {row['ebn0_db']:g} dB")
    for name, places in worse.items():
        warnings.warn(f"{name} does worse than a constant guess on {', '.join(places)}.", stacklevel=1)

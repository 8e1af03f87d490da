"""Error counts, and confidence intervals that take the frame as the unit of chance."""

from dataclasses import astuple, dataclass

from scipy.special import betaincinv

from otsm_torch.errors import check_number

_TAIL = 0.025  # on each side, for 95 %


@dataclass(frozen=True)
class Counts:
    """Sums over frames. The squares are those of each frame's own count."""

    frames: int = 0
    failed_frames: int = 0
    bit_errors: int = 0
    bit_errors_squared: int = 0
    block_errors: int = 0
    block_errors_squared: int = 0
    uncoded_errors: int = 0
    uncoded_errors_squared: int = 0
    seconds: float = 0.0
    analytical_ber: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value, 0, 1e300)

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other))))


def interval(errors: int, squared: int, frames: int, trials: int, worst: float = 1.0) -> tuple[float, float]:
    """A 95 % interval for an error rate, from `frames` frames of `trials` trials each.

    Errors come in bursts, so this is the Clopper-Pearson interval at the effective number of trials that the
    spread between frames shows (Korn and Graubard). With no errors there is no spread to see: the limit is then
    that on the share of failed frames, times the error rate `worst` of a frame that is lost altogether.

    >>> [round(x, 4) for x in interval(errors=0, squared=0, frames=1000, trials=10)]
    [0.0, 0.0037]
    """
    rate = errors / (frames * trials)
    if errors == 0:
        return 0.0, worst * (1 - _TAIL ** (1 / frames))
    spread = (squared - errors**2 / frames) / (frames - 1) / trials**2 if frames > 1 else 0.0
    effective = min(frames * trials, frames * rate * (1 - rate) / spread) if spread > 0 else frames
    hits, misses = effective * rate, effective * (1 - rate)
    high = float(betaincinv(hits + 1, misses, 1 - _TAIL)) if misses > 0 else 1.0
    return float(betaincinv(hits, misses + 1, _TAIL)), high

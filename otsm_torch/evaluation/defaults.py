"""The receivers that run when none are named."""

import warnings
from contextlib import suppress
from dataclasses import replace

from otsm_torch.errors import InputError
from otsm_torch.evaluation.catalogue import Catalogue
from otsm_torch.evaluation.plan import Case
from otsm_torch.receivers.table import LEARNED, UNFOLDED
from otsm_torch.settings import ChannelModel, FrameFormat

DEFAULT_RECEIVERS = ("mfgs", "vamp_em", "near_ml", "pilot", "classical_hwic", "mtl_hwic", "oracle")


def without_unfit_defaults(case: Case, catalogue: Catalogue) -> Case:
    """Leave out those that cannot take the case's frame, and say why. Any other list is the user's, and stays.

    `unfolded` takes the place of `mtl_hwic`, if it can.
    """
    if case.receivers != DEFAULT_RECEIVERS:
        return case
    refusals = {}
    for name in case.receivers:
        definition = catalogue[name]
        try:
            definition.build(case.frame, case.channel)
        except InputError as error:
            with suppress(InputError):  # What fails on the default frame too has a bad setting, which the run names.
                definition.build(FrameFormat(), ChannelModel())
                refusals[name] = str(error)
    for reason in dict.fromkeys(refusals.values()):
        names = ", ".join(name for name in refusals if refusals[name] == reason)
        warnings.warn(f"Left out for this frame: {names}. {reason}", stacklevel=1)
    stand_ins = {LEARNED: UNFOLDED} if case.frame.sizes.pilot_share else {}
    kept = (stand_ins.get(name) if name in refusals else name for name in case.receivers)
    return replace(case, receivers=tuple(filter(None, kept)))

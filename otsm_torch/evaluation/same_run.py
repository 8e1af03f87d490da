"""Whether stored counts are those of a plan, so that a run may go on from them."""

import json
import re
import warnings
from dataclasses import replace

from otsm_torch._files import first_difference
from otsm_torch.evaluation.plan import Plan

_DIGESTS = "the edition of the receivers' digests"
# A receiver's digest covers the public attributes of our modules inside it. Raise this number when those change.
DIGEST_EDITION = {_DIGESTS: "2"}
_STATED_SINCE_EDITION_2 = re.compile(r"\b(calibration_steps|give_up_below|iteration_budget)=[\w.]+(, )?")


def plan_difference(stored: Plan, wanted: Plan) -> str | None:
    """Only receivers that run count. Digests that one plan lacks, as an earlier release may, are taken to agree."""
    names = sorted({name for case in wanted.cases for name in case.receivers})
    unchecked = _unchecked_receivers(stored.inputs, wanted.inputs)
    plans = (
        replace(
            plan,
            inputs=stored.inputs | wanted.inputs | plan.inputs | unchecked | DIGEST_EDITION,
            receiver_settings={name: plan.receiver_settings.get(name, {}) for name in names},
        )
        for plan in (stored, wanted)
    )
    difference = first_difference(*(json.loads(json.dumps(plan.to_dict())) for plan in plans))
    if unchecked and not difference:
        warnings.warn(
            f"Some counts are of another release, so only the class and the settings of {', '.join(unchecked)} "
            "could be checked. If you have changed that code since, count anew in another output_dir.",
            stacklevel=1,
        )
    return difference


def _unchecked_receivers(stored: dict[str, str], wanted: dict[str, str]) -> dict[str, str]:
    """The defined receivers that differ only in a digest, if the digests are of two editions."""
    if stored.get(_DIGESTS) == wanted.get(_DIGESTS):
        return {}
    changed = (key for key in stored if key.startswith("define.") and stored[key] != wanted.get(key, stored[key]))
    return {key: stored[key] for key in changed if _lasting_part(stored[key]) == _lasting_part(wanted[key])}


def _lasting_part(description: str) -> str:
    """The class, the settings that every edition states, and before them the digest of a model's weights."""
    without_digest = description.rpartition(" ")[0]
    return _STATED_SINCE_EDITION_2.sub("", without_digest).replace(", )", ")")

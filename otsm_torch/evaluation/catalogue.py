"""Receivers by name."""

from typing import Any

from otsm_torch import detectors
from otsm_torch.errors import check_choice
from otsm_torch.learning import Model, Weights
from otsm_torch.receivers import (
    HwicReceiver,
    InformedReceiver,
    KnownCsiReceiver,
    OracleReceiver,
    PilotReceiver,
    Receiver,
    TrueMlReceiver,
)
from otsm_torch.settings import ChannelModel, FrameFormat

_DETECTORS: dict[str, type[detectors.Detector]] = {
    "single_tap": detectors.SingleTap,
    "lmmse": detectors.Lmmse,
    "mfgs": detectors.Mfgs,
    "vamp_em": detectors.VampEm,
    "near_ml": detectors.NearMl,
    "ml": detectors.Ml,
}
_INFORMED: dict[str, type[InformedReceiver]] = {"oracle": OracleReceiver, "ml_true": TrueMlReceiver}
_PRACTICAL: dict[str, type[Receiver]] = {"pilot": PilotReceiver, "classical_hwic": HwicReceiver}


def build_receiver(
    name: str,
    frame: FrameFormat,
    channel: ChannelModel | None = None,
    weights: Weights | None = None,
    model: Model | None = None,
    **settings: Any,
) -> Receiver | InformedReceiver:
    """`mtl_hwic` takes `weights`, by default the shipped ones, and `model` if they are for a model of your own."""
    check_choice("A receiver", name, (*_DETECTORS, *_INFORMED, *_PRACTICAL, "mtl_hwic"))
    if name in _DETECTORS:
        return KnownCsiReceiver(_DETECTORS[name](frame, **settings), channel or ChannelModel())
    if name in _INFORMED:
        return _INFORMED[name](frame, channel or ChannelModel(), **settings)
    if name in _PRACTICAL:
        return _PRACTICAL[name](frame, **settings)
    weights = weights or Weights.load()
    weights.check_frame(frame)
    receiver = weights.model(model).receiver(frame)
    return HwicReceiver(frame, receiver.tracker.policy, **settings) if type(receiver) is HwicReceiver else receiver

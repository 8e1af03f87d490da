"""Models of measured amplifiers."""

from otsm_torch.amplifiers.fit import AmplifierFit, fit_amplifier

__all__ = ["AmplifierFit", "fit_amplifier"]

"""Models of measured amplifiers, and their predistorters."""

from otsm_torch.amplifiers.descent import Watch
from otsm_torch.amplifiers.fit import fit_amplifier
from otsm_torch.amplifiers.predistortion import PredistorterFit, fit_predistorter
from otsm_torch.amplifiers.quality import Quality
from otsm_torch.amplifiers.result import AmplifierFit

__all__ = ["AmplifierFit", "PredistorterFit", "Quality", "Watch", "fit_amplifier", "fit_predistorter"]

"""The estimators of the compensating receivers, one in each file, and the link model that they fit."""

from otsm_torch.csi.truth import Estimates, true_estimates
from otsm_torch.estimators.acquisition import Acquisition
from otsm_torch.estimators.amplifier import AmplifierEstimator
from otsm_torch.estimators.estimator import Estimator
from otsm_torch.estimators.fit import Fit, FrontEnd, Start
from otsm_torch.estimators.link_model import LinkModel
from otsm_torch.estimators.noise import NoiseEstimator
from otsm_torch.estimators.phase import PhaseEstimator
from otsm_torch.estimators.phase_noise import PhaseNoiseEstimator
from otsm_torch.estimators.pilot_filter import PilotFilterEstimator
from otsm_torch.estimators.pilot_outer_taps import PilotSkirtEstimator
from otsm_torch.estimators.policy import Controls, Policy
from otsm_torch.estimators.residual import Misfit, Residual
from otsm_torch.estimators.rx_mixer import RxMixerEstimator
from otsm_torch.estimators.taps import TapEstimator
from otsm_torch.estimators.timing import TimingEstimator
from otsm_torch.estimators.tx_dc import TxDcEstimator
from otsm_torch.estimators.tx_image import TxImageEstimator
from otsm_torch.estimators.tx_mixer import TxMixerEstimator

__all__ = [
    "Acquisition",
    "AmplifierEstimator",
    "Controls",
    "Estimates",
    "Estimator",
    "Fit",
    "FrontEnd",
    "LinkModel",
    "Misfit",
    "NoiseEstimator",
    "PhaseEstimator",
    "PhaseNoiseEstimator",
    "PilotFilterEstimator",
    "PilotSkirtEstimator",
    "Policy",
    "Residual",
    "RxMixerEstimator",
    "Start",
    "TapEstimator",
    "TimingEstimator",
    "TxDcEstimator",
    "TxImageEstimator",
    "TxMixerEstimator",
    "true_estimates",
]

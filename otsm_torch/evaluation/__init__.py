"""Monte Carlo evaluation, its results and their plots."""

from otsm_torch.evaluation.catalogue import build_receiver
from otsm_torch.evaluation.monte_carlo import Evaluation
from otsm_torch.evaluation.plan import Case, Plan
from otsm_torch.evaluation.plots import save_plots
from otsm_torch.evaluation.results import Results, merge
from otsm_torch.evaluation.shortcuts import evaluate, evaluate_estimates
from otsm_torch.evaluation.transmitter import evaluate_transmitter
from otsm_torch.evaluation.transmitter_results import TransmitterResults

__all__ = [
    "Case",
    "Evaluation",
    "Plan",
    "Results",
    "TransmitterResults",
    "build_receiver",
    "evaluate",
    "evaluate_estimates",
    "evaluate_transmitter",
    "merge",
    "save_plots",
]

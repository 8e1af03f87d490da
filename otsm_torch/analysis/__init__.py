"""The paper's analysis: input-output relations, pairwise error probabilities and the union bound."""

from otsm_torch.analysis.io_relations import (
    Relation,
    effective_taps,
    io_relation,
    noise_autocorrelation,
    sequency_spread,
)
from otsm_torch.analysis.pairwise import averaged_pep, conditional_pep, high_snr_pep, printed_pep, q_approximation
from otsm_torch.analysis.union_bound import abep, least_diversity

__all__ = [
    "Relation",
    "abep",
    "averaged_pep",
    "conditional_pep",
    "effective_taps",
    "high_snr_pep",
    "io_relation",
    "least_diversity",
    "noise_autocorrelation",
    "printed_pep",
    "q_approximation",
    "sequency_spread",
]

"""The learned receiver and its weights. `otsm_torch.learning.training` trains it, and alone imports Lightning."""

from otsm_torch.learning.model import Model
from otsm_torch.learning.multitask import MultiTaskModel
from otsm_torch.learning.recipe import Recipe
from otsm_torch.learning.stream import Batch, Ranges
from otsm_torch.learning.weights import Weights, learned_receiver

__all__ = ["Batch", "Model", "MultiTaskModel", "Ranges", "Recipe", "Weights", "learned_receiver"]

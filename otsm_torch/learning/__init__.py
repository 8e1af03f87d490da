"""The learned receiver and its weights. `otsm_torch.learning.training` trains it, and alone imports Lightning."""

from otsm_torch.learning.recipe import Recipe
from otsm_torch.learning.stream import Ranges
from otsm_torch.learning.weights import Weights, learned_receiver
from otsm_torch.models.model import Batch, Model
from otsm_torch.models.multitask import MultiTaskModel

__all__ = ["Batch", "Model", "MultiTaskModel", "Ranges", "Recipe", "Weights", "learned_receiver"]

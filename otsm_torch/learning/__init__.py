"""Training data and weights. `otsm_torch.learning.training` trains a model, and alone imports Lightning."""

from otsm_torch.learning.dataset import FrameDataset
from otsm_torch.learning.recipe import Recipe
from otsm_torch.learning.stream import Ranges
from otsm_torch.learning.weights import Weights, learned_receiver
from otsm_torch.models.model import Batch, Model
from otsm_torch.models.multitask import MultiTaskModel

__all__ = ["Batch", "FrameDataset", "Model", "MultiTaskModel", "Ranges", "Recipe", "Weights", "learned_receiver"]

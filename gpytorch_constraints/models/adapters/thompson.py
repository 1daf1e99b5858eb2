"""`sample_paths` behind BoTorch's `draw_matheron_paths`, and so behind `PathwiseThompsonSampling`."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.models import ModelList
from botorch.sampling.pathwise import PathList, SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from gpytorch_constraints.models.constrained_gp import ConstrainedGP
from gpytorch_constraints.models.interfaces.fantasizing import Fantasizing


class _Paths(SamplePath):
    """BoTorch's convention: the batch of the points broadcasts with `sample_shape`, and then with the outputs."""

    def __init__(self, paths: Callable[..., Tensor], sample_shape: torch.Size, outputs: int) -> None:
        super().__init__()
        self.paths, self.shape = paths, torch.Size([*sample_shape, outputs] if outputs > 1 else sample_shape)

    def forward(self, x: Tensor) -> Tensor:
        values = self.paths(x).movedim(-1, 1).flatten(0, 1)
        batch = torch.broadcast_shapes(self.shape, x.shape[:-2])
        values = values.reshape(len(values), *[1] * (len(batch) + 2 - x.ndim), *values.shape[1:])
        index = torch.arange(len(values), device=x.device).reshape(self.shape).expand(batch)
        return values.take_along_dim(index[None, ..., None], 0)[0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble."""


@DrawMatheronPaths.register(Fantasizing)
def _draw(model: ConstrainedGP, *, sample_shape: torch.Size, **_: Any) -> SamplePath:
    return _Paths(model.sample_paths(torch.Size(sample_shape).numel()), sample_shape, model.num_outputs)


@DrawMatheronPaths.register(ModelList)
def _draw_each(model: ModelList, *, sample_shape: torch.Size, **options: Any) -> SamplePath:
    return PathList([draw_matheron_paths(member, sample_shape, **options) for member in model.models])

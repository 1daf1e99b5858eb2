"""Whether what a fit calls noise is shared by neighbouring rows, and so is detail of the function that it missed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpytorch_constraints._utils.random import uniforms
from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints.kernels.vecchia.replicates import Replicates
from gpytorch_constraints.linalg.neighbors import NearestNeighbors
from gpytorch_constraints.models.gp.residuals import some_indices
from gpytorch_constraints.models.observations.base import Observations
from gpytorch_constraints.models.solvers.base import Conditioned
from gpytorch_constraints.operators.rows import Rows

_PROBES, _NEIGHBORS, _CHUNK = 2000, 3, 2048  # rows
_MOST_SINGLE_INPUTS = 20
_SIGNIFICANT = 4.0  # standard errors


class Correlation(NamedTuple):
    """That of the residuals of neighbouring rows: close in one `input`, or with `None` in all."""

    value: float
    standard_error: float
    input: int | None

    @property
    def is_significant(self) -> bool:
        return self.value > _SIGNIFICANT * self.standard_error


def _pairs(points: Tensor) -> Tensor:
    """`k x 2` rows that are neighbours among `points`. Those of a random sample would be too far apart."""
    # Rows at one point may be copies, and those with one value of an input may be a batch that shares its errors.
    # One of them is taken at random, since in a table that is sorted by the outcome the first are all low.
    order = uniforms(len(points), seed=0, like=points).argsort()
    replicates = Replicates.of(points[order])
    rows = torch.arange(len(points), device=points.device) if replicates is None else order[replicates.first]
    probes = some_indices(len(rows), _PROBES, points)
    near = NearestNeighbors(points[rows])(points[rows[probes]], _NEIGHBORS + 1)[:, 1:]
    pairs = torch.stack([probes[:, None].expand_as(near), near], -1).flatten(0, 1).sort(1).values
    return rows[pairs.cpu().unique(dim=0).to(pairs.device)] if len(pairs) else pairs


@torch.no_grad()
def residual_correlation(conditioned: Conditioned, data: Observations) -> Correlation:
    """The largest correlation, before any inequality. It is about the share of the noise variance that is signal."""
    X, d = data.X / spread(data.X.T), data.X.shape[1]
    inputs = [None, *range(d if 1 < d <= _MOST_SINGLE_INPUTS else 0)]
    views = [_pairs(X if j is None else X[:, [j]]) for j in inputs]
    rows, places = (each.to(X.device) for each in torch.cat(views).cpu().unique(return_inverse=True))
    found = [Correlation(0.0, 1.0, None)]
    if not len(rows):
        return found[0]
    means = [conditioned.mean([Rows(some, output=data.output)]) for some in data.X[rows].split(_CHUNK)]
    scores = (data.targets()[rows] - torch.cat(means)) / data.weights()[rows].clamp_min(1e-300).sqrt()
    scores = (scores / rms(scores)).nan_to_num().clamp(-3, 3)
    for j, pairs in zip(inputs, places.split([len(each) for each in views]), strict=True):
        if len(pairs):
            value = scores[pairs].prod(1).mean() / scores[pairs].square().mean().clamp_min(1e-300)
            found.append(Correlation(value.item(), 1 / math.sqrt(len(pairs)), j))
    return max(found, key=lambda each: (each.is_significant, each.value))

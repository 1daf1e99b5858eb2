"""The metric in which neighbours are found."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints.kernels.calculus.stationary_parts import parts
from gpytorch_constraints.linalg.neighbors import NearestNeighbors

_PROBES, _CANDIDATES, _RANK = 64, 256, 12  # the radius of a neighbourhood is the distance to this neighbour
_ITERATIONS = 8


@torch.no_grad()
def neighbor_scales(kernel: Kernel, X: Tensor) -> Tensor:
    """The `d` lengths by which to divide the `n x d` points `X`, so that the nearest are the most correlated.

    They are the lengthscales. Those of a sum are pooled, with most weight on the terms that vary most across a
    neighbourhood. A kernel without any gets the ranges of the inputs.
    """
    found = [
        part
        for part in parts(kernel, X, split_products=True)
        if part.kernel.has_lengthscale and not part.kernel.batch_shape
    ]
    if not found:
        widths = X.amax(0) - X.amin(0) if len(X) else X.new_ones(X.shape[1])
        return widths.where(widths > 0, 1)
    squares = X.new_full((len(found), X.shape[1]), torch.inf)
    for own, part in zip(squares, found, strict=True):
        own[part.columns] = part.lengthscale[0].expand(len(part.columns)) ** 2
    shares = (
        torch.stack([part.variance for part in found]).to(X)[:, None].clamp_min(torch.finfo(X.dtype).tiny)
    )
    shares = shares / shares.sum()

    def pooled(reach: Tensor | float) -> Tensor:
        return (shares / (squares + reach)).sum(0).clamp_min(torch.finfo(X.dtype).tiny).rsqrt()

    scales = pooled(0.0)
    if len(found) == 1 or X.shape[1] == 1 or len(X) <= _RANK:
        return scales
    # Once a term has lost its correlation within a neighbourhood, a still shorter lengthscale changes nothing.
    probes = X[:: 1 + len(X) // _PROBES]
    steps = X[NearestNeighbors(X / scales)(probes / scales, _CANDIDATES)] - probes[:, None]
    for _ in range(_ITERATIONS):
        radius = (steps / scales).norm(dim=-1).sort(1).values[:, _RANK].median()
        scales = pooled((radius * scales).square())
    return scales

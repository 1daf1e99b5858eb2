"""Vecchia's log likelihood: a sum with one term for each point, its density given a few earlier neighbours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_constraints._utils.linalg import cholesky
from gpytorch_constraints._utils.random import uniforms
from gpytorch_constraints.kernels.vecchia.table import RowTable, chunk_size
from gpytorch_constraints.linalg.neighbors import previous_neighbors

_DECAY = 0.5  # the power of its place in the order with which a term's chance of being drawn falls


@dataclass(frozen=True, eq=False)
class Minibatch:
    """Some terms of the likelihood.

    Attributes:
        index: `b x (m + 1)` points: the neighbours of each term, padded with -1, and last its own point.
        weights: The `b` factors that make their sum an unbiased estimate of the whole.
    """

    index: Tensor
    weights: Tensor

    @classmethod
    def draw(cls, X: Tensor, order: Tensor, num_neighbors: int, size: int) -> "Minibatch":
        """About `size` terms for `n x d` points in a maximin `order`, the same each time; all if `size >= n`.

        Only the few early terms say anything about long distances, so they are drawn more often.
        """
        places = torch.arange(len(order), device=X.device)
        chances = X.new_ones(len(order))
        if size < len(order):
            shape, level = (places + 1).to(X) ** -_DECAY, X.new_ones(())
            for _ in range(30):
                level = level * size / (level * shape).clamp_max(1).sum()
            chances = (level * shape).clamp_max(1)
            places = places[uniforms(len(order), seed=0, like=X) < chances]
        neighbors = previous_neighbors(X, order, min(num_neighbors, len(order) - 1), places)
        return cls(torch.cat([neighbors, order[places, None]], 1), 1 / chances[places])


def log_density(
    kernel: Kernel,
    table: RowTable,
    residual: Tensor,
    noise: Tensor,
    batch: Minibatch,
    *,
    is_given: Tensor | None = None,
    distributed: bool = False,
) -> Tensor:
    """The estimate from `batch` of the log density of the table's rows. It is once differentiable.

    Args:
        kernel: The prior covariance.
        table: The rows.
        residual: Their `n x p` differences from the prior mean.
        noise: Their `n x p` noise variances.
        batch: The terms.
        is_given: `n x p` flags for rows that are left out of the normalising constant.
        distributed: Whether each rank of the `torch.distributed` job computes a share of the terms.
    """
    inputs = {parameter: parameter for parameter in kernel.parameters()}

    def detached(tensor: Tensor) -> Tensor:
        inputs[leaf := tensor.detach().requires_grad_(tensor.requires_grad)] = tensor
        return leaf

    table, residual, noise = table.mapped(detached), detached(residual), detached(noise)
    is_counted, p = table.is_present if is_given is None else table.is_present & ~is_given, len(table.columns)

    def terms(chunk: slice) -> Tensor:
        index = batch.index[chunk]
        values = residual[index].flatten(-2) * table.mask(index)
        densities = _Conditionals.apply(
            table.covariance(kernel, index, noise), values, is_counted[index[:, -1]]
        )
        return densities @ batch.weights[chunk]

    step = chunk_size((batch.index.shape[1] * p) ** 2, table.X.device)
    if distributed:  # every rank gets a share
        step = min(step, math.ceil(len(batch.index) / dist.get_world_size()))
    chunks = [slice(start, start + step) for start in range(0, len(batch.index), step)]
    learned = {
        leaf: source for leaf, source in inputs.items() if leaf.requires_grad and torch.is_grad_enabled()
    }
    value, slopes = _summed(terms, chunks, list(learned), table.X, distributed)
    for source, slope in zip(learned.values(), slopes, strict=True):
        value = value + (slope * (source - source.detach())).sum()
    return value


def _summed(
    terms: Callable[[slice], Tensor],
    chunks: Sequence[slice],
    leaves: list[Tensor],
    like: Tensor,
    distributed: bool,
) -> tuple[Tensor, list[Tensor]]:
    """The sum over the chunks and its gradients. One chunk's graph is held at a time."""
    totals = [like.new_zeros(()), *map(torch.zeros_like, leaves)]
    try:
        for chunk in chunks[dist.get_rank() :: dist.get_world_size()] if distributed else chunks:
            value = terms(chunk)
            slopes = torch.autograd.grad(value, leaves, materialize_grads=True) if leaves else ()
            for total, part in zip(totals, [value.detach(), *slopes], strict=True):
                total += part
    except ValueError:
        if not distributed:
            raise
        totals[0] += math.nan  # the other ranks are waiting, and all must reject these hyperparameters
    if distributed:
        flat = torch.cat([total.flatten() for total in totals])
        dist.all_reduce(flat)
        pieces = flat.split([total.numel() for total in totals])
        totals = [piece.view_as(total) for piece, total in zip(pieces, totals, strict=True)]
    return totals[0], totals[1:]


class _Conditionals(torch.autograd.Function):
    """The `b` log densities of the last `p` of `b x m` values given the others.

    The gradient has rank `p + 1`, so it costs one triangular solve and no differentiation of the factorisation.
    """

    @staticmethod
    def forward(
        ctx: torch.autograd.function.FunctionCtx, covariance: Tensor, values: Tensor, is_counted: Tensor
    ) -> Tensor:
        root, p = cholesky(covariance)[0], is_counted.shape[-1]
        white = torch.linalg.solve_triangular(root, values[..., None], upper=False)
        ctx.save_for_backward(root, white, is_counted)
        pivots = math.sqrt(2 * math.pi) * root.diagonal(dim1=-2, dim2=-1)[:, -p:]
        return -(white[:, -p:, 0] ** 2 / 2 + is_counted * pivots.log()).sum(-1)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        root, white, is_counted = ctx.saved_tensors  # type: ignore[attr-defined]
        m, p = root.shape[-1], is_counted.shape[-1]
        last = torch.eye(m, dtype=root.dtype, device=root.device)[:, -p:].expand(len(root), m, p)
        earlier = torch.cat([white[:, :-p], torch.zeros_like(white[:, -p:])], 1)
        solved = torch.linalg.solve_triangular(root.mT, torch.cat([last, earlier], -1), upper=True)
        columns, before = solved[..., :p], solved[..., p:]
        own = columns @ white[:, -p:]
        # With `a = before + own`, this is `a aᵀ - before beforeᵀ - columns columnsᵀ`.
        left = torch.cat([own, before, -columns * is_counted[:, None, :]], -1) * (grad / 2)[:, None, None]
        return left @ torch.cat([own + before, own, columns], -1).mT, -grad[:, None] * own[..., 0], None

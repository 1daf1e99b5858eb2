"""Piecewise polynomials of high degree, in a hierarchical basis with local support."""

import functools
import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from gpytorch_constraints.collocation.corners import CornerFunctions
from gpytorch_constraints.collocation.mesh import Partition, grid
from gpytorch_constraints.operators.autodiff import Orders

#: A sparse `... x n x size` matrix: for each row, the `... x n x k` columns of its entries, and their values.
SparseRows = tuple[Tensor, Tensor]


@functools.lru_cache(maxsize=256)
def _shape_functions(order: int, size: int, derivative: int) -> np.ndarray:
    """The Legendre coefficients, in columns, of a derivative of `size + order` polynomials on [-1, 1].

    The first `2 order` are Hermite's, for the derivatives below `order` at either end. The rest are integrals
    of Legendre polynomials, for which all those derivatives vanish.
    """
    count, eye = size + order, np.eye(size + order)
    table = np.zeros((count, count))
    if order:
        low = np.eye(2 * order)
        ends = [legendre.legval(end, legendre.legder(low, k)) for end in (-1, 1) for k in range(order)]
        table[: 2 * order, : 2 * order] = np.linalg.inv(np.array(ends))
    for degree in range(order, size):
        bubble = legendre.legint(eye[degree, : degree + 1], order, lbnd=-1)
        norm = math.sqrt((bubble**2 / (2 * np.arange(len(bubble)) + 1)).sum())
        table[: len(bubble), order + degree] = bubble / norm
    derived = legendre.legder(table, derivative)
    return np.pad(derived, ((0, count - len(derived)), (0, 0)))


def _legendre(x: Tensor, count: int) -> Tensor:
    values = [torch.ones_like(x), x]
    for n in range(1, count - 1):
        values.append(((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1))
    return torch.stack(values[:count], -1)


class PiecewisePolynomials:
    """Functions of one input whose derivatives below `order` are continuous, except at the points `broken`.

    An element with `size` Gauss points has degree `size + order - 1`. Collocating a differential equation of that
    order at those points leaves exactly the freedom that its exact solutions have (de Boor and Swartz 1973).
    """

    def __init__(self, partition: Partition, order: int, broken: Collection[float], like: Tensor) -> None:
        self.partition, self.order, self.like = partition, order, like
        self.largest, widths = max(order, *partition.sizes), partition.widths
        columns = np.zeros((len(widths), self.largest + order), dtype=np.int64)
        weights, powers, count = np.zeros(columns.shape), np.arange(order), 0
        # A derivative at a breakpoint is measured in units of the shorter element beside it.
        shorter = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        for e, size in enumerate(partition.sizes):
            if e == 0 or partition.breakpoints[e] in broken:
                count += order
            bubbles = max(size - order, 0)
            left, inner, right = count - order + powers, count + np.arange(bubbles), count + bubbles + powers
            columns[e, : 2 * order + bubbles] = np.concatenate([left, right, inner])
            ends = [(widths[e] / shorter[e + side]) ** powers for side in (0, 1)]
            weights[e, : 2 * order + bubbles] = np.concatenate([*ends, np.ones(bubbles)])
            count += bubbles + order
        self.size = count
        self.columns, self.weights = (
            torch.from_numpy(columns).to(like.device),
            torch.from_numpy(weights).to(like),
        )
        self.breakpoints = like.new_tensor(partition.breakpoints)

    def element_of(self, x: Tensor) -> Tensor:
        return torch.bucketize(x.detach().contiguous(), self.breakpoints[1:-1], right=True)

    def rows(self, x: Tensor, derivative: int) -> SparseRows:
        """One derivative of the basis functions at `... x n` positions."""
        element = self.element_of(x)
        start, rate = self.breakpoints[element], 2 / self.breakpoints.diff()[element]
        table = torch.from_numpy(_shape_functions(self.order, self.largest, derivative)).to(x)
        values = _legendre((x - start) * rate - 1, len(table)) @ table
        return self.columns[element], values * self.weights[element] * rate[..., None] ** derivative

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """Points whose values determine a function."""
        return self.partition.nodes(self.order)

    @functools.cached_property
    def interpolation(self) -> tuple[Tensor, Tensor]:
        """The basis functions at `nodes`, and the Cholesky factor of their Gram matrix there."""
        columns, values = self.rows(torch.from_numpy(self.nodes).to(self.like), 0)
        design = values.new_zeros(len(values), self.size).scatter_add_(1, columns, values)
        return design, torch.linalg.cholesky(design.T @ design)

    def amplitudes(self) -> Tensor:
        """The size of each function. Hermite's for a derivative are smaller than the rest, which count as 1."""
        hermite = _shape_functions(self.order, self.largest, 0)[:, : 2 * self.order]
        norms = self.like.new_tensor(np.sqrt(hermite.T**2 @ (1 / (2 * np.arange(len(hermite)) + 1))))
        found = self.like.new_ones(self.size)
        found[self.columns[:, : 2 * self.order]] = norms / norms[:1]
        return found

    def supports(self) -> Tensor:
        """For each function, the length on which it is not zero, over that of the longest element, up to 1."""
        widths = self.breakpoints.diff()
        shares = (self.weights != 0) * (widths / widths.max())[:, None]
        return (
            shares.new_zeros(self.size).index_add_(0, self.columns.flatten(), shares.flatten()).clamp_max(1)
        )

    def highest_columns(self) -> Tensor:
        """For each element, the columns of its two functions of highest degree."""
        last = self.columns.new_tensor(self.partition.sizes).clamp_min(self.order) + self.order
        return self.columns.gather(1, torch.stack([last - 2, last - 1], 1))


class ElementBasis:
    """The products of piecewise polynomials along each input, followed by any functions for corners."""

    def __init__(
        self, factors: Sequence[PiecewisePolynomials], corners: CornerFunctions | None = None
    ) -> None:
        self.factors, self.corners = factors, corners
        self.shape = tuple(factor.size for factor in factors)
        self.num_products = math.prod(self.shape)
        self.size = self.num_products + (corners.size if corners else 0)

    def rows(self, X: Tensor, orders: Orders) -> SparseRows:
        """One partial derivative of the basis functions at `... x n x d` points."""
        columns, values = self.factors[0].rows(X[..., 0], orders[0])
        for dim, factor in enumerate(self.factors[1:], 1):
            own_columns, own_values = factor.rows(X[..., dim], orders[dim])
            columns = (columns[..., None] * factor.size + own_columns[..., None, :]).flatten(-2)
            values = (values[..., None] * own_values[..., None, :]).flatten(-2)
        if self.corners is None:
            return columns, values
        extra = torch.arange(self.num_products, self.size, device=X.device).expand(*X.shape[:-1], -1)
        return torch.cat([columns, extra], -1), torch.cat([values, self.corners(X, orders)], -1)

    def values(self, X: Tensor, orders: Orders, coefficients: Tensor) -> Tensor:
        columns, values = self.rows(X, orders)
        return (values * coefficients[columns]).sum(-1)

    def amplitudes(self) -> Tensor:
        """The size of each function."""
        products = functools.reduce(torch.kron, [factor.amplitudes() for factor in self.factors])
        return torch.nn.functional.pad(products, (0, self.size - len(products)), value=1.0)

    @functools.cached_property
    def nodes(self) -> Tensor:
        return grid([factor.nodes for factor in self.factors], self.factors[0].like)

    def interpolate(self, values: Tensor) -> Tensor:
        """The `size x ...` coefficients of the polynomials nearest to `len(nodes) x ...` values."""
        table = values.reshape(*(len(factor.nodes) for factor in self.factors), -1)
        for dim, factor in enumerate(self.factors):
            design, root = factor.interpolation
            moved = table.movedim(dim, 0)
            solved = torch.cholesky_solve(design.T @ moved.flatten(1), root)
            table = solved.reshape(-1, *moved.shape[1:]).movedim(0, dim)
        products = table.reshape(self.num_products, *values.shape[1:])
        return torch.cat([products, products.new_zeros(self.size - len(products), *values.shape[1:])])

    def transfer(self, source: "ElementBasis", coefficients: Tensor) -> Tensor:
        """The coefficients in this basis of a function in `source`, which has the same corners."""
        products, corners = coefficients[: source.num_products], coefficients[source.num_products :]
        values = ElementBasis(source.factors).values(self.nodes, (0,) * len(self.shape), products)
        return torch.cat([self.interpolate(values)[: self.num_products], corners])

    def highest_terms(self, coefficients: Tensor) -> list[Tensor]:
        """For each input and element along it, the terms of highest degree, weighted as in the L2 norm."""
        table = coefficients[: self.num_products].reshape(self.shape).abs()
        for dim, factor in enumerate(self.factors):
            table = (table.movedim(dim, -1) * factor.supports().sqrt()).movedim(-1, dim)
        return [
            table.movedim(dim, 0).reshape(factor.size, -1).amax(1)[factor.highest_columns()].amax(1)
            for dim, factor in enumerate(self.factors)
        ]

"""A candidate solution: the coefficients of each output on a mesh."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_constraints._utils.sizes import rms
from gpytorch_constraints.collocation.elements import ElementBasis, PiecewisePolynomials
from gpytorch_constraints.collocation.mesh import Mesh
from gpytorch_constraints.collocation.problem import Problem
from gpytorch_constraints.operators.autodiff import Orders

_LEAST_SCALE = 1e-3  # of the expected spread, for an output that turns out to be constant


@dataclass(frozen=True, eq=False)
class Space:
    """A basis for each output. Free outputs keep `free_mesh`, and the others' `mesh` is refined."""

    mesh: Mesh
    free_mesh: Mesh
    bases: Sequence[ElementBasis]

    @classmethod
    def on(cls, problem: Problem, mesh: Mesh, free_mesh: Mesh) -> "Space":
        structure, bases = problem.structure, []
        for j, orders in enumerate(structure.orders.tolist()):
            is_free, factors = j in structure.free, []
            for dim, (partition, order) in enumerate(
                zip(free_mesh if is_free else mesh, orders, strict=True)
            ):
                broken = [jump.position for jump in structure.broken[j] if jump.dim == dim]
                factors.append(
                    PiecewisePolynomials(partition, max(order, 2) if is_free else order, broken, problem.like)
                )
            bases.append(ElementBasis(factors, None if is_free else structure.corners))
        return cls(mesh, free_mesh, bases)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each output's coefficients are among all."""
        ends = itertools.accumulate((basis.size for basis in self.bases), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def size(self) -> int:
        return self.slices[-1].stop


@dataclass(frozen=True, eq=False)
class Solution:
    """Each output is its `level` plus an expansion in its basis.

    Attributes:
        spread: By how much each output was expected to vary, from the data and the sizes of the equations' terms.
        scale: By how much it was last found to.
        correction: An estimate of the coefficients' error, if there is one from what the last refinement changed.
        converged: Whether Gauss-Newton did.
    """

    space: Space
    coefficients: Tensor
    level: Tensor
    spread: Tensor
    scale: Tensor
    correction: Tensor | None = None
    converged: bool = True

    def values(self, X: Tensor, output: int, orders: Orders | None = None) -> Tensor:
        """One output, or a partial derivative of it, at `n x d` points."""
        orders = orders or (0,) * X.shape[-1]
        values = self.space.bases[output].values(X, orders, self.coefficients[self.space.slices[output]])
        return values if any(orders) else values + self.level[output]

    def interpolating(self, space: Space, function: Callable[[Tensor, int], Tensor]) -> "Solution":
        """The solution in `space` nearest to a function of the points and the output."""
        parts = [
            basis.interpolate(function(basis.nodes, j) - self.level[j]) for j, basis in enumerate(space.bases)
        ]
        return replace(self, space=space, coefficients=torch.cat(parts), correction=None)

    def moved_to(self, space: Space) -> "Solution":
        sources = zip(space.bases, self.space.bases, self.space.slices, strict=True)
        parts = [new.transfer(old, self.coefficients[own]) for new, old, own in sources]
        return replace(self, space=space, coefficients=torch.cat(parts), correction=None)

    def sizes(self, problem: Problem) -> Tensor:
        """The root mean square of each output about its level."""
        X = self.space.bases[0].nodes if problem.domain.dim == 1 else problem.domain.sample(256, seed=0)
        return torch.stack([rms(self.values(X.to(level), j) - level) for j, level in enumerate(self.level)])

    def rescaled(self, problem: Problem) -> "Solution":
        return replace(self, scale=self.sizes(problem).maximum(_LEAST_SCALE * self.spread))

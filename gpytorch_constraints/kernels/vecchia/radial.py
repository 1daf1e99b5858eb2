"""Covariances of values under a sum of Matérn and RBF kernels, whose terms share one table of differences.

They are most of the work of a sparse factor, and the general formulas take three times as long.
"""

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import ConstantKernel, Kernel, MaternKernel, RBFKernel
from torch import Tensor

from gpytorch_constraints.kernels.base.sums import is_sum
from gpytorch_constraints.kernels.calculus.covariances import operator_covariance
from gpytorch_constraints.kernels.calculus.stationary_parts import Part, parts
from gpytorch_constraints.kernels.matern import SmoothMaternKernel, matern_profile
from gpytorch_constraints.operators.rows import Rows


def _is_radial(part: Part) -> bool:
    kernel = part.kernel
    return (
        type(kernel) in (MaternKernel, SmoothMaternKernel, RBFKernel, ConstantKernel)
        and kernel.ard_num_dims in (None, len(part.columns))
        and not (kernel.batch_shape or part.variance.ndim)
    )


@dataclass(frozen=True, eq=False)
class RadialSum:
    """A kernel, split into its constant or radial parts and its other terms."""

    radial: list[Part]
    others: list[Kernel]

    @classmethod
    def of(cls, kernel: Kernel, X: Tensor) -> "RadialSum":
        """For points like `X`."""
        found = cls([], [])
        for term in kernel.kernels if is_sum(kernel) and kernel.active_dims is None else [kernel]:
            if all(map(_is_radial, own := list(parts(term, X)))):
                found.radial.extend(own)
            else:
                found.others.append(term)
        return found

    def _at(self, squares: Tensor) -> Tensor:
        """The sum of the radial parts, from the `d x ...` squared differences along each input."""
        flat = squares.flatten(1)
        total = flat.new_zeros(()).expand(flat.shape[1])
        for part in self.radial:
            if type(part.kernel) is ConstantKernel:
                total = total + part.variance * part.kernel.constant.reshape(())
                continue
            nu = getattr(part.kernel, "nu", math.inf)
            rates = -(0.5 if math.isinf(nu) else nu) / part.lengthscale[0] ** 2
            t = rates @ (flat if part.columns == list(range(len(flat))) else flat[part.columns])
            correlations = t.exp() if math.isinf(nu) else matern_profile(int(nu))(t)(0)
            assert correlations is not None
            total = total.addcmul(part.variance, correlations)
        return total.reshape(squares.shape[1:])

    def within(self, X: Tensor) -> Tensor:
        """The `b x m x m` covariances of `b x m x d` points. Each pair is computed once."""
        rows, m = [Rows(X)], X.shape[1]
        others = [operator_covariance(term, rows, rows) for term in self.others]
        if not self.radial:
            return sum(others[1:], others[0])
        points, each = X.permute(2, 1, 0).contiguous(), torch.arange(m, device=X.device)
        pairs = torch.cat([points[:, : i + 1] - points[:, i, None] for i in range(m)], 1)
        later, earlier = each.maximum(each[:, None]), each.minimum(each[:, None])
        matrix = self._at(pairs.square()).index_select(0, (later * (later + 1) // 2 + earlier).flatten())
        return sum(others, matrix.T.contiguous().view(-1, m, m))

    def between(self, X1: Tensor, X2: Tensor, output: int = 0) -> Tensor:
        """The `... x n1 x n2` covariances of `... x n1 x d` and `... x n2 x d` points, with equal batch shapes."""
        left, right = [Rows(X1, output=output)], [Rows(X2, output=output)]
        others = [operator_covariance(term, left, right) for term in self.others]
        if not self.radial:
            return sum(others[1:], others[0])
        first, second = (X.movedim(-1, 0).contiguous() for X in (X1, X2))
        return sum(others, self._at((first[..., None] - second[..., None, :]).square()))

"""Joint convexity everywhere: each draw is replaced by the nearest combination of convex functions.

The distance is that of least squares at the data and at points that fill the domain, each weighted by the
posterior's precision there. The weights of a `ConvexBasis` then follow by non-negative least squares, on the host.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints._utils.random import normals, thinning
from gpytorch_constraints.bases.convex import ConvexBasis
from gpytorch_constraints.constraints.base import Inequality
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.domains.box import Box
from gpytorch_constraints.models.mechanisms.base import Context, Mechanism, Sampler
from gpytorch_constraints.models.mechanisms.clipping import ClipMap
from gpytorch_constraints.models.predictive.composed import Composed, Paths
from gpytorch_constraints.models.predictive.draw_map import DrawMap
from gpytorch_constraints.models.predictive.mapped import POOL
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.solvers.base import Conditioned
from gpytorch_constraints.operators.autodiff import Orders
from gpytorch_constraints.operators.derivatives import D
from gpytorch_constraints.operators.rows import Rows

_FILLING, _MOST_DATA = 768, 512  # points
_PILOT = 32  # draws, which give the weights of the points and choose the functions
_RIDGE = 1e-7  # on weights of functions with norm 1


@dataclass(frozen=True)
class ConvexShape:
    """`sign` times the function is convex in `dims`.

    Along input j, `directions[j]` times its slope is at least `least[j]`.
    """

    dims: tuple[int, ...]
    sign: int
    directions: list[int]
    least: list[float]

    @classmethod
    def of(cls, inequalities: Sequence[Inequality], domain: Domain) -> "ConvexShape | None":
        """What the shapes among these amount to, or `None` unless they are one joint curvature and signs of slopes."""
        shapes, d = [each for each in inequalities if not each.bounds_values], domain.dim
        joint = [each for each in shapes if each.is_directional]
        sources = [each.source for each in shapes]
        if len(joint) != 1 or any(each.at is not None or each.where or each.num_points for each in sources):
            return None
        dims, sign = joint[0].dims, 1 if joint[0].lower == 0 else -1
        directions, least = [0] * d, [-math.inf] * d
        for inequality in (each for each in shapes if not each.is_directional):
            orders, lower, upper = inequality.as_partial(d) or ((0,), 0.0, 0.0)
            j, direction = orders.index(max(orders)), 1 if math.isinf(upper) else -1
            bound = lower if direction > 0 else -upper
            if math.isinf(lower) == math.isinf(upper) or sum(orders) != orders[j]:
                return None
            if orders[j] == 1 and directions[j] in (0, direction):
                directions[j], least[j] = direction, max(least[j], bound)
            elif (orders[j], direction, bound) != (2, sign, 0) or j not in dims:
                return None
        return cls(dims, sign, directions, [bound if math.isfinite(bound) else 0.0 for bound in least])


class _NonNegativeLeastSquares:
    """For an `n x k` design, with free weights where `is_signed`. The design is factorised once."""

    def __init__(self, design: Tensor, is_signed: Tensor) -> None:
        order = (~is_signed).to(torch.uint8).argsort(stable=True)
        self.free, self.back, self.norms = (
            int(is_signed.sum()),
            order.argsort(),
            design.norm(dim=0).clamp_min(1e-100),
        )
        ridge = _RIDGE**0.5 * torch.ones_like(self.norms).diag()
        Q, self.R = torch.linalg.qr(torch.cat([(design / self.norms)[:, order], ridge]))
        self.Q = Q[: len(design)]

    def __call__(self, targets: Tensor) -> Tensor:
        """`count x k` weights for `count x n` targets."""
        rotated, free = targets @ self.Q, self.free
        matrix, iterations = self.R[free:, free:].cpu().numpy(), 50 * len(self.R)
        found = [
            scipy.optimize.nnls(matrix, row, maxiter=iterations)[0] for row in rotated[:, free:].cpu().numpy()
        ]
        positive = torch.from_numpy(np.array(found).reshape(len(targets), len(matrix))).to(targets)
        rest = rotated[:, :free] - positive @ self.R[:free, free:].T
        signed = torch.linalg.solve_triangular(self.R[:free, :free], rest.T, upper=True).T
        return torch.cat([signed, positive], -1)[:, self.back] / self.norms


class ConvexMap(DrawMap):
    """Projects functions onto `shape`. It is set up from `pilot`, some draws of the posterior."""

    def __init__(
        self,
        shape: ConvexShape,
        domain: Domain,
        X: Tensor,
        pilot: Paths,
        size: Tensor,
        categorical: Sequence[int],
    ) -> None:
        box, self.sign = Box(*domain.bounds), shape.sign
        directions, self.centre = X.new_tensor(shape.directions), box.bounds.mean(0).to(X)
        self.slopes = directions * X.new_tensor(shape.least)
        # Stretched, so that some lie on the edge, where a least-squares fit would else be worst.
        filling = (self.centre + 1.1 * (box.sample(_FILLING, seed=0).to(X) - self.centre)).clamp(
            *box.bounds.to(X)
        )
        filling[:, list(categorical)] = filling[:, list(categorical)].round()
        self.rows = Rows(torch.cat([filling, X[thinning(len(X), _MOST_DATA, X)]]))
        draws = self._targets(pilot)
        gradients = (
            torch.stack(
                [
                    0 * filling[:, j] if j in categorical else pilot(Rows(filling, D(j))).mean(0)
                    for j in range(box.dim)
                ],
                -1,
            )
            - self.slopes
        )
        self.basis = ConvexBasis(
            box, shape.dims, self.sign * directions, filling, draws.mean(0)[:_FILLING], self.sign * gradients
        )
        variance = draws.var(0)
        self.weights = (variance + 0.1 * variance.median() + (1e-4 * size) ** 2).rsqrt()
        design, self.level = self.weights[:, None] * self.basis.evaluate(self.rows.X), draws.mean()
        # Few of the functions are ever used, and the cost of each draw grows with their number.
        targets = self.weights * (torch.cat([draws.mean(0)[None], draws]) - self.level)
        trial = _NonNegativeLeastSquares(design, self.basis.is_signed)(targets)
        self.used = ((trial > 0).any(0) | self.basis.is_signed).nonzero()[:, 0]
        self.solve = _NonNegativeLeastSquares(design[:, self.used], self.basis.is_signed[self.used])

        # Projection adds curvature to a draw more often than it removes any. Of a shift against that, half survives.
        fitted = trial @ design.T
        self.offset = 2 * (fitted[0] - fitted[1:].mean(0))

        # It also narrows the draws and moves them, which is no evidence about the function. A random constant, which
        # keeps every shape, makes that up at the data. It is read off the part of a draw that the projection ignores.
        fitted, data = fitted[1:] / self.weights + self.level, slice(_FILLING if len(X) else 0, None)
        lost = (variance - fitted.var(0) + (draws - fitted).mean(0).square())[data].mean().relu()
        contrast = normals(len(design), seed=0, like=X)
        contrast = contrast - self.solve.Q @ (self.solve.Q.T @ contrast)
        typical = ((targets[1:] - targets[0]) @ contrast).std().clamp_min(1e-6)
        self.centre_targets, self.contrast = targets[0], contrast * lost.sqrt() / typical

    def _targets(self, paths: Paths) -> Tensor:
        return self.sign * (paths(self.rows) - (self.rows.X - self.centre) @ self.slopes)

    def coefficients(self, paths: Paths) -> tuple[Tensor, Tensor]:
        """The `count x len(used)` weights of the projected functions, and their `count` constants."""
        targets = self.weights * (self._targets(paths) - self.level)
        constants = self.level + (targets - self.centre_targets) @ self.contrast
        return self.sign * self.solve(targets + self.offset), self.sign * constants

    def paths(self, before: Paths) -> Paths:
        return _ConvexPaths(before, self)

    def for_look_ahead(self, conditioned: Conditioned) -> DrawMap:
        """None: the projection is not differentiable in new data, and a batch of fantasies cannot afford it."""
        return ClipMap(())


@dataclass(frozen=True, eq=False)
class _ConvexPaths(Composed):
    paths: Paths
    owner: ConvexMap

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _coefficients(self) -> tuple[Tensor, Tensor]:
        return self.owner.coefficients(self.paths)

    def partial(self, X: Tensor, orders: Orders, output: int) -> Tensor:
        owner, (weights, constants) = self.owner, self._coefficients
        values = owner.basis.partial(X, orders)[..., owner.used] @ weights.T
        if not any(orders):
            return (values + constants).movedim(-1, 0) + (X - owner.centre) @ owner.slopes
        values = values.movedim(-1, 0)
        return values + owner.slopes[orders.index(1)] if sum(orders) == 1 else values


class ConvexPrior(Prior):
    """The default prior for a `ConvexShape`. Its draws are not convex until they are projected."""

    def __init__(self, mean: Mean, kernel: Kernel, categorical: Sequence[int]) -> None:
        super().__init__(mean, kernel)
        self.categorical = tuple(categorical)


class ConvexProjection(Mechanism):
    name = "projection onto convex functions"
    reason = "it guarantees curvature in every direction, with any monotonicity"

    @classmethod
    def takes(cls, context: Context, earlier: Sequence[Mechanism]) -> list[Inequality]:
        if not (isinstance(context.solver.prior, ConvexPrior) and context.may_project):
            return []
        return [each for each in context.inequalities if not each.bounds_values]

    def draw_maps(self, conditioned: Conditioned, sample: Sampler, notes: list[str]) -> list[DrawMap]:
        context, shape = self.context, ConvexShape.of(self.inequalities, self.context.domain)
        prior = context.solver.prior
        assert shape is not None
        assert isinstance(prior, ConvexPrior)
        found = ConvexMap(
            shape,
            context.domain,
            context.data.X,
            sample(_PILOT),
            context.size(conditioned),
            prior.categorical,
        )
        kind = "convex" if shape.sign > 0 else "concave"
        notes.append(
            f"each draw is replaced by the nearest combination of {len(found.used)} functions that is {kind}; "
            f"summaries are those of {POOL} fixed paths, whose prior comes from random features"
        )
        return [found]

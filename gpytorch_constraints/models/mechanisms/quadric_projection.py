"""Draws that obey quadratic equalities across the outputs: at each point, a draw is projected onto their surface."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpytorch_constraints._utils.memory import require_memory
from gpytorch_constraints._utils.sizes import rms, spread
from gpytorch_constraints._utils.warn import warn
from gpytorch_constraints.constraints.base import Constraint, Inequality
from gpytorch_constraints.constraints.fields import LinearEquality
from gpytorch_constraints.constraints.observed import Observed
from gpytorch_constraints.constraints.quadratic import QuadraticEquality
from gpytorch_constraints.exceptions import ConflictWarning, InfeasibleError, UnsupportedError
from gpytorch_constraints.models.mechanisms.base import Context, Mechanism, Sampler
from gpytorch_constraints.models.mechanisms.subspace_projection import REPRESENTATIVES, Projected
from gpytorch_constraints.models.policy import Decision
from gpytorch_constraints.models.predictive.composed import Composed, Paths
from gpytorch_constraints.models.predictive.draw_map import DrawMap, Predictor
from gpytorch_constraints.models.predictive.mapped import POOL
from gpytorch_constraints.models.predictive.prediction import Prediction
from gpytorch_constraints.models.solvers.base import Conditioned
from gpytorch_constraints.operators.autodiff import Orders, partial_derivatives
from gpytorch_constraints.operators.base import Operator
from gpytorch_constraints.operators.derivatives import Identity, derivative_of
from gpytorch_constraints.operators.rows import Rows

_MOST_STEPS, _SETTLED = 100, 1e-10
_MOST_COMPARED = 500  # rows of the data
_WEIGHTED_STEPS = 5
_LEAST_DEVIATION = 1e-4  # of an output's size; outputs that are known better than this count alike
_PLAUSIBLE = 5.0  # standard deviations


def quadratic_forms(constraint: QuadraticEquality, outputs: Sequence[int], like: Tensor) -> Tensor:
    """Its `k x m x m` matrices, on the `m` outputs of one GP, which are these columns of Y."""
    own = [outputs.index(j) for j in constraint.columns(len(constraint.used))]
    placing = torch.eye(len(outputs), dtype=torch.float64, device="cpu")[own]
    return (placing.T @ constraint.Q[:, constraint.used][..., constraint.used] @ placing).to(like)


@dataclass(frozen=True, eq=False)
class QuadricSurface(DrawMap):
    """The vectors `y` with `yᵀ Q y = b`, for `k x m x m` matrices `Q` and `k` values `b`.

    Attributes:
        metric: `m x m`. A vector is moved along this matrix times the gradients of the forms.
        scale: The size of each output.
        num_draws: How many fixed draws the summaries are taken from.
        covariance: `m x m`, how uncertain the outputs are near the data, if that is known.
    """

    Q: Tensor
    b: Tensor
    metric: Tensor
    scale: Tensor
    names: str
    num_draws: int
    covariance: Tensor | None = None

    @property
    def size(self) -> int:
        return len(self.scale)

    def project(self, values: Tensor, X: Tensor | None = None) -> Tensor:
        """Points of the surface near `... x m` values, by Newton steps of least norm. It is smooth in the values.

        The less certain outputs move most. With equal certainty, the result on a sphere is the nearest point.
        """
        job = f"Projecting {values.numel():,} values"
        require_memory(40 * len(self.b) * values.numel(), job, "Pass the points in chunks.", values.device)
        # At the center of a sphere all directions are equally near, and any one will do.
        nudge = 1e-6 * self.metric @ (torch.arange(1, self.size + 1).to(values).sin() / self.scale)
        y, settled = self._weighted(values), False
        for _ in range(_MOST_STEPS):
            step, residual, lengths = self._newton_step(y, self.metric)
            y = y + step + ((lengths == 0) & (residual != 0)).any(-1, keepdim=True) * nudge
            if settled:  # one step later, so that the derivatives have converged too
                return y
            with torch.no_grad():
                rounding = 1e-14 * torch.einsum("kij,...i,...j->...k", self.Q.abs(), y.abs(), y.abs())
                settled = bool((residual.abs() <= _SETTLED * lengths.sqrt() + rounding).all())
        raise InfeasibleError(
            f"No values were found that meet {self.names}. Check that they agree with one another."
        )

    def _newton_step(
        self, y: Tensor, metric: Tensor, curvature: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The step of least norm, the `... x k` residuals, and the squared lengths of half their gradients.

        Given the `curvature` of each form in the metric, a step stops short where the form's gradient may change sign.
        """
        halves = torch.einsum("kij,...j->...ki", self.Q, y)
        residual = (halves * y[..., None, :]).sum(-1) - self.b
        moves = halves @ metric
        gram = moves @ halves.mT
        own = gram.diagonal(0, -2, -1)
        lengths = own.detach()
        damping = 1e-13 * lengths + (lengths == 0)  # it lets equalities repeat one another
        if curvature is not None:
            damping = (own + damping).hypot(curvature * residual) - own
        gram = gram + damping.diag_embed()
        right = residual[..., None]
        weights = right / gram if len(self.b) == 1 else torch.linalg.solve(gram, right)
        return -(weights * moves).sum(-2) / 2, residual, lengths

    def _weighted(self, values: Tensor) -> Tensor:
        """Values near the surface, reached by moving each output in proportion to its variance.

        Values that are further off than those variances explain, as beyond the data, stay about where they are.
        """
        if self.covariance is None:
            return values
        product, y = self.covariance @ self.Q, values
        curvature = (product * product.mT).sum((-2, -1)).abs().sqrt()
        for _ in range(_WEIGHTED_STEPS):
            y = y + self._newton_step(y, self.covariance, curvature)[0]
        distance = (self._newton_step(values, self.metric)[0] / self.scale).square().sum(-1, keepdim=True)
        plausible = _PLAUSIBLE**2 * (self.covariance.diagonal() / self.scale**2).sum()
        return values + (y - values) / (1 + (distance / plausible).square())

    def paths(self, before: Paths) -> Paths:
        return _ProjectedPaths(before, self)

    def needs_paths(self, operator: Operator) -> bool:
        return operator != Identity()

    def prediction(self, before: Predictor, rows: Sequence[Rows]) -> Prediction:
        return Projected(lambda X: before([replace(each, X=X) for each in rows]), self, rows[0].X)


@dataclass(frozen=True, eq=False)
class _ProjectedPaths(Composed):
    paths: Paths
    surface: QuadricSurface

    def _inner(self, X: Tensor, orders: Orders) -> Tensor:
        operator = derivative_of(orders) if any(orders) else Identity()
        return torch.stack([self.paths(Rows(X, operator, k)) for k in range(self.surface.size)], -1)

    def partial(self, X: Tensor, orders: Orders, output: int) -> Tensor:
        if not any(orders):
            return self.surface.project(self._inner(X, orders))[..., output]
        # Each function is replaced by its Taylor polynomial, which autograd differentiates one draw at a time.
        terms = {lower: self._inner(X, lower) for lower in itertools.product(*(range(n + 1) for n in orders))}

        def projected(step: Tensor) -> dict[str, Tensor]:
            values = 0 * step[..., :1]
            for lower, term in terms.items():
                powers = (step[..., i, None] ** n / math.factorial(n) for i, n in enumerate(lower) if n)
                values = values + math.prod(powers, start=term.clone())
            return {"y": self.surface.project(values)[..., output]}

        origin = X.new_zeros(*terms[orders].shape[:-1], len(orders))
        return partial_derivatives(projected, origin, [orders])["y", orders]


class QuadricProjection(Mechanism):
    """Chosen for outputs with a `QuadraticEquality`. It keeps their linear equalities, and would break all else."""

    name = "projection at each point"
    reason = "a Gaussian prior cannot lie on a curved surface"

    @classmethod
    def takes(cls, context: Context, earlier: Sequence[Mechanism]) -> list[Inequality]:
        return []

    @classmethod
    def choose(cls, context: Context, earlier: Sequence[Mechanism]) -> Mechanism | None:
        constraints = () if context.coupling is None else context.coupling.constraints
        if not (own := _quadratic(constraints)):
            return None
        for other in constraints:
            if not isinstance(other, QuadraticEquality | LinearEquality | Observed):
                raise UnsupportedError(
                    f"{other} cannot be combined with {own[0]} on the same outputs, since projecting a draw onto "
                    "the surface could break it. Leave one of them out."
                )
        chosen = cls(context, [])
        surface = chosen._surface()
        surface.project(chosen._typical_values(surface.scale))  # raises if the equalities conflict
        return chosen

    @property
    def _constraints(self) -> list[QuadraticEquality]:
        assert self.context.coupling is not None
        return _quadratic(self.context.coupling.constraints)

    def decision(self) -> Decision:
        return Decision(f"mechanism for {', '.join(map(repr, self._constraints))}", self.name, self.reason)

    def _typical_values(self, scale: Tensor) -> Tensor:
        """A vector near the data that meets the linear equalities."""
        assert self.context.coupling is not None
        level = torch.stack([observed.y.mean().nan_to_num() for observed in self.context.training_data])
        values, plane = (
            level + 0.1 * scale * torch.arange(len(scale)).to(scale).cos(),
            self.context.coupling.plane,
        )
        return values if plane is None else plane.nearest(values)

    def _surface(self) -> QuadricSurface:
        coupling, like = self.context.coupling, self.context.data.y
        assert coupling is not None
        Q = torch.cat([quadratic_forms(each, coupling.outputs, like) for each in self._constraints])
        b = torch.cat([each.b for each in self._constraints]).to(like)
        # Each output is measured in the semi-axes of the surface. Unlike the spread of the data, they give a
        # sphere the Euclidean metric, and like it they follow a change of units.
        axes = (b[:, None] / Q.diagonal(0, -2, -1)).abs().sqrt()
        axes = axes.where(axes > 0, math.inf).amin(0)
        sizes = torch.stack([rms(observed.y).nan_to_num() for observed in self.context.training_data])
        scale = axes.where(axes.isfinite(), sizes.where(sizes > 0, 1))
        names, count = " and ".join(map(repr, self._constraints)), self.context.num_draws or REPRESENTATIVES
        return QuadricSurface(Q, b, self._in_plane(scale**2), scale, names, count)

    def _in_plane(self, variances: Tensor) -> Tensor:
        """The covariance of independent outputs with these variances, given the linear equalities."""
        assert self.context.coupling is not None
        if (plane := self.context.coupling.plane) is None:
            return variances.diag()
        normals = plane.normals / plane.scale
        across = normals * variances
        return variances.diag() - across.T @ torch.linalg.solve(across @ normals.T, across)

    def draw_maps(self, conditioned: Conditioned, sample: Sampler, notes: list[str]) -> list[DrawMap]:
        surface = self._surface()
        notes.append(
            f"at each point, each draw is projected onto {surface.names}, which the mode obeys and the mean does "
            f"not; summaries are those of {surface.num_draws} fixed draws, or for derivatives of "
            f"{self.context.num_draws or POOL} fixed paths"
        )
        X = max((observed.X for observed in self.context.training_data), key=len)
        if len(X) == 0:
            return [surface]
        X = X[:: -(-len(X) // _MOST_COMPARED)]
        rows = [Rows(X, output=k) for k in range(surface.size)]
        mean, terms = conditioned.mean(rows).reshape(surface.size, -1).T, conditioned.read(rows)
        variance = (terms.features @ conditioned.root[0]).square().sum(-1) + (terms.variance or float)()
        variance = variance.reshape(surface.size, -1).mean(-1)
        self._report_conflict(surface, mean, variance, notes)
        return [
            replace(surface, covariance=self._in_plane(variance + (_LEAST_DEVIATION * surface.scale) ** 2))
        ]

    def _report_conflict(
        self, surface: QuadricSurface, mean: Tensor, variance: Tensor, notes: list[str]
    ) -> None:
        """Warn if the fit lies much further from the surface than its noise and its uncertainty explain."""
        noise = torch.stack([observed.new_noise() for observed in self.context.training_data])
        expected = ((variance + noise) / surface.scale**2).mean().sqrt()
        moved = rms((surface.project(mean) - mean) / surface.scale)
        if moved > 3 * expected and moved > 0.01 * rms(spread(mean.T) / surface.scale):
            notes.append(
                f"train_Y contradicts {surface.names}: obeying moves the fit by {moved:.0%} of its size"
            )
            warn(f"{notes[-1]}. The constraint was kept.", ConflictWarning)


def _quadratic(constraints: Sequence[Constraint]) -> list[QuadraticEquality]:
    return [each for each in constraints if isinstance(each, QuadraticEquality)]

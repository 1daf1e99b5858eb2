"""When spectral elements solve the equations of some outputs, and their solver."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from gpytorch_constraints.collocation.problem import Relation, derivative_orders
from gpytorch_constraints.constraints.base import Constraint, Restriction
from gpytorch_constraints.constraints.boundary import Periodic, Robin
from gpytorch_constraints.constraints.equations import (
    Collocated,
    Equation,
    NonlinearEquation,
    coupled_columns,
)
from gpytorch_constraints.constraints.fields import LinearEquality, SpatialConstraint
from gpytorch_constraints.constraints.observed import Observed
from gpytorch_constraints.domains import Box
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.observations.equations import EquationObservations
from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.planning.options import ModelOptions
from gpytorch_constraints.models.planning.output_spec import Built, OutputSpec
from gpytorch_constraints.models.planning.systems import constraints_of, with_edges_at_points
from gpytorch_constraints.models.policy import Decision
from gpytorch_constraints.models.priors.transforms import Units
from gpytorch_constraints.models.solvers.elements import ElementSolver
from gpytorch_constraints.operators import Operator, Output
from gpytorch_constraints.operators.base import Sum
from gpytorch_constraints.operators.output import by_output

_MOST_INPUTS, _MOST_ROWS = 3, 50_000
# Data say little about the lengthscale of a field that they see only through an equation, and too long a one
# gives narrow intervals about a wrong mean. So it is expected to be this share of the usual one.
_ROUGHER = 0.4
_ENCLOSED = 0.7  # the share of the boundary with conditions, as for three sides of a space-time rectangle
_KNOWN = Restriction | Collocated | Observed | Robin | Periodic | SpatialConstraint | LinearEquality


def suits_elements(
    outputs: Sequence[int],
    data: Data,
    constraints: Sequence[Constraint],
    options: ModelOptions,
    domain: Domain,
    units: Units,
) -> bool:
    """Whether differential equations fill the domain and leave little open, and the user has chosen no kernel.

    With data in several inputs and few boundary conditions, much is left open, and a learned kernel says more.
    """
    own = [each for each in constraints if any(map(each.applies_to, outputs))]
    equations = [each for each in own if isinstance(each, Collocated)]
    filling = [each for each in equations if each.fills(domain)]
    # A kernel on a fixed number of points cannot be relied on for these, so num_points does not ask for one.
    is_bare = domain.dim == 1 and not len(data.X) and not any(isinstance(each, Observed) for each in own)
    is_adaptive = is_bare or any(map(coupled_columns, filling))
    given = options.likelihood if isinstance(options.likelihood, list | tuple) else [options.likelihood]
    return (
        any(operator.order(domain.dim) > 0 for each in filling for operator in each.operators)
        and all(operator.is_differential for each in filling for operator in each.operators)
        and all(each.where is None or each in filling or each.where.extent < domain.dim for each in equations)
        and all(each.placement == "even" and (is_adaptive or each.num_points is None) for each in filling)
        and all(isinstance(each, _KNOWN) and not getattr(each, "num_basis", None) for each in own)
        and not any(_is_fractional(operator, domain) for each in own for operator in each.used_operators())
        and options.covar_module is options.mean_module is None
        and options.solver in ("auto", "exact")
        and (options.inducing_points is None or options.inducing_points is False)
        and all(
            each is None or type(each) in (GaussianLikelihood, FixedNoiseGaussianLikelihood) for each in given
        )
        and not (units.outcome_warps or any(data.counts) or data.categorical)
        and domain.dim <= _MOST_INPUTS
        and len(data.X) <= _MOST_ROWS
        and bool(domain.contains(data.X).all())
        and (domain.dim == 1 or _is_forward(own, data) or _is_enclosed(own, domain))
    )


def without_past(domain: Domain, data: Data, constraints: Sequence[Constraint]) -> Domain:
    """A default domain in time that begins with what is known, since a nonlinear system may blow up backwards."""
    if domain.dim > 1 or not any(isinstance(each, NonlinearEquation) for each in constraints):
        return domain
    known = [data.X.cpu(), *(each.at for each in constraints if each.at is not None)]
    known += [each.where.bounds for each in constraints if each.where is not None]
    return Box(torch.cat(known).amin(0).maximum(domain.bounds[0]), domain.bounds[1])


def _is_fractional(operator: Operator, domain: Domain) -> bool:
    parts = () if operator.is_differential else by_output(operator, 0).values()
    return any(stencil.fraction for part in parts for stencil in part.stencils(domain.sample(2, seed=0)))


def _is_forward(constraints: Sequence[Constraint], data: Data) -> bool:
    """Whether there are no data, and any values at points are too few to stand in for a boundary condition."""
    at_points = sum(
        len(each.at)
        for each in constraints
        if isinstance(each, Collocated | Observed) and each.at is not None
    )
    return len(data.X) + at_points <= 4


def _is_enclosed(constraints: Sequence[Constraint], domain: Domain) -> bool:
    faces = domain._face_probes(64)  # each counts alike, whatever the units of the inputs
    X = torch.cat(faces) if faces else domain.boundary.sample(512, seed=0)
    covered = torch.zeros(len(X), dtype=torch.bool, device="cpu")
    for each in constraints:
        if isinstance(each, Robin):
            covered |= each.region(domain).contains(X)
        elif isinstance(each, Periodic):
            covered |= (X[:, each.dim, None] == domain.bounds[:, each.dim]).any(-1)
        elif isinstance(each, Collocated) and each.where is not None and not each.fills(domain):
            covered |= each.where.contains(X)
    return bool(covered.double().mean() > _ENCLOSED)


class _FieldEquation(Equation):
    """One row of a constraint across the outputs, such as `DivergenceFree`."""

    def __init__(self, source: SpatialConstraint | LinearEquality, row: int, d: int, m: int) -> None:
        matrix, right = source.system(d)
        terms = [entry @ Output(j) for entry, j in zip(matrix[row], source.columns(m), strict=True) if entry]
        super().__init__(Sum(tuple(terms)), right[row])
        self.source = source

    def __repr__(self) -> str:
        return repr(self.source)


def element_constraints(
    outputs: list[int], constraints: Sequence[Constraint], data: Data, domain: Domain
) -> list[Constraint]:
    """Those of these columns of Y, with all that are not inequalities or measurements stated as equations."""
    d, m, stated = domain.dim, data.Y.shape[1], list[Constraint]()
    for each in constraints:
        if isinstance(each, SpatialConstraint | LinearEquality):
            stated += [_FieldEquation(each, k, d, m) for k in range(len(each.system(d)[1]))]
        else:
            stated.append(each)
    stated = constraints_of(outputs, stated)
    orders = _orders(outputs, stated, domain, data.X)
    return with_edges_at_points(stated, outputs, domain, lambda j, dim: max(orders[outputs.index(j)][dim], 1))


def _orders(
    outputs: list[int], constraints: Sequence[Constraint], domain: Domain, like: Tensor
) -> list[list[int]]:
    """For each output and input, the highest derivative in the equations that fill the domain."""
    filling = [
        Relation(each, k)
        for each in constraints
        for k, j in enumerate(outputs)
        if isinstance(each, Collocated) and each.fills(domain) and each.applies_to(j)
    ]
    return derivative_orders(filling, len(outputs), domain.sample(4, seed=0).to(like)).max(0).tolist()


def element_prior(spec: OutputSpec) -> tuple[Built, Decision]:
    """The solver, and a kernel for each output, which counts if the equations leave that output free."""
    outputs, observations, domain, one = (
        spec.outputs,
        spec.observations,
        spec.domain,
        spec.data.X.new_ones(()),
    )
    kernels: Any = [
        defaults.stationary_kernel(_ROUGHER * domain.bounds.to(one), one, max(*each, 1) + 1.5)
        for each in _orders(outputs, spec.constraints, domain, one)
    ]
    means: Any = [
        defaults.default_mean(each.y.mean().nan_to_num(), learned=False)
        for each in observations[: len(outputs)]
    ]
    solver = ElementSolver(observations, kernels, domain)
    singular = solver.problem(observations).singular.tolist()
    for each in observations:
        if isinstance(each, EquationObservations):
            each.is_interior, each.singular = each.equation.fills(domain), singular
    shown = (each[0] if len(outputs) == 1 else each for each in (kernels, means))
    reason = "differential equations fill the domain, and leave little to a kernel"
    return Built(solver, *shown), Decision("prior", "spectral elements", reason)

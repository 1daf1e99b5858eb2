"""Which outputs constraints or a multi-output kernel tie together, and the prior that they then share."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, MultitaskMean, ZeroMean
from torch import Tensor

from gpytorch_constraints._utils.sizes import rms
from gpytorch_constraints.constraints.base import Constraint, Restriction
from gpytorch_constraints.constraints.boundary import Periodic
from gpytorch_constraints.constraints.equations import Collocated
from gpytorch_constraints.constraints.fields import FieldConstraint, LinearEquality, SpatialConstraint
from gpytorch_constraints.constraints.observed import Observed
from gpytorch_constraints.domains import Box
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.kernels.base.rescaled import RescaledKernel
from gpytorch_constraints.kernels.transformed import FieldKernel, PotentialKernel, TransformedKernel
from gpytorch_constraints.means.rescaled import RescaledMean
from gpytorch_constraints.means.transformed import TransformedMean
from gpytorch_constraints.mlls.points import gain
from gpytorch_constraints.models.gp.coupled import CoupledGP
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.mechanisms.subspace_projection import FeasibleValues
from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.planning.categorical import with_categories
from gpytorch_constraints.models.planning.field_system import equalities, joint_potential, linked
from gpytorch_constraints.models.planning.output_spec import Built, OutputSpec
from gpytorch_constraints.models.planning.periodic_choice import periodic_inputs, periodic_kernel
from gpytorch_constraints.models.planning.systems import (
    tied_by_equations,
)
from gpytorch_constraints.models.planning.trials import try_modules
from gpytorch_constraints.models.policy import Decision
from gpytorch_constraints.models.priors.affine_subspace import AffineSubspace
from gpytorch_constraints.models.priors.field_prior import (
    ConstantField,
    FieldMean,
    FieldSum,
    FieldTerm,
    StockField,
)
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.priors.terms import Term, terms
from gpytorch_constraints.models.priors.transforms import WarpedMean
from gpytorch_constraints.models.solvers.kernel import KernelSolver
from gpytorch_constraints.operators.matrices import Column, Matrix, as_matrix, entries, transposed
from gpytorch_constraints.operators.rows import Rows

_PROBES = 64


def _is_field(kernel: Any, X: Tensor) -> bool:
    if not isinstance(kernel, Kernel):
        return False
    ours = any(isinstance(term.kernel, FieldKernel) for term in terms(kernel))
    return ours or kernel.num_outputs_per_input(X, X) != 1


def coupled_outputs(data: Data, constraints: Sequence[Constraint], given: Any) -> list[list[int]]:
    """The groups of columns of Y that share a GP, under the `covar_module` that was `given`."""
    X, m = data.X, data.Y.shape[1]
    fields = [c for c in constraints if isinstance(c, FieldConstraint)]
    if isinstance(given, list | tuple | torch.nn.ModuleList) and any(_is_field(each, X) for each in given):
        raise ValueError(
            "Each kernel in a list must model one output. Pass a multi-output covar_module alone."
        )
    if not _is_field(given, X):
        return linked([*(constraint.columns(m) for constraint in fields), *tied_by_equations(constraints, m)])
    if fields:
        raise ValueError(
            f"With {fields[0]}, covar_module is the kernel of the potential and must have one output. Pass "
            "such a kernel, or keep this one and leave the constraint out."
        )
    for term in terms(given):
        if (count := term.kernel.num_outputs_per_input(X, X)) != m:
            raise ValueError(
                f"covar_module must model one output or all {m} column(s) of train_Y, but its "
                f"{type(term.kernel).__name__} has {count}."
            )
    return [list(range(m))]


class _Builder:
    """Makes the terms and the mean of a prior for several outputs."""

    def __init__(self, spec: OutputSpec) -> None:
        self.outputs, self.domain, self.units = spec.outputs, spec.domain, spec.units
        self.level, self.scale, self.categorical = spec.level, spec.scale, spec.categorical
        self.initial_values, self._seen = spec.initial_values, spec.bounds
        self._width = spec.domain.bounds.diff(dim=0)[0].to(spec.scale)

    def _needs(self, column: Column, sizes: Tensor, lengths: Tensor) -> Tensor:
        """For each output, the size of a potential that varies over `lengths` and gives it its entry of `sizes`.

        It is infinite for those that the column does not reach.
        """
        X, box = self.domain.sample(8, seed=0).to(sizes), Box(0 * lengths.cpu(), lengths.cpu())
        gains = [sizes.new_zeros(()) if entry is None else rms(gain(Rows(X, entry), box)) for entry in column]
        return sizes / torch.stack(gains)

    def _size(self, column: Column, sizes: Tensor, lengths: Tensor) -> Tensor:
        """The largest that makes no output too large."""
        return self._needs(column, sizes, lengths).min().nan_to_num(1, 1)

    def _stretch(self, matrix: Matrix, given: Kernel | None = None) -> Tensor:
        """By how much to lengthen the `d` lengthscales, so that one potential gives outputs of unequal size.

        In a shear flow one component is far smaller than the other, since the potential varies slowly along
        one input. A search that starts from the domain's proportions would take the large one for noise.
        """
        d, found = self.domain.dim, torch.full_like(self._width, torch.inf)
        if given is not None and not any(
            getattr(part, "ard_num_dims", None) == d for part in given.modules()
        ):
            return torch.ones_like(found)
        for column in transposed(matrix):
            needs = self._needs(column, self.scale, self._width)
            for entry, ratio in zip(column, needs.nan_to_num(0, 0).max() / needs, strict=True):
                for orders in (entry and entry.constant_terms(d)) or ():
                    axes = [axis for axis, order in enumerate(orders) if order]
                    found[axes] = found[axes].minimum(ratio)
        return found.nan_to_num(1, 1)

    def default(self, matrix: Matrix, constraints: Sequence[Constraint]) -> TransformedKernel:
        """Potentials with a derivative to spare for each that G takes. Those of one field share lengthscales."""
        d, stretch = self.domain.dim, self._stretch(matrix)
        order = max(entry.order(d) for entry in entries(matrix))
        nu, kernels = defaults.smoothness(constraints, d) + order, []
        for column in transposed(matrix):
            size = self._size(column, self.scale, 0.5 * d**0.5 * stretch * self._width)
            if periodic := periodic_inputs(constraints):
                whole = periodic_kernel(self._seen, size, nu, periodic, self.categorical)
            else:
                whole = defaults.stationary_kernel(stretch * self._seen, size, nu)
                whole = with_categories(whole, self.categorical, size)
            kernels.append(whole.kernels[0])
            if order:
                kernels[-1].base_kernel = kernels[0].base_kernel
        return TransformedKernel([self.units.kernel(kernel, None) for kernel in kernels], matrix)

    def given(self, potentials: Sequence[tuple[Kernel, Column]], *, alike: bool) -> TransformedKernel:
        """The user's kernels see transformed data, and the operators stay outside, in the user's units.

        Potentials that are `alike` get one amplitude, which keeps the ratios that the user wrote.
        """
        units, kernels = self.units, []
        amplitudes = torch.ones_like(self.scale[:1]).expand(len(potentials))
        if units.rescales:
            amplitudes = torch.stack(
                [self._size(c, units.amplitude[self.outputs], units.scale) for _, c in potentials]
            )
            amplitudes = amplitudes.log().mean().exp().expand(len(potentials)) if alike else amplitudes
        matrix = transposed(tuple(column for _, column in potentials))
        stretch = self._stretch(matrix, potentials[0][0])
        for (kernel, column), amplitude in zip(potentials, amplitudes, strict=True):
            self.suggest(
                kernel, self._size(column, self.scale, 0.3 * stretch * self._width) / amplitude, stretch
            )
            seen = units.kernel(kernel.to(self.scale), None)
            kernels.append(
                RescaledKernel(seen, units.offset, units.scale, amplitude) if units.rescales else seen
            )
        return TransformedKernel(kernels, matrix)

    def suggest(self, kernel: Kernel, size: Tensor, stretch: Tensor | float = 1.0) -> None:
        bounds = (self._seen - self.units.offset) / self.units.scale
        self.initial_values.add_kernel(kernel.to(size), stretch * bounds, size)

    def term(self, given: Term) -> FieldTerm:
        """One term of a multi-output kernel."""
        units, leaf = self.units, given.kernel
        scaled = next((owner for owner in given.wrappers if hasattr(owner, "outputscale")), None)
        kernel: FieldKernel
        if isinstance(leaf, PotentialKernel):
            potentials = leaf.potentials(self.domain.dim)
            kernel = self.given(potentials, alike=True)
            stretch = self._stretch(kernel.operators, potentials[0][0])
            size = self._size(potentials[0][1], self.scale, 0.3 * stretch * self._width)
            size = size / kernel.base_kernel[0].amplitude if units.rescales else size
        else:
            seen = RescaledKernel(leaf, units.offset, units.scale, self.scale.new_ones(()))
            if units.warp is not None:
                raise UnsupportedError(
                    "This multi-output covar_module needs an affine input_transform, such as Normalize."
                )
            kernel, size = StockField(seen, units.amplitude), rms(self.scale / units.amplitude)
            stretch = torch.ones_like(self._width)
            self.suggest(leaf, size)
        if scaled is not None:
            self.suggest(scaled, size, stretch)
        return FieldTerm(kernel, [*given.wrappers, leaf])

    def constant(self, plane: AffineSubspace | None) -> FieldTerm:
        """An unknown constant field, which has no curl and no divergence."""
        return FieldTerm(ConstantField(self.scale.diag() if plane is None else plane.projector * self.scale))

    def mean(
        self, means: Sequence[Any], plane: AffineSubspace | None, spatial: Constraint | None
    ) -> tuple[FieldMean, Any]:
        """The mean in the user's units, and the one that the user sees."""
        units, ones, width = self.units, torch.ones_like(self.level), self._width / self.units.scale
        level, amplitude, inner = units.level[self.outputs], units.amplitude[self.outputs], []
        whole = means[0] is not None and means[0].to(ones)(self.domain.bounds.to(ones)).ndim > 1
        for k, mean in enumerate(means[:1] if whole else means):
            if mean is None:
                level[k], amplitude[k] = self.level[k], 1
                inner.append(ZeroMean())
                continue
            parts = list(mean.base_means) if isinstance(mean, MultitaskMean) else [mean]
            if spatial is not None and any(type(part) not in (ConstantMean, ZeroMean) for part in parts):
                raise UnsupportedError(
                    f"A {type(mean).__name__} could break {spatial}. Use a constant mean_module, or pass the "
                    "field's kernel as covar_module in place of the constraint."
                )
            if isinstance(mean, TransformedMean) and units.rescales:
                raise ValueError(
                    "A TransformedMean works in the units of the data. Leave the transforms out."
                )
            for i, part in enumerate(parts[: len(ones)], k):
                self.initial_values.add_mean(
                    part.to(ones), width, (self.level - level)[i] / amplitude[i], (self.scale / amplitude)[i]
                )
            seen = mean if units.warp is None else WarpedMean(mean, units.warp)
            inner.append(RescaledMean(seen, units.offset, units.scale, 0 * ones[0], ones[0]))
        field = FieldMean(inner, level, amplitude, plane)
        return field, means[0] if whole else list(means) if any(mean is not None for mean in means) else field


def coupled_prior(
    spec: OutputSpec, kernels: Sequence[Any], means: Sequence[Any], m: int, *, is_shared: bool
) -> tuple[Built, Decision]:
    """The prior of some of the `m` columns of Y, for the user's kernel and mean of each, which may be `None`.

    With `is_shared`, the user gave one kernel for them all, of which `kernels` are copies.
    """
    outputs, domain, scale, is_field = (
        spec.outputs,
        spec.domain,
        spec.scale,
        _is_field(kernels[0], spec.data.X),
    )
    fields = [each for each in spec.constraints if isinstance(each, FieldConstraint)]
    own = [each for each in spec.constraints if not isinstance(each, FieldConstraint)]
    tie = " and ".join(map(repr, fields)) or (
        "a multi-output covar_module" if is_field else "their equations"
    )
    for constraint in own:
        if not isinstance(constraint, Restriction | Observed | Collocated | Periodic):
            raise UnsupportedError(
                f"{constraint} cannot be combined with {tie}. State it as an Equation with where=."
            )
    if any(each.link() is not None or not each.is_gaussian for each in spec.observations[: len(outputs)]):
        raise UnsupportedError(
            f"A warp or a likelihood that is not Gaussian would break {tie}. Leave it out, and use Bounded."
        )
    build = _Builder(spec)
    plane = equalities([each for each in fields if isinstance(each, LinearEquality)], outputs, m, scale)
    spatial = next((each for each in fields if isinstance(each, SpatialConstraint)), None)
    shown = kernels[0]
    if is_field:
        summands = [build.term(term) for term in terms(shown.to(scale))]
    else:
        if not fields:  # the outputs are independent until the equations are imposed
            matrix = as_matrix(torch.ones_like(scale).diag())
        elif plane and not spatial:
            matrix = as_matrix(plane.projector)
        else:
            matrix = joint_potential(fields, outputs, m, domain.dim)
        columns = transposed(matrix)
        if all(each is None for each in kernels):
            summands = [FieldTerm(shown := build.default(matrix, own))]
        elif fields and is_shared:
            summands = [FieldTerm(build.given([(shown, column) for column in columns], alike=False))]
        elif spatial is not None or any(each is None for each in kernels):
            way_out = "them all the same covar_module" if fields else "a covar_module for each, or for none"
            raise UnsupportedError(f"Outputs {outputs} are tied by {tie}. Give {way_out}.")
        else:
            summands = [
                FieldTerm(build.given(list(zip(shown := kernels, columns, strict=True)), alike=False))
            ]
    if any(mean is None for mean in means):
        summands.append(build.constant(plane))
    mean, shown_mean = build.mean(means, plane, spatial)
    solver = KernelSolver(Prior(mean, FieldSum(summands, len(outputs))), domain)
    try_modules(solver.prior, domain, spec.data.X, len(outputs), tie)
    return Built(solver, shown, shown_mean), Decision("prior", "coupled", f"the outputs are tied by {tie}")


def require_room(gp: CoupledGP) -> None:
    """Raise `InfeasibleError` if no values obey both the linear equalities and the bounds."""
    if gp.plane is not None:
        bounds = [each for each in gp.inequalities() if each.bounds_values]
        regions = gp.domain, *(each.source.where or gp.domain for each in bounds)
        X = torch.cat([region.sample(_PROBES, seed=0) for region in regions]).to(gp.data.X)
        FeasibleValues(gp.plane, bounds).project(gp.made_for[0].expand(len(X), -1), X)

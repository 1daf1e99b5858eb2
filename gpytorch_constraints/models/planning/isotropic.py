"""Building the GP of a model under `Isotropic`."""

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel, LinearKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from gpytorch_constraints._utils.checks import first_row
from gpytorch_constraints._utils.priors import add_normal_prior, log_positive
from gpytorch_constraints._utils.sizes import rms
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.constraints.isotropic import as_matrices
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import UnsupportedError
from gpytorch_constraints.models.gp.initial_values import InitialValues
from gpytorch_constraints.models.gp.output_gp import OutputGP, VisibleModules
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.observations.base import TRAINING, Observations
from gpytorch_constraints.models.planning.defaults import default_likelihood, stationary_kernel
from gpytorch_constraints.models.planning.options import ModelOptions, as_inference
from gpytorch_constraints.models.policy import Decision, Policy
from gpytorch_constraints.models.priors.field_prior import FieldMean
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.priors.tensor_basis import TensorBasis, TensorBasisKernel, split_trace
from gpytorch_constraints.models.solvers.isotropic import IsotropicSolver
from gpytorch_constraints.operators.rows import Rows

_REFUSED = ("covar_module", "mean_module", "likelihood", "input_transform", "outcome_transform")
_ROUNDING = 1e-4  # the asymmetry that an input may have, as a share of its size
_MOST_SKEW = 0.3  # of the size of the outcomes: more than noise would explain


def _require_supported(data: Data, constraints: Sequence[Constraint], options: ModelOptions) -> None:
    if len(constraints) > 1:
        raise UnsupportedError(
            f"Isotropic() takes no other constraint, but the model has {' and '.join(map(repr, constraints))}."
        )
    if given := [name for name in _REFUSED if getattr(options, name) is not None]:
        raise UnsupportedError(
            f"Isotropic() builds its own prior, in which entries have no separate scales. Leave {given[0]}= out."
        )
    if options.noise not in ("auto", "constant") or data.weights is not None or any(data.counts):
        raise UnsupportedError(
            "Isotropic() takes Gaussian noise of one learned level, or the variances as train_Yvar."
        )
    if len(data.X) == 0 or data.Y.isnan().any():
        raise UnsupportedError(
            "Isotropic() needs one or more rows of data, with every entry of train_Y measured."
        )
    X, Y = as_matrices(data.X), as_matrices(data.Y)
    if (skewed := (X - X.mT).flatten(1).abs() > _ROUNDING * data.X.abs().amax(-1, True)).any():
        raise ValueError(
            f"Isotropic() needs symmetric matrices, but row {first_row(skewed)} of train_X is not one. For a "
            "deformation gradient F, pass F Fᵀ."
        )
    if rms(Y - Y.mT) / 2 > _MOST_SKEW * rms(Y):
        raise ValueError(
            "Isotropic() needs symmetric matrices, but those of train_Y are far from it. Use a symmetric measure, "
            "such as the Cauchy stress."
        )


def _coefficient_kernel(size: Tensor, d: int) -> Kernel:
    """On `d` standardised invariants: a plane, as in linear elasticity, plus a Matérn 5/2 departure from it."""
    plane = LinearKernel(ard_num_dims=d, variance_constraint=log_positive())
    add_normal_prior(plane.to(size), "raw_variance", 2 * size.log() - 1.5, 2.0)
    # The plane comes first: GPyTorch would factorise whatever a low-rank term is added to.
    return plane + stationary_kernel(size.new_tensor([[-3.0] * d, [3.0] * d]), size / 2)


def isotropic_gp(
    data: Data, constraints: Sequence[Constraint], options: ModelOptions, domain: Domain, policy: Policy
) -> OutputGP:
    """One GP for all the entries, with one noise level, since a rotation mixes them."""
    _require_supported(data, constraints, options)
    (mean, deviator), m = split_trace(as_matrices(data.Y)), data.Y.shape[1]
    d, varied = deviator.shape[-1], rms(mean - mean.mean())
    sizes = torch.stack([varied, rms(deviator) * d**0.5])
    whole = sizes.max() if sizes.max() > 1e-12 * mean.abs().max() else rms(mean).where(rms(mean) > 0, 1)
    sizes = sizes.clamp_min(0.01 * whole)
    kernels = [_coefficient_kernel(size, d) for size in (sizes[0], sizes[1], sizes[1] / 3)[:d]]
    field = TensorBasisKernel(TensorBasis(data.X), kernels)
    level = mean.mean().expand(d).diag().flatten()
    prior = Prior(FieldMean([ZeroMean()] * m, level, torch.ones_like(level), None), field)
    solver = IsotropicSolver(prior, domain)
    solver.require_takes(data.X, data.Y.numel())

    likelihood = default_likelihood(whole) if data.Yvar is None else None
    observations = [
        Observations(
            TRAINING,
            Rows(data.X, output=j),
            data.Y[:, j],
            likelihood if data.Yvar is None else data.Yvar[:, j],
        )
        for j in range(m)
    ]
    parts, inference = VisibleModules(field, prior.mean_module, likelihood), as_inference(options.inference)
    gp = OutputGP(
        range(m), solver, observations, constraints, inference, domain, parts, InitialValues(), policy
    )
    gp.record(Decision("prior", "tensor basis", "the function is isotropic"))
    return gp

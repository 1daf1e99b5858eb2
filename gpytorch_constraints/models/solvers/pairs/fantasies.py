"""Functions of a pair process, updated by Matheron's rule for each of a batch of new observations."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from gpytorch_constraints.inference.pair_projection import by_blocks
from gpytorch_constraints.models.solvers.pairs.functions import PairFunctions
from gpytorch_constraints.models.solvers.pairs.gaussian import WeightPosterior
from gpytorch_constraints.models.solvers.pairs.weights import Weights


@dataclass(frozen=True, eq=False)
class UpdatedFunctions(PairFunctions):
    """The functions of `weights`, plus combinations of the posterior covariances with `q` new points.

    The update has rank `q`, so a fantasy model needs no coefficients of its own. It need not keep the shapes.

    Attributes:
        covariances: `S x ... x size x q`, the covariance function with each new point.
        multipliers: `S x ... x q x N`, of those functions.
    """

    covariances: Weights
    multipliers: Tensor

    @property
    def is_batch(self) -> bool:
        return True

    def latent(self, X: Tensor) -> Tensor:
        sets, *own, _, q = self.covariances.others.shape
        own = [1] * (X.ndim - 2 - len(own)) + own
        both = Weights(
            *(
                torch.cat(
                    [
                        old[:, None].expand(-1, math.prod(own), -1, -1),
                        new.flatten(0, -3).unflatten(0, (sets, -1)),
                    ],
                    -1,
                )
                for old, new in [
                    (self.weights.coefficients, self.covariances.coefficients),
                    (self.weights.others, self.covariances.others),
                ]
            )
        )
        # Fantasies at the same new points share their covariances, so one matrix product serves all their points.
        axes = [axis for axis, size in enumerate(own) if size > 1]
        t = self.scales.unit(X).movedim(axes, list(range(len(axes))))
        values = self.space.at(t.reshape(math.prod(own), -1, X.shape[-1])).values(both, unlimited=q)
        values = values.reshape(sets, *t.shape[:-1], values.shape[-1])
        values = values.movedim(list(range(1, len(axes) + 1)), [axis + 1 for axis in axes])
        before, covariances = values.tensor_split([values.shape[-1] - q], -1)
        return (
            before
            + covariances @ self.multipliers[(slice(None), *[None] * (values.ndim - self.multipliers.ndim))]
        )

    def summed(self) -> Weights:
        """The `S x ... x size x N` weights of the updated functions."""
        batch = (slice(None), *[None] * (self.multipliers.ndim - 3))
        return Weights(
            self.weights.coefficients[batch] + self.covariances.coefficients @ self.multipliers,
            self.weights.others[batch] + self.covariances.others @ self.multipliers,
        )


def update(
    functions: PairFunctions,
    gaussian: WeightPosterior,
    X: Tensor,
    z: Tensor,
    variances: Tensor,
    white: Tensor,
) -> UpdatedFunctions:
    """Update `N` functions for each of `S` sets of hyperparameters, differentiably in the new data.

    Args:
        functions: Draws from the posterior.
        gaussian: That posterior before its projection, whose covariance is used.
        X: `... x q x d` new points.
        z: `S x ... x q` new values, on the scale of the Gaussian function.
        variances: Their `S x ... x q` noise variances.
        white: `S x q x N` standard normals for the noise.
    """
    space, t = functions.space, functions.scales.unit(X)[(None,) * (z.ndim - X.ndim)]
    basis = space.at(t)
    features = space.whitened(*(part.flatten(1, -2) for part in basis.linear())).mT
    products = gaussian.covariance_times(features)
    constrained, others = products.tensor_split([space.constrained], 1)

    def batched(columns: Tensor) -> Tensor:
        return columns.unflatten(-1, t.shape[:-1]).movedim(1, -2)

    gram = batched(features).mT @ batched(products) + variances.diag_embed()
    errors = white[(slice(None), *[None] * (z.ndim - 2))] * variances.sqrt()[..., None]
    return UpdatedFunctions(
        **{field.name: getattr(functions, field.name) for field in fields(PairFunctions)},
        covariances=Weights(batched(by_blocks(space.roots, constrained)), batched(others)),
        multipliers=torch.linalg.solve(gram, z[..., None] - basis.values(functions.weights) - errors),
    )

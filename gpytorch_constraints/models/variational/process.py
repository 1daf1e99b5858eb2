"""The posterior of a variational model: its Gaussian draws, each projected onto the constraints."""

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from gpytorch_constraints.bases.function import AutodiffBasis
from gpytorch_constraints.distributions.polytopes.polytope import Polytope
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.domains.box import Box
from gpytorch_constraints.inference.base import ConstrainedGaussian, Draws, Gaussian, Result
from gpytorch_constraints.inference.pair_projection import ConeProjector
from gpytorch_constraints.models.gp.process import PosteriorProcess
from gpytorch_constraints.models.mechanisms.clipping import ClipMap
from gpytorch_constraints.models.solvers.base import Conditioned, Expansions, Functions, PredictiveTerms
from gpytorch_constraints.models.variational.features import ShapedFeatures
from gpytorch_constraints.models.variational.strategy import ShapedVariationalStrategy
from gpytorch_constraints.operators.rows import Rows

_POOL, _CHUNK = 256, 256  # draws


class _Features(AutodiffBasis):
    def __init__(self, features: ShapedFeatures, box: Box) -> None:
        super().__init__(box)
        self.features, self._size = features, sum(features.sizes) + 1

    def evaluate(self, X: Tensor) -> Tensor:
        """The features, and last the prior mean."""
        return torch.cat([self.features(X), self.features.mean(X)[..., None]], -1)


class _Weights(Conditioned):
    """The function as features times their weights, with no residual."""

    def __init__(self, basis: _Features) -> None:
        self.basis = basis

    def read(self, rows: Sequence[Rows]) -> PredictiveTerms:
        features = torch.cat([self.basis(each.X, each.operator) for each in rows], -2)
        return PredictiveTerms(features[..., -1], features[..., :-1])

    def functions(self, draws: Tensor, seed: int) -> Functions:
        return Expansions(self, draws)


class _ProjectedWeights:
    """Draws of the weights, projected in the metric of their variational distribution."""

    def __init__(self, features: ShapedFeatures, mean: Tensor, root: Tensor) -> None:
        self.features, self.deviations, self.gaussian = features, features.deviations(), Gaussian(mean, root)

    @cached_property
    def _projector(self) -> ConeProjector:
        features, root = self.features, self.gaussian.root
        terms = zip(
            features.blocks(), features.basis.shapes, self.deviations.split(features.sizes), strict=False
        )
        roots = [block * part.reshape(count, 1, block.shape[1]) for block, (count, _), part in terms]
        # The precision as the prior's plus that of made-up rows.
        spectrum, vectors = torch.linalg.eigh(torch.cholesky_inverse(root))
        design = (spectrum - 1).relu().sqrt()[:, None] * vectors.T
        return ConeProjector(features.cone(), roots, design)

    @torch.no_grad()
    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        scale, found = self.deviations[:, None], []
        for white in self.gaussian.sample(n, seed=seed).T.split(_CHUNK, 1):
            step = self._projector(self.features.coefficients(scale * white))[0]
            found.append(self.features.feasible(scale * (white + step)).T)
        return torch.cat(found)


@torch.inference_mode(False)
@torch.no_grad()
def variational_process(strategy: ShapedVariationalStrategy, domain: Domain) -> PosteriorProcess:
    """The posterior in float64. Later training does not reach it."""
    frozen = copy.deepcopy(strategy).double().requires_grad_(False)
    (_, mean, root), features = frozen.moments(), frozen.features
    if not (mean.isfinite().all() and root.isfinite().all()):
        raise ValueError(
            "The model's parameters have NaN or infinity. Train it again with a lower learning rate."
        )
    shapes, scale, method = features.shapes, features.deviations(), "variational inference"
    result: Result = Gaussian(scale * mean, scale[:, None] * root, method)
    if shapes.derivatives:
        free = ConstrainedGaussian(
            result.mean[None], result.root[None], Polytope.whole_space(len(mean), mean), None
        )
        result = Draws(
            _ProjectedWeights(features, mean, root), _POOL, free, f"{method}, then projection of each draw"
        )
    basis = features.basis
    notes = [
        f"the function has {basis.dim} main effect(s) and {len(basis.pairs):,} pair term(s), with {len(mean):,} weights"
    ]
    if shapes.joint:
        notes.append("interactions among jointly convex or concave inputs are estimated without uncertainty")
    conditioned = _Weights(_Features(features, Box(*domain.bounds)))
    maps = [ClipMap(shapes.clipped)] if shapes.clipped else []
    return PosteriorProcess(conditioned, result, domain, mean.new_zeros(1), maps=maps, notes=notes)

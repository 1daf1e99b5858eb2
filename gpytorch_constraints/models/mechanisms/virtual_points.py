"""Inequalities at finitely many points, and the choice of those points (survey sections 5.1 and 5.2).

Points are added where the constraint is most likely broken, as Riihimäki and Vehtari (2010) suggest in
"Gaussian processes with monotonicity information", but many at a time.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_constraints._utils.warn import silenced, warn
from gpytorch_constraints.constraints.base import Inequality
from gpytorch_constraints.constraints.collocation import cover
from gpytorch_constraints.distributions.approximations.sites import LikelihoodFactor, ProbitSites
from gpytorch_constraints.distributions.polytopes.polytope import Polytope
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.exceptions import ApproximationWarning, ConstraintWarning
from gpytorch_constraints.inference.base import ConstrainedGaussian, Gaussian
from gpytorch_constraints.inference.factors import absorbed
from gpytorch_constraints.inference.projection import Projection
from gpytorch_constraints.inference.truncation import Truncation
from gpytorch_constraints.mlls.points import Points, gain
from gpytorch_constraints.models.mechanisms.base import Context, Mechanism, Problem, default_inference
from gpytorch_constraints.models.policy import Policy
from gpytorch_constraints.models.solvers.base import Conditioned, PredictiveTerms
from gpytorch_constraints.operators.rows import Rows

TOLERANCE = 1e-4  # the violation that is not counted, as a share of a typical value
TOLERATED = 0.02  # the share of draws and points at which a constraint may be broken by more
SOFT_REACH = 3.0  # the violation that a probit factor allows, in units of its width
_CANDIDATES_EACH, _CANDIDATES_IN_ALL = 256, 1024
_MOST_ROUNDS = 12
_SEARCH_DRAWS = 64


def grown(gaussian: ConstrainedGaussian, size: int) -> ConstrainedGaussian:
    """`gaussian` with independent standard normals appended, to `size` entries in all."""
    if (new := size - gaussian.loc.shape[-1]) == 0:
        return gaussian
    eye = torch.eye(new, dtype=gaussian.loc.dtype, device=gaussian.loc.device)
    return replace(
        gaussian,
        loc=pad(gaussian.loc, (0, new)),
        root=torch.block_diag(gaussian.root[0], eye)[None],
        polytope=replace(gaussian.polytope, A=pad(gaussian.polytope.A, (0, new))),
        factors=[replace(factor, A=pad(factor.A, (0, new))) for factor in gaussian.factors],
    )


def impose(
    conditioned: Conditioned, gaussian: ConstrainedGaussian, points: Sequence[Points], *, hard: bool = False
) -> tuple[Conditioned, ConstrainedGaussian]:
    """Add the points as inequalities or probit factors; with `hard`, all as inequalities."""
    if not points:
        return conditioned, gaussian
    conditioned, offset, A = conditioned.extended([each.rows for each in points])
    gaussian, sizes = grown(gaussian, A.shape[1]), [len(each.rows) for each in points]
    walls, factors = [gaussian.polytope], list(gaussian.factors)
    for each, shift, part in zip(points, offset.split(sizes), A.split(sizes), strict=True):
        softness = each.inequality.softness or 0.0
        if softness and not hard:
            factors.append(
                LikelihoodFactor(
                    part, shift, ProbitSites(each.lower, each.upper, torch.full_like(shift, softness))
                )
            )
        else:
            walls.append(Polytope(part, each.lower - softness - shift, each.upper + softness - shift))
    return conditioned, replace(gaussian, polytope=Polytope.stack(walls), factors=factors)


def typical(inequality: Inequality, X: Tensor, size: Tensor, domain: Domain) -> Tensor:
    """The `n` typical values of what is bounded, for a function that varies by `size`."""
    if inequality.is_directional:
        return size.expand(len(X))
    return size * gain(Rows(X, inequality.operator), domain)


@dataclass(frozen=True, eq=False)
class PointSearch:
    """Adds virtual points until the inequalities hold on fresh ones, or their budgets are spent.

    Attributes:
        inequalities: Those that need points.
        domain: Where they are meant.
        size: By how much the function varies.
        draw: Gives some draws of a Gaussian vector that obey its inequalities.
        covered: Those that something else guarantees. Points only inform the function, so fewer will do.
    """

    inequalities: Sequence[Inequality]
    domain: Domain
    size: Tensor
    draw: Callable[[ConstrainedGaussian], Tensor]
    covered: Collection[Inequality]
    policy: Policy

    def budget(self, inequality: Inequality, chance: float) -> int:
        """The most points for an inequality that fresh points break with this chance.

        Each virtual point pushes the function away from its bound. With many inputs no number of points fills the domain,
        and hundreds of them make slopes too steep. So there the budget is small, unless success is near.
        """
        siblings = [other for other in self.inequalities if other.source is inequality.source]
        if (given := inequality.source.num_points) is not None:
            return (given + siblings.index(inequality)) // len(siblings)
        policy, can_fill = self.policy, self.domain.dim <= self.policy.max_filled_inputs
        is_hopeless = not can_fill and chance > policy.max_violated_share
        each = (
            policy.few_virtual_points
            if is_hopeless or inequality in self.covered
            else policy.virtual_points_each
        )
        total = policy.virtual_points_in_all if can_fill else policy.virtual_points_in_many_inputs
        each = min(each, math.ceil(total / len(self.inequalities)))
        return 3 * each if inequality.is_directional else each

    def run(
        self, conditioned: Conditioned, gaussian: ConstrainedGaussian
    ) -> tuple[list[Points], dict[Inequality, float]]:
        """The points, and for each inequality the chance that a draw breaks it at a fresh point."""
        base, chances = (conditioned, gaussian), {}
        places: dict[Inequality, list[tuple[Tensor, Tensor | None]]] = {
            each: [] for each in self.inequalities
        }
        chosen: list[Points] = []
        count = max(min(_CANDIDATES_EACH, _CANDIDATES_IN_ALL // len(self.inequalities)), 16)
        for step in range(_MOST_ROUNDS + 1):
            draws, grew = self.draw(gaussian), False
            for k, (inequality, own) in enumerate(places.items()):
                X = cover(inequality.source, self.domain, count, 1 + 1000 * step + k).to(self.size)
                X = X.repeat(math.ceil(count / len(X)) if inequality.is_directional else 1, 1)
                directions = self._directions(inequality, conditioned, draws, X)
                candidates = Points.at(inequality, X, directions)
                predictive = conditioned.read([candidates.rows])
                chance = self._chance(candidates, predictive, draws)
                chances[inequality], used = chance.mean().item(), sum(len(x) for x, _ in own)
                budget = self.budget(inequality, chances[inequality])
                room = min(budget - used, max(used, math.ceil(budget / 20), 6))
                if chances[inequality] > TOLERATED / 8 and room > 0 and step < _MOST_ROUNDS:
                    best, grew = self._spread(predictive, chance, conditioned, room), True
                    own.append((X[best], None if directions is None else directions[best]))
            if not grew:
                break
            # One block for each inequality, since the cost of a covariance is mostly that of its blocks.
            chosen = [self._joined(inequality, own) for inequality, own in places.items() if own]
            conditioned, gaussian = impose(*base, chosen, hard=True)
        return chosen, chances

    def _joined(self, inequality: Inequality, places: Sequence[tuple[Tensor, Tensor | None]]) -> Points:
        directions = [each for _, each in places if each is not None]
        points = Points.at(
            inequality, torch.cat([X for X, _ in places]), torch.cat(directions) if directions else None
        )
        # Where equations leave the function no freedom, their own error must not make an inequality active.
        return points.widened(self._margin(points) / 10)

    def _margin(self, points: Points) -> Tensor:
        return TOLERANCE * typical(points.inequality, points.rows.X, self.size, self.domain)

    def _directions(
        self, inequality: Inequality, conditioned: Conditioned, draws: Tensor, X: Tensor
    ) -> Tensor | None:
        """For joint curvature, the worst direction at each point, under one of the draws."""
        if not inequality.is_directional:
            return None
        predictive = conditioned.read([Rows(X, entry, inequality.output) for entry in inequality.entries()])
        own = draws[torch.arange(len(X), device=X.device) % len(draws)].repeat(len(inequality.entries()), 1)
        entries = (predictive.offset + (predictive.features * own).sum(-1)).reshape(-1, len(X)).T
        return inequality.worst(entries, self.domain.bounds.diff(dim=0)[0].to(X))[0]

    def _chance(self, points: Points, predictive: PredictiveTerms, draws: Tensor) -> Tensor:
        """The probability that each row is broken."""
        centers = predictive.offset + draws @ predictive.features.T
        scale = (
            predictive.variance() if predictive.variance else torch.zeros_like(predictive.offset)
        ).sqrt() + 1e-300
        wide = points.widened(self._margin(points) + SOFT_REACH * (points.inequality.softness or 0.0))
        return (
            torch.special.ndtr((wide.lower - centers) / scale)
            + torch.special.ndtr((centers - wide.upper) / scale)
        ).mean(0)

    def _spread(
        self, predictive: PredictiveTerms, chance: Tensor, conditioned: Conditioned, count: int
    ) -> Tensor:
        """The indices of up to `count` likely violations, each discounted by its correlation with those before."""
        if predictive.covariance is None:
            root = predictive.features @ conditioned.root[0]
            covariance = root @ root.T
        else:
            covariance = predictive.covariance()[0]
        scale = covariance.diagonal().clamp_min(1e-300).sqrt()
        discount = 1 - (covariance / scale / scale[:, None]).clamp(0, 1) ** 2
        # Among certain violations, rounding must not choose.
        score = chance * (
            1 - 1e-6 * torch.linspace(0, 1, len(chance), dtype=chance.dtype, device=chance.device)
        )
        best, scores = [], []
        for _ in range(min(count, len(chance))):
            best.append(score.argmax()[None])
            scores.append(score[best[-1]])
            score = (score * discount[best[-1]][0]).index_fill(0, best[-1], -1)
        return torch.cat(best)[torch.cat(scores) >= 1e-2 * scores[0].clamp_max(TOLERATED)]


@dataclass(frozen=True, eq=False)
class VirtualPoints(Mechanism):
    """Takes whatever is left, and what other mechanisms want points for.

    Attributes:
        covered: The inequalities that those guarantee.
    """

    name = "virtual points"
    reason = "they take any inequality, and inform the function where a draw is only moved afterwards"
    everywhere = False
    restricts = True

    covered: Collection[Inequality] = ()

    @classmethod
    def takes(cls, context: Context, earlier: Sequence[Mechanism]) -> list[Inequality]:
        holders = {each: mechanism for mechanism in earlier for each in mechanism.inequalities}

        def needs_points(inequality: Inequality) -> bool:
            if inequality in holders:
                return holders[inequality].wants_points(inequality)
            # Searching all directions covers those of the axes.
            is_implied = inequality.source.is_joint and not inequality.is_directional
            return has_own_points(inequality) or context.coupling is not None or not is_implied

        return list(filter(needs_points, context.inequalities))

    @classmethod
    def choose(cls, context: Context, earlier: Sequence[Mechanism]) -> Mechanism | None:
        covered = {each for mechanism in earlier for each in mechanism.inequalities}
        return cls(context, taken, covered) if (taken := cls.takes(context, earlier)) else None

    def restrict(self, problem: Problem, notes: list[str]) -> Problem:
        conditioned, gaussian, context = problem.conditioned, problem.gaussian, self.context
        given = filter(has_own_points, self.inequalities)
        points = [Points.at(each, each.source.points(context.domain).to(context.data.y)) for each in given]
        if searched := [each for each in self.inequalities if not has_own_points(each)]:
            size = torch.stack(
                [context.size(conditioned, k) for k in {each.output for each in searched}]
            ).min()
            search = PointSearch(searched, context.domain, size, self._draw, self.covered, context.policy)
            found, chances = search.run(*impose(conditioned, absorbed(gaussian), points, hard=True))
            self._report(found, chances, notes)
            points += found
        return Problem(*impose(conditioned, gaussian, points), [*problem.points, *points])

    def _draw(self, gaussian: ConstrainedGaussian) -> Tensor:
        solver, inference, seed = self.context.solver, self.context.inference, self.context.seed
        if not len(gaussian.polytope.A):
            return Gaussian(gaussian.loc[0], gaussian.root[0]).sample(_SEARCH_DRAWS, seed=seed)
        projects = isinstance(inference or default_inference(solver), Projection)
        with silenced(ConstraintWarning):  # these draws only guide the search
            return (Projection() if projects else Truncation())(gaussian).sample(_SEARCH_DRAWS, seed=seed)

    def _report(self, points: Sequence[Points], chances: dict[Inequality, float], notes: list[str]) -> None:
        for source in dict.fromkeys(each.source for each in chances):
            own = [
                chance
                for each, chance in chances.items()
                if each.source is source and each not in self.covered
            ]
            if own and (share := sum(own) / len(own)) > TOLERATED:
                count = sum(len(each.rows) for each in points if each.inequality.source is source)
                notes.append(
                    f"{source} has spent its {count} virtual points, and draws still break it at about "
                    f"{share:.0%} of other points"
                )
                warn(f"{notes[-1]}. Raise its num_points=.", ApproximationWarning)


def has_own_points(inequality: Inequality) -> bool:
    """Whether the user's points alone say where it is imposed."""
    return inequality.source.at is not None and not inequality.is_directional

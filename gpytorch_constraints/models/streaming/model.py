"""A model from data that are never held whole, read by one process or shared among several."""

import copy
import functools
import operator
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpytorch_constraints._utils.checks import require_flag
from gpytorch_constraints._utils.ranks import has_group, together
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.domains.box import as_domain
from gpytorch_constraints.models.gp.output_gp import OutputGP
from gpytorch_constraints.models.inputs.data import Data
from gpytorch_constraints.models.inputs.names import Names
from gpytorch_constraints.models.observations.statistics import SufficientStatistics, merged
from gpytorch_constraints.models.observations.streamed import StreamedObservations
from gpytorch_constraints.models.planning.knots import finest_needed
from gpytorch_constraints.models.planning.options import ModelOptions, check_constraints
from gpytorch_constraints.models.planning.planner import plan_gps
from gpytorch_constraints.models.policy import Plan
from gpytorch_constraints.models.solvers.basis.solver import alike
from gpytorch_constraints.models.streaming.batches import Layout, Sketch
from gpytorch_constraints.models.streaming.frames import read_columns, resolved
from gpytorch_constraints.models.streaming.shard import Shard

T = TypeVar("T")


class Streaming:
    """`from_batches`, for a model that can be built from checked `Data`."""

    @classmethod
    def from_batches(
        cls,
        batches: Iterable[Any],
        constraints: Any = (),
        *,
        domain: Any,
        distributed: bool = False,
        **keywords: Any,
    ) -> Self:
        """A model from one pass over batches of data, of which it keeps the statistics and a small sample.

        The noise must be Gaussian, and the prior have finitely many coefficients. The default is a spline
        in up to three inputs.

        Args:
            batches: A `DataLoader`, generator or list of `(X, Y)` or `(X, Y, Yvar)`, shaped as in the
                constructor. One batch with no rows gives a model that a saved state can be loaded into.
            constraints: What is known about the function.
            domain: `2 x d` bounds, a `domains` object or the range of each column, which must hold every point.
            distributed: Whether `batches` is this rank's share of the data in a `torch.distributed` job.
                Every rank must make the call, and each gets the model of all the shares.
            **keywords: Those of the constructor, but for `train_Yvar`.

        Example:
            >>> model = ConstrainedGP.from_batches(loader, [Increasing(0)], domain=(0, 1)).fit()
        """
        require_flag(distributed, "distributed")
        if distributed and not has_group():
            raise ValueError(
                "distributed=True needs a job to have been joined. Start the script with torchrun, and call "
                "torch.distributed.init_process_group() first."
            )
        with torch.inference_mode(False):
            return _build(cls, batches, constraints, domain, keywords, together if distributed else _alone)


def _alone(work: Callable[[], T], job: str) -> list[T]:
    return [work()]


def _checked_options(domain: Any, keywords: dict[str, Any]) -> ModelOptions:
    """The checked options, none of which depends on the data any more."""
    given = vars(ModelOptions())
    if unknown := sorted(keywords.keys() - given.keys()):
        raise TypeError(
            f"from_batches takes no {unknown[0]}=. Its options are {sorted(given)}, and known variances come "
            "as the third item of each batch."
        )
    options = ModelOptions(**{**given, **keywords, "domain": as_domain(domain, "domain")})
    likelihoods = options.likelihood if isinstance(options.likelihood, Iterable) else [options.likelihood]
    if not all(each is None or isinstance(each, GaussianLikelihood) for each in likelihoods):
        raise ValueError(
            "Only Gaussian data have statistics of a fixed size, so likelihood must be a GaussianLikelihood or "
            "be left out. Known variances come as the third item of each batch."
        )
    if options.noise in ("varying", "robust"):
        raise ValueError(
            f'noise="{options.noise}" needs the rows of the data, which a model from batches does not keep.'
        )
    if not (options.outcome_transform is None or type(options.outcome_transform) is Standardize):
        raise ValueError(
            "With batches, outcome_transform can only be Standardize. Transform Y in the loader."
        )
    if isinstance(options.input_transform, InputTransform):
        # It must be known before the pass, so it learns from the corners of the domain.
        transform = copy.deepcopy(options.input_transform)
        corners = options.domain.bounds.to(next(transform.buffers(), options.domain.bounds).device)
        try:
            transform.to(corners)(corners)
        except Exception as error:
            raise ValueError(f"input_transform does not fit the domain {options.domain}: {error}") from error
        options = replace(options, input_transform=transform.eval())
    return options


@dataclass(frozen=True, eq=False)
class _Report:
    """What a rank that had a batch tells the others. `like` has the columns of its batches, and no rows."""

    like: Data
    layout: Layout
    sketch: Sketch


def _require_alike(reports: Sequence[tuple[str, _Report | None]]) -> None:
    filled = [(rank, str(report.layout)) for rank, (_, report) in enumerate(reports) if report is not None]
    for described in ([(rank, terms) for rank, (terms, _) in enumerate(reports)], filled):
        for rank, text in described:
            if text != described[0][1]:
                raise ValueError(
                    f"Rank {rank} has {text}, but rank {described[0][0]} has {described[0][1]}. Make them alike."
                )
    if not filled:
        raise ValueError(
            "batches is empty; a generator can be read only once. For a model to load a saved state into, pass "
            "one batch with the right columns and no rows."
        )


def _numbers(constraint: Constraint, domain: Domain) -> str:
    """A constraint in words, with a checksum of what they leave out: its points, and bounds that are functions."""
    probe = domain.sample(16, seed=0)
    tables = [end for each in constraint.inequalities() for end in each.bounds(probe)]
    tables += [value for value in vars(constraint).values() if isinstance(value, Tensor)]
    text = " ".join(f"{number:.9g}" for table in tables for number in table.flatten().tolist())
    return f"{constraint} with checksum {zlib.crc32(text.encode()):08x}"


def _build(
    cls: Any, batches: Any, constraints: Any, domain: Any, keywords: dict[str, Any], everywhere: Callable
) -> Any:
    """`everywhere(work, job)` gives the result of `work` on each rank. Nothing else may fail on one alone."""
    shard, names = Shard(Plan()), Names()

    def read() -> tuple[str, _Report | None]:
        nonlocal names
        encoded, names = read_columns(batches)
        checked, box = resolved(names, check_constraints(constraints), domain)
        with names.in_errors():
            shard.read(encoded, checked, _checked_options(box, keywords))
        numbers = [_numbers(constraint, shard.options.domain) for constraint in checked]
        terms = f"the domain {shard.options.domain.bounds.tolist()} and {numbers}"
        if shard.like is None or shard.sketch is None:
            return terms, None
        layout = replace(Layout.of(shard.like), device=torch.device(shard.like.X.device.type), names=names)
        return terms, _Report(_empty(shard.like, torch.device("cpu")), layout, shard.sketch)

    reports = everywhere(read, "reading its batches")
    _require_alike(reports)
    filled = [report for _, report in reports if report is not None]
    sketch = functools.reduce(operator.add, (report.sketch for report in filled))
    built: list[Any] = []

    def summarise() -> list[list[SufficientStatistics]]:
        if shard.like is None:
            shard.start(_empty(filled[0].like, filled[0].layout.device))
        return shard.summaries(sketch)

    shares = everywhere(summarise, "summing its rows")

    def assemble() -> tuple[list[Tensor], list[Tensor]]:
        assert shard.like is not None
        built.append(_assemble(cls, shard, sketch, replace(filled[0].like, X=shard.like.X), shares))
        fingerprints = [gp.data.fingerprint.cpu() for gp in built[0].gps]
        return [parameter.detach().cpu() for parameter in built[0].parameters()], fingerprints

    (first, fingerprints), *others = everywhere(assemble, "building its model")
    for rank, (own, marks) in enumerate(others, start=1):
        if [p.shape for p in own] != [p.shape for p in first] or not all(map(alike, marks, fingerprints)):
            raise ValueError(f"Ranks 0 and {rank} were given different priors. Pass the same options on all.")
    # Modules that start at random values would otherwise lead each rank to a fit of its own.
    for parameter, value in zip(built[0].parameters(), first, strict=True) if others else ():
        parameter.data.copy_(value)
    built[0]._names = filled[0].layout.names
    return built[0]


def _empty(like: Data, device: torch.device) -> Data:
    X, Y = (table.new_zeros(0, table.shape[1], device=device) for table in (like.X, like.Y))
    return replace(like, X=X, Y=Y, Yvar=None if like.Yvar is None else Y)


def _assemble(
    cls: Any, shard: Shard, sketch: Sketch, like: Data, shares: Sequence[list[list[SufficientStatistics]]]
) -> Any:
    """`shares` has, for each rank and output, a summary for each of the shard's candidate bases."""
    sample, device = sketch.sample(like), like.X.device
    summaries, bases = [], []
    for j, parts in enumerate(zip(*shares, strict=True)):
        totals = [merged([part.to(device) for part in each]) for each in zip(*parts, strict=True)]
        if shard.grid is None:
            summaries.append(totals[0])
            continue
        typical = 1.0 if sample.Yvar is None else (totals[0].log_weights / max(sketch.count, 1)).exp().item()
        basis, summary = finest_needed(
            zip(shard.candidates, totals, strict=True), 1e-10 * sketch.squares[j].item() / typical
        )
        summaries.append(summary)
        bases.append(copy.deepcopy(basis))
    if shard.grid is not None:
        shard.grid.warn_if_crowded(sketch)
    rows = sketch.stand_in(sample)
    if not sketch.count:  # transforms need rows to learn from, until a saved state replaces what they found
        rows = replace(shard.trial, dtype=like.dtype, precision=like.precision)
    model = cls(replace(rows, bases=bases), None, shard.constraints, **vars(shard.options))
    model._training_data = None
    for j, (gp, summary) in enumerate(zip(model.gps, summaries, strict=True)):
        gp._observations[0] = observed = StreamedObservations(gp.data, sample.columns([j]))
        gp.forget()
        observed.keep(
            shard.settled(j, summary, gp.solver, observed), gp.solver.fingerprint(observed, len(observed))
        )
    return model


def without_rows(
    like: Data, constraints: Sequence[Constraint], options: ModelOptions, plan: Plan
) -> list[OutputGP]:
    """GPs for batches with the columns of `like`, into which the state of such a model can be loaded."""
    shard, empty = Shard(plan), _empty(like, like.X.device)
    shard.constraints, shard.options = constraints, options
    shard.start(empty)
    gps = plan_gps(
        replace(shard.trial, bases=list(map(copy.deepcopy, shard.trial.bases))), constraints, options, plan
    )[1]
    for j, gp in enumerate(gps):
        gp._observations[0] = StreamedObservations(gp.data, empty.columns([j]))
    return gps

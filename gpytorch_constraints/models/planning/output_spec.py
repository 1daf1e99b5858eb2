"""What is known about one output, or several that share a GP, when the prior is chosen."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from gpytorch_constraints.bases import SplineBasis
from gpytorch_constraints.constraints.base import Constraint
from gpytorch_constraints.domains.base import Domain
from gpytorch_constraints.inference import Inference
from gpytorch_constraints.models.gp.initial_values import InitialValues
from gpytorch_constraints.models.observations.base import Observations, training_of
from gpytorch_constraints.models.planning import defaults
from gpytorch_constraints.models.policy import Policy
from gpytorch_constraints.models.priors.prior import Prior
from gpytorch_constraints.models.priors.transforms import Units
from gpytorch_constraints.models.solvers.base import Solver


@dataclass(frozen=True, eq=False)
class OutputSpec:
    """One column of Y, or several that constraints or a kernel tie together.

    Attributes:
        observations: Its training data, then its other Gaussian information.
        inference: `None` stands for `"auto"`.
        level: A typical value of the Gaussian function, or for tied outputs one for each.
        scale: By how much that function varies.
        is_approximate: Whether an approximate solver was asked for, which rules out a default spline or grid.
        has_default_domain: Whether the user gave no `domain`.
        policy: The thresholds to choose by.
        basis: The default splines, if they were settled while the data streamed past.
        categorical: For each input that is unordered categories, how many it has. See `kernels.categorical`.
    """

    outputs: list[int]
    observations: list[Observations]
    constraints: Sequence[Constraint]
    domain: Domain
    units: Units
    inference: Inference | None
    initial_values: InitialValues
    level: Tensor
    scale: Tensor
    basis: SplineBasis | None = None
    is_approximate: bool = False
    has_default_domain: bool = False
    policy: Policy = field(default_factory=Policy)
    categorical: Mapping[int, int] = field(default_factory=dict)

    @property
    def output(self) -> int:
        return self.outputs[0]

    @property
    def data(self) -> Observations:
        """The training data."""
        return training_of(self.observations)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box that a default kernel sees."""
        return self.units.warped(self.domain.bounds.to(self.level)).sort(0).values

    @property
    def _width(self) -> Tensor:
        return self.bounds.diff(dim=0)[0] / self.units.scale

    def mean(self, given: Mean | None, *, learned: bool) -> tuple[Mean, Mean]:
        """The mean that the user sees, and the same in the user's units. The default may be `learned`."""
        if given is None:
            mean = defaults.default_mean(self.level, learned=learned)
            if learned:
                self.initial_values.add_mean(mean, self._width, self.level, self.scale)
            return mean, mean
        level, amplitude = self.units.level[self.output], self.units.amplitude[self.output]
        self.initial_values.add_mean(
            given.to(self.level), self._width, (self.level - level) / amplitude, self.scale / amplitude
        )
        self.initial_values.defaults_only = False
        return given, self.units.mean(given, self.output)

    def suggest(self, kernel: Kernel) -> None:
        """Give a user's kernel starting values from the data."""
        seen = (self.bounds - self.units.offset) / self.units.scale
        self.initial_values.add_kernel(kernel, seen, self.scale / self.units.amplitude[self.output])


class Built(NamedTuple):
    """The exact solver of a prior, and the kernel and mean that the user sees."""

    solver: Solver
    kernel: Kernel
    mean: Mean


@dataclass(frozen=True)
class PriorKind:
    """One way to make the prior of an output. Both functions take the user's kernel, or `None`.

    Attributes:
        reason: Why it should be taken, or `None` if it should not.
        build: Takes the user's mean too. It gives `None` if the data or the kernel rule this prior out.
        enforces: Whether it is what makes a constraint hold, so that no saved choice may replace it.
    """

    reason: Callable[[OutputSpec, Kernel | None], str | None]
    build: Callable[[OutputSpec, Kernel | None, Mean | None], Built | None]
    enforces: bool = False


def kernel_prior(
    spec: OutputSpec, kernel: Kernel | None, mean: Mean | None, default: Callable[..., Kernel]
) -> tuple[Prior, Kernel, Mean]:
    """The prior of the user's modules or else the defaults, and the kernel and mean that the user sees."""
    mean, user_mean = spec.mean(mean, learned=kernel is not None)
    if kernel is not None:
        return Prior(user_mean, spec.units.kernel(kernel.to(spec.data.X), spec.output)), kernel, mean
    kernel = default(spec.bounds, spec.units.warped(spec.data.X), spec.scale, spec.constraints)
    return Prior(user_mean, spec.units.kernel(kernel, None)), kernel, mean

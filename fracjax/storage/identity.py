"""Telling whether something stored belongs to a job, across upgrades.

`job_id` covers what the model computes, in JAX's own words. Another version of JAX may word that differently, and then
the job's text and the model's definition decide.
"""

import json
import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import yaml

Attrs = Mapping[str, Any]


class Likeness(Enum):
    SAME = auto()
    SAME_SOURCE = auto()  # but Python code may read values that its source does not show
    DIFFERENT = auto()


def likeness(stored: Attrs, wanted: Attrs) -> Likeness:
    if stored["job_id"] == wanted["job_id"]:
        return Likeness.SAME
    if _jax_versions(stored) == _jax_versions(wanted):
        return Likeness.DIFFERENT
    try:
        if _settings(stored) != _settings(wanted) or stored["model_definition"] != wanted["model_definition"]:
            return Likeness.DIFFERENT
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, RecursionError):
        return Likeness.DIFFERENT
    model = yaml.safe_load(wanted["job"])["model"]
    has_code = "(Python)" in wanted["job"] or (isinstance(model, str) and ":" in model)
    return Likeness.SAME_SOURCE if has_code else Likeness.SAME


def _jax_versions(attrs: Attrs) -> list[str]:
    return re.findall(r"\bjax(?:lib)? ([^,]+)", str(attrs.get("versions", "")))


def _settings(attrs: Attrs) -> str:
    """The job without its model and picture. The order of the axes counts, and that of the parameters does not."""
    job = {key: value for key, value in yaml.safe_load(attrs["job"]).items() if key not in ("model", "plot")}
    return json.dumps(job | {"params": sorted(job["params"].items())})


def part_label(attrs: Attrs) -> str:
    """Parts may be merged only if they have the same label: one job, by one arithmetic."""
    return " | ".join(str(attrs[key]) for key in ("job_id", "numerics", "engine", "chosen_dt", "gpu") if key in attrs)

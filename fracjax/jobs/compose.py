"""A job file and the command line's overrides, put together by Hydra.

Hydra's grammar is narrower than what people type, so keys and values are escaped on the way in and restored after.
"""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from fracjax.environment.lazy import LazyModule
from fracjax.errors import InputError, unknown
from fracjax.jobs import shipped
from fracjax.jobs.jobfile import parse_yaml
from fracjax.jobs.outputs import RESULT_SUFFIXES

# Importing and starting Hydra is a sixth of a small job, and most jobs give it nothing to do.
hydra, omegaconf, config_store, global_hydra, overrides_parser = map(
    LazyModule,
    (
        "hydra",
        "omegaconf",
        "hydra.core.config_store",
        "hydra.core.global_hydra",
        "hydra.core.override_parser.overrides_parser",
    ),
)
_WORD = re.compile(r"[A-Za-z0-9_.+-]+")  # Hydra's grammar reads no sweep, list or interpolation in it
CONFIG_NAME = "fracjax_job"
GROUPS = ("solver", "sampler", "cluster")


def _escape(text: str, unsafe: str) -> str:
    return re.sub(unsafe, lambda match: f"_U{ord(match[0]):06x}_", text)


def _escape_key(key: str) -> str:
    return _escape(key, r"[^A-Za-z0-9_]")


def _escape_value(text: str) -> str:
    return _escape(text, r"[$?\\]")  # so that OmegaConf sees no interpolation and no missing value


def unescape(text: str) -> str:
    return re.sub(r"_U([0-9a-f]{6})_", lambda match: chr(int(match[1], 16)), text)


def _mapped(data: Any, on_key: Any, on_text: Any) -> Any:
    if isinstance(data, dict):
        return {on_key(str(key)): _mapped(value, on_key, on_text) for key, value in data.items()}
    if isinstance(data, list):
        return [_mapped(value, on_key, on_text) for value in data]
    return on_text(data) if isinstance(data, str) else data


@dataclass(frozen=True)
class Override:
    """One `key=value` of the command line."""

    path: tuple[str, ...]
    value: str
    for_hydra: str
    is_sweep: bool

    @property
    def key(self) -> str:
        return ".".join(self.path)

    @property
    def sets_a_word(self) -> bool:
        """Whether it only gives one key of the job a single number or word."""
        is_key = self.for_hydra.startswith("++") and self.path[0] not in ("hydra", "defaults")
        return (
            is_key and self.path != ("sampler", "kind") and self.value != "null" and bool(_WORD.fullmatch(self.value))
        )

    @property
    def count(self) -> int:
        """How many values it gives."""
        parsed = overrides_parser.OverridesParser.create().parse_override(self.for_hydra)
        return sum(1 for _ in parsed.sweep_iterator()) if parsed.is_sweep_override() else 1

    @classmethod
    def parse(cls, text: str) -> "Override":
        key, equals, value = text.partition("=")
        deleting, key = key.startswith("~"), key.lstrip("+~")
        if not key or not (equals or deleting):
            raise InputError(f"'{text}' is not an override. Write key=value with no spaces, as in params.gamma=0.01.")
        # `initial.x` and `order.x` are single names of axes.
        path = tuple(
            re.findall(
                r"(?:(?<=^over\.)|(?<=^plot\.at\.))(?:initial|order)\.(?!(?:start|stop|num|log)$)[^.]+|[^.]+", key
            )
        )
        if not path:
            raise InputError(f"'{text}' names no key.")
        if key in GROUPS and not value.startswith("{") and not deleting:
            value = value.lower()
            presets = sorted(file.stem for file in (shipped.folder("configs") / key).glob("*.yaml"))
            for name in value.split(","):
                if name not in presets:
                    raise unknown(key, "preset", name, presets)
            return cls(path, value, f"{key}={value}", "," in value)
        if re.match(r"hydra[./]", key):
            return cls(path, value, text, False)
        escaped = ".".join(map(_escape_key, path))
        if deleting:
            return cls(path, value, f"~{escaped}", False)
        written, is_sweep = _hydra_value(key, value)
        return cls(path, value, f"++{escaped}={written}", is_sweep)


def _hydra_value(key: str, value: str) -> tuple[str, bool]:
    """The value in Hydra's grammar, and whether it is a sweep."""
    if re.match(r"range\(.*\.", value):
        raise InputError(
            f"{key}: rounding decides where a range of decimals ends. List the values, or sweep it under `over`."
        )
    if key == "output" and _is_one_file(value):
        return _quoted(value), False
    try:
        if (
            not _WORD.fullmatch(value)
            and overrides_parser.OverridesParser.create().parse_override(f"key={value}").is_sweep_override()
        ):
            return _escape_value(value), True
    except (hydra.errors.HydraException, RecursionError):
        if re.fullmatch(r"[^,(\[{]+(,[^,(\[{]+)+", value) and key not in ("output", "plot.title"):
            return ",".join(_quoted(item) for item in value.split(",")), True
    if value[:1] in ("[", "{", "'", '"') or value in ("", "null"):
        return _quoted(parse_yaml(value, key)), False
    return _quoted(value), False


def _is_one_file(text: str) -> bool:
    """Whether its commas are part of a name, as in `runs,old/a.h5`. In a list, every name has a suffix or none has."""
    *others, last = (item.lower().endswith(RESULT_SUFFIXES) for item in text.split(","))
    return last and not all(others)


def _quoted(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_escape_key(key)}:{_quoted(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_quoted, value)) + "]"
    return "null" if value is None else "'" + _escape(value, r"[$?\\'\x00-\x1f]") + "'"


def _make_room(job: dict[str, Any], overrides: list[Override]) -> dict[str, Any]:
    """Drop what an override replaces with another shape or kind, which Hydra would try to merge with it."""
    job = copy.deepcopy(job)
    if isinstance(over := job.get("over"), dict):  # `initial: {x: [...]}` is another way to write `initial.x`
        for kind in ("initial", "order"):
            if isinstance(over.get(kind), dict) and not over[kind].keys() & {"start", "stop", "num"}:
                over.update({f"{kind}.{name}": values for name, values in over.pop(kind).items()})
    for override in overrides:
        if override.key in ("sampler", "sampler.kind") and isinstance(job.get("sampler"), dict):
            if (
                not override.value.startswith("{")
                and override.value.lower() != str(job["sampler"].get("kind", "stroboscopic")).lower()
            ):
                job["sampler"] = {}
        elif override.for_hydra.startswith("++") and override.path[0] != "hydra":
            section = job
            for name in override.path[:-1]:
                if section.get(name) is not None and not isinstance(section[name], dict) and name != "plot":
                    raise InputError(
                        f"{override.key}: the job gives {name} as {section[name]!r:.40}, so set {name} as a whole."
                    )
                if not isinstance(section.get(name), dict):
                    section[name] = {}
                section = section[name]
            last = override.path[-1]
            if isinstance(section.get(last), list) or (
                isinstance(section.get(last), dict) and not override.value.startswith("{")
            ):
                section[last] = None
    return job


@contextmanager
def _hydra_to_ourselves() -> Iterator[None]:
    """A program that calls `run` may be a Hydra application itself."""
    theirs = global_hydra.GlobalHydra.instance().hydra
    global_hydra.GlobalHydra.instance().clear()
    try:
        yield
    finally:
        global_hydra.GlobalHydra.instance().hydra = theirs


@contextmanager
def hydra_session(job: dict[str, Any], overrides: list[Override]) -> Iterator[None]:
    """Hydra, with the job as its primary config and configs/ as its groups. Its errors become plain messages."""
    job = _make_room(job, overrides)
    own = job.pop("hydra", None)
    if "defaults" in job:
        raise InputError("defaults: a job file stands alone. Choose presets on the command line, as in solver=exact.")
    try:
        node = {
            "defaults": ["base", "_self_", *({group: None} for group in GROUPS)],
            **_mapped(job, _escape_key, _escape_value),
        }
        config_store.ConfigStore.instance().store(CONFIG_NAME, node | ({"hydra": own} if own else {}))
        with (
            _hydra_to_ourselves(),
            hydra.initialize_config_dir(str(shipped.folder("configs")), version_base="1.3", job_name="fracjax"),
        ):
            yield
    except (hydra.errors.HydraException, omegaconf.errors.OmegaConfBaseException) as error:
        lines = unescape(f"{error} {error.__cause__ or ''}").strip().splitlines()
        if "submitit" in lines[0]:
            raise InputError(
                "cluster: needs Hydra's submitit launcher. Install fracjax with its `cluster` extra."
            ) from error
        raise InputError(f"overrides: {' '.join(line.strip() for line in lines[:2])}") from error


def composed(job: dict[str, Any], overrides: list[Override]) -> dict[str, Any]:
    """The job with its overrides, for a single run."""
    for override in overrides:
        if override.is_sweep:
            raise InputError(
                f"{override.key}={override.value}: a comma makes several runs. "
                "Add -m for that, write a decimal with a point, "
                "put a list in [brackets], or quote text."
            )
    nests = any(one.path == other.path[: len(one.path)] for one, other in permutations(overrides, 2))
    if nests or job.keys() & {"hydra", "defaults"} or not all(each.sets_a_word for each in overrides):
        return by_hydra(job, overrides)
    job = _make_room(job, overrides)
    for override in overrides:
        section = job
        for name in override.path[:-1]:
            section = section[name]
        section[override.path[-1]] = override.value
    return _with_references(job)


def by_hydra(job: dict[str, Any], overrides: list[Override]) -> dict[str, Any]:
    with hydra_session(job, overrides):
        return plain(hydra.compose(CONFIG_NAME, [override.for_hydra for override in overrides]))


def plain(config: Any) -> dict[str, Any]:
    """Hydra's config as plain data. No resolver runs."""
    return _with_references(_mapped(omegaconf.OmegaConf.to_container(config, resolve=False), unescape, unescape))


def _with_references(job: dict[str, Any]) -> dict[str, Any]:
    """Each ${a.b} is replaced by that key's value."""

    def value_of(match: re.Match[str]) -> str:
        found: Any = job
        for name in match[1].split("."):
            found = found.get(name) if isinstance(found, dict) else None
        if found is None or isinstance(found, dict | list) or "${" in str(found) or len(str(found)) > 200:
            raise InputError(f"{match[0]}: only a key of this job that holds a short plain value can be referred to.")
        return str(found)

    return dict(_mapped(job, str, lambda text: re.sub(r"\$\{([A-Za-z_][^{}]*)\}(?![^$]*\$(?!\{))", value_of, text)))

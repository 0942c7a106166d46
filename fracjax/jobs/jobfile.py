"""Reading a job file as people save it. Every value stays text until the schema says what it should be."""

import codecs
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from fracjax import limits
from fracjax.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": None, "\u200b": None, "\x1a": None})
_UNREAD = "\ufffd"


def read_job_file(path: Path) -> dict[str, Any]:
    """Nested dicts and lists of text, with None for an empty value."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.JOB_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if len(data) > limits.JOB_BYTES:
        raise InputError(
            f"{path}: is over the limit of {limits.JOB_BYTES:,} bytes. Give long axes as start, stop and num."
        )
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path}: is a results file, not a job. `fracjax info FILE --job` prints its job.")
    job = _despite_comments(data, path) or parse_yaml(_decode(data, path), str(path))
    if not isinstance(job, dict):
        raise InputError(f"{path}: a job is a list of `key: value` lines, starting with `model:`.")
    return job


def _despite_comments(data: bytes, path: Path) -> Any:
    """The job, if it is UTF-8 but for bytes in its comments. Otherwise None."""
    if b"\0" in data or data.decode(errors="ignore").encode() == data:
        return None
    after_hash = re.compile(rb"(?:^|(?<=\s))#[^\r\n]*")
    marked = after_hash.sub(
        lambda found: re.sub(rb"[^\t -~]", _UNREAD.encode(), found[0]), data.removeprefix(codecs.BOM_UTF8)
    )
    try:
        job = parse_yaml(marked.decode(), str(path))
    except UnicodeDecodeError:
        return None
    return None if _UNREAD in str(job) else job  # then a # was inside quotes, and began no comment


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Western text has accents here and there. Long runs of high bytes are another alphabet, or damaged UTF-8.
    if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", data.replace(b"\xa0", b" ")):
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            warn(f"{path} is not UTF-8, so it is read as Windows-1252.")
            return text
    raise InputError(f"{path}, line {line}: the text is not UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def parse_yaml(text: str, source: str) -> Any:
    text = re.sub(r"\r\n?", "\n", text).translate(_LOOKALIKES)
    indents = [indent for indent in re.findall(r"^[ \t]*(?=[^\s#])", text, re.MULTILINE) if indent]
    if not (any("\t" in indent for indent in indents) and any(" " in indent for indent in indents)):
        return _parse(text.expandtabs(4), source)
    # Tabs among spaces are read only if every usual tab width that parses gives the same job.
    readings, failure = [], None
    for width in (2, 4, 8):
        try:
            readings.append(_parse(text.expandtabs(width), source))
        except InputError as error:
            failure = error
    if not readings or any(reading != readings[0] for reading in readings):
        raise InputError(
            f"{source}: its lines are indented with both tabs and spaces. Use spaces only. {failure or ''}".strip()
        )
    return readings[0]


def _parse(text: str, source: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):  # before composing, which recurses
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.JOB_DEPTH:
                raise InputError(f"{source}: is nested over the limit of {limits.JOB_DEPTH} levels.")
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        raise InputError(
            f"{source}, line {mark.line + 1 if mark else '?'}: {error.problem}. "
            "Check the indentation and brackets, start comments with #, and put quotes round text that holds ': "
            "' or starts with a sign such as * or [."
        ) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{source}: is not a text file in YAML ({str(error).splitlines()[0]}).") from None
    if len(documents) > 1:
        raise InputError(f"{source}: holds {len(documents)} YAML documents. Keep one job in a file.")
    return _Builder(source).build(documents[0], 0) if documents else None


class _Builder:
    """Expands aliases under a budget, and refuses what YAML would otherwise misread in silence."""

    def __init__(self, source: str) -> None:
        self.source, self.budget = source, limits.JOB_VALUES

    def error(self, node: yaml.Node, message: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {message}")

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.budget -= 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
        if self.budget < 0 or depth > limits.JOB_DEPTH:
            raise self.error(
                node,
                f"with its aliases expanded, the job is over the limit of {limits.JOB_VALUES:,} values or "
                f"{limits.JOB_DEPTH} levels.",
            )
        if not re.fullmatch(r"tag:yaml.org,2002:(str|seq|map|int|float|bool)", node.tag):
            raise self.error(node, f"the tag {node.tag} is not allowed. Remove it.")
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value in ("", "~", "null") else node.value
        if isinstance(node, yaml.SequenceNode):
            self.refuse_decimal_commas(node)
            return [self.build(item, depth + 1) for item in node.value]
        return self.mapping(node, depth)

    def mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        previous = None
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a plain name.")
            built = self.build(value, depth + 1)
            if key.value in own:
                raise self.error(key, f"'{key.value}' is given twice. Remove one.")
            if built is None and previous is not None and _joined_by_comma(previous, key):
                raise self.comma_error(previous, key)
            if (
                built is None
                and previous is not None
                and str(previous.value).count("(") > str(previous.value).count(")")
            ):
                raise self.error(key, "inside {...} a comma ends the formula. Put quotes round it.")
            if key.value == "<<":
                for parent in reversed(built if isinstance(built, list) else [built]):
                    if not isinstance(parent, dict):
                        raise self.error(key, "<< merges only mappings.")
                    inherited |= parent
            else:
                own[key.value] = built
            previous = value
        return inherited | own

    def refuse_decimal_commas(self, node: yaml.Node) -> None:
        """[1,2,3] and [0.5,1] are lists. [0,95] and [0,5, 1,5] may well be decimals."""
        pairs = list(zip(node.value, node.value[1:], strict=False))
        tight = [
            (left, right)
            for left, right in pairs
            if _joined_by_comma(left, right) and right.value.isdigit() and "." not in left.value
        ]
        spaced = any(right.start_mark.index - left.end_mark.index > 1 for left, right in pairs)
        zeros = [left.value for left, _ in tight].count("0")
        if tight and (
            spaced
            or zeros > 1
            or (zeros and len(pairs) == 1)
            or any(re.match(r"0\d", right.value) for _, right in tight)
        ):
            raise self.comma_error(*tight[0])

    def comma_error(self, left: yaml.Node, right: yaml.Node) -> InputError:
        a, b = left.value, right.value
        return self.error(
            left, f"the comma in {a},{b} is ambiguous. Write {a}.{b} for a decimal, or {a}, {b} with a space in a list."
        )


def _joined_by_comma(left: yaml.Node, right: yaml.Node) -> bool:
    scalars = isinstance(left, yaml.ScalarNode) and isinstance(right, yaml.ScalarNode)
    return (
        scalars
        and right.start_mark.index - left.end_mark.index == 1
        and left.value[-1:].isdigit()
        and right.value[:1].isdigit()
    )

"""TOML files into validated models, with errors that name the place, the value and the fix."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from peakmesh_agent.config.suggestions import suggest as suggest
from peakmesh_agent.timeseries.files.spec import FileSeries
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_agent.timeseries.pattern import Pattern
from peakmesh_agent.timeseries.series import Context, Series
from peakmesh_protocol.errors import InputError

MAX_TOML_BYTES = 64 * 2**20
_MOST_SHOWN = 5
_FIXES = {
    "float_type": "give a number",
    "int_type": "give a whole number",
    "string_type": "give text in quotes",
    "bool_type": "give true or false",
    "finite_number": "give a finite number",
    "list_type": "give a list in [ ]",
    "dict_type": "give a table",
    "model_type": "give a table",
    "model_attributes_type": "give a table",
    "greater_than": "give more than {gt:.12g}",
    "greater_than_equal": "give at least {ge:.12g}",
    "less_than": "give less than {lt:.12g}",
    "less_than_equal": "give at most {le:.12g}",
    "too_short": "give at least {min_length} entries",
    "too_long": "give at most {max_length} entries",
}
_IF_QUOTED = {
    "float_type": ", without quotes or a unit",
    "int_type": ", without quotes",
    "bool_type": ", without quotes",
}
_HUGE_NUMBER = re.compile(r"[=,\[\s][+-]?(0x[0-9A-Fa-f_]{250}|(0[ob])?[0-9_]{300})")
_SYNTAX = (  # Searched for in the parser's message and the line. The first to match is the fix.
    (r"twice|Cannot overwrite|Duplicate", "give each key and table once, and each load a [[load]]"),
    (r"[\xa0\u2000-\u200b\u202f\u3000]", "retype the line, as it has a special kind of space"),
    (r"[“”„‘’]", 'use straight quotes, as in "text"'),
    (r"\n.*\\", "put a path that has backslashes in 'single quotes'"),
    (r"\n.*(\d{4}-\d\d?-\d|=\s*\d\d?:\d\d)", "write a time in full, as 2026-01-14T18:30:00"),
    (r"\n.*=\s*-?\d+,\d", "write decimals with a point, and a list in [ ]"),
    (r"", "write key = value, with text in quotes, numbers bare, and brackets closed"),
)

TableModel = TypeVar("TableModel", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, max_bytes=MAX_TOML_BYTES), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    huge = _HUGE_NUMBER.search(text)
    if huge:  # Python can neither print it nor make a float of it.
        number = text.count("\n", 0, huge.end()) + 1
        raise InputError(
            f"{path}: line {number} has a number with hundreds of digits: shorten it, in "
            f"{_line(text, number)[:40]!r}"
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its lists are nested too deeply: remove brackets") from None
    except ValueError as error:
        found = re.search(r"\(at line (\d+),", str(error))
        line = _line(text, int(found[1])) if found else ""
        fix = next(fix for sign, fix in _SYNTAX if re.search(sign, f"{error}\n{line}"))
        shown = f": {line[:80]!r}" if line else ""
        raise InputError(f"{path}: not valid TOML: {error}{shown}: {fix}") from None


def _line(text: str, number: int) -> str:
    return text.split("\n", number)[number - 1].strip()


def check_format(table: Mapping[str, Any], place: str, newest: int = 1) -> None:
    found = table.get("format", 1)
    if type(found) is not int or found < 1:
        raise InputError(
            f"{place}: format is {found!r:.40}: write format = {newest}, as a bare whole number"
        )
    if found > newest:
        raise InputError(
            f"{place}: format is {found!r:.40}, and this peakmesh reads format {newest}: "
            "upgrade peakmesh, or correct the key"
        )


def check_keys(table: Mapping[str, Any], known: Iterable[str], place: str) -> None:
    known = {*known}
    for key in table:
        if key not in known:
            raise InputError(f"{place}: unknown key {key!r:.60}: {suggest(key, known, 'keys')}")


def validate(
    model: type[TableModel], table: Any, place: str, context: Context | None = None
) -> TableModel:
    if isinstance(table, list):
        raise InputError(f"{place} is a list: give one table, under a name in single brackets")
    if not isinstance(table, dict):
        found = "is missing" if table is None else f"is {table!r:.40}"
        raise InputError(f"{place} {found}: give a table with {', '.join(model.model_fields)}")
    try:
        return model.model_validate(table, context=context)
    except ValidationError as error:
        errors = error.errors()
    recased = _with_choices_in_lower_case(table, errors)
    if recased is not None:
        return validate(model, recased, place, context)
    # A misspelt key is also a missing one, and saying that twice would confuse.
    misspelt = {each["loc"][:-1] for each in errors if each["type"] == "extra_forbidden"}
    problems: dict[str, str] = {}
    for each in sorted(errors, key=lambda each: each["type"] != "extra_forbidden"):
        if each["type"] != "missing" or each["loc"][:-1] not in misspelt:
            key = _key_of(each, table)
            problems.setdefault(key, _explain(model, key, each))
    shown = list(problems.values())[:_MOST_SHOWN]
    raise InputError("\n".join(f"{place}: {problem}" for problem in shown))


def _with_choices_in_lower_case(table: Any, errors: list[ErrorDetails]) -> Any:
    """A copy in which a choice such as "HEAT" is as it should be, or None if there is no such."""
    for error in errors:
        facts = error.get("ctx", {})
        path = error["loc"]
        if error["type"] == "union_tag_invalid":
            path = (*path, "kind")
        typed = facts.get("tag", error["input"])
        choices = str(facts.get("expected_tags", facts.get("expected", "")))
        if isinstance(typed, str) and not typed.islower() and repr(typed.lower()) in choices:
            recased = _replaced(table, path, typed)
            if recased is not table:
                return recased
    return None


def _replaced(value: Any, path: tuple[int | str, ...], typed: str) -> Any:
    """With `typed` at `path` in lower case. The same object if it is not there."""
    if not path:
        return typed.lower() if isinstance(value, str) and value != typed.lower() else value
    step = path[0]
    in_table = isinstance(value, dict) and step in value
    in_list = isinstance(value, list) and isinstance(step, int) and step < len(value)
    if not (in_table or in_list):  # The label of a union's member.
        return _replaced(value, path[1:], typed)
    inner = _replaced(value[step], path[1:], typed)
    if inner is value[step]:
        return value
    copy = value.copy()
    copy[step] = inner
    return copy


def _key_of(error: ErrorDetails, table: Any) -> str:
    """Dotted, counting from 1, and without the labels that pydantic gives a union's members."""
    steps = []
    for at, step in enumerate(error["loc"], 1):
        if isinstance(table, dict) and step in table:
            steps.append(str(step) if str(step).isprintable() else repr(step))
            table = table[step]
        elif isinstance(table, list) and isinstance(step, int) and step < len(table):
            steps.append(str(step + 1))
            table = table[step]
        elif error["type"] == "missing" and at == len(error["loc"]):
            steps.append(str(step))
    return ".".join(steps)


def _explain(model: type[BaseModel], key: str, error: ErrorDetails) -> str:
    kind = error["type"]
    message = error["msg"]
    facts = error.get("ctx", {})
    if kind == "extra_forbidden":
        known = {key for each in _models_at(model, error["loc"][:-1]) for key in each.model_fields}
        if error["loc"][-1] in known:  # Only a series has two forms of table.
            return f"{key} has no place beside daily or weekly: give either a pattern or a file"
        return f"unknown key {key!r:.80}: {suggest(error['loc'][-1], known, 'keys')}"
    if kind == "missing":
        return f"{key} is missing: add it"
    if kind == "union_tag_not_found":
        return f"{key}.kind is missing: add it"
    if kind == "union_tag_invalid":
        return f"{key}.kind is {facts['tag']!r:.60}: give one of {facts['expected_tags']}"
    if kind == "value_error":
        message = message.removeprefix("Value error, ")
        joint = " " if message.startswith(("is ", "has ", "value ")) else ": "
        return f"{key}{joint}{message}" if key else message
    if kind == "list_type" and isinstance(error["input"], dict):
        return f"{key} is one table: give a list of them, each under a name in double brackets"
    if kind in _IF_QUOTED and isinstance(error["input"], dict | list):
        return (
            f"{key} cannot change with time, so it takes no list, pattern or file: {_FIXES[kind]}"
        )
    fix = _FIXES[kind].format(**facts) if kind in _FIXES else message
    if isinstance(error["input"], str):
        fix += _IF_QUOTED.get(kind, "")
    if kind == "less_than_equal" and facts["le"] <= 1 and 1 <= error["input"] <= 100:
        fix += f", so if you mean {error['input']:g} %, write {error['input'] / 100:g}"
    return f"{key} is {error['input']!r:.60}: {fix.replace('Input should', 'it must')}"


def _models_at(model: type[BaseModel], path: tuple[int | str, ...]) -> list[type[BaseModel]]:
    models = [model]
    for step in path:
        fields = [m.model_fields[step] for m in models if step in m.model_fields]
        if fields:
            models = [inner for field in fields for inner in _models_in(field.annotation)]
        else:  # An index, or the kind that picks a member of a union.
            kinds = [(m, m.model_fields["kind"]) for m in models if "kind" in m.model_fields]
            models = [m for m, kind in kinds if step in get_args(kind.annotation)] or models
    return models


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if annotation is Series:
        yield from (FileSeries, Pattern)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)

"""Reading a user's TOML file into a model, with errors that name the key and the mend."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ubms_host.errors import BadInput

MAX_BYTES = 4 << 20

Tables = dict[str, int | str | list[int]]
"""What a section compiles to: the entries of the board's `Config`."""


class Section(BaseModel):
    """A table of a TOML file. A validator's ValueError reaches the user, so it should say the mend."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _true_is_no_number(cls, values: Any) -> Any:
        for key, value in values.items() if isinstance(values, dict) else ():
            wanted = cls.model_fields[key].annotation if key in cls.model_fields else bool
            kinds = {wanted, *get_args(wanted)}
            if isinstance(value, bool) and bool not in kinds and kinds & {int, float}:
                raise ValueError(f"{key} is {str(value).lower()}. Give a number")
        return values


Model = TypeVar("Model", bound=BaseModel)


def find(name_or_path: str | Path, shipped: Mapping[str, Path], kind: str, beside: Path = Path()) -> Path:
    """The shipped file of that name, or else the user's file, which may be relative to `beside`."""
    if str(name_or_path) in shipped:
        return shipped[str(name_or_path)]
    path = beside / name_or_path
    if not path.is_file():
        raise BadInput(
            f"{name_or_path}: no such {kind}. Give a file, or one of: {', '.join(sorted(shipped))}."
        )
    return path


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file, also as Windows saves it: with a byte-order mark, or in UTF-16."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}.") from error
    if len(raw) > MAX_BYTES:
        raise BadInput(
            f"{path}: larger than {MAX_BYTES >> 20} MB, so this is not the TOML file that was meant."
        )
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{path}: line {line} is not UTF-8 text. Save the file as UTF-8.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BadInput(f"{path}: not valid TOML: {error}.") from error


def validate(model: type[Model], values: dict[str, Any], source: str | Path) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A misspelt key is also a missing one; the misspelling is the one to tell.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise BadInput(f"{source}: {_explain(model, first)}") from error


def load(model: type[Model], path: Path, newest_version: int) -> Model:
    return validate(model, read_versioned(path, newest_version), path)


def read_versioned(path: Path, newest_version: int) -> dict[str, Any]:
    values = read_toml(path)
    version = values.get("version", 1)
    if isinstance(version, int) and version > newest_version:
        raise BadInput(
            f"{path}: version {version} is newer than this ubms reads ({newest_version}). Upgrade ubms."
        )
    return values


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    place = error["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if error["type"] == "extra_forbidden":
        known = _keys_at(model, place[:-1])
        close = difflib.get_close_matches(str(place[-1]).lower(), known, 1)
        mend = f"Did you mean {close[0]}?" if close else f"The keys here are: {', '.join(known)}."
        return f"{key}: unknown key. {mend}"
    if error["type"] == "missing":
        return f"{key}: missing. Add it."
    if error["type"] == "value_error":
        message = str(error["ctx"]["error"]).rstrip(".") + "."
    else:
        message = f"{error['msg'].replace('Input should', 'should')}, but is {error['input']!r:.60}."
    return f"{key}: {message}" if key else message


def _keys_at(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        if isinstance(part, str) and part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)

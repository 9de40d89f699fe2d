"""Checking the shape of a parsed file against a pydantic schema, with plain messages."""

from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from mdpsolve._core.errors import InputError, suggestion


class Schema(BaseModel):
    """A section of a file, which knows all its keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                hint = (
                    cls.hint(key) or suggestion(key, known) or f"; the keys are {', '.join(known)}"
                )
                raise ValueError(f"unknown key {key!r}{hint}")
        return data

    @classmethod
    def hint(cls, key: str) -> str:
        """Advice on an unknown key, where something better than its spelling can be said."""
        return ""


_Parsed = TypeVar("_Parsed", bound=Schema)


def parse(schema: type[_Parsed], data: Any) -> _Parsed:
    """Validate ``data``. The error names the first field at fault."""
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
        where = ": ".join(_locate(data, error["loc"]))
        if error["type"] == "missing":
            raise InputError(f"{where} is missing") from None
        cause = {"list_type": "must be a list", "model_type": "must be a section of keys"}.get(
            error["type"], error["msg"].removeprefix("Value error, ")
        )
        raise InputError(f"{where}: {cause}" if where else cause) from None


def _locate(data: Any, path: tuple[int | str, ...]) -> Iterator[str]:
    for step in path:
        if isinstance(step, int):
            data = data[step] if isinstance(data, list) and step < len(data) else None
            named = isinstance(data, dict) and "name" in data
            yield repr(data["name"]) if named else f"entry {step + 1}"
        else:
            data = data.get(step) if isinstance(data, dict) else None
            yield step

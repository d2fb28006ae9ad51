"""A model that was chosen for the user, as Python to paste and as a model file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def _key(text: str) -> str:
    return text if text.isascii() and text.isidentifier() else json.dumps(text, ensure_ascii=False)


def _toml(value: Any) -> str:
    if hasattr(value, "arguments"):
        value = {"kind": type(value).__name__, **value.arguments()}
    if isinstance(value, Mapping):
        pairs = (
            f"{_key(str(k))} = {_toml('missing' if v is None else v)}" for k, v in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps("none" if value is None else value, ensure_ascii=False)


def model_file(model: str, data: str, formula: str, options: Mapping[str, Any]) -> str:
    keys = {"model": model, "data": data, "formula": formula, **options}
    return "\n".join(f"{key} = {_toml(value)}" for key, value in keys.items())


def python_call(model: str, formula: str, options: Mapping[str, Any]) -> str:
    """With `data` the table that holds the columns."""
    listed = (
        f"{name}={'hb.' * hasattr(value, 'arguments')}{value!r}" for name, value in options.items()
    )
    return f"hb.{model}({json.dumps(formula, ensure_ascii=False)}, data, {', '.join(listed)})"

"""A model that was chosen for the user, as Python to paste and as a model file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from heapbayes.core.parts import Option
from heapbayes.core.priors import Prior
from heapbayes.parts.alternative import Alternative


def _key(text: str) -> str:
    is_bare = text.isascii() and text.isidentifier()
    return text if is_bare else json.dumps(text, ensure_ascii=False)


def _inline_table(entries: Mapping[Any, Any]) -> str:
    pairs = [f"{_key(str(key))} = {_toml(value)}" for key, value in entries.items()]
    return f"{{ {', '.join(pairs)} }}"


def _toml(value: Any) -> str:
    """TOML has no None. An argument says "none" for it, and `recode` says "missing"."""
    if isinstance(value, Option | Prior):
        return _inline_table({"kind": type(value).__name__, **value.arguments()})
    if isinstance(value, Mapping):
        return _inline_table({key: "missing" if new is None else new for key, new in value.items()})
    if isinstance(value, list | tuple | np.ndarray):
        items = [_toml(item) for item in value]
        if any(isinstance(item, Option) for item in value):
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    return json.dumps("none" if value is None else value, ensure_ascii=False)


def model_file(model: str, data: str, formula: str, arguments: Mapping[str, Any]) -> str:
    keys = {"model": model, "data": data, "formula": formula, **arguments}
    return "\n".join(f"{key} = {_toml(value)}" for key, value in keys.items())


def _python(value: Any) -> str:
    """As a user would type it, after `import heapbayes as hb`."""
    if isinstance(value, Alternative):
        return f"hb.Alternative({_keywords(value.arguments())})"
    if isinstance(value, list) and any(isinstance(item, Option) for item in value):
        return "[\n" + "".join(f"    {_python(item)},\n" for item in value) + "]"
    return f"hb.{value!r}" if isinstance(value, Option | Prior) else repr(value)


def _keywords(arguments: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_python(value)}" for name, value in arguments.items())


def python_call(model: str, formula: str, arguments: Mapping[str, Any]) -> str:
    """With `data` the table that holds the columns."""
    return f"hb.{model}({json.dumps(formula, ensure_ascii=False)}, data, {_keywords(arguments)})"

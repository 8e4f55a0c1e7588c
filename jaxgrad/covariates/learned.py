"""What formulaic learned from the rows, as JSON, and the factors that it shows to be held as codes."""

import json
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.covariates import stand_ins
from jaxgrad.covariates.coding import WIDE, can_code
from jaxgrad.covariates.parsing import Parsed, parse


def to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple | pd.Index):
        return [to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if "array" in value else {key: from_json(item) for key, item in value["items"]}
    return [from_json(item) for item in value] if isinstance(value, list) else value


def coded_factors(parsed: Parsed, categories: dict[str, list[Any]]) -> dict[Any, list[Any]]:
    levels = {factor: categories.get(parsed.shown(factor.expr), []) for factor in parsed.factors}
    return {f: own for f, own in levels.items() if can_code(list(map(str, own))) and stand_ins.may_be_coded(f)}


def coded_levels(text: str, state: str) -> dict[str, list[str]]:
    """The factors that are held as codes, with their levels as the columns' names spell them."""
    categories = from_json(json.loads(state)[1])
    if all(len(levels) < WIDE for levels in categories.values()):
        return {}
    parsed = parse(text)
    return {parsed.shown(factor.expr): list(map(str, own)) for factor, own in coded_factors(parsed, categories).items()}

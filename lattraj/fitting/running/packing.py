"""Nested sampler state as bytes, without pickles: an .npz archive whose structure is told in JSON."""

import dataclasses
import io
import json
from functools import partial
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState


def pack(value: Any) -> bytes:
    """For arrays, numbers, text, dtypes, lists, tuples, dicts and the state classes of PyMC steps."""
    arrays: dict[str, Any] = {}
    structure = np.frombuffer(json.dumps(_encode(arrays, value)).encode(), dtype=np.uint8)
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, structure=structure, **arrays)
    return archive.getvalue()


def _encode(arrays: dict[str, Any], item: Any) -> Any:
    # A closure that called itself would be a cycle, and keep each checkpoint's arrays until a full garbage collection.
    encode = partial(_encode, arrays)
    if isinstance(item, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = item
        return ["array", key]
    if isinstance(item, np.generic):
        return ["scalar", item.dtype.str, item.item()]
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.dtype):
        return ["dtype", item.str]
    if isinstance(item, RandomGeneratorState):
        return ["generator", *map(encode, item)]
    if isinstance(item, list | tuple):
        return ["list" if isinstance(item, list) else "tuple", *map(encode, item)]
    if isinstance(item, dict):
        return ["dict", *([encode(key), encode(entry)] for key, entry in item.items())]
    if isinstance(item, DataClassState):
        fields = {field.name: encode(getattr(item, field.name)) for field in dataclasses.fields(item)}
        return ["state", _name(type(item)), fields]
    raise TypeError(f"A sampler's state holds a {type(item).__name__}, which cannot be saved without pickling.")


def unpack(content: bytes) -> Any:
    """The inverse of `pack`. It imports nothing, and makes no objects but those that `pack` takes."""
    classes = _state_classes(DataClassState)

    def decode(item: Any) -> Any:
        match item:
            case ["array", key]:
                return archive[key]
            case ["scalar", dtype, value]:
                return np.dtype(dtype).type(value)
            case ["dtype", dtype]:
                return np.dtype(dtype)
            case ["generator", bits, seeds]:
                state = RandomGeneratorState(decode(bits), decode(seeds))
                # PyMC calls whatever numpy.random has of this name.
                if state.bit_generator_state["bit_generator"] not in ("PCG64", "PCG64DXSM", "Philox", "SFC64"):
                    raise ValueError("unknown random generator")
                return state
            case ["list", *entries]:
                return [decode(entry) for entry in entries]
            case ["tuple", *entries]:
                return tuple(decode(entry) for entry in entries)
            case ["dict", *pairs]:
                return {decode(key): decode(entry) for key, entry in pairs}
            case ["state", name, fields]:
                return classes[name](**{field: decode(entry) for field, entry in fields.items()})
            case list() | dict():
                raise ValueError("unknown kind of entry")
        return item

    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return decode(json.loads(archive["structure"].tobytes()))


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _state_classes(base: Any) -> dict[str, Any]:
    classes = {_name(base): base}
    for subclass in base.__subclasses__():
        classes |= _state_classes(subclass)
    return classes

"""A small PyTensor graph as a list of NumPy calls.

The hyperparameters' graph is a few hundred scalar operations, and runs at every leapfrog step. Numba would take ten
seconds to compile it for each new model, and PyTensor's own Python mode is twenty times slower than this. Only a graph
with many operations that NumPy has no direct call for, such as that of an LKJ prior, is compiled.
"""

import operator
import threading
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from scipy import special

_FASTER: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "GT": operator.gt,
    "GE": operator.ge,
    "LT": operator.lt,
    "LE": operator.le,
    "Identity": lambda x: x,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Switch": lambda test, yes, no: np.where(test, yes, no) if test.ndim else yes if test else no,
}
"""Operators take a tenth of a ufunc's time on scalars."""
_MOST_INDIRECT = 20
_COMPILING = threading.Lock()
"""PyTensor's flags are global, and the threads of a Dask worker each compile their own copy of the step."""


class Program:
    """Computes groups of outputs from the inputs. A later group reuses the latest results of the earlier ones."""

    def __init__(self, inputs: list[Variable], *groups: list[Variable]) -> None:
        rewrites = (
            "canonicalize",
            "stabilize",
            "specialize",
            "lattraj_drop_marks",
            "local_check_parameter_to_ninf_switch",
        )
        copies = clone_replace([output for group in groups for output in group])
        outputs = rewrite_graph(copies, include=rewrites, clone=False)
        place: dict[Variable, int] = {variable: n for n, variable in enumerate(inputs)}
        given = [variable for variable in graph_inputs(outputs) if variable not in place]
        place |= {variable: len(inputs) + n for n, variable in enumerate(given)}
        self._values: list[Any] = [_constant(each) for each in place]
        self._shared = [(place[variable], variable) for variable in given if isinstance(variable, SharedVariable)]
        self._groups = []
        for group in groups:
            wanted, outputs, calls = outputs[: len(group)], outputs[len(group) :], []
            for node in list(toposort(wanted, blockers=set(place))):
                for n, variable in enumerate(node.outputs):
                    place[variable] = len(place)
                    calls.append((_function(node, n), [place[each] for each in node.inputs], place[variable]))
            self._groups.append((calls, [place[output] for output in wanted]))
        self._values += [None] * (len(place) - len(self._values))
        if sum(function.__name__ == "indirect" for calls, _ in self._groups for function, *_ in calls) > _MOST_INDIRECT:
            self._compile(inputs, groups)

    def run(self, group: int, first: int, inputs: list[Any]) -> list[Any]:
        """Set the inputs from the position ``first`` on, and return a group's outputs."""
        values, (calls, wanted) = self._values, self._groups[group]
        values[first : first + len(inputs)] = inputs
        for place, variable in self._shared:
            values[place] = variable.get_value(borrow=True)
        for function, arguments, place in calls:
            values[place] = function(*[values[n] for n in arguments])
        return [values[n] for n in wanted]

    def _compile(self, inputs: list[Variable], groups: tuple[list[Variable], ...]) -> None:
        """Replace each group's calls by one, whose results are unpacked by further ones."""
        for n, group in enumerate(groups):
            used = [variable for variable in graph_inputs(group) if variable in inputs]
            result, *wanted = range(len(self._values), len(self._values) + len(group) + 1)
            self._values += [None] * (len(group) + 1)
            calls = [(_compiled(used, group), [inputs.index(variable) for variable in used], result)]
            calls += [(operator.itemgetter(m), [result], place) for m, place in enumerate(wanted)]
            self._groups[n] = calls, wanted


def _compiled(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., Any]:
    # With fast math, freshly compiled code rounds differently from the same code loaded from PyTensor's cache, so one
    # seed would give other draws in a spawned worker or a resumed fit.
    with _COMPILING, pytensor.config.change_flags(numba__fastmath=False):
        function = pm.compile(inputs, outputs, on_unused_input="ignore", trust_input=True)
    return lambda *arguments: function(*map(np.asarray, arguments))


def _constant(variable: Variable) -> Any:
    data = variable.data if isinstance(variable, Constant) else None
    return data[()] if isinstance(data, np.ndarray) else data


def _function(node: Apply, n: int) -> Callable[..., Any]:
    """For a node's nth output."""
    op, dtype = node.op, getattr(node.outputs[n], "dtype", None)
    if isinstance(op, DimShuffle):
        order, added = (*op.drop, *op.shuffle), tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        index = (0,) * len(op.drop) + added
        return lambda x: x.transpose(order)[index]
    if isinstance(op, CAReduce) and isinstance(op.scalar_op, ps.Add):
        return lambda x: np.add.reduce(x, op.axis, dtype)
    if isinstance(op, Elemwise) and (dtype == "bool" or any(each.dtype == "float64" for each in node.inputs)):
        name, spec = type(op.scalar_op).__name__, getattr(op.scalar_op, "nfunc_spec", None)
        if name in ("Add", "Mul") and len(node.inputs) == 2:
            return getattr(operator, name.lower())
        if name in _FASTER:
            return _FASTER[name]
        library = special if spec and spec[0].startswith("scipy.special.") else np
        if spec and spec[1:] == (len(node.inputs), 1) and hasattr(library, name := spec[0].split(".")[-1]):
            return getattr(library, name)
    storage: dict[Variable, list[Any]] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = op.make_thunk(node, storage, {variable: [True] for variable in storage}, [], impl="py")

    def indirect(*arguments: Any) -> Any:
        for variable, argument in zip(node.inputs, arguments, strict=True):
            storage[variable][0] = np.asarray(argument, variable.dtype) if hasattr(variable.type, "shape") else argument
        storage[node.outputs[n]][0] = None
        thunk()
        return storage[node.outputs[n]][0]

    return indirect

"""Labels in a model's graph, which tell a way of fitting what an expression is.

A mark returns its first input unchanged and vanishes at compilation. Its other inputs are the variables that the
expression was made from, so the labels follow the model through cloning, ``pm.do`` and pickling.

============ ========================== ================================= ==========================
kind         returns                    other inputs; facts               read in
============ ========================== ================================= ==========================
observed     the likelihood's parameter eta, any odds of errors; the      `graph.structure`
                                        study, link, weights and offsets
trajectory   eta                        the start and the change          `graph.structure`
term         one addend of eta          see `addend.marked`               `graph.structure`
design       a design matrix            ; its `Design`                    `graph.plain`, `own_terms`
damped       the same, damped           the matrix and the factor         `graph.plain`
coefficients a chain's table of them    ; its name and its axes' labels   `laplace.predictor`
linear       a linear function          its argument; its sparse matrix   `laplace.jacobian`
============ ========================== ================================= ==========================
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter


class Mark(Op):
    view_map = {0: [0]}

    def __init__(self, kind: str, **facts: Any) -> None:
        self.kind = kind
        self.facts = facts

    def __str__(self) -> str:
        return f"Mark{{{self.kind}}}"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position == 0] for position in range(len(node.inputs))]

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> list[Variable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


def mark_of(variable: Variable, *kinds: str) -> Mark | None:
    """The mark that produced the variable, if it is of one of these kinds."""
    op = variable.owner.op if variable.owner else None
    return op if isinstance(op, Mark) and op.kind in kinds else None


@node_rewriter([Mark])
def _drop_mark(fgraph: Any, node: Apply) -> list[Variable]:
    return node.inputs[:1]


optdb.register("lattraj_drop_marks", in2out(_drop_mark), "fast_run", "fast_compile", position=-1)

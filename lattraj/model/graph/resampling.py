"""A warning for posterior predictive draws from a trace that lacks the latent effects.

PyMC draws whatever a trace lacks from its prior, and says so only in its log. The graph that it compiles shows this:
the observations are drawn, some variables are given as inputs, and others upstream are drawn too.
"""

import warnings

from pytensor.compile.mode import optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from lattraj.errors import LattrajWarning
from lattraj.model.graph.marks import mark_of


class _WarnOfRedrawnEffects(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.apply_nodes:
            if not (isinstance(node.op, RNGConsumerOp) and any(mark_of(x, "observed") for x in node.inputs)):
                continue
            upstream = set(ancestors(node.inputs))
            given = any(x in upstream and not isinstance(x, SharedVariable) for x in fgraph.inputs)
            drawn = sorted(x.name for x in upstream if x.name and x.owner and isinstance(x.owner.op, RNGConsumerOp))
            if given and drawn:
                warnings.warn(
                    f"These draws take {', '.join(drawn)} from the prior and not from the trace, so they are of new "
                    "sites and not of the fitted ones. Unless you mean that, pass fit.trace(model) in place of "
                    "fit.tree, or a trace from pm.sample without var_names.",
                    LattrajWarning,
                    stacklevel=2,
                )


optdb.register("lattraj_warn_of_redrawn_effects", _WarnOfRedrawnEffects(), "fast_run", "fast_compile", position=-2)

"""The class that continues each kind of term."""

from lattraj.model.continuation.interface import Continuation
from lattraj.model.terms.group import GroupContinuation
from lattraj.model.terms.icar import IcarContinuation
from lattraj.model.terms.linear import LinearContinuation
from lattraj.model.terms.local import LocalContinuation
from lattraj.model.terms.site import SiteContinuation
from lattraj.model.terms.spatial import SpatialContinuation

CONTINUATIONS: dict[str, type[Continuation]] = {
    "linear": LinearContinuation,
    "site": SiteContinuation,
    "spatial": SpatialContinuation,
    "local": LocalContinuation,
    "icar": IcarContinuation,
    "group": GroupContinuation,
}

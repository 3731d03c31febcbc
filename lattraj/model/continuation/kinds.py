"""The class that continues each kind of term."""

from lattraj.model.continuation.group import Group
from lattraj.model.continuation.icar import Icar
from lattraj.model.continuation.interface import Continuation
from lattraj.model.continuation.linear import Linear
from lattraj.model.continuation.local import Local
from lattraj.model.continuation.site import Site
from lattraj.model.continuation.spatial import Spatial

CONTINUATIONS: dict[str, type[Continuation]] = {
    "linear": Linear,
    "site": Site,
    "spatial": Spatial,
    "local": Local,
    "icar": Icar,
    "group": Group,
}

"""Compare the step's view of a model with the model's own log density."""

import numpy as np

from lattraj.errors import UnsupportedModelError
from lattraj.model.graphs import interpret
from lattraj.sampler.effects import SpatialEffect
from lattraj.sampler.kernels.random import new_stream
from lattraj.sampler.state import State


def verify(state: State) -> None:
    """Raise unless both densities change alike between points that differ in all of the step's variables."""
    division, model = state.division, state.division.model
    rng = np.random.default_rng(0)
    density = interpret(model, [model.logp()])
    base = dict(division.structure.point)
    for rv in division.foreign:
        if rv.dtype.startswith("float"):
            name = model.rvs_to_values[rv].name
            base[name] = base[name] + rng.uniform(-0.1, 0.1, base[name].shape)

    pairs: list[tuple[float, float]] = []
    for attempt in range(12):
        point = dict(base if attempt < 6 else division.structure.point)
        if attempt == 6:
            pairs = []  # The other variables' values may have been outside their support.
        for rv in division.owned:
            name = model.rvs_to_values[rv].name
            point[name] = point[name] + rng.uniform(-0.5, 0.5, point[name].shape)
        state.load(point)
        if not np.isfinite(state.hyper.parameters).all():
            continue
        for effect in state.effects:
            if isinstance(effect, SpatialEffect):  # Rough values would make this term's density drown the others.
                ranges, sds = state.hyper.parameters[effect.range], state.hyper.parameters[effect.sd]
                point[effect.name] = sds[:, None] * [effect.field.draw(new_stream(rng), phi)[0] for phi in ranges]
        state.load(point)
        if np.isfinite(declared := float(density(point)[0])):
            pairs.append((declared, state.log_density()))
        if len(pairs) == 2:
            (first, first_seen), (second, second_seen) = pairs
            gap = abs((first - second) - (first_seen - second_seen))
            if not gap < 1e-4 + 1e-9 * (abs(first) + abs(second)):
                raise UnsupportedModelError(f"its log density differs from the step's view of it, by {gap:.3g}")
            return
    raise UnsupportedModelError("its log density is not finite near its initial point")

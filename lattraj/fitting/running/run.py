"""A run of several chains, finished or not, and its passage to and from a fit's groups."""

from dataclasses import asdict, dataclass, fields

import numpy as np
import xarray as xr

from lattraj.errors import InputError
from lattraj.fitting.arviz_layout import as_fitted
from lattraj.fitting.draws import dataset, density_groups
from lattraj.fitting.identity import model_differences
from lattraj.fitting.migrations import FORMAT
from lattraj.fitting.running.chains import Arrays, Chain, stacked
from lattraj.fitting.running.moves import move_records
from lattraj.fitting.running.packing import pack, unpack
from lattraj.model.graph.record import Recorder


@dataclass(frozen=True)
class Settings:
    """All that decides the draws, with the model's name. A fit keeps them as its attributes."""

    model: str
    model_fingerprint: str
    study_fingerprint: str
    sampler: str
    chains: int
    tune: int
    seed: int

    @classmethod
    def of(cls, tree: xr.DataTree) -> "Settings":
        if missing := [field.name for field in fields(cls) if field.name not in tree.attrs]:
            raise InputError(f"This fit does not record its {missing[0]}, so it cannot be resumed. Use --overwrite.")
        return cls(**{field.name: np.asarray(tree.attrs[field.name]).item() for field in fields(cls)})

    def check_same(self, earlier: "Settings", where: object) -> None:
        if earlier.study_fingerprint != self.study_fingerprint:
            change = "the study has changed (its tables, states, formulas or priors)"
        elif variables := model_differences(earlier.model_fingerprint, self.model_fingerprint):
            change = f"the model has changed (it was {earlier.model}; they differ in {', '.join(variables[:6])})"
        else:
            names = [
                name for name in ("sampler", "chains", "tune", "seed") if getattr(earlier, name) != getattr(self, name)
            ]
            if not names:
                return
            change = "it had " + ", ".join(
                f"{name} {getattr(earlier, name)}, not {getattr(self, name)}" for name in names
            )
        raise InputError(
            f"The run in {where} cannot be resumed: {change}. Undo the change, choose another folder, "
            "or start again with --overwrite."
        )


@dataclass
class Run:
    settings: Settings
    chains: list[Chain]
    draws: int
    """What each chain is to reach in the present round."""
    until_converged: bool
    seconds: float = 0.0

    @property
    def most_draws(self) -> int:
        """The draws of the chain that is furthest on."""
        return max(0, max(chain.steps for chain in self.chains) - self.settings.tune)

    def behind(self, draws: int) -> list[int]:
        """The chains that have fewer draws than this, the furthest behind first."""
        waiting = [n for n, chain in enumerate(self.chains) if chain.steps < self.settings.tune + draws]
        return sorted(waiting, key=lambda n: self.chains[n].steps)

    def posterior(self, recorder: Recorder) -> xr.Dataset:
        arrays = stacked([chain.parameters for chain in self.chains])
        return dataset(arrays, self._axes(), recorder.parameter_dims, recorder.coords)

    def sample_stats(self) -> xr.Dataset:
        arrays = stacked([{name: x for name, x in chain.stats.items() if " " not in name} for chain in self.chains])
        return dataset(arrays, self._axes(), dict.fromkeys(arrays, ()), {})

    def to_tree(self, recorder: Recorder) -> xr.DataTree:
        samples = np.array([(n, draw) for n, chain in enumerate(self.chains) for draw in sorted(chain.latent)])
        arrays = stacked([self.chains[n].latent[draw] for n, draw in samples])
        latent = dataset(arrays, {"sample": np.arange(len(samples))}, recorder.latent_dims, recorder.coords)
        ends = pack([(chain.point, chain.state) for chain in self.chains])
        attrs = asdict(self.settings) | {"until_converged": int(self.until_converged), "sampling_seconds": self.seconds}
        moves = move_records([chain.state for chain in self.chains])
        stats = stacked([chain.stats for chain in self.chains])
        return xr.DataTree.from_dict(
            {
                "/": xr.Dataset(attrs=attrs | ({"schedule": moves.attrs["schedule"]} if moves else {})),
                "posterior": self.posterior(recorder),
                "sample_stats": self.sample_stats(),
                "latent": latent.assign_coords(chain=("sample", samples[:, 0]), draw=("sample", samples[:, 1])),
                "resume": xr.Dataset(
                    {"chain_ends": ("byte", np.frombuffer(ends, dtype=np.uint8))}, attrs={"format": FORMAT}
                ),
            }
            | ({"moves": moves} if moves else {})
            | density_groups(stats, self._axes(), recorder.density_dims, recorder.coords)
        )

    @classmethod
    def from_tree(cls, tree: xr.DataTree) -> "Run":
        settings = Settings.of(tree)
        if "resume" not in tree.children:
            raise InputError(
                f"This fit was made by {settings.sampler}, and has no chains to go on with. Use --overwrite."
            )
        draws = tree["posterior"].sizes["draw"]
        latent = tree["latent"].to_dataset()

        posterior = as_fitted(tree["posterior"].to_dataset())
        stats = tree["sample_stats"].to_dataset()
        if "log_likelihood" in tree.children:
            for group in {"log_likelihood", "log_prior"} & set(tree.children):
                stats = stats.assign({f"{group} {name}": array for name, array in tree[group].data_vars.items()})

        def row(group: xr.Dataset, position: int) -> Arrays:
            return {str(name): array.values[position] for name, array in group.data_vars.items()}

        chains = []
        for n, (point, state) in enumerate(unpack(tree["resume"].to_dataset()["chain_ends"].values.tobytes())):
            samples = np.flatnonzero(latent["chain"].values == n)
            kept = {int(latent["draw"].values[sample]): row(latent, int(sample)) for sample in samples}
            chains.append(Chain(settings.tune + draws, point, state, row(posterior, n), row(stats, n), kept))
        return cls(settings, chains, draws, bool(tree.attrs["until_converged"]), float(tree.attrs["sampling_seconds"]))

    def _axes(self) -> Arrays:
        return {"chain": np.arange(len(self.chains)), "draw": np.arange(self.draws)}

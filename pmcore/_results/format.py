"""The stored format: which groups a result has, and its version."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from pmcore._compat import Result, groups_of, make_result, read_result
from pmcore._models.reading.structure import Structure
from pmcore._passes.run import PerPerson
from pmcore._results.ability_group import PopulationDraws
from pmcore._results.item_group import StoredItems, upgraded
from pmcore._results.labels import SAMPLE_DIMS
from pmcore._results.persons import FittedPersons, log_shape

# 3 adds vectors of slopes and shaped populations, which a reader of 2 would take for plain ones.
FORMAT_VERSION = 3
_VERSION_KEY = "pmcore_format_version"
_DIGESTS = ("fingerprint", "exact_fingerprint")
_REQUIRED = ("posterior", "coreset", "optimizer_result", "item_statistics", "abilities")


def pack(groups: dict[str, xr.Dataset]) -> Result:
    """Return the groups as a result. Each carries the version, since some tools drop the root's."""
    stamp = {_VERSION_KEY: FORMAT_VERSION}
    return make_result({name: group.assign_attrs(stamp) for name, group in groups.items()}, stamp)


def without_persons(groups: dict[str, xr.Dataset], structure: Structure) -> dict[str, xr.Dataset]:
    """Drop what has a row for each person, and the digests that would promise such rows."""
    dims = {"person", *(part.dims[0] for part in structure.parts or [structure])}
    groups = {name: group.drop_dims(dims & set(group.dims)) for name, group in groups.items()}
    record = groups["optimizer_result"]
    record.attrs = {k: v for k, v in record.attrs.items() if k not in _DIGESTS} | {
        "n_persons": structure.store.shape[0],
        "weights_fingerprint": weights_fingerprint(structure.weights),
    }
    return groups


def _version(result: object) -> int:
    groups = groups_of(result)
    holders = [getattr(result, "attrs", {}), *(g.attrs for g in groups.values())] if groups else []
    return max((int(attrs.get(_VERSION_KEY, 0)) for attrs in holders), default=0)


def is_ours(result: object) -> bool:
    """Tell whether pmcore made a result, and it has kept more than its draws."""
    return bool(_version(result)) and "optimizer_result" in groups_of(result)


def weights_fingerprint(weights: PerPerson) -> str:
    """Return a digest of the persons' weights, the same for one number as for its repeats."""
    values = np.atleast_1d(weights)
    return hashlib.sha256((values if np.ptp(values) else values[:1]).tobytes()).hexdigest()[:32]


def load(path: str | PathLike[str]) -> Result:
    """Read a result that was saved with its ``to_netcdf`` method, by either version of ArviZ.

    Parameters
    ----------
    path : str or path
        A netCDF file.

    Returns
    -------
    InferenceData or DataTree
        The whole result, in memory.

    Raises
    ------
    ValueError
        If the file is no pmcore result, or has a newer format than this release reads.
    """
    try:
        result = read_result(path)
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(
            f"{path} is not a whole netCDF file ({error}). Save results with fit.to_netcdf(path)."
        ) from error
    Stored.of(result, str(path))
    return result


@dataclass(frozen=True)
class Stored:
    """A checked view of a result, fresh or reloaded, or of an item table."""

    groups: dict[str, xr.Dataset]

    @classmethod
    def of(cls, result: Result, name: str = "fit") -> "Stored":
        """Check that ``result``, known to the user as ``name``, is one that this release reads."""
        groups = groups_of(result)
        version = _version(result)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has format version {version}, and this pmcore reads versions up to "
                f"{FORMAT_VERSION}. Upgrade pmcore."
            )
        absent = [group for group in _REQUIRED if group not in groups]
        if not version or absent:
            why = f"lacks the group {absent[0]!r}" if version else f"is a {type(result).__name__}"
            raise ValueError(
                f"{name} {why}, so it is not a whole pmcore result. Give what pmcore.find_map, "
                "pmcore.sample or pmcore.load returned. Functions that have model= take any "
                "sampler's result with it."
            )
        if "kind" not in groups["item_statistics"]:
            groups["item_statistics"] = upgraded(groups["item_statistics"])
        return cls(groups)

    @property
    def record(self) -> xr.Dataset:
        """How the fit went; its attributes say what was fitted."""
        return self.groups["optimizer_result"]

    @property
    def statistics(self) -> xr.Dataset:
        """The items as the likelihood saw them, whatever the model calls them."""
        return self.groups["item_statistics"]

    @property
    def abilities(self) -> xr.Dataset:
        """The persons' abilities and their population."""
        return self.groups["abilities"]

    @property
    def n_persons(self) -> int:
        """How many rows were fitted."""
        return int(self.abilities.sizes.get("person", self.record.attrs.get("n_persons", 0)))

    def require_persons(self, name: str = "fit") -> None:
        """Refuse a result that holds nothing for each person."""
        if "person" not in self.abilities.dims and not self.is_table:
            raise ValueError(
                f"{name} holds nothing about single persons, which this needs. Fit the model "
                "without per_person=False; pass this result as start= to save time."
            )

    @property
    def is_posterior(self) -> bool:
        """Whether the result holds draws and not a mode."""
        return self.record.attrs["estimator"] != "map"

    @property
    def is_table(self) -> bool:
        """Whether these are only items, with a population that is assumed."""
        return self.record.attrs["estimator"] == "table"

    @property
    def marginal(self) -> bool:
        """Whether abilities were integrated out."""
        return self.record.attrs["abilities"] == "marginal"

    @cached_property
    def items(self) -> StoredItems:
        """The items' labels, families and values."""
        return StoredItems(self.statistics)

    @cached_property
    def populations(self) -> PopulationDraws:
        """The population of all persons together, by draw."""
        mean, sd = self.abilities["population_mean"], self.abilities["population_sd"]
        correlation = self.abilities.get("population_correlation")
        return PopulationDraws.read(mean, sd, correlation, log_shape(self.abilities, "population"))

    @cached_property
    def persons(self) -> FittedPersons:
        """Each fitted person's weight, group and population."""
        return FittedPersons.read(self.abilities)

    @property
    def group_labels(self) -> pd.Index | None:
        """The labels of the groups that were fitted, if any."""
        if versions := self.items.versions:
            return pd.Index(versions.groups)
        return self.groups["posterior"].indexes.get("group")

    @property
    def group_populations(self) -> PopulationDraws | None:
        """Each group's population by draw, if nothing else describes the population."""
        posterior = self.groups["posterior"]
        dims = ("group", "scale") if self.items.scales else ("group",)
        by_group = all(k in posterior and posterior[k].dims[2:] == dims for k in ("mu", "sigma"))
        if "beta" in posterior or not by_group:
            return None
        correlation = posterior.get("correlation") if self.items.scales else None
        shape = log_shape(self.abilities, "prior")
        return PopulationDraws.read(posterior["mu"], posterior["sigma"], correlation, shape)

    @property
    def has_one_population(self) -> bool:
        """Whether all persons appear to have had the same prior.

        Format 1 holds only the overall SD. Differences between persons add to it, so that it is
        then neither a number that somebody typed nor the value of a variable.
        """
        if "populations" in self.record.attrs:
            return self.record.attrs["populations"] == "one"
        sd, posterior = self.populations.at(0).sd, self.groups["posterior"]
        single = [v.values.flat[0] for v in posterior.values() if v.ndim == len(SAMPLE_DIMS)]
        plain = np.isclose(sd, [float(f"{sd:.4g}"), *single], rtol=1e-10, atol=0).any()
        return bool(plain) or not self.marginal

    def require_abilities(self, name: str = "fit") -> None:
        """Refuse a result that never saw all its persons."""
        if np.isnan(self.populations.stacked.mean).any():
            raise ValueError(
                f"{name} stopped before its first full pass, so it has no abilities. Resume it "
                f"with start={name}."
            )

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """The digests of the responses; format 1 has only the first."""
        attrs = self.record.attrs
        return tuple(attrs[key] for key in _DIGESTS if key in attrs)

    def has_data(self, fingerprints: tuple[str, ...]) -> bool:
        """Tell whether the result was fitted to the responses with these digests."""
        pairs = list(zip(self.fingerprints, fingerprints, strict=False))
        return bool(pairs) and all(ours == theirs for ours, theirs in pairs)

    def require_same_data(self, fingerprints: tuple[str, ...], names: str) -> None:
        """Refuse a result that was fitted to other responses."""
        self.require_persons()
        if not self.has_data(fingerprints):
            raise ValueError(
                f"{names} are of different data: the responses or their order differ. "
                "Fit both to the same responses."
            )

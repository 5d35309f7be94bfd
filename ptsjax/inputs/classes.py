"""Which vehicles are trucks or buses, from a column of classes in words."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ptsjax.inputs.store import hash_ids

_LIGHT = (
    r"\b(cars?|auto(mobile)?|passenger|sedan|taxi|(mini)?van|suv|pick ?up|light|medium|minibus"
    r"|delivery|motorcycle|ldv|lcv|lgv|pkw)\b"
)
_HEAVY = r"\b(trucks?|lorry|bus(es)?|coach|heavy|hgv|hdv|hcv|trailer|semi|tractor|artic\w*|lkw)\b"
_OUTRIGHT_HEAVY = r"\b(heavy|bus|coach|medium (duty )?trucks?)\b"
_NO_VEHICLE = (
    r"\b(ped(estrians?|type)?|persons?|walk(er|ing)?|foot|bicycles?|bike(type)?|cyclists?)\b"
)


def _words(classes: pl.Series) -> pl.Series:
    return classes.cast(pl.String).str.to_lowercase().str.replace_all(r"[\W_]+", " ")


def not_vehicles(classes: pl.Series) -> pl.Series:
    """The rows of people on foot or on a bicycle, who take no place in the queue."""
    kinds = classes.cast(pl.String).drop_nulls().unique()
    text = _words(kinds)
    people = text.str.contains(_NO_VEHICLE) & ~text.str.contains(f"motor|{_LIGHT}|{_HEAVY}")
    return classes.cast(pl.String).is_in(kinds.filter(people).to_list()).fill_null(False)


@dataclass
class Classes:
    """Hashed ids. Numbered classes are unknown, since every scheme numbers them its own way."""

    ids: dict[str, list[np.ndarray]] = field(
        default_factory=lambda: {"heavy": [], "light": [], "unknown": []}
    )

    def add(self, vehicle: pl.Series, words: pl.Series) -> None:
        pairs = pl.DataFrame({"vehicle": vehicle, "words": words}).drop_nulls().unique()
        text = _words(pairs["words"])
        light = text.str.contains(_LIGHT) & ~text.str.contains(_OUTRIGHT_HEAVY)
        heavy = text.str.contains(_HEAVY) & ~light
        for kind, chosen in (("heavy", heavy), ("light", light), ("unknown", ~heavy & ~light)):
            self.ids[kind].append(hash_ids(pairs["vehicle"].filter(chosen)))

    def count(self, vehicle: np.ndarray) -> dict[str, int]:
        """How many of these trips are of each kind. Empty without a column of classes."""
        return {
            kind: int(np.isin(vehicle, np.concatenate(parts)).sum())
            for kind, parts in self.ids.items()
            if parts
        }

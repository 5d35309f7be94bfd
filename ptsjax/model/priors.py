"""The prior, as a map from standard normal coordinates to `Parameters`.

docs/model.md has the same table.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logit

from ptsjax.model.parameters import Parameters, spaces_taken
from ptsjax.movement import Floats

MOST_SURGE_CV = 1.2
"""Past this, the lightest kind of cycle would have a negative demand."""


class Link(NamedTuple):
    value: Callable[[Array], Array]
    inverse: Callable[[Any], Any]
    even: bool = False
    """The sign is lost, so zero is the likeliest value, and the data may leave it there."""


LINEAR = Link(lambda y: y, lambda value: value)
LOG = Link(jnp.exp, np.log)
LOGIT = Link(jax.nn.sigmoid, logit)
SIZE = Link(jnp.abs, lambda value: value, even=True)
SHARE = Link(lambda y: -jnp.expm1(-(y**2)), lambda value: np.sqrt(-np.log1p(-value)), even=True)
SURGE = Link(
    lambda y: MOST_SURGE_CV * jnp.tanh(jnp.abs(y) / MOST_SURGE_CV),
    lambda value: MOST_SURGE_CV * np.arctanh(value / MOST_SURGE_CV),
    even=True,
)


class Belief(NamedTuple):
    """`link.inverse(value)` is normal, around `link.inverse(centre)`."""

    link: Link
    centre: float
    sd: float
    source: str


BELIEFS = {
    "probe_vph": Belief(LOG, 40, 3, "vague: the count settles it"),
    "penetration": Belief(LOGIT, 0.08, 1.5, "feeds carry 3-15%; this allows 0.5-60%"),
    "jam_spacing_m": Belief(LOG, 6.9, 0.15, "cars in Athens 6.5 m; simulated ones 5.8-7.5 m"),
    "saturation_flow_vphpl": Belief(LOG, 1800, 0.17, "1,900 is the usual ideal; Athens is slower"),
    "stop_bar_offset_m": Belief(LINEAR, 1, 6, "Athens 2 m; Birmingham, drawn from a map, 9 m"),
    "start_lost_time_s": Belief(LINEAR, 2, 2, "the usual 2 s, with clocks good to 2 s"),
    "end_lost_time_s": Belief(LINEAR, 1, 2, "drivers use about 2 s of the yellow"),
    "heavy_share": Belief(LOGIT, 0.07, 1, "Athens 6%, or 14% with medium vehicles"),
    "heavy_extra_m": Belief(LOG, 7, 0.2, "a 12 m bus or truck against a 5 m car"),
    "slow_share": Belief(SHARE, 0, 0.35, "none in a simulation; a third in Athens"),
    "slow_lag_s": Belief(LOG, 2, 0.3, "reaching 12 m/s at 1.2 m/s2 against 2"),
    "capacity_offset": Belief(LINEAR, 0, 1, "judgement: one vehicle either way"),
    "rolling_lag_s": Belief(LINEAR, 0, 0.5, "judgement: a quarter of a headway"),
    "rolling_headway_s": Belief(LINEAR, 0, 0.2, "judgement: a tenth of a headway"),
    "free_delay_s": Belief(LINEAR, 0, 2, "judgement: slowing for a turn"),
    "dispersion": Belief(LOG, 1, 0.5, "Athens 0.35-1.5; a controller log 0.8-5"),
    "surge_cv": Belief(SURGE, 0, 0.2, "fits to Athens and that log: up to 0.3"),
    "platoon_surge": Belief(SIZE, 0, 0.6, "that log 0.3; a fixed plan upstream, simulated, 0.7"),
    "lane_disorder": Belief(LOGIT, 0.2, 1.3, "judgement: from the shortest lane to nearly any"),
    "lane_shunning": Belief(LINEAR, 0.3, 0.15, "Athens: two lanes fill as two, and five as four"),
    "same_lane_share": Belief(LOGIT, 0.8, 1, "over the lanes; judgement: some change lanes"),
    "stop_noise_m": Belief(LOG, 2.2, 0.6, "receivers err by 1-5 m"),
    "departure_noise_s": Belief(LOG, 0.8, 0.8, "Birmingham 1 s; simulated drivers 0.2 s"),
    "stop_noise_growth": Belief(LOGIT, 0.3, 1.3, "Athens: gaps scatter by 2 m"),
    "departure_noise_growth": Belief(LOGIT, 0.4, 1.3, "judgement: headways differ"),
    "free_delay_noise_s": Belief(LOG, 1.5, 0.6, "speeds differ by a tenth over 200 m"),
    "red_onset_noise_s": Belief(LOG, 1.3, 0.5, "the dilemma zone is about 3 s long"),
    "capacity_noise": Belief(LOG, 0.8, 0.4, "headway noise, over a green of 15 vehicles"),
    "stray_share": Belief(SHARE, 0, 0.2, "judgement: a few percent"),
}
NAMES = tuple(BELIEFS)
QUEUE_ERROR, MISFIT_ERROR = 0.07, 0.3
"""What the log of a queue's unseen vehicles is off by, beyond its posterior: if it passes its
checks, and if it does not. Judgement: a district learns both."""


class Prior(eqx.Module):
    """A point holds the free coordinates first, so one program serves any choice of them."""

    centre: Float[Array, " names"]
    root: Float[Array, "names size"]
    profile_basis: Float[Array, "bins size"]
    demand_basis: Float[Array, "slots size"]
    """Log factors are these times the point."""
    seconds: Float[Array, "slots bins"]
    """The time observed, over which the factors average one."""
    even: Int[Array, " size"]
    """1 for the coordinates whose sign is lost."""
    free: Int[Array, ""]

    def parameters(self, point: Float[Array, " size"]) -> Parameters:
        return self._place(point)[0]

    def log_density(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        return -0.5 * jnp.sum(self._place(point)[1] ** 2)

    def draw(self, key: Array) -> Float[Array, " size"]:
        normal = jax.random.normal(key, self.even.shape) * (jnp.arange(len(self.even)) < self.free)
        return 2 * normal - self._place(normal)[1]  # with the shear undone

    def _place(self, point: Array) -> tuple[Parameters, Array]:
        linked = self.centre + self.root @ point
        values = {name: BELIEFS[name].link.value(linked[i]) for i, name in enumerate(NAMES)}
        # Heavy vehicles are slow ones, so where nobody starts late there are none.
        heavy, slow = values["heavy_share"], values["slow_share"]
        stated = ~self.root[NAMES.index("heavy_share")].any()
        values["heavy_share"] = jnp.where(
            stated, heavy, slow * (1 + (slow / jnp.maximum(heavy, 1e-3)) ** 4) ** -0.25
        )
        values["slow_share"] = jnp.where(stated, 1 - (1 - slow) * (1 - heavy), slow)
        # Trucks, empty room and surges lengthen the queue. Sliding the odds along with
        # them straightens the posterior's ridge, and a shear leaves volumes in the space alone.
        shear = jnp.log(spaces_taken(values)[1] * (1 + values["surge_cv"] ** 2))
        values["penetration"] = jax.nn.sigmoid(linked[1] + shear)
        profile, demand = jnp.exp(self.profile_basis @ point), jnp.exp(self.demand_basis @ point)
        profile = profile / (self.seconds.sum(axis=0) @ profile / self.seconds.sum())
        parameters = Parameters(
            volume_vph=values.pop("probe_vph") / values["penetration"],
            profile=profile,
            demand=demand / (demand @ self.seconds @ profile / self.seconds.sum()),
            **values,
        )
        return parameters, point + jnp.where(jnp.arange(len(point)) == 1, shear, 0) / self.root[
            1, 1
        ]

    def point_near(self, values: Mapping[str, float], shapes: Floats) -> Floats:
        """The free coordinates of these values, and of the shapes. The rest are at the centre."""
        root = np.asarray(self.root)[:, : int(self.free) - len(shapes)]
        wanted = np.array(self.centre)
        for name, value in values.items():
            wanted[NAMES.index(name)] = BELIEFS[name].link.inverse(value)
        return np.append(np.linalg.lstsq(root, wanted - self.centre)[0], shapes)


def with_timing_doubt(
    stated: Mapping[str, float], start_sd_s: float, end_sd_s: float
) -> tuple[dict[str, float], dict[str, Belief]]:
    """An error in an edge of the green is one in its lost time, even if that was stated."""
    fixed, beliefs = dict(stated), dict(BELIEFS)
    for name, error in (("start_lost_time_s", start_sd_s), ("end_lost_time_s", end_sd_s)):
        own_sd = 0 if name in fixed else beliefs[name].sd
        centre = fixed.pop(name, beliefs[name].centre)
        beliefs[name] = beliefs[name]._replace(centre=centre, sd=float(np.hypot(own_sd, error)))
    return fixed, beliefs


def make_prior(
    lanes: int,
    stated: Mapping[str, float],
    seconds: Floats,
    bases: tuple[Floats, Floats],
    size: int,
    beliefs: Mapping[str, Belief] = BELIEFS,
) -> Prior:
    """The beliefs, given what the user `stated`. `bases` are the profile's and the demand's."""
    centres = {name: belief.centre for name, belief in beliefs.items()}
    centres["same_lane_share"] /= lanes
    centres["lane_shunning"] *= np.log2(lanes / 2)
    fixed = {name: stated[name] for name in NAMES if name in stated}
    if "jam_spacing_m" in fixed:
        fixed.setdefault("heavy_share", 0)  # a spacing that is stated alone is the mean over all
    if "jam_spacing_m" in fixed or lanes == 1:
        fixed["lane_shunning"] = 0
    if fixed.get("heavy_share") == 0:
        fixed |= {"heavy_share": 1e-12, "heavy_extra_m": centres["heavy_extra_m"]}
    if not bases[0].size:
        fixed["platoon_surge"] = 0
    if lanes == 1:
        fixed["lane_disorder"] = centres["lane_disorder"]
    centres |= fixed
    centre, sd = np.array([(beliefs[n].link.inverse(centres[n]), beliefs[n].sd) for n in NAMES]).T
    free = [index for index, name in enumerate(NAMES) if name not in fixed]
    root, even = np.zeros((len(NAMES), size)), np.zeros(size, np.int32)
    root[free, : len(free)] = np.diag(sd[free])
    even[: len(free)] = [beliefs[NAMES[index]].link.even for index in free]
    placed, used = [], len(free)
    for basis in bases:
        placed.append(np.pad(basis, ((0, 0), (used, size - used - basis.shape[1]))))
        used += basis.shape[1]
    fields: list[Any] = [centre, root, *placed, seconds, even, np.int32(used)]
    return Prior(*fields)

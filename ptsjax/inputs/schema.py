"""The keys of a study file."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from ptsjax import limits
from ptsjax.errors import InputError, suggestion
from ptsjax.inputs.values import Count, Days, Instant, Name, Number, Overlap, Point, TimeOfDay

FORMAT_VERSION = 1
Role = Literal[
    "vehicle_id",
    "time",
    "date",
    "distance",
    "latitude",
    "longitude",
    "x",
    "y",
    "point",
    "speed",
    "movement",
    "vehicle_class",
    "start",
    "end",
    "state",
    "device",
    "event",
    "parameter",
    "phase",
    "overlap",
]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f'unknown key "{key}". {suggestion(str(key), cls.model_fields)}')
        return given


class Units(Keys):
    time: Literal["s", "ms", "us", "ns", "excel"] | None = None
    distance: Literal["m", "ft", "km", "mi"] | None = None
    speed: Literal["m/s", "km/h", "mph", "ft/s", "knots", "cm/s", "0.02 m/s"] | None = None

    @field_validator("speed", mode="before")
    @classmethod
    def _usual_spellings(cls, unit: Any) -> Any:
        return {"kph": "km/h", "kmh": "km/h", "mps": "m/s", "fps": "ft/s"}.get(
            str(unit).lower(), unit
        )


class TableKeys(Keys):
    """How to read a table, where it cannot be told from the file."""

    columns: dict[str, str | Annotated[int, Field(ge=1)]] = {}
    header: list[str] | None = None
    units: Units = Units()
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None

    @field_validator("columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, Any]) -> dict[str, Any]:
        for role in columns:
            if role not in get_args(Role):
                raise ValueError(f'unknown key "{role}". {suggestion(role, get_args(Role))}')
        return {"parameter" if role == "phase" else role: name for role, name in columns.items()}


class Timing(Keys):
    cycle: Annotated[Number, Field(ge=10, le=1800)] | None = None
    green_start: Instant | None = None
    green: Annotated[Number, Field(gt=0)] | None = None
    yellow: Annotated[Number, Field(ge=0)] = 0

    def check_plan(self) -> None:
        if missing := [
            key for key in ("cycle", "green_start", "green") if getattr(self, key) is None
        ]:
            raise ValueError(f"a fixed plan needs {' and '.join(missing)}")
        if self.green and self.cycle and self.green + self.yellow > self.cycle:
            raise ValueError(
                f"green and yellow last {self.green + self.yellow:g} s, but the cycle only "
                f"{self.cycle:g} s"
            )


class DayPlan(Timing):
    start: TimeOfDay
    days: Days = tuple(range(7))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.check_plan()
        return self


class SignalKeys(Timing, TableKeys):
    plans: Annotated[list[DayPlan], Field(min_length=1)] | None = None
    file: str | None = None
    device: Name | None = None
    phase: Annotated[int, Field(ge=1)] | None = None
    overlap: Overlap | None = None
    link: Annotated[int, Field(ge=0)] | None = None
    restarts: TimeOfDay | None = None
    lists: Literal["green", "red"] | None = None
    timezone: str | None = None
    infer: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_a_word(cls, given: Any) -> Any:
        if isinstance(given, str) and given.strip().lower() != "infer":
            raise ValueError('give "infer", a plan such as { cycle = 90, ... }, or { file = ... }')
        return {"infer": True} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        fixed = any(value is not None for value in (self.cycle, self.green_start, self.green))
        if self.infer and (others := self.model_fields_set - {"infer"}):
            raise ValueError(f'it is "infer", so remove {", ".join(sorted(others))}, or the word')
        if fixed + (self.plans is not None) + (self.file is not None) + self.infer != 1:
            raise ValueError('give one of: cycle, green_start and green; plans; file; or "infer"')
        if fixed:
            self.check_plan()
        elif self.yellow:
            raise ValueError("yellow belongs to a fixed plan, or to each of plans")
        if self.phase is not None and self.overlap is not None:
            raise ValueError("give phase or overlap, not both")
        if self.overlap is not None and self.file is None:
            raise ValueError("overlap picks rows of a file, and there is none")
        if self.restarts is not None and self.file is not None:
            raise ValueError("restarts belongs to a plan, not to a file")
        return self


class ConstantKeys(Keys):
    free_flow_speed_mps: Annotated[Number, Field(ge=3, le=45)] | None = None
    jam_spacing_m: Annotated[Number, Field(ge=3, le=25)] | None = None
    stop_bar_offset_m: Annotated[Number, Field(ge=-25, le=50)] | None = None
    saturation_flow_vphpl: Annotated[Number, Field(ge=500, le=3600)] | None = None
    start_lost_time_s: Annotated[Number, Field(ge=-5, le=15)] | None = None
    end_lost_time_s: Annotated[Number, Field(ge=-5, le=10)] | None = None
    stop_noise_m: Annotated[Number, Field(gt=0, le=50)] | None = None
    heavy_share: Annotated[Number, Field(ge=0, le=0.9)] | None = None
    stray_share: Annotated[Number, Field(ge=0, le=0.5)] | None = None

    def stated(self) -> dict[str, float]:
        return {
            key: value
            for key in ConstantKeys.model_fields
            if (value := getattr(self, key)) is not None
        }


class MovementKeys(ConstantKeys):
    id: Name
    lanes: Annotated[Count, Field(le=limits.LANES)]
    lanes_guessed: bool = False
    signal: SignalKeys | None = None
    period_signals: dict[str, SignalKeys] = {}
    path: Annotated[list[Point], Field(min_length=2)] | str | None = None
    stop_bar: Point | str | None = None
    group: Name | None = None
    lane_group: Name | None = None
    intersection: Name | None = None
    approach: Name | None = None
    turn: Name | None = None

    @property
    def infers(self) -> bool:
        return any(each and each.infer for each in (self.signal, *self.period_signals.values()))


class PeriodKeys(Keys):
    name: Name
    start: TimeOfDay = 0
    end: TimeOfDay = 86400
    days: Days | None = None
    each_day: bool = False


class StudyKeys(TableKeys, ConstantKeys):
    version: int = FORMAT_VERSION
    trajectories: Any
    start: Instant | None = None
    end: Instant | None = None
    exclude: list[tuple[Instant, Instant]] = []
    find_outages: bool = True
    timezone: str | None = None
    trajectories_timezone: str | None = None
    geometry: str | None = None
    streets: str | None = None
    crs: Name | None = None
    counts: str | None = None
    each_day: bool = False
    movement: list[MovementKeys] = []
    movements: str | None = None
    period: list[PeriodKeys] = []

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if not 1 <= version <= FORMAT_VERSION:
            raise ValueError(f"this ptsjax reads study files up to version {FORMAT_VERSION}")
        return version


def validate(keys: type[Any], given: dict[str, Any], source: str) -> Any:
    """Turn pydantic's first complaint into one sentence that names the place."""
    try:
        return keys.model_validate(given)
    except ValidationError as refusal:
        error = max(refusal.errors(), key=lambda error: "unknown key" in error["msg"])
        steps, place = list(error["loc"]), source
        if (
            len(steps) > 1
            and steps[0] in ("movement", "vehicle_class", "period")
            and isinstance(steps[1], int)
        ):
            entry = given[steps[0]][steps[1]]
            name = entry.get("id", entry.get("name")) if isinstance(entry, dict) else None
            place += (
                f', {steps[0]} "{name}"' if name is not None else f", {steps[0]} {steps[1] + 1}"
            )
            steps = steps[2:]
        key = ".".join(
            str(step)
            for step in steps
            if str(step).replace("_", "").isalnum() and step not in ("float", "datetime", "str")
        )
        if error["type"] == "missing":
            raise InputError(f"{place}: {key} is missing.") from None
        cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if not isinstance(error["input"], dict):
            key += f" is {str(error['input'])[:60]!r}"
        raise InputError(
            f"{place}: {key + ': ' if key else ''}{cause}{'' if cause[-1] in '.?' else '.'}"
        ) from None

"""The settings, their defaults and their bounds. `docs/settings.md` explains each."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from alcmv_stream._utils import limits
from alcmv_stream._utils.limits import band_edges, check_band
from alcmv_stream.errors import did_you_mean

# JOINED settings.base
# The rules that every table of settings follows.


Band = Annotated[tuple[float, float], BeforeValidator(band_edges), AfterValidator(check_band)]
"""LOW and HIGH in Hz, which may be given as a name."""


class StrictModel(BaseModel):
    """Immutable settings in which a misspelt key is an error that suggests the right one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                hint = did_you_mean(str(key), cls.model_fields)
                raise ValueError(
                    f"There is no setting {key!r}.{hint or ' The settings are ' + ', '.join(cls.model_fields) + '.'}"
                )
        return values


def explain_validation_error(error: ValidationError) -> str:
    """Pydantic's findings as plain sentences, one line per setting."""
    lines: dict[str, str] = {}
    for problem in error.errors():
        where = ".".join(part for part in problem["loc"] if isinstance(part, str) and part.isidentifier())
        if problem["type"] == "value_error":
            text = problem["msg"].removeprefix("Value error, ")
        elif problem["type"] == "missing":
            text = "A value is missing."
        else:
            text = f"{problem['msg']}, but {problem['input']!r} was given."
        lines.setdefault(where, f"{where}: {text}" if where else text)
    return "\n".join(lines.values())


# JOINED settings.control
# Settings of regions and neurofeedback. `docs/regions.md` and `docs/feedback.md` explain each.


MAX_REGIONS = 128
_VOLUME = re.compile(r"(?P<mask>.+\.nii(?:\.gz)?)(?::(?P<labels>.*))?", re.IGNORECASE)


class Region(StrictModel):
    """A part of the brain: atlas names, a sphere, or voxels of the user's own volume."""

    name: str = Field(default="", max_length=200)  # by default, made from the other settings
    atlas: tuple[str, ...] = ()
    mni_mm: tuple[float, float, float] | None = None
    radius: float = Field(default=15.0, gt=0, le=200)
    mask: Path | None = None
    labels: tuple[int | str, ...] = ()
    lookup: Path | None = None
    window: float = Field(default=1.0, ge=0.1, le=30)

    @model_validator(mode="wrap")
    @classmethod
    def _one_place(cls, values: Any, build: Any) -> Any:
        values = _from_text(values) if isinstance(values, str) else values
        if not isinstance(values, dict):
            return build(values)
        if values.keys() <= {"name", "window"} and isinstance(values.get("name"), str):
            values = values | {"atlas": values["name"]}
        region = build(values)
        if sum(map(bool, (region.atlas, region.mni_mm, region.mask))) != 1:
            raise ValueError("Give each region exactly one of atlas, mni_mm and mask.")
        for key, needed in (("radius", "mni_mm"), ("labels", "mask"), ("lookup", "mask")):
            if getattr(region, key) != cls.model_fields[key].default and not getattr(region, needed):
                raise ValueError(f"A region's {key} means nothing without {needed}. Remove it.")
        # The model is frozen, and its default name is known only now.
        region.__dict__["name"] = region.name.strip() or region._default_name()
        return region

    @field_validator("atlas", "labels", mode="before")
    @classmethod
    def _split(cls, names: Any) -> Any:
        if isinstance(names, str):
            return tuple(name.strip() for name in re.split("[+,]", names) if name.strip())
        return (names,) if isinstance(names, int) else names

    def _default_name(self) -> str:
        if self.mni_mm:
            return ",".join(f"{number:g}" for number in (*self.mni_mm, self.radius))
        if self.mask:
            labels = "+".join(map(str, self.labels))
            return self.mask.name.split(".")[0] + (f":{labels}" if labels else "")
        return "+".join(self.atlas)


def _from_text(text: str) -> dict[str, Any]:
    """[NAME=] and then ATLAS+ATLAS, X,Y,Z[,RADIUS] or FILE.nii[:LABEL,LABEL]."""
    named = re.fullmatch(r"([^=/\\]*)=(.*)", text, re.DOTALL)
    name, place = (named[1], named[2].strip()) if named else ("", text.strip())
    if volume := _VOLUME.fullmatch(place):
        return {"name": name, "mask": volume["mask"], "labels": volume["labels"] or ()}
    place = place.replace("−", "-")
    if not re.match(r"[(\[\s]*[-+.\d]", place):
        return {"name": name, "atlas": place}
    numbers = re.findall(r"[^,;\s()\[\]]+", place)
    if len(numbers) not in (3, 4):
        raise ValueError(f"Give a sphere as X,Y,Z,RADIUS in mm, such as 38,-22,56,15, not as {place!r}.")
    return {"name": name, "mni_mm": numbers[:3]} | ({"radius": numbers[3]} if numbers[3:] else {})


class FeedbackProtocol(StrictModel):
    """When to reward."""

    protocol: Literal["source", "threshold", "zscore", "percentile", "contrast"]
    region: str | None = None  # needless when there is only one
    against: str | None = None
    direction: Literal["up", "down"] = "up"
    threshold: float | None = None
    rate: float = Field(default=0.6, gt=0, lt=1)
    history: float = Field(default=30.0, ge=2, le=600)
    dwell: float = Field(default=0.0, ge=0, le=30)
    sham: Path | None = None
    inhibit: tuple[Band, ...] = Field(default=(), max_length=4)
    inhibit_rate: float = Field(default=0.08, gt=0, le=0.5)
    muscle: float = Field(default=2.0, ge=0, le=100)  # times its usual amplitude; 0 sets no limit
    eyes: float = Field(default=0.0, ge=0, le=100)  # the same

    @field_validator("inhibit", mode="before")
    @classmethod
    def _one_band(cls, bands: Any) -> Any:
        numbers = isinstance(bands, list | tuple) and bands and all(isinstance(each, int | float) for each in bands)
        return (bands,) if numbers or isinstance(bands, str) else bands

    @field_validator("muscle", "eyes")
    @classmethod
    def _above_usual(cls, limit: float) -> float:
        if 0 < limit <= 1:
            raise ValueError("Give how many times the usual amplitude is too much, such as 2, or 0 for no limit.")
        return limit

    @model_validator(mode="after")
    def _complete(self) -> Self:
        kind = self.protocol
        if kind == "threshold" and self.threshold is None:
            raise ValueError("The threshold protocol needs a threshold, in (nA·m)². Or choose percentile.")
        if kind in ("threshold", "source") and self.threshold is not None and self.threshold <= 0:
            raise ValueError(f"The {kind} protocol's values are never negative. Give a threshold above 0.")
        if kind == "contrast" and self.against is None:
            raise ValueError('The contrast protocol needs a second region, as in against = "right".')
        if kind == "percentile" and self.threshold is not None:
            raise ValueError("The percentile protocol sets its own threshold. Give a rate, such as 0.6.")
        if kind == "source" and self.direction == "down":
            raise ValueError("The source protocol rewards a source's presence. To train down, use power.")
        if kind not in ("contrast", "percentile") and self.against is not None:
            raise ValueError(f"The {kind} protocol follows one region. Remove against, or choose contrast.")
        for key in ("rate", "history"):
            if kind != "percentile" and getattr(self, key) != FeedbackProtocol.model_fields[key].default:
                raise ValueError(f"Only the percentile protocol has a {key}. Remove it.")
        if kind == "percentile" and self.rate + self.inhibit_rate * len(self.inhibit) > 1:
            raise ValueError(
                f"The inhibit bands leave too little time for a rate of {self.rate:g}. Lower rate or inhibit_rate."
            )
        return self

    def followed(self, regions: Sequence[Region]) -> Region:
        """The one among `regions` that is trained."""
        return next(each for each in regions if each.name != self.against and self.region in (None, each.name))


def check_regions_and_feedback(
    regions: Sequence[Region], feedback: FeedbackProtocol | None, has_baseline: bool
) -> None:
    """Raise `ValueError` where regions, protocol and baseline do not fit together."""
    names = [region.name for region in regions]
    if len(names) > MAX_REGIONS:
        raise ValueError(f"There are {len(names)} regions; the limit is {MAX_REGIONS}.")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two regions are named {name!r}. Give each a name of its own.")
    if feedback is None:
        return
    if not names:
        raise ValueError("Feedback needs a region. Add a [[regions]] table, or --region.")
    listed = f" The regions are {', '.join(map(repr, names))}."
    if feedback.region is None and len(set(names) - {feedback.against}) > 1:
        raise ValueError(f"Say which region the feedback follows, as in region = {names[0]!r}.{listed}")
    for wanted in (feedback.region, feedback.against):
        if wanted is not None and wanted not in names:
            raise ValueError(f"The feedback's {wanted!r} is no region.{did_you_mean(wanted, names) or listed}")
    if feedback.against is not None and (feedback.region == feedback.against or len(names) == 1):
        raise ValueError("A contrast needs two different regions.")
    if feedback.protocol == "zscore" and not has_baseline:
        raise ValueError("The zscore protocol needs rest to compare with. Add --baseline 30, or a file.")


# JOINED settings.visit
# The timetable of a neurofeedback visit. `docs/feedback.md` explains each setting.


class Timetable(StrictModel):
    """A baseline, blocks of training with rests between them, and a closing baseline. Times are in seconds."""

    baseline: float = Field(default=60.0, ge=2, le=limits.MAX_BASELINE)
    blocks: int = Field(default=6, ge=1, le=100)
    block: float = Field(default=180.0, ge=2, le=3600)
    rest: float = Field(default=30.0, ge=0, le=1800)
    closing: float | None = Field(default=None, ge=0, le=limits.MAX_BASELINE)  # by default, as long as the baseline
    eyes: Literal["open", "closed"] = "open"
    instruction: str = Field(default="Sit still, and find out what keeps the reward on.", max_length=400)


# JOINED settings.model
# The settings, their defaults and their bounds. `docs/settings.md` explains each.


class Settings(StrictModel):
    """How EEG becomes sources. Every field has a default."""

    version: Literal[1] = 1

    # The input
    stream: str | None = None
    preset: str | None = None
    labels: tuple[str, ...] | None = None
    pick: tuple[str, ...] | None = None
    unit: Literal["V", "mV", "uV", "nV"] | None = None
    sfreq: float | None = Field(default=None, ge=limits.MIN_SFREQ, le=limits.MAX_SFREQ)

    # The head
    montage: str | None = None
    forward: Path | None = None
    grid: float = Field(default=5.0, ge=limits.MIN_GRID, le=limits.MAX_GRID)

    # Cleaning
    band: Band = (4.0, 40.0)
    reject: bool = True

    # Localizing
    method: Literal["alcmv", "wmne", "sloreta", "sms-loreta", "multi-dipole"] = "alcmv"
    window: float = Field(default=2.0, gt=0, le=limits.MAX_WINDOW)
    cy: int | None = Field(default=None, ge=1)
    top: int = Field(default=5, ge=1, le=limits.MAX_TOP)
    separation: float = Field(default=15.0, ge=0, le=200)
    noise: Literal["adaptive", "blend", "white", "lead-field"] = "adaptive"
    fixed_window: bool = False
    deep: bool = False
    baseline: float | Path | None = None
    loading: float | None = Field(default=None, ge=1e-9, le=100)
    course_loading: float = Field(default=5.0, ge=1e-9, le=100)
    ranking: Literal["index", "power"] = "index"
    depth: float = Field(default=0.8, ge=0, le=2)
    threads: int = Field(default=1, ge=1, le=2)

    # Control signals
    regions: tuple[Region, ...] = ()
    feedback: FeedbackProtocol | None = None
    decoder: Path | None = None
    visit: Timetable | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_objects(cls, values: Any) -> Any:
        for key in ("baseline", "montage", "forward") if isinstance(values, dict) else ():
            if (kind := type(values.get(key))).__module__.partition(".")[0] == "mne":
                raise ValueError(
                    f"Settings hold names and files, not a {kind.__name__}. Pass it to alcmv_stream.localize(raw, "
                    f"{key}=...). For an Engine, use Engine(head, sfreq, baseline=raw), HeadModel.template(info, "
                    "montage=...) or HeadModel.from_forward(...)."
                )
        return values

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        check_regions_and_feedback(self.regions, self.feedback, self.baseline is not None or self.visit is not None)
        if self.feedback and self.feedback.protocol == "source" and self.top < 3:
            raise ValueError("The source protocol must see past stronger sources elsewhere. Raise top to 3 or more.")
        for low, high in self.feedback.inhibit if self.feedback and self.feedback.direction == "up" else ():
            if 2 * (min(high, self.band[1]) - max(low, self.band[0])) > self.band[1] - self.band[0]:
                raise ValueError(
                    f"The inhibit band {low:g} to {high:g} Hz covers most of the trained band, so it would punish "
                    "success. Change one of the two."
                )
        return self

    @field_validator("labels", "pick", mode="before")
    @classmethod
    def _split(cls, names: Any) -> Any:
        return tuple(name.strip() for name in names.split(",")) if isinstance(names, str) else names

    @field_validator("unit", mode="before")
    @classmethod
    def _micro(cls, unit: Any) -> Any:
        return "uV" if unit in ("µV", "μV", "uv") else unit

    @field_validator("montage", mode="before")
    @classmethod
    def _path_as_text(cls, montage: Any) -> Any:
        return str(montage) if isinstance(montage, Path) else montage

    @field_validator("baseline", mode="before")
    @classmethod
    def _seconds_or_file(cls, baseline: Any) -> Any:
        if baseline is None or isinstance(baseline, Path):
            return baseline
        try:
            seconds = float(baseline)
        except (TypeError, ValueError):
            return baseline
        if not 2 <= seconds <= limits.MAX_BASELINE:
            raise ValueError(f"Give a file, or 2 to {limits.MAX_BASELINE:g} seconds, but {baseline} was given.")
        return seconds

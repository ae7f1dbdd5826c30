"""The settings of every command and of the Python interface, with their defaults and bounds."""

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

MAX_REGIONS = 128
_DESIKAN_KILLIANY = """
    bankssts caudalanteriorcingulate caudalmiddlefrontal cuneus entorhinal frontalpole fusiform inferiorparietal
    inferiortemporal insula isthmuscingulate lateraloccipital lateralorbitofrontal lingual medialorbitofrontal
    middletemporal paracentral parahippocampal parsopercularis parsorbitalis parstriangularis pericalcarine postcentral
    posteriorcingulate precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal temporalpole transversetemporal
"""
ATLAS_REGIONS = tuple(f"{name}-{side}" for name in _DESIKAN_KILLIANY.split() for side in ("lh", "rh"))
_UNITS = {"power": "in (nA·m)²", "envelope": "in nA·m", "coupling": "from 0 to 1"}
_VOLUME = re.compile(r"(?P<mask>.+\.nii(?:\.gz)?)(?::(?P<labels>.*))?", re.IGNORECASE)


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


class Region(StrictModel):
    """A `[[regions]]` table: atlas names, a sphere, or voxels of the user's own volume."""

    name: str = Field(default="", max_length=200)
    """What messages call it. By default it is made from the place. A name alone is looked up in the atlas, and `atlas`
    stands for all 68 cortical regions."""
    atlas: tuple[str, ...] = ()
    """Names of Desikan-Killiany regions, lobes or systems, which are joined."""
    mni_mm: tuple[float, float, float] | None = None
    """The centre of a sphere."""
    radius: float = Field(default=15.0, gt=0, le=200)
    """The sphere's radius, in mm."""
    mask: Path | None = None
    """A NIfTI volume in MNI space."""
    labels: tuple[int | str, ...] = ()
    """The values or names in `mask` to use. By default, every voxel above zero."""
    lookup: Path | None = None
    """The table of `mask`'s values and names."""
    window: float = Field(default=1.0, ge=0.1, le=30)
    """The seconds over which `power` is averaged."""
    delay: float = Field(default=0.1, ge=0, le=0.5)
    """How old the envelope may be, in seconds. 0 is prompter and noisier."""

    @model_validator(mode="wrap")
    @classmethod
    def _one_place(cls, values: Any, build: Any) -> Any:
        values = _from_text(values) if isinstance(values, str) else values
        if not isinstance(values, dict):
            return build(values)
        if values.keys() <= {"name", "window", "delay"} and isinstance(values.get("name"), str):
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
    """The `[feedback]` table: what is measured, and when it earns a reward."""

    protocol: Literal["source", "threshold", "zscore", "percentile", "contrast"]
    """How the value and its threshold are found."""
    measure: Literal["power", "envelope", "coupling"] = "power"
    """What is trained: a region's `power`, its `envelope`, or its `coupling` with `against`."""
    region: str | None = None
    """The trained region. By default, the only one."""
    against: str | None = None
    """The second region of a contrast or of coupling."""
    direction: Literal["up", "down"] = "up"
    """Whether values above or below the threshold are rewarded."""
    threshold: float | None = None
    """A fixed threshold, in the value's unit."""
    rate: float = Field(default=0.6, gt=0, lt=1)
    """The share of time that `percentile` rewards."""
    history: float = Field(default=30.0, ge=2, le=600)
    """The seconds from which `percentile` sets its threshold."""
    dwell: float = Field(default=0.0, ge=0, le=30)
    """The seconds that the value must stay past the threshold before a reward."""
    sham: Path | None = None
    """A recording or `.jsonl` file whose feedback is replayed in place of the trainee's own."""
    inhibit: tuple[Band, ...] = Field(default=(), max_length=4)
    """Up to four bands in which high power withholds the reward."""
    inhibit_rate: float = Field(default=0.08, gt=0, le=0.5)
    """The share of time that each inhibit band withholds it."""
    muscle: float = Field(default=2.0, ge=0, le=100)
    """Withhold the reward while EMG exceeds this many times its usual amplitude. 0 sets no limit."""
    eyes: float = Field(default=0.0, ge=0, le=100)
    """The same for EOG."""
    around_alpha: tuple[float, float] | None = None
    """The band's edges as offsets in Hz from the individual alpha peak of the baseline, such as `[-2, 2]`. Without a
    clear peak, `band` is used."""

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
        coupling = self.measure == "coupling"
        if coupling and kind not in ("threshold", "percentile"):
            raise ValueError(f"Coupling cannot be trained with the {kind} protocol. Choose percentile or threshold.")
        if coupling and self.against is None:
            raise ValueError('Coupling needs a second region, as in against = "right".')
        if coupling and self.threshold is not None and self.threshold >= 1:
            raise ValueError("Coupling runs from 0 to 1. Give a threshold below 1.")
        if kind == "source" and self.measure != "power":
            raise ValueError("The source protocol rewards a source's presence, and has no measure. Remove measure.")
        if self.around_alpha and self.measure != "envelope":
            raise ValueError('around_alpha tunes the envelope. Add measure = "envelope".')
        if self.around_alpha and not -6 <= self.around_alpha[0] <= self.around_alpha[1] - 1 <= 7:
            raise ValueError("Give around_alpha as two offsets from -6 to 8 Hz, 1 Hz or more apart, such as [-2, 2].")
        if kind == "threshold" and self.threshold is None:
            raise ValueError(f"The threshold protocol needs a threshold, {_UNITS[self.measure]}. Or choose percentile.")
        if kind in ("threshold", "source") and self.threshold is not None and self.threshold <= 0:
            raise ValueError(f"The {kind} protocol's values are never negative. Give a threshold above 0.")
        if kind == "contrast" and self.against is None:
            raise ValueError('The contrast protocol needs a second region, as in against = "right".')
        if kind == "percentile" and self.threshold is not None:
            raise ValueError("The percentile protocol sets its own threshold. Give a rate, such as 0.6.")
        if kind == "source" and self.direction == "down":
            raise ValueError("The source protocol rewards a source's presence. To train down, use power.")
        if kind not in ("contrast", "percentile") and self.against is not None and not coupling:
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


class TriggerSettings(StrictModel):
    """The `[trigger]` table: announce when a region's rhythm will reach a phase."""

    region: str | None = None
    """Whose phase is followed. By default, the only region."""
    phase: float = Field(default=0.0, ge=-360, le=360)
    """The target, in degrees. 0 is the positive peak at the electrode where the source is largest."""
    lead: float = Field(default=0.03, ge=0, le=0.25)
    """Seconds of notice."""
    interval: float = Field(default=1.0, ge=0, le=3600)
    """The least seconds between two triggers."""
    max_sd: float = Field(default=25.0, gt=0, le=180)
    """The largest expected circular standard deviation at which to fire, in degrees."""
    amplifier_delay: float = Field(default=0.0, ge=0, le=0.25)
    """Seconds by which the EEG is older than its time stamps."""

    def followed(self, regions: Sequence[Region]) -> Region:
        """The one among `regions` whose phase is predicted."""
        return next(each for each in regions if self.region in (None, each.name))


def _check_trigger(names: Sequence[str], trigger: TriggerSettings) -> None:
    if not names:
        raise ValueError("A trigger needs a region. Add a [[regions]] table, or --region.")
    listed = f" The regions are {', '.join(map(repr, names))}."
    if trigger.region is None and len(names) > 1:
        raise ValueError(f"Say which region the trigger follows, as in region = {names[0]!r}.{listed}")
    if trigger.region is not None and trigger.region not in names:
        hint = did_you_mean(trigger.region, names) or listed
        raise ValueError(f"The trigger's {trigger.region!r} is no region.{hint}")


def _expand_atlas(region: Any) -> list[Any]:
    """The 68 cortical regions in place of `atlas`, each with its `window` and `delay`. Others stay as they are."""
    table = {"name": region} if isinstance(region, str) else region
    if not isinstance(table, dict) or not table.keys() <= {"name", "window", "delay"}:
        return [region]
    if str(table.get("name")).strip().lower() != "atlas":
        return [region]
    return [table | {"name": name} for name in ATLAS_REGIONS]


class Timetable(StrictModel):
    """The `[visit]` table, which only the `feedback` command follows. Times are in seconds."""

    baseline: float = Field(default=60.0, ge=2, le=limits.MAX_BASELINE)
    """The opening baseline."""
    blocks: int = Field(default=6, ge=1, le=100)
    """The number of training blocks."""
    block: float = Field(default=180.0, ge=2, le=3600)
    """The length of each."""
    rest: float = Field(default=30.0, ge=0, le=1800)
    """The rest between them."""
    closing: float | None = Field(default=None, ge=0, le=limits.MAX_BASELINE)
    """The closing baseline. By default, as long as the opening one."""
    eyes: Literal["open", "closed"] = "open"
    """How the trainee keeps them."""
    instruction: str = Field(default="Sit still, and find out what keeps the reward on.", max_length=400)
    """What the trainee is told."""


class Settings(StrictModel):
    """How EEG becomes sources. Settings are immutable, and every one has a default.

    Give them as keyword arguments, by the names that a TOML file uses. `regions`, `feedback`, `trigger` and `visit`
    take dicts in place of tables.

    Raises
    ------
    ValueError
        If a name is unknown, a value is out of bounds, or two settings contradict each other.

    Examples
    --------
    >>> Settings(band="alpha", window=1.0, regions=["occipital"]).band
    (8.0, 13.0)
    """

    version: Literal[1] = 1
    """The version of the settings format."""

    # The input
    stream: str | None = None
    """The name of the EEG stream, live or in an XDF file. By default, the only one."""
    preset: str | None = None
    """A known amplifier, for its labels and unit."""
    labels: tuple[str, ...] | None = None
    """Names for the channels, in order. A blank or `-` skips a channel. By default, the input's."""
    pick: tuple[str, ...] | None = None
    """The only electrodes to use. By default, every scalp electrode."""
    unit: Literal["V", "mV", "uV", "nV"] | None = None
    """The samples' unit. By default, the input's."""
    sfreq: float | None = Field(default=None, ge=limits.MIN_SFREQ, le=limits.MAX_SFREQ)
    """The sampling rate in Hz, where the input's is missing or wrong."""

    # The head
    montage: str | None = None
    """A cap that MNE knows, or a file of measured positions. By default, the input's positions if they are real, or
    else the 10-05 sites."""
    forward: Path | None = None
    """An MNE forward model, in place of the template head."""
    grid: float = Field(default=5.0, ge=limits.MIN_GRID, le=limits.MAX_GRID)
    """The template's voxel spacing, in mm."""

    # Cleaning
    band: Band = (4.0, 40.0)
    """The causal band-pass: two edges in Hz, or `delta` (1-4), `theta` (4-8), `alpha` or `mu` (8-13), `smr` (12-15),
    `beta` (13-30) or `gamma` (30-45)."""
    notch: tuple[Annotated[float, Field(ge=1, le=1000)], ...] = Field(default=(), max_length=8)
    """Frequencies to remove beside the mains, such as `[16.7]`."""
    reject: bool = True
    """Keep uncorrectable artifacts, and spans that a file marks as bad, out of the covariance. Missing values always
    stay out."""

    # Localizing
    method: Literal["alcmv", "wmne", "sloreta", "sms-loreta", "multi-dipole"] = "alcmv"
    """The inverse method."""
    window: float = Field(default=2.0, gt=0, le=limits.MAX_WINDOW)
    """The covariance window, in seconds. A shorter one follows a source sooner, and errs more."""
    cy: int | None = Field(default=None, ge=1)
    """Samples per update, after decimation, from 1 to under half the window. By default, about 20 ms."""
    top: int = Field(default=5, ge=1, le=limits.MAX_TOP)
    """The most sources in an update."""
    separation: float = Field(default=15.0, ge=0, le=200)
    """The least distance between two sources, in mm. At 0, `alcmv`, `wmne` and `sloreta` give the highest voxels."""
    noise: Literal["adaptive", "blend", "white", "lead-field"] = "adaptive"
    """The noise model."""
    fixed_window: bool = False
    """Keep old samples even when the strongest source stops and another begins."""
    deep: bool = False
    """Allow sources in the deep nuclei, which widespread cortical activity can mimic, and drop the depth prior of
    `alcmv`. The `source` protocol implies it."""
    baseline: float | Path | None = None
    """Rest to measure activity against: the seconds at the start, or a file."""
    loading: float | None = Field(default=None, ge=1e-9, le=100)
    """Diagonal loading for the scan, as a share of the mean variance. By default 0.05; 1/9 for `wmne` and `sloreta`,
    0.2 for `sms-loreta`, 1.5 for `multi-dipole`."""
    course_loading: float = Field(default=5.0, ge=1e-9, le=100)
    """The loading for the sources' time courses. A lower one blocks other sources better, but cancels more of the
    source itself."""
    ranking: Literal["index", "power"] = "index"
    """How `alcmv` ranks voxels: by activity `index`, or by raw `power` as in the ALCMV paper, whose scores mean
    nothing."""
    depth: float = Field(default=0.8, ge=0, le=2)
    """The depth weighting exponent of `wmne`. 0 gives the plain minimum norm."""
    threads: int = Field(default=1, ge=1, le=2)
    """Has no effect. It is accepted so that stored settings still open."""

    # Control signals
    regions: tuple[Region, ...] = ()
    """The regions to follow, whether or not they are the most active."""
    feedback: FeedbackProtocol | None = None
    """A neurofeedback protocol."""
    connectivity: bool = False
    """Publish the lagged coupling of every pair of regions."""
    trigger: TriggerSettings | None = None
    """Phase triggers."""
    decoder: Path | None = None
    """`hands`, which is built in, or a model from `train`. A file named `hands` wins."""
    visit: Timetable | None = None
    """The timetable of a neurofeedback visit."""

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
        if self.trigger:
            _check_trigger([region.name for region in self.regions], self.trigger)
        if self.connectivity and len(self.regions) < 2:
            raise ValueError("Connectivity needs two regions or more. Add --region twice, or --region atlas.")
        if self.feedback and self.feedback.around_alpha and self.visit is None and self.baseline is None:
            raise ValueError(
                "around_alpha needs rest in which to find the peak. Use the feedback command, or --baseline."
            )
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

    @field_validator("regions", mode="before")
    @classmethod
    def _whole_atlas(cls, regions: Any) -> Any:
        regions = [regions] if isinstance(regions, str) else regions
        if not isinstance(regions, list | tuple):
            return regions
        return [each for region in regions for each in _expand_atlas(region)]

    @field_validator("notch", mode="before")
    @classmethod
    def _one_frequency(cls, notch: Any) -> Any:
        return (notch,) if isinstance(notch, int | float) else notch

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

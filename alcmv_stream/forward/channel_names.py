"""Electrode names: the 10-05 system, and the many ways in which its names are spelt."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence


def _sites() -> tuple[str, ...]:
    # The 10-05 rows from front to back, as named near the midline and over the temples.
    rows = "AFp AF AFF F FFC/FFT FC/FT FCC/FTT C/T CCP/TTP CP/TP CPP/TPP P PPO PO POO"
    stems = []
    for row in rows.split():
        inner, _, outer = row.partition("/")
        stems.append((inner, [f"{outer if outer and n > 6 else inner}{n}" for n in range(1, 11)]))
    stems += [(row, [f"{row}1", f"{row}2"]) for row in ("Fp", "O", "OI", "I")]
    names = [name for row, sides in stems for name in (f"{row}z", *sides, *(f"{side}h" for side in sides))]
    return (*names, "M1", "M2", "A1", "A2")


SITES_1005 = _sites()

_ALIASES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8", "o9": "I1", "o10": "I2"}
_SPELT = {site.lower(): site for site in SITES_1005} | _ALIASES
_EARS = {"a1", "a2", "m1", "m2"}
# References that are the same for every channel that names them.
_COMMON = re.compile(r"(v?ref\d?|le|re|lm|ar|av[gre]?|average|car|cms|cm|gnd|g2|org|[am]1[+ /]?[am]?2)?")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[\s_/][uμmn]?v$")
_NUMBERED = re.compile(r"([a-z])0*(\d+)")
# Above, below and beside the eyes; then the heart and the muscles.
_EYE_OR_BODY = re.compile(
    r"eog|eye|ocul|canth|e[ck]g|emg|^(eeg[\W_]*)?([hv]eo[udlr]?|[lr][hv]e|[ils]o[12z]|[lr]oc|chin\d?)(?![a-z\d])",
    re.IGNORECASE,
)


def is_eye_or_body(label: str) -> bool:
    """Whether a label names a lead that is never a scalp electrode, even where it has a position."""
    return bool(_EYE_OR_BODY.search(label))


def split_label(label: str) -> tuple[str, str]:
    """A label as (electrode, reference), in lower case and without decoration such as `EEG` or dots."""
    text = _UNIT.sub("", unicodedata.normalize("NFKC", label).strip(' \t\0"').lower()).strip(" .")
    text = re.sub(r"^eeg[\s_.:-]*(?=[a-z])|[\s_.:-]eeg$", "", text)
    if re.fullmatch(r"[a-z]+[\s_-]*\d+", text):  # EEG 001, A-12
        return re.sub(r"[\s_-]", "", text), ""
    text = re.sub(r"^\d-(?=[a-h]\d+$)", "", text)  # BioSemi numbers its boxes: 1-A1
    electrode, *rest = re.split(r"\s*[-–−:_/]\s*|\s+", text, maxsplit=1)
    reference = rest[0].strip(" .") if rest else ""
    if reference and electrode not in _SPELT and not _NUMBERED.fullmatch(electrode):
        return re.sub(r"[\s_-]", "", text), ""
    if electrode in _SPELT and _SPELT.get(reference) == _SPELT[electrode]:  # T3/T7
        reference = ""
    return electrode.strip("."), "" if _COMMON.fullmatch(reference) else reference


def canonical_name(label: str) -> str | None:
    """The 10-05 name of a label, such as P7 for `EEG T5-REF`; None for any other, and for bipolar ones."""
    electrode, reference = split_label(label)
    return _SPELT.get(electrode) if not reference or reference in _EARS else None


def socket_labels(labels: Sequence[str]) -> list[bool]:
    """Which labels only count sockets, as BioSemi's A1…A32 do, although some look like 10-10 names."""
    keys = [split_label(label)[0] for label in labels]
    numbered = {key: (found[1], int(found[2])) for key in keys if (found := _NUMBERED.fullmatch(key))}
    # T1, T2, F11 and the like are real sites that the 10-05 system lacks.
    strangers = Counter(
        letter
        for letter, n in numbered.values()
        if f"{letter}{n}" not in _SPELT and not re.fullmatch(r"t[12]|[fpt]1[12]", f"{letter}{n}")
    )
    letters = {letter for letter, count in strangers.items() if count > 1}
    if not any(key in _SPELT and key not in numbered for key in keys):  # no Cz or Fp1 to vouch for the rest
        counting = [n for _, n in numbered.values()][:8] == list(range(1, 9))
        if counting or letters & set("abcd"):
            letters = {letter for letter, _ in numbered.values()} - {"m"}
    return [key in numbered and numbered[key][0] in letters for key in keys]


def electrode_keys(labels: Sequence[str]) -> list[str]:
    """Per label, a key that is equal for two spellings of one electrode, whatever its reference."""
    keys = []
    for label, socket in zip(labels, socket_labels(labels), strict=True):
        electrode = split_label(label)[0]
        if electrode in _SPELT and not socket:
            keys.append(_SPELT[electrode])
        else:
            keys.append(re.sub(r"(?<!\d)0+(?=\d)", "", electrode))
    return keys


def locate_electrodes(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Per label, the name in `known` of its first electrode: Fp1 for `Fp1-F7` too."""
    keys = electrode_keys(known)
    by_key = dict(zip(reversed(keys), reversed(known), strict=True))
    exact = set(zip(known, keys, strict=True))
    return [
        label if (label, key) in exact else by_key.get(key) if key else None
        for label, key in zip(labels, electrode_keys(labels), strict=True)
    ]


def find_references(labels: Sequence[str], names: Sequence[str | None]) -> tuple[list[str], str | None]:
    """Each label's reference, and the one that over two thirds of the electrodes in `names` share, if any."""
    each = ["" if label == name else split_label(label)[1] for label, name in zip(labels, names, strict=True)]
    counts = Counter(reference for reference, name in zip(each, names, strict=True) if name)
    shared = [reference for reference, count in counts.items() if count > counts.total() * 2 / 3]
    # One bipolar channel alone does not make a common reference.
    if shared and (counts[shared[0]] > 2 or not shared[0] or shared[0] in _EARS):
        return each, shared[0]
    return each, None


def match_channels(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Per label, its name in a montage or forward model; None if it has none there, or is bipolar."""
    names = locate_electrodes(labels, known)
    each, shared = find_references(labels, names)
    return [name if reference == (shared or "") else None for name, reference in zip(names, each, strict=True)]

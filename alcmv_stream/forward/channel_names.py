"""Electrode names: the 10-05 system, and the many ways in which amplifiers and files spell its names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence


def _make_sites() -> tuple[str, ...]:
    # The 10-05 rows from front to back, as named near the midline and, after the slash, over the temples.
    prefixes = "AFp AF AFF F FFC/FFT FC/FT FCC/FTT C/T CCP/TTP CP/TP CPP/TPP P PPO PO POO"
    rows = []
    for prefix in prefixes.split():
        medial, _, temporal = prefix.partition("/")
        lateral_sites = [f"{medial}{n}" for n in range(1, 7)] + [f"{temporal or medial}{n}" for n in range(7, 11)]
        rows.append((medial, lateral_sites))
    rows += [(prefix, [f"{prefix}1", f"{prefix}2"]) for prefix in ("Fp", "O", "OI", "I")]
    names = []
    for prefix, lateral_sites in rows:
        names += [f"{prefix}z", *lateral_sites, *(f"{site}h" for site in lateral_sites)]
    return (*names, "M1", "M2", "A1", "A2")


SITES_1005 = _make_sites()

_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8", "o9": "I1", "o10": "I2"}
_SITE_BY_LOWER = {site.lower(): site for site in SITES_1005} | _OLD_NAMES
_EARS = {"a1", "a2", "m1", "m2"}
# References that are the same for every channel that names them.
_COMMON_REFERENCE = re.compile(r"(v?ref\d?|le|re|lm|ar|av[gre]?|average|car|cms|cm|gnd|g2|org|[am]1[+ /]?[am]?2)?")
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$|[\s_/][uμmn]?v$")
_LETTER_AND_NUMBER = re.compile(r"([a-z])0*(\d+)")
_OTHER_SITES = re.compile(r"t[12]|[fpt]1[12]")  # real sites that the 10-05 system lacks
# Leads above, below and beside the eyes, and ECG and EMG.
_EYE_OR_BODY = re.compile(
    r"eog|eye|ocul|canth|e[ck]g|emg|^(eeg[\W_]*)?([hv]eo[udlr]?|[lr][hv]e|[ils]o[12z]|[lr]oc|chin\d?)(?![a-z\d])",
    re.IGNORECASE,
)


def is_eye_or_body(label: str) -> bool:
    """Whether a label names an EOG, ECG or EMG lead, which is never a scalp electrode even where it has a position."""
    return bool(_EYE_OR_BODY.search(label))


def split_label(label: str) -> tuple[str, str]:
    """A label as (electrode, reference), in lower case and without decoration such as `EEG`, a unit or dots.

    The reference is empty unless it may differ from one channel to the next.
    """
    text = unicodedata.normalize("NFKC", label).strip(' \t\0"').lower()
    text = _UNIT_SUFFIX.sub("", text).strip(" .")
    text = re.sub(r"^eeg[\s_.:-]*(?=[a-z])|[\s_.:-]eeg$", "", text)
    if re.fullmatch(r"[a-z]+[\s_-]*\d+", text):  # EEG 001, A-12
        return re.sub(r"[\s_-]", "", text), ""
    text = re.sub(r"^\d-(?=[a-h]\d+$)", "", text)  # BioSemi numbers its boxes: 1-A1
    electrode, *rest = re.split(r"\s*[-–−:_/]\s*|\s+", text, maxsplit=1)
    reference = rest[0].strip(" .") if rest else ""
    is_site = electrode in _SITE_BY_LOWER
    if reference and not is_site and not _LETTER_AND_NUMBER.fullmatch(electrode):  # one name in two words
        return re.sub(r"[\s_-]", "", text), ""
    is_synonym = is_site and _SITE_BY_LOWER.get(reference) == _SITE_BY_LOWER[electrode]  # T3/T7
    if is_synonym or _COMMON_REFERENCE.fullmatch(reference):
        reference = ""
    return electrode.strip("."), reference


def canonical_name(label: str) -> str | None:
    """The 10-05 name of a label, such as P7 for `EEG T5-REF`; None for any other, and for bipolar ones."""
    electrode, reference = split_label(label)
    if reference and reference not in _EARS:
        return None
    return _SITE_BY_LOWER.get(electrode)


def socket_labels(labels: Sequence[str]) -> list[bool]:
    """Which labels only number an amplifier's sockets, as BioSemi's A1…A32 do, although some look like 10-10 names."""
    electrodes = [split_label(label)[0] for label in labels]
    matches = filter(None, map(_LETTER_AND_NUMBER.fullmatch, electrodes))
    numbered = {match[0]: (match[1], int(match[2])) for match in matches}
    # A letter numbers sockets if it also comes with numbers that no site has, such as C17.
    non_sites = Counter(
        letter
        for letter, n in numbered.values()
        if f"{letter}{n}" not in _SITE_BY_LOWER and not _OTHER_SITES.fullmatch(f"{letter}{n}")
    )
    socket_letters = {letter for letter, count in non_sites.items() if count > 1}
    has_certain_site = any(name in _SITE_BY_LOWER and name not in numbered for name in electrodes)  # Cz or Fp1
    if not has_certain_site:
        counts_up = [n for _, n in numbered.values()][:8] == list(range(1, 9))
        if counts_up or socket_letters & set("abcd"):
            socket_letters = {letter for letter, _ in numbered.values()} - {"m"}  # M1 and M2 are the mastoids
    return [name in numbered and numbered[name][0] in socket_letters for name in electrodes]


def electrode_keys(labels: Sequence[str]) -> list[str]:
    """Per label, a key that is equal for two spellings of one electrode, whatever its reference."""
    keys = []
    for label, is_socket in zip(labels, socket_labels(labels), strict=True):
        electrode = split_label(label)[0]
        if electrode in _SITE_BY_LOWER and not is_socket:
            keys.append(_SITE_BY_LOWER[electrode])
        else:
            keys.append(re.sub(r"(?<!\d)0+(?=\d)", "", electrode))  # without leading zeros
    return keys


def locate_electrodes(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Per label, the name in `known` of its first electrode: Fp1 for `Fp1-F7` too."""
    known_keys = electrode_keys(known)
    first_by_key = dict(zip(reversed(known_keys), reversed(known), strict=True))
    exact = set(zip(known, known_keys, strict=True))
    names: list[str | None] = []
    for label, key in zip(labels, electrode_keys(labels), strict=True):
        if (label, key) in exact:
            names.append(label)
        else:
            names.append(first_by_key.get(key) if key else None)
    return names


def find_references(labels: Sequence[str], names: Sequence[str | None]) -> tuple[list[str], str | None]:
    """Each label's reference, and the one that over two thirds of the electrodes in `names` share, if any."""
    references = ["" if label == name else split_label(label)[1] for label, name in zip(labels, names, strict=True)]
    counts = Counter(reference for reference, name in zip(references, names, strict=True) if name)
    for reference, count in counts.items():
        # One or two bipolar channels alone do not make a common reference.
        is_credible = count > 2 or not reference or reference in _EARS
        if count > counts.total() * 2 / 3 and is_credible:
            return references, reference
    return references, None


def match_channels(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Per label, its name in a montage or forward model; None if it has none there, or is bipolar."""
    names = locate_electrodes(labels, known)
    references, shared = find_references(labels, names)
    return [name if reference == (shared or "") else None for name, reference in zip(names, references, strict=True)]

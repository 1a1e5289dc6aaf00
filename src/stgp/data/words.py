"""How units and pollutants are written in agencies' files."""

import re
import unicodedata

_MASS = r"(?:[munp]|micro|milli|nano)?g(?:ram(?:me)?s?)?"
_VOLUME = r"(?:/|per)?(?:n?m-?3|c?m-?3|cubicmet(?:er|re)|l)"
_CONCENTRATION = re.compile(
    rf"(?:{_MASS}{_VOLUME}|pp[mbt][vc]?|partsper[a-z]+|[un]?mol/?mol(?:-1)?)(?:\(.*\))?"
)
_SHORT = {r"partsper([mbt])illion": r"pp\1", "micro": "u", "milli": "m", "nano": "n"}
_SHORT |= {"gram(me)?s?": "g", "cubicmet(er|re)": "m3", r"\(.*\)|[-/]|per|(?<=pp[mbt])v": ""}
_OTHER_UNIT = re.compile(
    r"%|°[cfnew]?|deg(?:rees?)?_?(?:[cfknew]|north|east|celsius)?|[ck]?m|mm|masl|[hk]?pa|mbar|mb|"
    r"[kcfs]|sec(?:onds)?|utc|gmt|percent|volts?|knots|met(?:er|re)s|[a-z#]{1,5}/[a-z]{1,3}\d?|[a-z]{1,4}-[123]|"
    r"(?:yyyy|dd|mm|hh)[-/.:ymdhs]+"
)
_POLLUTANT = re.compile(
    r"pm(?:1|2[._,]?5|10)(?!\d).*|no[2xy]?|o3|so2|co2?|nh3|bc|c6h6|ozone?|benzene|blackcarbon|"
    r"(?:nitrogen|sulfur|sulphur|carbon|nitric)(?:di|mon)?oxides?"
)


def plain(text: str) -> str:
    """Spell ``µg m⁻³``, ``ug.m-3`` and ``[ug/m3]`` so that they can be compared."""
    text = unicodedata.normalize("NFKC", text).lower().strip()
    text = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    return re.sub(r"[\s^*]|\.(?=[a-z])", "", text.replace("\u03bc", "u").replace("\u2212", "-"))


def concentration_unit(text: str) -> str | None:
    """Return one spelling for each unit of concentration, or None if the text is none."""
    if not _CONCENTRATION.fullmatch(text := plain(text)):
        return None
    for long, short in _SHORT.items():
        text = re.sub(long, short, text)
    return text


def is_unit(text: str) -> bool:
    return bool(concentration_unit(text) or _OTHER_UNIT.fullmatch(plain(text)))


def is_pollutant(text: str) -> bool:
    return _POLLUTANT.fullmatch(plain(text)) is not None


def words_of(name: object) -> set[str]:
    """Split a name such as ``SiteLatitude (deg)`` into words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", str(name))
    return set(re.findall(r"[^\W\d_]+", spaced.lower()))

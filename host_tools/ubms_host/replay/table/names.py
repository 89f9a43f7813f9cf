"""What a column holds and in which unit, from its heading."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    base: str  # s, A, V, Ah or °C
    name: str
    scale: float = 1.0
    offset: float = 0.0


_UNITS = {
    spelling: unit
    for unit, spellings in {
        Unit("s", "s"): "s sec secs second seconds",
        Unit("s", "ms", 1e-3): "ms msec millis millisecond milliseconds",
        Unit("s", "us", 1e-6): "us micros microsecond microseconds",
        Unit("s", "ns", 1e-9): "ns",
        Unit("s", "min", 60): "min mins minute minutes",
        Unit("s", "h", 3600): "h hr hrs hour hours",
        Unit("s", "days", 86_400): "d day days",
        Unit("A", "A"): "a amp amps ampere amperes",
        Unit("A", "mA", 1e-3): "ma mamps milliamp milliamps milliampere",
        Unit("A", "uA", 1e-6): "ua microamps",
        Unit("A", "kA", 1e3): "ka",
        Unit("V", "V"): "v volt volts vdc",
        Unit("V", "mV", 1e-3): "mv mvolts millivolt millivolts",
        Unit("V", "uV", 1e-6): "uv microvolts",
        Unit("Ah", "Ah"): "ah ahr amphr amphrs amphour amphours amperehour amperehours",
        Unit("Ah", "mAh", 1e-3): "mah mahr mamphr",
        Unit("°C", "°C"): "c degc oc celsius degreec degreesc degreecelsius",
        Unit("°C", "K", 1, -273.15): "k kelvin",
        Unit("°C", "°F", 5 / 9, -160 / 9): "f degf fahrenheit",
    }.items()
    for spelling in spellings.split()
}

BASE_UNITS = {"time": "s", "current": "A", "voltage": "V", "temp": "°C", "ah": "Ah"}

_WHOSE = "(batt?(ery)?|cell|meas(ured)?|act(ual)?|terminal|main|dc|bms)*"
_VOLTS = "(v|u|mv|volts?|voltages?|vol|potential|spannung|tension|电压)"
_AMPS = "(i|a|ma|m?amps?|amperes?|current|curr?|strom|courant|电流)"
_DEGREES = "(temp|temperatures?|temperatur|温度)"
_COUNTER = "(q|cap|capacity|m?ah)"
_CHARGE, _DISCHARGE = "(charge|charging|chg)", "(discharge|discharging|dchg|dischg|dsg)"

# A role, and a pattern for the heading without its unit, digits and punctuation. The first match gives the
# role. Where several columns have one role, the one that matched higher up is taken.
_PATTERNS = [
    (role, re.compile(pattern))
    for role, pattern in (
        ("time", "(test|total|cumulative|prog|program|elapsed|run|up)(test)?time|timeelapsed|elapsed|总时间"),
        ("time", "time|zeit|temps|时间|测试时间|seconds?|secs?|millis|ms|minutes|hours|t"),
        ("time", "(rel|relative|log|sample)time|duration"),
        ("time", ".*(date|stamp|datum).*|(dpt|abs|absolute|real|unix|system|clock|utc|local|epoch)(time)?"),
        ("time", "uhrzeit|timeofday|绝对时间|日期"),
        ("step_time", "steptime|tstep|工步时间"),
        ("step", "step(index|no|number|id|count)?|ns|line"),
        ("state", "(step|work|batt?(ery)?)?(state|status|mode)|md|command|step(type|name)|工步类型|状态"),
        ("cell", "(cell|battery)(id|name|no|number)?|serial(no|number)?|barcode"),
        ("current", f"(pack|total|string|shunt)?{_WHOSE}{_AMPS}(pack|{_WHOSE})"),
        ("current_in", f"{_CHARGE}{_AMPS}|{_AMPS}{_CHARGE}"),
        ("current_out", f"{_DISCHARGE}{_AMPS}|{_AMPS}{_DISCHARGE}"),
        ("voltage", f"{_WHOSE}{_VOLTS}{_WHOSE}|ecell"),
        ("voltage", f"ewe|e|(pack|total|string|stack){_VOLTS}|{_VOLTS}(pack|total)"),
        ("voltage", f"aux{_VOLTS}"),
        ("ambient", "(?=.*(temp|^t))(.*(amb|chamber|env|room|oven).*)"),
        (
            "temp",
            f"(?!.*(set|limit|mos|fet|pcb|board|circuit|die|ic$|delta|diff|rise|rate|max|min|attempt)).*{_DEGREES}.*",
        ),
        ("temp", "t(cell|batt?|surf|surface)|ntc|thermistor|thermocouple|tc"),
        ("temp", f"{_WHOSE}((max|min){_WHOSE}{_DEGREES}|{_DEGREES}(max|min))"),
        ("ah", "m?ah|qqo|ahaccu|net(capacity|charge)|m?amphrs?|amphours?"),
        ("ah_in", f"{_CHARGE}{_COUNTER}|{_COUNTER}{_CHARGE}"),
        ("ah_out", f"{_DISCHARGE}{_COUNTER}|{_COUNTER}{_DISCHARGE}"),
        ("ah", "capacity|cap|q|容量"),
    )
]
_BY_UNIT_ALONE = len(_PATTERNS)
_NOT_MEASURED = re.compile(
    "set|lim|max|min|range|control|target|ref|delta|diff|bal|ocv|mos|fet|pcb|board|die"
)


class Heading(NamedTuple):
    role: str  # a role of _PATTERNS, or "" for a column of no use
    rank: int = 0
    unit: Unit | None = None
    number: tuple[int, ...] = ()  # of a cell or a sensor; a module's number may come first


def base_unit(role: str) -> str | None:
    return BASE_UNITS.get({"step_time": "time", "ambient": "temp"}.get(role, role.partition("_")[0]))


def parse_unit(text: str) -> Unit | None:
    """A unit such as `mA`, `[°C]`, `mA.h` or `0.1V`."""
    text = _fold(text).strip("[]()<>{} ")
    # A degree sign or a micro sign seldom survives its code page.
    text = re.sub(r"^[^\x00-\x7f]+(?=[av]$)", "u", text)
    text = re.sub(r"^([^\x00-\x7f]|[?'¡]|a(?=°))+ ?(?=[cfk]$)", "", text)
    factor, letters = re.findall(r"^(\d+(?:\.\d+)?)?(.*)", text, re.S)[0]
    unit = _UNITS.get(re.sub(r"[\s.·*_-]", "", letters))
    if unit and factor:
        return (
            unit._replace(name=factor + unit.name, scale=unit.scale * float(factor))
            if float(factor)
            else None
        )
    return unit


def split_heading(text: str) -> tuple[str, Unit | None, tuple[int, ...]]:
    """A heading's letters, unit and numbers. A unit that is not known stays among the letters."""
    text = _fold(text)
    unit = None
    for marked in re.finditer(r"[(\[{][^()\[\]{}]*[)\]}]|[/,][^/,()\[\]]*$", text):
        if unit := parse_unit(marked[0].lstrip("/,")):
            text = text.replace(marked[0], " ")
            break
        if re.search(r"\w:\w|utc|gmt|iso", marked[0]):  # the layout of a clock time
            text = text.replace(marked[0], " ")
    words = re.findall(r"[^\W\d_]+", text)
    for length in (2, 1):
        if unit is None and len(words) > length and (unit := _UNITS.get("".join(words[-length:]))):
            del words[-length:]
    if unit is None and words:
        unit = _UNITS.get("".join(words))
    elif len(words) > 1 and words[-1] == "in":
        words.pop()
    return "".join(words), unit, tuple(int(digits) for digits in re.findall(r"[0-9]{1,9}", text))


def classify(text: str) -> Heading:
    name, unit, number = split_heading(text[:100])
    base = unit.base if unit else None
    if unit and unit.name == "min" and not re.search("time|test|step|zeit|elapsed|^t$|^minutes$", name):
        name, unit, base = name + "min", None, None  # a minimum, as in temp_min
    if (
        number and re.fullmatch("cells?|c|z|zelle" + "|b|bat" * (base == "V"), name) and base in (None, "V")
    ) or (name == "cell" and base == "V"):
        name = "v"
    elif name == "t" and (number or base == "°C"):
        name = "temp"
    elif name in ("test", "step") and base == "s":
        name += "time"
    if name.endswith("mv") and unit is None:
        unit = _UNITS["mv"]
    name = name.replace("module", "", 1) if len(number) > 1 else name
    for rank, (role, pattern) in enumerate(_PATTERNS):
        if pattern.fullmatch(name) and base in (None, base_unit(role)):
            return Heading(role, rank, unit, number)
    if unit and not _NOT_MEASURED.search(name) and unit.base != "Ah":
        role = next(role for role, base in BASE_UNITS.items() if base == unit.base)
        # A last word such as the C of "Cycle C" is too weak a sign of a temperature.
        if role != "temp" or re.search(r"[(\[/°]", text):
            return Heading(role, _BY_UNIT_ALONE, unit, number)
    return Heading("")


def direction(state: str) -> int | None:
    """1 where a state column says charging, -1 discharging, 0 resting; None for any other word."""
    word = _fold(state).strip()
    if re.search("disch|dis.?chg|dch|dsg|entlad|decharge|放电|^d$|^dis$", word):
        return -1
    if re.search("charg|chg|chrg|laden|充电|^c$|^cha?$", word) and not re.match("no", word):
        return 1
    return 0 if re.search("^(rest|pau|idle|standby|ocv|wait|r$)|搁置|静置", word) else None


def _fold(text: str) -> str:
    """Lower case, with no accents and no typographic forms."""
    letters = unicodedata.normalize("NFKD", text.replace("º", "°"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).lower()

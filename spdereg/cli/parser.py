"""The commands' flags: how they are declared, read from text, and spelled in messages.

Most flags are named as the library's keywords are, and reach it by that name alone. Nothing heavy
is imported here, so that --help is quick.
"""

import argparse
import csv
import math
import re
import shlex
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any, NoReturn

from spdereg import __version__
from spdereg.errors import InputError
from spdereg.messages import Option

MOST_POSITIONS = 200_000
MODELS = {
    "log-linear": "LogLinearRV",
    "known-vol": "KnownVolCurvature",
    "known-curvature": "KnownCurvatureVol",
    "trabs": "TrabsMEstimator",
    "double-increment": "DoubleIncrementEstimator",
    "whittle": "WhittleEstimator",
    "reaction": "ReactionEstimator",
    "profile": "ProfileEstimator",
    "flow": "FlowEstimator",
}
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")

_COMMANDS = {
    "fit": ("FILE [options]", "fit a model to a file"),
    "rolling": ("FILE (--window LENGTH | --by PERIOD) [options]", "fit a model window by window"),
    "compare": ("FILE FILE... [options]", "fit several files, and test that kappa is the same"),
    "simulate": ("[options]", "write a simulated panel"),
    "demo": ("[--seed SEED]", "simulate a panel, fit the paper's estimators and test kappa"),
}
_EXAMPLES = [
    "spdereg fit rates.csv --min-position 2 --start 2023-03 --test-kappa 0",
    'spdereg fit logger.csv --columns "wtr_surface=0.1,wtr_*" --every 6 --plot fit.png',
    "spdereg fit streambed.csv --model profile --position-unit m --time-unit D",
    "spdereg fit bed.csv --model flow --time-unit D --heat-capacity 3e6 --format csv",
    "spdereg fit quotes.csv --expiry expiry --maturities 2/12:10/12:9 --time-unit Y",
    "spdereg rolling rates.csv --window 250 --step 20 --format csv --plot kappa.png",
    "spdereg compare us.csv japan.csv --max-position 30 --format latex -o table.tex",
    "spdereg simulate -n 10000 --positions 0:1:21 | spdereg fit -",
    "spdereg demo",
]
_EITHER = argparse.BooleanOptionalAction  # --flag and --no-flag
_PAIRS = {"nargs": 2, "action": "append"}


def _number(text: str, words: Collection[str] = ()) -> float | str:
    """A finite number, a fraction such as 1/252, or one of `words`."""
    if text in words:
        return text
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is no finite number, such as 0.5 or 1/252")
    return value


def _boundary(text: str) -> float:
    return float(_number(text.lower(), ("-inf", "inf", "+inf")))


def _numbers(text: str) -> list[float]:
    return [float(_number(item)) for item in text.split(",")]


def _layers(text: str) -> list[float] | str:
    return text if text == "sensors" else _numbers(text)


def _count(text: str) -> int:
    if not re.fullmatch(r"0*[1-9]\d{0,17}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no integer of at least 1")
    return int(text)


def _window(text: str) -> int | str:
    """A number of rows, or else a length of time."""
    return _count(text) if re.fullmatch(r"[-+.\d]*", text) else text


def _texts(text: str) -> list[str]:
    """Texts between commas. One with a comma of its own goes in quotation marks."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [item.strip() for row in rows for item in row] or [""]


def _positions(text: str) -> list[float]:
    """Numbers between commas, or FIRST:LAST:COUNT."""
    if text.count(":") != 2:
        return _numbers(text)
    first, last, count = text.split(":")
    low, high, m = float(_number(first)), float(_number(last)), _count(count)
    if not 2 <= m <= MOST_POSITIONS:
        raise argparse.ArgumentTypeError(f"COUNT must be from 2 to {MOST_POSITIONS}, not {m}")
    # Rounded, so that 0:1:11 has 0.3 and not 0.30000000000000004.
    return [float(f"{(low * (m - 1 - j) + high * j) / (m - 1):.15g}") for j in range(m)]


def _settings(text: str, bare: bool = False) -> list[tuple[str, object]]:
    """NAME=VALUE between commas. With `bare`, a name may stand alone."""
    parts = [item.rpartition("=") for item in _texts(text)]
    if not bare and not all(name for name, _, _ in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return [(name.strip(), _number(value)) if name else (value, None) for name, _, value in parts]


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _cov_type(text: str) -> str:
    return text.upper() if text.lower() in ("hac", "ewc") else text.lower()


class _Parser(argparse.ArgumentParser):
    """Leaves out the options that were not given, and raises its errors as ours."""

    def __init__(self, **options: Any) -> None:
        options["formatter_class"] = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        # argparse takes -inf for an option, and before Python 3.13 also -1e-3 and -1,0,1.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def group(self, title: str) -> Callable[..., None]:
        """Start a section of the help, and return the function that declares its flags."""
        group = self.add_argument_group(title)

        def add(flags: str, kind: object, value: object, text: str, **more: Any) -> None:
            """`kind` converts the `value`, or lists its choices, or is argparse's action."""
            if isinstance(kind, str) or kind is _EITHER:
                more["action"] = kind
            else:
                more |= {"type" if callable(kind) else "choices": kind, "metavar": value}
            group.add_argument(*flags.split(), help=text, **more)

        return add


def _add_model(parser: _Parser) -> None:
    add = parser.group("the model")
    add("--model", MODELS, "NAME", ", ".join(MODELS), default="log-linear")
    covariances = (
        "by default the checks choose: known, asymptotic, spatial, HAC or EWC; for whittle, "
        "information, sandwich or EWC; for profile, both, time or sensors"
    )
    add("--cov-type", _cov_type, "NAME", covariances)
    add("--maxlags", int, "L", "the lags of HAC or sandwich")
    add("--df", _count, "B", "the cosines of EWC (default: 8)")
    add("--roughness", partial(_number, words=["estimate"]), "BETA", "a number, or 'estimate'")
    add("--bias-correction", _EITHER, None, "remove finite-sample bias (default: if it matters)")
    add("--sigma0-sq", _number, "X", "the known volatility, for known-vol")
    add("--kappa", _numbers, "X", "the known curvature, for known-curvature")
    add("--theta2", _number, "X", "for known-curvature, spatial or the bias correction")
    add("--fixed", _settings, "NAME=VALUE", "parameters to hold, not to estimate", action="extend")
    whittle = parser.group("for whittle")
    whittle("--noise", _EITHER, None, "allow for measurement noise (default: where it is found)")
    whittle("--noise-slope", partial(_number, words=["free"]), "GAMMA", "a number, or 'free'")
    _add_averaging(whittle)
    profile = parser.group("for profile and flow")
    profile("--position-sd", _number, "SD", "the sensors' error of placement")
    profile("--conductivity-sd", _number, "SD", "of its log, top to bottom; 0 for a uniform bed")
    profile("--offset-sd", _number, "SD", "for flow: the sensors' error of calibration")
    profile("--layers", _layers, "LIST", "for profile: the depths between layers, or 'sensors'")
    double = parser.group("for double-increment")
    double("--increments", str, "KIND", "which increments to use")
    double("--time-lag", _count, "K", "the rows that an increment spans")
    double("--space-lag", _count, "K", "the columns that an increment spans")
    add("--maxiter", _count, "N", "the most steps of an iterative fit")
    add("--no-check", "store_false", None, "do not run the diagnostics", dest="check")


def _add_averaging(add: Callable[..., None]) -> None:
    add("--cell-width", _number, "WIDTH", "readings are means over cells so wide; lengths in m")
    add("--exposure", _number, "SHARE", "and over this share of a step; 1 for daily means")


def _add_results(parser: _Parser) -> None:
    add = parser.group("the results")
    add("--test-kappa", _numbers, "VALUE", "test this null value of kappa")
    add("--alternative", ["two-sided", "greater", "less"], None, "default: two-sided")
    add("--heat-capacity", _number, "C", "in J/(m^3 K): adds the Darcy flux, positive down")
    add("--heat-capacity-sd", _number, "SD", "its standard deviation")


def _add_windows(parser: _Parser) -> None:
    add = parser.group("the windows")
    add("--window", _window, "LENGTH", "rows, or a time such as 90D")
    add("--step", _window, "LENGTH", "rows, or a time, from one window to the next")
    add("--center", "store_true", None, "label and plot each window by its middle")
    add("--by", str, "PERIOD", "in place of --window, calendar periods: Y, Q, M, W or D")
    add("--axis", ["index", "columns"], None, "columns: --window and --step count positions")
    add("--alpha", _number, "ALPHA", "the intervals' level is 1 - ALPHA (default: 0.05)")
    add("--parameter", str, "NAME", "what --plot draws (default: the first)")


def _add_table(parser: _Parser) -> None:
    add = parser.group("the table")
    add("--names", _texts, "LIST", "headings (default: the files' names)")
    add("--stars", "store_true", None, "mark p-values below 0.1, 0.05 and 0.01")
    add("--digits", int, "K", "decimals (default: as the standard errors need)")
    add("--caption", str, "TEXT", "the table's caption")


def _add_output(parser: _Parser) -> None:
    add = parser.group("the output")
    add("--format", ["text", "json", "csv", "latex", "html"], None, "default: text", default="text")
    add("-o --output", str, "OUT", "write the results here, not to standard output")
    add("--plot", str, "OUT", f"save a plot as {', '.join(PLOT_SUFFIXES)}")


def _add_panel(parser: _Parser) -> None:
    add = parser.group("the panel")
    add("--position-unit", str, "UNIT", "of bare positions, such as years, months, m or cm")
    add("--min-position", _numbers, "Y", "the lowest position to use")
    add("--max-position", _numbers, "Y", "the highest position to use")
    add("--start", str, "TIME", "the first time to use, such as 2023-03-01")
    add("--end", str, "TIME", "the last; a day, month or year is included whole")
    add("--every", _count, "K", "use every K-th row, from the earliest")
    add("--domain", _boundary, ("A", "B"), "the boundaries; repeat for each axis", **_PAIRS)
    add("--margin", _number, "SHARE", "the share of the domain to leave out at each end")
    add("--dt", _number, "STEP", "the step between the rows that are used, such as 1/252")
    add("--time-unit", str, "UNIT", "take the step from the dates: s, min, h, D, W or Y")
    add("--missing", ["drop", "available", "raise"], None, "default: drop; profiles: available")
    add("--clock", ["auto", "regular", "irregular", "rows"], None, "default: auto")
    add("--power", _number, "P", "average this power of the increments, not the square")
    add("--bipower", "store_true", None, "use bipower variation, which resists spikes")


def _add_futures(parser: _Parser) -> None:
    add = parser.group("futures quotes")
    expiry = "the column of expiries or of days to maturity; for nearby prices, a list of dates"
    add("--expiry", _texts, "COLUMN", expiry)
    add("--maturities", _positions, "LIST", "in years: 0.25,0.5,1 or FIRST:LAST:COUNT")
    add("--log", _EITHER, None, "take changes of log prices (default: yes)")


def _add_reading(parser: _Parser) -> None:
    add = parser.group("reading the file (all worked out if not given)")
    add_list, columns = partial(add, action="extend"), partial(_settings, bare=True)
    add("--sheet", str, "NAME", "the workbook's sheet")
    add_list("--columns", columns, "LIST", "a family, patterns or labels, or LABEL=POSITION")
    add("--positions", _positions, "LIST", "the columns' positions: 1,2,5 or FIRST:LAST:COUNT")
    add("--layout", ["wide", "long", "transposed"], None, "what a row of the file is")
    add_list("--time", _texts, "COLUMNS", "the time's column or columns")
    add("--no-time", "store_true", None, "no column is a time")
    add_list("--position", _texts, "COLUMNS", "a long file's position or coordinates")
    add("--value", str, "COLUMN", "a long file's value")
    add("--header-row", int, "ROW", "the row of labels, from 1; 0 for none")
    add("--delimiter", _delimiter, "CHAR", "a character, tab or space")
    add("--decimal", [".", ","], "CHAR", "the decimal mark, . or ,")
    add_list("--na-values", _texts, "LIST", "more codes for a missing value")
    add("--encoding", str, "NAME", "such as cp1252 or shift_jis")
    add("--date-format", str, "FORMAT", "such as '%%d/%%m/%%Y %%H:%%M'")
    add("--dayfirst", _EITHER, None, "whether 01/02 is in February")
    add("--tz", str, "ZONE", "the zone of local times, such as Europe/Berlin")


def _add_simulation(parser: _Parser) -> None:
    add = parser.group("the equation")
    add("--theta0", _number, "X", "reaction (default: 0)")
    add("--theta1", _numbers, "X", "advection, one for each axis (default: 0)", default="0")
    add("--theta2", _number, "X", "diffusivity (default: 1)")
    add("--sigma", _number, "X", "volatility (default: 1)")
    add("--roughness", _number, "BETA", "default: 0.5")
    add("--noise-slope", _number, "GAMMA", "default: theta1/theta2")
    add = parser.group("the panel")
    add("-n", _count, "N", "the number of time steps (default: %(default)s)", default=1000)
    add("-T", _number, "T", "the time of the last row (default: 1)")
    grid = "along each axis: 0.2,0.5 or FIRST:LAST:COUNT (default: %(default)s)"
    add("--positions", _positions, "LIST", grid, default="0.05:0.95:11")
    add("--domain", _boundary, ("A", "B"), "default: 0 1; the whole line is -inf inf", **_PAIRS)
    _add_averaging(add)
    add("--start", ["stationary", "zero"], None, "default: stationary")
    add("--method", ["exact", "replacement", "truncation"], None, "default: exact")
    add("--seed", int, "SEED", "for a panel that can be drawn again")
    add("-o --output", str, "OUT", ".csv, .csv.gz or .parquet; default: standard output")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from spdereg.kernel import KERNEL

        print(f"spdereg {__version__} ({KERNEL.description})")
        parser.exit()


def _examples(start: str) -> str:
    return "\n  ".join(["examples:", *(line for line in _EXAMPLES if line.startswith(start))])


@cache
def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line. It also gives the "command", and all its "flags"."""
    about = "Estimate parabolic SPDEs from a panel of times and positions."
    parser = _Parser(prog="spdereg", description=about, epilog=_examples("spdereg"))
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show version and kernel")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    fitting = {"fit": _add_results, "rolling": _add_windows, "compare": _add_table}
    for name, (usage, text) in _COMMANDS.items():
        command = commands.add_parser(name, help=text, epilog=_examples(f"spdereg {name}"))
        command.usage, command.description = f"spdereg {name} {usage}", f"{text.capitalize()}."
        if name in fitting:
            kinds = "text, Excel or Parquet; - for standard input"
            count = "+" if name == "compare" else 1
            command.add_argument("files", nargs=count, metavar="FILE", help=kinds)
            for add_flags in (_add_model, fitting[name], _add_output, _add_panel, _add_reading):
                add_flags(command)
            _add_futures(command)
        elif name == "simulate":
            _add_simulation(command)
        else:
            command.add_argument("--seed", type=int, default=0, help="default: 0")
        command.set_defaults(flags=set(command._option_string_actions))
    return parser


def flag_of(name: str) -> str:
    """Return the flag for the keyword argument `name`."""
    return "--" + name.replace("_", "-")


def as_flag(option: Option, flags: Collection[str]) -> str:
    """Return `option` as one of a command's `flags`, or as in Python if there is none for it."""
    name, value = option.name, option.value
    if name == "diagnostics":
        return "the diagnostics in --format json"
    if name == "cov_kwds" and isinstance(value, Mapping):  # Each key is a flag of its own.
        return " ".join(as_flag(Option(*item, option.python), flags) for item in value.items())
    if name == "model" and value is not ...:
        value = next((model for model in MODELS if MODELS[model] == value), None)
    flag = flag_of(f"no_{name}" if value is False else name)
    if flag not in flags or (name == "model" and value is None):
        return option.python
    if value is ... or isinstance(value, bool):
        return flag
    if name == "domain" and isinstance(value, tuple):
        return " ".join([flag, *map(str, value)])
    text = _typed(value)
    # A shell needs no quotation marks around a lone comma, but a sentence does.
    return f"{flag} '{text}'" if text in (".", ",", "-") else f"{flag} {shlex.quote(text)}"


def _typed(value: object) -> str:
    """Return the text from which a flag reads `value`."""
    if isinstance(value, Mapping):
        value = [name if item is None else f"{name}={_typed(item)}" for name, item in value.items()]
    if isinstance(value, list | tuple):
        return ",".join(map(_typed, value))
    return {"\t": "tab", " ": "space", "Ellipsis": "VALUE"}.get(str(value), str(value))

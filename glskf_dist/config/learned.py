"""The tables of a model that the automatic search writes. `docs/automatic-model.md` gives their meaning."""

from dataclasses import MISSING, dataclass

from glskf_dist.config import checks
from glskf_dist.config.validator import setting
from glskf_dist.errors import InputError


@dataclass(frozen=True)
class Frame:
    """How the data is laid out for the solver, beside the dimension that is folded."""

    block: int | None = setting(checks.whole(2))  # the steps of a block; left out, time is folded by days
    margin: int = setting(checks.whole(0), 0)  # the steps of its neighbours that a block sees at either end
    merge: bool = setting(checks.flag, False)  # whether the variables of each sensor lie along the sensors' mode
    wrap: str | None = setting(checks.text)  # a dimension whose ends meet

    def __post_init__(self) -> None:
        if self.block and 2 * self.margin > self.block:
            raise InputError("model.frame.margin is more than half of model.frame.block; shorten the margin")


@dataclass(frozen=True)
class BaselineSettings:
    """What is taken out of the data before the solver sees it."""

    series: tuple[str, ...] = setting(checks.list_of(checks.text), MISSING)  # the modes that list the series
    seasonal: bool = setting(checks.flag, False)  # whether their calendar patterns are, or only their levels
    roots: tuple[int, ...] = setting(checks.list_of(checks.whole(0)), ())  # the variables fitted as square roots


@dataclass(frozen=True)
class Correction:
    """The network that corrects the solver's estimate and gives the intervals."""

    modes: tuple[str, ...] = setting(checks.list_of(checks.text), MISSING)  # along which its features look
    coupled: str = setting(checks.text, MISSING)
    network: str = setting(checks.text, MISSING)  # its parameters, as float32 in base64
    weight: float = setting(checks.number, MISSING)  # of the correction: 0 where it did not win on held-out readings
    quantiles: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)  # of the errors over their width
    widths: tuple[float, ...] = setting(checks.list_of(checks.positive), MISSING)  # their factor for each kind of gap
    lifts: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)  # by variable and kind, for totals
    variance: float = setting(checks.positive, MISSING)  # of the held-out errors over that of the model's own
    cuts: tuple[float, ...] = setting(checks.list_of(checks.number), ())  # by variable: a fill below it is dry
    rises: tuple[float, ...] = setting(checks.list_of(checks.number), ())  # of the wet fills, for totals


@dataclass(frozen=True)
class Spread:
    """The width of the intervals in settings of format 2; `automatic.intervals` runs it."""

    modes: tuple[str, ...] = setting(checks.list_of(checks.text), MISSING)
    centre: float = setting(checks.number, MISSING)
    scale: float = setting(checks.positive, MISSING)
    levels: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)
    coefficients: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)
    quantiles: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)
    coupled: str = setting(checks.text, MISSING)
    offsets: tuple[float, ...] = setting(checks.list_of(checks.number), MISSING)

"""Disturbances that are correlated between nearby places (Conley 1999)."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from panelwise.advice import Advice, argument
from panelwise.cautions import Caution
from panelwise.design.calendar import Calendar
from panelwise.design.names import Grouping
from panelwise.design.values import as_numbers
from panelwise.errors import PanelwiseError, one_of
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.regression import Regression, scores
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.covariances.lags import UnitSeries, check_lag
from panelwise.inference.covariances.neighbours import spatial_meat
from panelwise.inference.safeguards.dependence import BiasAndDof, hac_cautions, stratified_test
from panelwise.inference.safeguards.leverage_one import rests_on_one_row
from panelwise.inference.safeguards.over_space import IN_REGIONS, Map
from panelwise.inference.sampling import Tested
from panelwise.io.column_names import find_column
from panelwise.runtime.jit import Array

_LIKE_LONGITUDE = re.compile(r"(^|[^a-z])(lon|lng|long|longitude)($|[^a-z])", re.IGNORECASE)
_LIKE_LATITUDE = re.compile(r"(^|[^a-z])(lat|latitude)($|[^a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Conley(CovarianceKind):
    """Conley standard errors, for `vcov`: V = N/(N - K) × M Σ w s_i s_j' M over pairs of rows within `cutoff` km.

    `lat` and `lon` name columns of degrees. The weight w is 1, or 1 - distance/cutoff for `kernel="bartlett"`. Rows
    pair in any periods; with a `lag`, only in the same period, and with their own unit's lags as in Newey-West.

    >>> placed = data.assign(lat=40 + data.state / 4, lon=data.firm % 9 / 4)
    >>> pw.feols("y ~ x | firm", placed, vcov=pw.Conley("lat", "lon", 50)).vcov_type
    'Conley'
    """

    lat: str
    lon: str
    cutoff: float
    _: KW_ONLY
    kernel: str = "uniform"
    lag: int | None = None
    name, is_hac = "Conley", True

    def __post_init__(self) -> None:
        if isinstance(self.cutoff, bool) or not isinstance(self.cutoff, Real) or not 0 < self.cutoff < math.inf:
            raise PanelwiseError(f"cutoff is a distance in km, above zero; got {self.cutoff!r}.")
        object.__setattr__(self, "kernel", one_of(argument("kernel"), self.kernel, ("uniform", "bartlett")))
        check_lag(self.lag)

    def bound(self, columns: Sequence[str]) -> CovarianceKind:
        lat = find_column(self.lat, columns)
        lon = find_column(self.lon, columns)
        if lat == lon:
            raise PanelwiseError(f"Latitude and longitude are both the column {lat!r}.")
        if _LIKE_LONGITUDE.search(lat) and _LIKE_LATITUDE.search(lon):
            raise PanelwiseError(f"The coordinates are probably swapped: latitude comes first, and {lat!r} was given.")
        return replace(self, lat=lat, lon=lon)

    def columns(self, choice: CovarianceChoice) -> list[str]:
        if self.lag is None:
            return [self.lat, self.lon]
        panel = choice.require_panel("Conley with a lag")
        return [self.lat, self.lon, *(panel.columns if self.lag else [panel.time])]

    def independent_groups(self, choice: CovarianceChoice) -> dict[Grouping, str]:
        return {(self.lat, self.lon): "place"}

    def describe(self, choice: CovarianceChoice) -> str:
        return f"Conley, {self.cutoff:g} km, {self.kernel}" + ("" if self.lag is None else f", lag {self.lag}")

    def _degrees(self, places: pd.MultiIndex) -> tuple[Array, Array]:
        latitude, longitude = (
            as_numbers(pd.Series(places.levels[at], name=name), lambda _: "a row")[places.codes[at]]
            for at, name in enumerate((self.lat, self.lon))
        )
        if (worst := latitude[np.abs(latitude).argmax()]) < -90 or worst > 90:
            swapped = np.abs(longitude).max() <= 90 and -180 <= latitude.min() <= latitude.max() <= 360
            advice = "The coordinates are probably swapped: latitude comes first." if swapped else "Give degrees."
            raise PanelwiseError(f"Latitude lies between -90 and 90, but column {self.lat!r} has {worst:g}. {advice}")
        if len(outside := longitude[(longitude < -180) | (longitude > 360)]):
            raise PanelwiseError(
                f"Longitude lies between -180 and 180, or 0 and 360, but column {self.lon!r} has {outside[0]:g}."
            )
        return latitude, longitude

    def _spatial(self, regression: MemoryRegression, calendar: Calendar | None) -> Array:
        place = (self.lat, self.lon, calendar.panel.time) if calendar else (self.lat, self.lon)
        labels = regression.groups.labels(place)
        sums = regression.cluster_sums(place, scores)
        periods = calendar.ranks[labels.codes[2]].astype(np.int64) if calendar else np.zeros(len(labels), np.int64)
        meat = spatial_meat(sums, *self._degrees(labels), periods, float(self.cutoff), self.kernel == "bartlett")
        return meat[:-1, :-1]

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        local = in_memory(regression, "Conley")
        counts = choice.counts(regression)
        calendar = None if self.lag is None else local.groups.calendar(choice.require_panel("Conley with a lag"))
        meat = self._spatial(local, calendar)
        cautions = calendar.pooling_cautions("Conley") if calendar else []
        if calendar and self.lag:
            series = UnitSeries(local, calendar, "Conley with a lag")
            _, across_periods = series.meats(int(self.lag))
            meat = meat + across_periods
            cautions += series.cautions(int(self.lag))
        result = Covariance.of(regression, choice, counts, sandwich(regression, meat))
        result.calendar = calendar
        result.cautions += [*cautions, *rests_on_one_row(local)]
        return result

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        local, calendar = in_memory(covariance.regression, "Conley"), covariance.calendar
        cells, place = CellScores(covariance, tested), (self.lat, self.lon)
        chart = Map(*self._degrees(local.groups.labels(place)), self.cutoff, self.kernel == "bartlett")
        bias_and_dof = chart.bias_and_dof(cells.by(place).partial_leverage)
        factors = local.cluster_sums(place, lambda rows: rows.values) @ cells.to_factors
        tests = [stratified_test(factors, chart.nested_blocks(), "between distant places", IN_REGIONS)]
        if calendar is not None:  # Only the rows of one period are paired, so each period adds its own.
            spread = max(calendar.n_periods / (int(self.lag or 0) + 1), 1)
            bias_and_dof = BiasAndDof.of(
                (1 - bias_and_dof.mean) / spread, bias_and_dof.mean / bias_and_dof.dof / spread
            )
            powers = local.sums.row_powers(place, cells.contrasts)
            tests.append(cells.block_test(powers, bias_and_dof, "over time", Advice("Leave out {}.", argument("lag"))))
        cause = f"Few separate neighbourhoods of {self.cutoff:g} km"
        return hac_cautions("Conley", cause, IN_REGIONS, cells.tested, bias_and_dof, tests)

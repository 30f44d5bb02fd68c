"""The results of a flow that changes over time: its series, their band and their stored form."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from spdereg.archive import floats
from spdereg.arguments import known_keywords
from spdereg.arrays import Floats
from spdereg.errors import InputError, UnavailableError, held_warnings
from spdereg.increments.storage import named_axis
from spdereg.inference.base import Results, findings_of
from spdereg.inference.checks import Findings
from spdereg.inference.estimates import interval_ends
from spdereg.messages import joined
from spdereg.panel.steps import TimeAxis
from spdereg.plots.axes import axes_or_new, checked_color, figure_of
from spdereg.profiles.calibration import satterthwaite
from spdereg.profiles.plots import flow_plot
from spdereg.profiles.profile_model import flux_ratio
from spdereg.profiles.record import HEIGHTS, RecordResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class FlowResults(RecordResults):
    """The flow at every row of a profile. In ``params``, ``theta1`` is its mean over time.

    Results from JSON keep `flow`, `flux` and their plot.

    Examples
    --------
    >>> res = spdereg.FlowEstimator(temperatures, time_unit="D").fit()
    >>> spdereg.from_json(res.to_json()).flow().equals(res.flow())
    True
    """

    _fitted: Floats | None = None  # the smoothed readings (rows, sensors)

    def _examine(self) -> Findings:
        with held_warnings():
            return findings_of(self.model.fit())

    def flow(self, alpha: float = 0.05) -> pd.DataFrame:
        """The velocity θ1 of the thermal front at every row: positive up.

        Parameters
        ----------
        alpha : float
            The band has the level 1 − `alpha` at each time.

        Returns
        -------
        DataFrame
            ``theta1``, ``theta1_se``, ``theta1_lower`` and ``theta1_upper``, which hold the errors
            that all times share; and ``change_se``, the standard error of ``theta1`` less its mean
            over time. What is withheld is NaN.

        Examples
        --------
        >>> flow = spdereg.FlowEstimator(temperatures, time_unit="D").fit().flow()
        >>> flow.columns.tolist()
        ['theta1', 'theta1_se', 'theta1_lower', 'theta1_upper', 'change_se']
        """
        return self._scaled("theta1", 1.0, 0.0, alpha)

    @known_keywords
    def flux(
        self, heat_capacity: float, heat_capacity_sd: float = 0.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The Darcy flux −θ1·C/C_water at every row: positive down, negative for upwelling.

        Parameters
        ----------
        heat_capacity : float
            The volumetric heat capacity C of the saturated medium in J/(m³K), such as 3.2e6.
            Water's is taken as 4.18e6.
        heat_capacity_sd : float
            Its standard deviation, which adds to the errors.
        alpha : float
            The band has the level 1 − `alpha` at each time.

        Returns
        -------
        DataFrame
            The columns of `flow`, with ``flux`` for ``theta1``, in the unit of θ1.

        Examples
        --------
        >>> res = spdereg.FlowEstimator(temperatures, time_unit="D").fit()
        >>> float(res.flux(heat_capacity=3.2e6)["flux"].mean().round(2))
        -0.04
        """
        if self._stored["driven_from_below"]:
            raise InputError(joined(HEIGHTS))
        ratio, spread = flux_ratio(heat_capacity, heat_capacity_sd)
        return self._scaled("flux", -ratio, spread, alpha)

    def _scaled(self, name: str, factor: float, spread: float, alpha: float) -> pd.DataFrame:
        """θ1 times a `factor`, whose relative standard deviation is `spread`."""
        stored = self._stored["flow"]
        values = factor * floats(stored["theta1"])
        variances = np.array([factor * floats(stored["theta1_se"]), spread * values]) ** 2
        errors = np.sqrt(variances.sum(axis=0))
        df = satterthwaite(variances, [float(floats(stored["df"])), np.inf])
        lower, upper = interval_ends(values, errors, df, alpha, np.array(False))
        departures = values - factor * self._fit.value("theta1")
        columns = {name: values, f"{name}_se": errors, f"{name}_lower": lower}
        columns[f"{name}_upper"] = upper
        columns["change_se"] = np.hypot(factor * floats(stored["change_se"]), spread * departures)
        return pd.DataFrame(columns, TimeAxis(**stored["axis"]).index(stored["times"]))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The smoothed series of each inner sensor, with its offset.

        Examples
        --------
        >>> spdereg.FlowEstimator(temperatures).fit().fittedvalues.columns.tolist()
        [0.1, 0.2, 0.3]
        """
        record = self._record
        if self._fitted is None:
            raise UnavailableError(
                "A fit that is withheld, or that bins or drops sensors, keeps no fitted series. "
                "Those of `ProfileEstimator` show where the equation fits badly."
            )
        return pd.DataFrame(self._fitted[:, 1:-1].copy(), self.flow().index, record.columns[1:-1])

    @property
    def resid(self) -> pd.DataFrame:
        """The inner sensors' readings less `fittedvalues`.

        Examples
        --------
        >>> spdereg.FlowEstimator(temperatures).fit().resid.std().round(2).tolist()
        [0.01, 0.01, 0.01]
        """
        return self.fittedvalues.rsub(self._record.values[:, 1:-1])

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Not valid here: the flow is known only at the times of the record."""
        raise UnavailableError("`FlowEstimator` predicts nothing. See fittedvalues and flow().")

    @known_keywords
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        heat_capacity: float | None = None,
        heat_capacity_sd: float = 0.0,
        alpha: float = 0.05,
        label: str | None = None,
        color: str | None = None,
    ) -> "Axes":
        """Draw θ1 over time, or the Darcy flux, with its band.

        Dashes lie 1.96 ``change_se`` from the mean: where the line leaves them, the flow has
        changed. A record of over 30 days is drawn as 24-hour means, above a pale line of every row.

        Parameters
        ----------
        ax : matplotlib axes, optional
        heat_capacity, heat_capacity_sd : float, optional
            Draw the `flux` of this medium, and not θ1.
        alpha : float
            The band and the dashes have the level 1 − `alpha`.
        label : str, optional
            The fit's name in the legend.
        color : str, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> res = spdereg.FlowEstimator(temperatures, time_unit="D", position_unit="m").fit()
        >>> res.plot(heat_capacity=3.2e6).get_ylabel()
        'Darcy flux (m/day), positive down'
        """
        unit, color = self._stored["flow"]["unit"], checked_color(color)
        if heat_capacity is None:
            series, quantity = self.flow(alpha), f"theta1 ({unit}), positive up"
        else:
            series = self.flux(heat_capacity, heat_capacity_sd, alpha)
            quantity = f"Darcy flux ({unit}), positive down"
        if ax is None:
            ax = axes_or_new(None)
            figure_of(ax).set_size_inches(9, 3.8)
        ax.set_ylabel(quantity)
        flow_plot(ax, series, alpha, label, color)
        return ax

    def to_json(self) -> str:
        flow = self._stored["flow"]
        flow = flow | {"axis": named_axis(TimeAxis(**flow["axis"]), flow["times"][0])}
        fit = replace(self._report, profile=self._stored | {"flow": flow})
        return Results(None, fit).to_json()

    def remove_data(self) -> None:
        super().remove_data()
        self._fitted = None

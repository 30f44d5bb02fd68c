"""Diffusivity and flow from a profile that is driven from its boundaries: model and results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spdereg.archive import floats
from spdereg.arguments import between, finite, known_keywords, one_of
from spdereg.arrays import Floats, PanelLike, PositionsLike
from spdereg.errors import InputError, UnavailableError, warn
from spdereg.inference.checks import Findings
from spdereg.inference.estimates import Estimates, interval_columns, select
from spdereg.inference.fit import Derived
from spdereg.messages import joined, listed
from spdereg.panel.rows import PanelOptions
from spdereg.panel.steps import TimeUnitLike
from spdereg.pickling import State
from spdereg.plots.axes import SeveralAxes, checked_color
from spdereg.profiles.calibration import (
    Calibration,
    ErrorPart,
    calibrate,
    error_parts,
    natural_estimates,
    parameter_names,
    satterthwaite,
)
from spdereg.profiles.checks import act_on_checks, examine, grounds_to_withhold
from spdereg.profiles.description import describe, new_fit
from spdereg.profiles.equation import series_at
from spdereg.profiles.layers import checked_interfaces, identified_layers, layers_within, own_layers
from spdereg.profiles.plots import layer_plot, residual_map, series_plot
from spdereg.profiles.record import (
    HEIGHTS,
    PARAMETERS,
    Record,
    RecordModel,
    RecordResults,
    checked_fixed,
    checked_sd,
    read_record,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WATER_HEAT_CAPACITY = 4.18e6  # J/(m³K)
_MOST_STORED_LAYERS = 100  # Each takes a fit of its own.
# A jackknife that is asked for by name goes without the other, which the summary only shows.
_ONLY_SHOWN = {"time": "sensors", "sensors": "time"}


class ProfileEstimator(RecordModel):
    """The diffusivity θ2 and the upward velocity θ1 of a profile that the weather drives.

    The outer sensors are measured boundaries of ∂X/∂t = θ2 X'' + θ1 X', and the inner ones are
    fitted by least squares. Each has an offset of its own, so calibration errors do no harm.

    Parameters
    ----------
    panel : DataFrame, array_like or path
        Rows are evenly spaced times, and may have gaps. Columns are three or more depths,
        positive down.
    layers : list of float or "sensors", optional
        The depths at which layers meet, in metres wherever the unit of the positions is known;
        "sensors" takes those of the inner sensors. The equation is then ∂X/∂t = (θ2 X')' + θ1 X',
        with ``theta2_1``, ``theta2_2``, ... from the top down, one flow and one heat capacity.
        Flow and layers are hard to tell apart, so in soil hold ``fixed={"theta1": 0}``.
    fixed : dict, optional
        A value at which to hold ``theta2`` or ``theta1``, in the units of the results.
    position_sd : float, optional
        The standard deviation of each sensor's error of placement, which adds to the standard
        errors. It is in metres wherever the unit of the positions is known. Three sensors take
        5% of their smaller spacing by default; with more, the error over sensors measures it.
        Layers have no such error, and take 5% of the median spacing, or 2 mm if that is more.
    conductivity_sd : float, optional
        A conductivity that changes with depth acts just as flow does. This is the standard
        deviation of the log of its ratio between the bottom and the top of the string, and it
        adds to the error of θ1. The default is 0.5; 0 says that the medium is uniform.
        Where layers share a free flow, it adds to their errors too.
    position_unit : {"m", "cm", "mm", "km", "ft", "in"}, optional
        What bare labels such as ``0.05`` or ``10`` mean. The results are then in metres, as they
        are for labels such as ``5cm``. Without a unit, the positions are unitless.
    positions : array_like or dict, optional
        The depths, in place of the labels.
    dt : float, optional
        The time step Δ, in place of the one from the index. With `time_unit`, dates must agree.
    time_unit : {"s", "min", "h", "D", "W", "Y"} or Timedelta, optional
        The unit of time of the results. With dates it is seconds by default.
    missing : {"available", "drop", "raise"}
        Use every reading, use complete rows only, or refuse missing cells.
    clock : {"auto", "regular", "rows"}
        "regular" takes the commonest spacing as the step, and "rows" takes each row as one.

    Examples
    --------
    >>> model = spdereg.ProfileEstimator(temperatures, time_unit="D", position_unit="m")
    >>> model.fit().params.round(3).to_dict()
    {'theta2': 0.039, 'theta1': 0.052}
    """

    _title = "Profile between measured boundaries"

    @known_keywords
    def __init__(
        self,
        panel: "PanelLike | Record",
        *,
        layers: str | Sequence[float] | None = None,
        fixed: Mapping[str, float] | None = None,
        position_sd: float | None = None,
        conductivity_sd: float | None = None,
        position_unit: str | None = None,
        positions: "PositionsLike | None" = None,
        dt: float | None = None,
        time_unit: TimeUnitLike | None = None,
        missing: str = "available",
        clock: str = "auto",
    ) -> None:
        if not isinstance(panel, Record):  # as a window of `rolling` is
            options = PanelOptions(
                positions,
                dt=dt,
                missing=missing,
                clock=clock,
                time_unit=time_unit,
                position_unit=position_unit,
            )
            panel = read_record(panel, options)
        if position_sd is not None:
            checked_sd("position_sd", position_sd, panel)
        if conductivity_sd is not None:
            checked_sd("conductivity_sd", conductivity_sd)
        fixed, interfaces = checked_fixed(fixed, PARAMETERS), checked_interfaces(layers, panel)
        if interfaces and "theta2" in fixed:
            raise InputError("With `layers=`, `fixed=` can hold only theta1.")
        if panel.lost_share > 0.05:
            warn(joined(panel.gap_notes()))
        self.position_sd, self.conductivity_sd = position_sd, conductivity_sd
        self._hold(panel, fixed, interfaces)

    @known_keywords
    def fit(self, cov_type: str = "both", *, check: bool = True) -> "ProfileResults":
        """Estimate θ2 and θ1.

        Where the readings are faulty, the ground freezes, the equation explains too little or θ2
        is not identified, the estimates are NaN, and a warning gives the cause and the way out.
        So is the θ2 of a layer that the signal does not reach, or that is uncertain by a factor 10.

        Parameters
        ----------
        cov_type : {"both", "time", "sensors"}
            "both" adds the jackknives over 12 blocks of time and over sensors, and allows for
            layers and for any misfit that the checks find. The others are one jackknife alone,
            with `position_sd` and `conductivity_sd` only if they were given. That over sensors
            needs four of them, and no `layers`: for these, "both" always allows for misplaced
            sensors and for the misfit in its place.
        check : bool
            Run the diagnostics, and act on them.

        Returns
        -------
        ProfileResults

        Examples
        --------
        >>> model = spdereg.ProfileEstimator(temperatures, time_unit="D")
        >>> model.fit().conf_int().round(3)
                    0      1
        theta2  0.039  0.040
        theta1 -0.044  0.149
        """
        record = self._readings()
        by_default = one_of("cov_type", cov_type, ("both", "time", "sensors")) == "both"
        held = {name: value * record.dt for name, value in self.fixed.items()}
        found = calibrate(record.string.in_layers(self.layers), **held)
        grounds = grounds_to_withhold(found, record)
        if check:
            Findings(grounds).refuse_codes()
        findings = examine(found, record) if check else None
        parts = {"time": found.over_time} if grounds else self._errors(found, cov_type, findings)
        added = {key: x for key, x in parts.items() if grounds or key != _ONLY_SHOWN.get(cov_type)}
        natural = natural_estimates(found.point, added.values(), record.dt)
        fit = new_fit(self, natural, len(record.string.rows), cov_type, findings)
        hidden = []
        if self.layers:
            hidden = np.array(found.names[:-1])[~identified_layers(found, added.values())].tolist()
        spoilt = act_on_checks(fit, grounds, hidden)
        describe(fit, found, record, parts, list(added))
        return ProfileResults(self, self._finish(fit), found.point, by_default, spoilt)

    def _errors(
        self, found: Calibration, cov_type: str, findings: Findings | None
    ) -> dict[str, ErrorPart]:
        """The sources of error. The jackknife over sensors is slow, and skipped where it can be."""
        over_sensors = found.over_sensors if findings or cov_type != "time" else None
        if cov_type == "sensors" and not over_sensors:
            raise InputError(
                "The error over sensors needs four sensors with rows in common, and no `layers=`. "
                "Leave out `cov_type`, and the fit allows for misplaced sensors and layers."
            )
        misfit = bool(findings and findings.calling_for("misfit"))
        return self._parts(found, over_sensors, cov_type == "both", misfit)

    def _parts(
        self, found: Calibration, over_sensors: ErrorPart | None, by_default: bool, misfit: bool
    ) -> dict[str, ErrorPart]:
        """The jackknives, with the allowances that were stated or that apply `by_default`."""
        position_sd, record = self.position_sd, self._readings()
        if position_sd is None and by_default and found.string.interfaces:
            position_sd = max(0.05 * np.median(np.diff(record.depths)), 0.002 * record.in_metres)
        stated = position_sd, self.conductivity_sd
        return error_parts(found, over_sensors, *stated, by_default, misfit)

    def _state(self) -> State:
        stated = {"position_sd": self.position_sd, "conductivity_sd": self.conductivity_sd}
        return super()._state() | stated

    @classmethod
    def _from_state(cls, state: State) -> Self:
        model = super()._from_state(state)
        model.position_sd, model.conductivity_sd = state["position_sd"], state["conductivity_sd"]
        return model


def flux_ratio(heat_capacity: float, heat_capacity_sd: float) -> tuple[float, float]:
    """The medium's heat capacity over water's, and the relative standard deviation of that."""
    if not 1e5 <= finite("heat_capacity", heat_capacity) <= 1e7:
        raise InputError("`heat_capacity=` is per volume: a wet bed has 2e6 to 4e6 J/(m³K).")
    spread = finite("heat_capacity_sd", heat_capacity_sd) / heat_capacity
    if spread != 0 and not 1e-5 < spread < 1:
        raise InputError("`heat_capacity_sd=` is a standard deviation in J/(m³K), such as 3e5.")
    return heat_capacity / _WATER_HEAT_CAPACITY, spread


@dataclass(eq=False, repr=False)
class ProfileResults(RecordResults):
    """The diffusivity and flow of a profile, with its fitted series and its layers.

    Examples
    --------
    >>> spdereg.ProfileEstimator(temperatures, time_unit="D").fit()
    <ProfileEstimator results, n = 239, m = 5, both standard errors, 0 of 14 checks fail:
     theta2 = 0.039..., theta1 = 0.052..., kappa = 1.3...>
    """

    _point: Floats | None = None  # (log θ2, θ1), even where they are withheld
    _by_default: bool = False  # whether the errors have the default allowances
    _spoilt: Sequence[str] = ()  # the parameters that a fault spoils in each layer too

    @property
    def _calibration(self) -> Calibration:
        """It is several times as large as the readings, and quick to compute again."""
        free = np.isin(parameter_names(len(self.model.layers) + 1), self.model.parameters)
        string = self._record.string.in_layers(self.model.layers)
        return Calibration(string, np.asarray(self._point), free)

    @property
    def _quantities(self) -> list[str]:
        """What is estimated in each layer."""
        return [name for name in PARAMETERS if name not in self.model.fixed]

    def _examine(self) -> Findings:
        return examine(self._calibration, self._record)

    def layers(self, alpha: float = 0.05) -> pd.DataFrame:
        """The diffusivity by depth.

        A fit with `layers` gives its own. Otherwise a row reaches from an inner sensor's upper
        neighbour to its lower one, and has the harmonic mean of θ2 in a fit with
        ``layers="sensors"``, and that fit's one θ1 and share explained. Of more than 16 sensors,
        11 evenly chosen ones bound the layers.

        Where that model fits poorly, or clearly worse than each three neighbouring sensors do on
        their own, the rows are those fits, as they are if θ2 is held. Each then has its own flow,
        and its θ2 is mostly that of its upper half. JSON keeps 100 of these, evenly chosen.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − `alpha`.

        Returns
        -------
        DataFrame
            A row for each middle sensor's depth, or for the middle of each given layer.
            It has ``top`` and ``bottom``; each estimate with, for
            example, ``theta2_se``, ``theta2_lower`` and ``theta2_upper``; ``share_explained``;
            and ``identified``. Where that is False the estimates are NaN.

        Examples
        --------
        >>> layers = spdereg.ProfileEstimator(temperatures, time_unit="D").fit().layers()
        >>> layers[["top", "bottom", "theta2", "identified"]].round(3)
               top  bottom  theta2  identified
        depth
        0.1    0.0     0.2   0.039        True
        0.2    0.1     0.3   0.039        True
        0.3    0.2     0.4   0.039        True
        """
        between("alpha", alpha, 0, 1)
        rows = []
        for layer in self._layers():
            top, depth, bottom = floats(layer["depths"]).tolist()
            values, errors, df = floats(list(layer["estimates"].values())).T
            names, log_scale = list(layer["estimates"]), ["theta2"]
            row = {"depth": depth, "top": top, "bottom": bottom}
            row |= interval_columns(Estimates(names, values, np.diag(errors), df, log_scale), alpha)
            row["share_explained"] = float(floats(layer["share_explained"]))
            rows.append(row | {"identified": np.isfinite(values).any()})
        return pd.DataFrame(rows).set_index("depth")

    def _layers(self, most: int | None = None) -> list[State]:
        """Each layer in plain numbers: fitted anew, or else as they were stored."""
        if "layers" in self._stored and not getattr(self.model, "record", None):
            return list(self._stored["layers"])
        whole, rows = self._calibration, []

        def errors_of(fit: Calibration) -> list[ErrorPart]:
            return list(self.model._parts(fit, None, self._by_default, not fit.good).values())

        spoilt = set(self._spoilt)
        if self.model.layers:
            layers = own_layers(whole, errors_of)
            spoilt |= set(PARAMETERS) if np.isnan(self.values).all() else set()
        else:
            layers = layers_within(whole, errors_of, most)
        for depths, share, point, parts in layers:
            estimates = {name: [math.nan, math.nan, math.inf] for name in self._quantities}
            if point is not None:
                found = natural_estimates(point, parts, self.dt)
                table = np.column_stack([found.values, found.bse, found.df]).tolist()
                for name in estimates.keys() - spoilt:
                    estimates[name] = table[found.names.index(name)]
            rows.append(
                {"depths": depths.tolist(), "share_explained": share, "estimates": estimates}
            )
        return rows

    def _store_layers(self) -> None:
        if "layers" not in self._stored and getattr(self.model, "record", None):
            self._stored["layers"] = self._layers(_MOST_STORED_LAYERS)

    def to_json(self) -> str:
        self._store_layers()
        return super().to_json()

    def remove_data(self) -> None:
        self._store_layers()
        super().remove_data()

    @known_keywords
    def flux(self, heat_capacity: float, heat_capacity_sd: float = 0.0) -> Estimates:
        """The Darcy flux −θ1·C/C_water in the unit of θ1: positive down, negative for upwelling.

        Parameters
        ----------
        heat_capacity : float
            The volumetric heat capacity C of the saturated medium in J/(m³K), such as 3.2e6.
            Water's is taken as 4.18e6.
        heat_capacity_sd : float
            Its standard deviation, which adds to the error.

        Returns
        -------
        Estimates
            With the one name ``flux``. It prints as a table, and `table` takes it.

        Examples
        --------
        >>> res = spdereg.ProfileEstimator(temperatures, time_unit="D").fit()
        >>> res.flux(3.2e6, heat_capacity_sd=0.3e6).conf_int().round(3)
                  0      1
        flux -0.115  0.034
        """
        if self._stored["driven_from_below"]:
            raise InputError(joined(HEIGHTS))
        ratio, spread = flux_ratio(heat_capacity, heat_capacity_sd)
        root, df = np.zeros(1), math.inf
        flux = -ratio * self._fit.value("theta1")
        if "theta1" in self.natural.names:
            theta1 = select(self.natural, ["theta1"])
            root, df = -ratio * theta1.cov_root[0], float(theta1.df[0])
        total_df = satterthwaite(np.array([[root @ root], [(flux * spread) ** 2]]), [df, math.inf])
        found = Estimates(
            ["flux"], np.array([flux]), np.append(root, flux * spread)[None], total_df
        )
        return Derived(found, self._fit)

    @known_keywords
    def heat_flux(self, heat_capacity: float, depth: float) -> "pd.Series[float]":
        """The ground heat flux −C θ2 ∂X/∂z in W/m² over time, positive down.

        It is the heat that the fitted equation conducts, without any that water carries. In soil,
        fit with ``fixed={"theta1": 0}``, and with `layers` if it is not uniform. The flux is as
        uncertain as C θ2. The outer sensors' offsets bias its mean: by 0.5 W/m² if they differ
        by 0.1 K over 0.25 m, at a conductivity of 1.25 W/(m K).

        Parameters
        ----------
        heat_capacity : float
            The volumetric heat capacity C of the medium in J/(m³K), such as 2.5e6.
        depth : float
            In metres, anywhere from the first sensor to the last.

        Returns
        -------
        Series
            It is NaN in the outages of a boundary, and in the first rows of each run.

        Examples
        --------
        >>> model = spdereg.ProfileEstimator(temperatures, position_unit="m", layers=[0.2])
        >>> round(float(model.fit().heat_flux(heat_capacity=2.5e6, depth=0.05).std()))
        20
        """
        record = self._record
        if not (record.in_metres and record.seconds):
            raise InputError(
                "A flux in W/m² needs the units of depth and time. Fit with `position_unit=`, and "
                "with dates or else `dt=` and `time_unit=`."
            )
        if record.driven_from_below:
            raise InputError(joined(HEIGHTS))
        flux_ratio(heat_capacity, 0.0)
        self._check_within_string([finite("depth", depth)], "give the heat flux")
        fit = self._calibration
        edges = fit.string.edges
        around = (edges[:-1] <= depth + 1e-9) & (depth - 1e-9 <= edges[1:])
        names = np.array(fit.names[:-1])[around].tolist()
        if all(math.isnan(self._fit.value(name)) for name in names):
            raise UnavailableError(f"The heat flux needs {listed(names)}, which is withheld.")
        flux = heat_capacity * fit.conduction(depth) / (record.dt * record.seconds)
        return record.frame(flux[None], pd.Index(["heat_flux"]))["heat_flux"]

    def _check_within_string(self, depths: list[float], action: str) -> None:
        record = self._record
        top, bottom = record.depths[[0, -1]]
        slack = 1e-9 * record.string.length
        if not depths or min(depths) < top - slack or max(depths) > bottom + slack:
            reach = f"from {top:g} to {bottom:g}{' m' if record.in_metres else ''}"
            raise InputError(f"Cannot {action} at {depths}: the sensors reach {reach}.")

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The equation's series for each inner sensor, with that sensor's offset.

        It is NaN in the outages of a boundary. Where the estimates are withheld it still shows
        the best fit.

        Examples
        --------
        >>> res = spdereg.ProfileEstimator(temperatures).fit()
        >>> res.fittedvalues.iloc[100].round(1).to_dict()
        {0.1: 16.1, 0.2: 15.3, 0.3: 15.0}
        """
        record, fit = self._record, self._calibration
        known = fit.string.in_run & np.any(fit.string.used, axis=1, keepdims=True)
        return record.frame(np.where(known, fit.fitted, np.nan), record.columns[1:-1])

    @property
    def resid(self) -> pd.DataFrame:
        """The inner sensors' readings less their fit, and NaN where a reading was not fitted.

        Examples
        --------
        >>> spdereg.ProfileEstimator(temperatures).fit().resid.std().round(2).tolist()
        [0.01, 0.01, 0.01]
        """
        record, fit = self._record, self._calibration
        return record.frame(np.where(fit.string.used, fit.residuals, np.nan), record.columns[1:-1])

    def interpolate(self, depths: ArrayLike) -> pd.DataFrame:
        """The series at any depths within the string, between the nearest working sensors.

        At a sensor's own depth it gives that sensor's readings, and fills its gaps.

        Parameters
        ----------
        depths : float or array_like
            In the unit of ``positions``, which is metres where the unit is known.

        Returns
        -------
        DataFrame
            A column for each depth. It is NaN where no sensor works on one side.

        Examples
        --------
        >>> res = spdereg.ProfileEstimator(temperatures).fit()
        >>> res.interpolate([0.12, 0.25]).iloc[100].round(1).to_dict()
        {0.12: 15.9, 0.25: 15.1}
        """
        record = self._record
        if np.isnan(self.values).all():
            raise UnavailableError("The estimates are withheld, so nothing can be interpolated.")
        wanted = [finite("depths", depth) for depth in np.ravel(depths).tolist()]
        self._check_within_string(wanted, "interpolate")
        string = record.string.in_layers(self.model.layers)
        series = [series_at(string, np.asarray(self._point), depth) for depth in wanted]
        return record.frame(np.array(series), pd.Index(wanted))

    def predict(self, exog: ArrayLike | None = None) -> pd.DataFrame:  # type: ignore[override]
        """`fittedvalues`, or `interpolate` at the depths `exog`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> spdereg.ProfileEstimator(temperatures).fit().predict([0.12]).shape
        (240, 1)
        """
        return self.fittedvalues if exog is None else self.interpolate(exog)

    @known_keywords
    def plot(
        self,
        ax: "Axes | SeveralAxes | None" = None,
        *,
        kind: str = "series",
        alpha: float = 0.05,
        label: str | None = None,
        color: str | None = None,
    ) -> "Axes | list[Axes]":
        """Draw the fit.

        Parameters
        ----------
        ax : matplotlib axes, optional
            For the layers, one for θ2 and one for θ1, unless it is held.
        kind : {"series", "residuals", "layers"}
            The observed and fitted series; the residuals over depth and time; or each layer's
            estimates, beside the whole string's if it has one.
        alpha : float
            The layers' intervals have the level 1 − `alpha`.
        label : str, optional
            The fit's name in the legend, or the title of the residuals.
        color : str, optional
            That of the fitted series or of the layers. The residuals have a scale of their own.

        Returns
        -------
        matplotlib axes
            A list of them for the layers.

        Examples
        --------
        >>> ax = spdereg.ProfileEstimator(temperatures).fit().plot(kind="residuals")
        """
        record, color, one = self._record, checked_color(color), cast("Axes | None", ax)
        if one_of("kind", kind, ("series", "residuals", "layers")) == "series":
            return series_plot(record, self.fittedvalues.to_numpy(), one, label, color)
        if kind == "layers":
            whole = self.natural.conf_int(alpha).reindex(self._quantities)
            axes = cast("SeveralAxes | None", ax)
            return layer_plot(record, self.layers(alpha), whole, axes, label, color)
        if color is not None:
            raise InputError("The residuals are drawn on a colour scale. Leave out color.")
        return residual_map(record, self.resid.to_numpy(), one, label)

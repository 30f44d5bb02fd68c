"""Monte Carlo studies of estimators on simulated panels.

`monte_carlo` turns its arguments into a function that draws a panel from a seed, and functions that
estimate. Each replication leaves plain numbers, which the `Study` tabulates.
"""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import joblib
import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import Model
from tqdm.auto import tqdm

from spdereg.arguments import between, finite, known_keywords, whole
from spdereg.arrays import Floats
from spdereg.errors import InputError, held_warnings, warn
from spdereg.inference.base import PanelModel
from spdereg.inference.estimates import Estimates, intervals
from spdereg.messages import listed, numbered
from spdereg.simulation.drawing import Seed, simulate
from spdereg.simulation.modes import BLOCK, spans
from spdereg.simulation.specification import Function, read_volatility
from spdereg.simulation.study import Outcome, Study, count_by_estimator, tabulated
from spdereg.structural.whittle import WhittleEstimator
from spdereg.theory.spde import SPDE
from spdereg.volatility.estimators import (
    KnownCurvatureVol,
    KnownVolCurvature,
    LogLinearRV,
    TrabsMEstimator,
)
from spdereg.volatility.statistics import realized

Estimator: TypeAlias = Callable[..., object]  # a model class, or a function of the panel
Estimators: TypeAlias = Estimator | Sequence[Estimator] | Mapping[str, Estimator]
Drawn: TypeAlias = tuple[Any, dict[str, float]]  # a panel, and the true values that came with it
Draw: TypeAlias = Callable[[SeedSequence], Drawn]
Seeds: TypeAlias = list[SeedSequence]
Batch: TypeAlias = dict[str, list[Outcome]]  # by estimator

_VOLATILITY_MODELS = (LogLinearRV, TrabsMEstimator, KnownVolCurvature, KnownCurvatureVol)


@known_keywords
def monte_carlo(
    spde: SPDE | Callable[..., object],
    estimators: Estimators,
    *,
    n: int | None = None,
    positions: ArrayLike | None = None,
    replications: int = 1000,
    truth: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    T: float = 1.0,
    start: str | Function = "stationary",
    method: str = "exact",
    domain: ArrayLike = (0, 1),
    volatility: Function | ArrayLike | None = None,
    cell_width: float = 0.0,
    exposure: float = 0.0,
    L: int | None = None,
    K: int | None = None,
    threads: int | None = None,
) -> Study:
    r"""Run estimators on many simulated panels, and measure their bias, spread and coverage.

    Every estimator sees the same panels. Each replication has a seed of its own, so the results
    depend neither on `n_jobs` nor on joblib's backend, and a longer study starts with the
    replications of a shorter one. Over :math:`R` replications the Monte Carlo error is
    :math:`\mathrm{sd}/\sqrt R` for the bias, and :math:`\sqrt{p(1 - p)/R}` for a coverage p.

    Parameters
    ----------
    spde : SPDE or function
        The equation to simulate. Or a function of a seeded generator ``rng``, which returns a
        panel, or a panel and its truth as in ``panel, {"kappa": 1.0}``. If that truth varies,
        each estimate is held against its own, ``truth`` is the mean, and ``sd`` that of the
        errors. The arguments of `simulate` are then refused, and classes get the panel alone.
    estimators : class, function, or a list or dict of them
        A dict's keys name them.

        One of our **classes** is given the simulation's ``domain``, and fitted with
        ``check=False``. `KnownVolCurvature` and `KnownCurvatureVol` get the true values of what
        they take as known, the roughness included. Where the roughness is not 0.5, `LogLinearRV`
        and `TrabsMEstimator` estimate it. If `spde` has a ``noise_slope``, `WhittleEstimator`
        estimates that, and `KnownCurvatureVol` gets it in place of κ. Only `WhittleEstimator` is
        given ``cell_width`` and ``exposure``.

        A **function** gets its own copy of the panel and, if it has an argument ``rng``, a seeded
        generator, which starts alike for all functions in a replication. It returns a model,
        which is fitted as above; results, ours or statsmodels'; a dict or Series of numbers; or
        one number, which takes the estimator's name as that of its parameter. An estimator's
        options go into such a function, as in
        ``lambda panel: LogLinearRV(panel).fit(cov_type="HAC", check=False)``.

        In place of a number, a tuple ``(estimate, standard_error)`` gives a normal interval. A
        lone tuple estimates the parameter whose truth you give, if you give just one. Otherwise
        name it: ``{"kappa": (estimate, standard_error)}``.
    n, positions
        As for `simulate`. An SPDE needs both.
    replications : int, default 1000
        The number of panels.
    truth : dict, optional
        True values by parameter, beside or in place of those of `spde`: ``kappa``,
        ``sigma0_sq``, ``theta0``, ``theta1``, ``theta2``, ``sigma_sq``, ``noise_slope`` and
        ``roughness``, with ``kappa_1`` and so on in several dimensions. Under ``volatility=``, σ0²
        and σ² are their means over time.
    alpha : float, default 0.05
        The intervals have the level 1 − `alpha`.
    rng : int, SeedSequence or Generator, optional
        The seed from which the replications' seeds are spawned.
    n_jobs : int, optional
        The number of processes, or -1 for all cores. The default is one, unless
        ``joblib.parallel_config`` says otherwise. With ``parallel_config(backend="dask")`` the
        study runs on the current Dask cluster.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.
    T, start, method, domain, volatility, cell_width, exposure, L, K, threads
        As for `simulate`.

    Returns
    -------
    Study
        With ``table``, ``estimates``, ``failures``, ``warnings``, ``seeds``, ``plot_density``
        and ``plot_qq``.

    Warns
    -----
    SPDERegWarning
        If an estimator raised an error or gave no finite estimate in any replication. The
        estimators' own warnings go into the study, and reach no warning filter.

    Examples
    --------
    >>> study = spdereg.monte_carlo(
    ...     spdereg.SPDE(theta1=1), spdereg.LogLinearRV,
    ...     n=1000, positions=[0.2, 0.4, 0.6, 0.8], replications=20, rng=0,
    ... )
    >>> study.table["truth"].to_dict()
    {('LogLinearRV', 'kappa'): 1.0, ('LogLinearRV', 'sigma0_sq'): 1.0}
    """
    replications, alpha = whole("replications", replications), between("alpha", alpha, 0, 1)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"`n_jobs` must be a number of processes, or -1 for all, not {n_jobs!r}.")
    overrides = _checked_truth(truth or {})
    seeds = _seed_sequence(rng).spawn(replications)

    design: dict[str, Any] = {"n": n, "positions": positions, "T": T, "start": start, "L": L}
    design |= {"K": K, "domain": domain, "volatility": volatility, "method": method}
    averaging = {"cell_width": cell_width, "exposure": exposure}
    design |= {"threads": threads, **averaging}
    averaging = {key: x for key, x in averaging.items() if x}
    level = f"{100 * (1 - alpha):g}% intervals"
    draw: Draw
    if callable(spde):
        defaults = inspect.signature(monte_carlo).parameters
        if extra := [f"`{key}`" for key, x in design.items() if x is not defaults[key].default]:
            raise InputError(f"Your function draws the panel, so leave out {listed(extra)}.")
        draw, true, bounds = partial(_drawn_by, spde), {}, None
        panel, drawn_truth = _check_seeded(draw, seeds[0])
        heading = [f"{replications} replications of {_name_of(spde, 'a function')}", level]
    else:
        if n is None or positions is None:
            raise InputError("To simulate an SPDE, pass `n` and `positions`.")
        draw = partial(_simulated, spde, design)
        panel, drawn_truth = draw(seeds[0])  # Bad arguments fail here, and a warning is given once.
        factors = 1.0 if volatility is None else read_volatility(volatility, n, T)
        true = _true_values(spde, float(np.mean(factors**2)))
        bounds = domain if np.isfinite(domain).all() else None
        size = f"n = {n}, m = {panel.shape[1]}"
        size += "".join(f", {key} = {x:g}" for key, x in averaging.items())
        heading = [f"{replications} replications of {spde}", f"{size}, {level}"]
    stated = list(drawn_truth | overrides)
    calls = {}
    for name, estimator in _named(estimators).items():
        if isinstance(estimator, type) and issubclass(estimator, PanelModel):
            given = {} if callable(spde) else _model_arguments(estimator, spde, true, bounds)
            if issubclass(estimator, WhittleEstimator):
                given |= averaging
            arguments = "".join(f", {key}={value!r}" for key, value in given.items())
            heading.append(f"{name}: {estimator.__name__}(panel{arguments})")
            shares_reading = estimator in _VOLATILITY_MODELS  # A subclass may want the panel.
            if shares_reading:
                given.pop("domain", None)
            calls[name] = Call(partial(estimator, **given), name, takes_statistics=shares_reading)
        else:
            takes_rng = "rng" in inspect.signature(estimator).parameters
            parameter = stated[0] if len(stated) == 1 and name not in true else name
            calls[name] = Call(estimator, parameter, takes_rng=takes_rng)

    replicate = partial(_replicate, draw, calls, bounds, alpha)
    batches = _in_batches(replicate, seeds, getattr(panel, "size", BLOCK), n_jobs, progress)
    outcomes = {name: [one for batch in batches for one in batch[name]] for name in calls}
    study = Study(*tabulated(outcomes, true | overrides), seeds, heading)
    for line in count_by_estimator(study.failures, "failed", replications):
        warn(f"{line}\nThe table counts and leaves out what is missing. See .failures.")
    unused = overrides.keys() - set(study.estimates["parameter"])
    if unused:
        warn(f"`truth` names {listed(sorted(unused))}, which no estimator returned.")
    table = study.table
    for name, parameter in table.index[table["truth"].isna() & table["mean_bse"].notna()]:
        if name == parameter:
            warn(
                f"{name} has no true value, and so no bias or coverage. Name what it estimates, "
                'as in {"kappa": (estimate, standard_error)}, or pass `truth`.'
            )
    return study


def _checked_truth(truth: Mapping[str, float]) -> dict[str, float]:
    return {name: finite(f"truth[{name!r}]", value) for name, value in truth.items()}


def _simulated(spde: SPDE, design: dict[str, Any], seed: SeedSequence) -> Drawn:
    return simulate(spde, **design, rng=seed), {}


def _drawn_by(function: Callable[..., object], seed: SeedSequence) -> Drawn:
    """Call `function` with a generator on this seed."""
    parameters = inspect.signature(function).parameters
    if not parameters:
        raise InputError("The function that draws a panel must take a generator, rng.")
    # Generators that the function spawns must differ from the estimators', the seed's first child.
    fresh = SeedSequence(
        seed.entropy, spawn_key=seed.spawn_key, pool_size=seed.pool_size, n_children_spawned=1
    )
    rng = np.random.default_rng(fresh)
    drawn = function(rng=rng) if "rng" in parameters else function(rng)
    if not isinstance(drawn, tuple):
        return drawn, {}
    if len(drawn) != 2 or not isinstance(drawn[1], Mapping):
        raise InputError('Return a panel, or a panel and its truth as in panel, {"kappa": 1.0}.')
    return drawn[0], _checked_truth(drawn[1])


def _check_seeded(draw: Draw, seed: SeedSequence) -> Drawn:
    """The panel of `seed`, if the seed decides it. Otherwise processes could repeat panels."""
    first = draw(seed)
    with held_warnings():
        own, again, other = map(joblib.hash, [first, draw(seed), draw(SeedSequence(0))])
    if own != again or own == other:
        fault = "One seed gave two panels" if own != again else "Two seeds gave the same panel"
        raise InputError(f"{fault}. Take every random number from the function's argument, rng.")
    return first


class Call(NamedTuple):
    """An estimator, and what it is called with."""

    function: Estimator
    parameter: str  # of an estimate and standard error that come without a name
    takes_statistics: bool = False  # those of `realized`, in place of the panel
    takes_rng: bool = False


def _in_batches(
    work: Callable[[Seeds], Batch], seeds: Seeds, cells: int, jobs: int | None, show: bool | None
) -> list[Batch]:
    """Share out the `seeds`, whose panels have so many `cells`, and `show` the progress."""
    # A batch must be small in memory, and a small share of a worker's load.
    size = min(4 * BLOCK // cells, len(seeds) // (16 * joblib.effective_n_jobs(jobs)))
    # The wrapper lets every backend send lambdas.
    task = joblib.delayed(joblib.wrap_non_picklable_objects(work, keep_wrapper=False))
    hidden = None if show is None else not show
    with tqdm(spans(len(seeds), size), unit=" batches", disable=hidden, leave=False) as bar:
        return list(joblib.Parallel(jobs)(task(seeds[part]) for part in bar))


def _replicate(
    draw: Draw, calls: dict[str, Call], domain: ArrayLike | None, alpha: float, seeds: Seeds
) -> Batch:
    """Take each step for several panels in a row, which keeps its code in the CPU's cache.

    Reading a panel takes longer than a fit, so the volatility models share one reading.
    """
    with held_warnings():
        drawn = list(map(draw, seeds))
    readings = [cache(partial(realized, panel, domain=domain)) for panel, _ in drawn]
    outcomes: Batch = {name: [] for name in calls}
    for name, call in calls.items():
        for (panel, truth), read, seed in zip(drawn, readings, seeds, strict=True):
            keywords = {}
            if call.takes_rng:
                keywords["rng"] = np.random.default_rng(copy.deepcopy(seed).spawn(1)[0])
            with held_warnings() as held:
                try:
                    source = read() if call.takes_statistics else copy.deepcopy(panel)
                    returned = call.function(source, **keywords)
                    label = call.parameter if isinstance(returned, tuple) else name
                    estimates, bare = _estimates_in(returned, label, alpha)
                    failure = None
                except Exception as error:  # Whatever went wrong is counted, and shown.
                    estimates, bare, failure = {}, set(), f"{type(error).__name__}: {error}"
            messages = list(dict.fromkeys(map(str, held)))
            outcomes[name].append(Outcome(estimates, bare, failure, messages, truth))
    return outcomes


def _estimates_in(returned: Any, name: str, alpha: float) -> tuple[dict[str, Floats], set[str]]:
    """Each parameter's row of an `Outcome`, and the parameters that came as bare numbers."""
    if isinstance(returned, Model):
        options = {"check": False} if isinstance(returned, PanelModel) else {}
        returned = returned.fit(**options)
    results = getattr(returned, "natural", returned)
    if isinstance(results, Estimates):
        return dict(zip(results.names, intervals(results, alpha), strict=True)), set()
    if hasattr(results, "conf_int"):
        labelled = isinstance(results.params, pd.Series)
        names = results.params.index if labelled else results.model.exog_names
        numbers = np.column_stack([results.params, results.bse, results.conf_int(alpha)])
        return dict(zip(map(str, names), numbers, strict=True)), set()
    given = dict(returned) if isinstance(returned, Mapping | pd.Series) else {name: returned}
    estimates, bare = {}, set()
    for key, value in given.items():
        if not (isinstance(value, tuple) and len(value) == 2):
            value = value, math.nan
            bare.add(str(key))
        estimate = _number(f"estimate of {key!r}", value[0])
        se = _number(f"standard error of {key!r}", value[1])
        if se < 0:
            raise InputError(f"The standard error of {key!r} is negative: {se:g}.")
        half = se * float(special.ndtri(1 - alpha / 2))
        estimates[str(key)] = np.array([estimate, se, estimate - half, estimate + half])
    return estimates, bare


def _number(what: str, value: Any) -> float:
    number = np.asarray(value).item() if np.size(value) == 1 else value
    if not isinstance(number, Real):
        raise InputError(f"The {what} is a {type(number).__name__}, not a number.")
    return float(number)


def _named(estimators: Any) -> dict[str, Estimator]:
    if not isinstance(estimators, Mapping | list | tuple):
        estimators = [estimators]
    if isinstance(estimators, Mapping):
        named = {str(name): estimator for name, estimator in estimators.items()}
    else:
        named = {_name_of(estimator): estimator for estimator in estimators}
    if not named or not all(map(callable, named.values())):
        raise InputError(
            "`estimators` must be one or more model classes or functions of the panel."
        )
    if len(named) < len(estimators):
        raise InputError("Estimators share a name. Pass a dict that gives each a name of its own.")
    return named


def _name_of(estimator: Estimator, unnamed: str = "estimator") -> str:
    inner = estimator.func if isinstance(estimator, partial) else estimator
    return str(getattr(inner, "__name__", type(inner).__name__)).replace("<lambda>", unnamed)


def _seed_sequence(rng: Any) -> SeedSequence:
    if isinstance(rng, SeedSequence):
        return copy.deepcopy(rng)  # Spawning changes it, and one seed should give one study.
    if not isinstance(rng, Integral | list | tuple):
        rng = np.random.default_rng(rng).integers(2**63, size=3).tolist()
    return SeedSequence(rng)


def _true_values(spde: SPDE, level: float) -> dict[str, float]:
    """The parameters, where `level` is the mean over time of the squared factor on σ."""
    true = {
        "sigma0_sq": level * spde.sigma0_sq,
        "sigma_sq": level * spde.sigma**2,
        "sigma_sq_over_theta2": level * spde.sigma**2 / spde.theta2,
        "theta0": spde.theta0,
        "theta2": spde.theta2,
        "roughness": spde.roughness,
    }
    if spde.ndim == 1:
        true["noise_slope"] = float(spde.kappa) if spde.noise_slope is None else spde.noise_slope
    for name, values in (("kappa", spde.kappa), ("theta1", spde.theta1)):
        true |= zip(numbered(name, spde.ndim), np.ravel(values).tolist(), strict=True)
    return true


def _model_arguments(
    model: type, spde: SPDE, true: dict[str, float], domain: ArrayLike | None
) -> dict[str, object]:
    """The arguments with which one of our classes suits the simulation."""
    given: dict[str, object] = {}
    if issubclass(model, KnownVolCurvature):
        given = {"sigma0_sq": true["sigma0_sq"]}
    elif issubclass(model, KnownCurvatureVol):
        given = {"kappa": np.asarray(spde.kappa).tolist(), "theta2": spde.theta2}
        given["kappa"] = true.get("noise_slope", given["kappa"])
    elif issubclass(model, WhittleEstimator) and spde.noise_slope is not None:
        given = {"noise_slope": "free"}
    if issubclass(model, _VOLATILITY_MODELS) and (spde.ndim > 1 or spde.roughness != 0.5):
        given["roughness"] = spde.roughness if given else "estimate"
    if domain is not None:
        given["domain"] = domain
    return given

"""What the user does with each kind of object: Python expressions in `x`, one to a line."""

from program import later_rows

import spdereg

ESTIMATES = """
x.params
x.bse
x.tvalues
x.pvalues
x.cov_params()
x.conf_int(0.1)
x.wald_test(f"{x.params.index[0]} = 1")
x.t_test(np.eye(len(x.params)))
"""

OPENED = f"""{ESTIMATES}
x.natural.params
x.natural.cov_params()
x.kappa
x.sigma0_sq
x.roughness
x.roughness.bse
x.n_increments
x.nobs
x.dt
x.positions
x.cov_type
x.model.endog_names
x.model.exog_names
x.lack_of_fit
x.test_kappa(1, "less", axis=1)
x.f_test(np.eye(len(x.params))[:2])
x.diagnostics()
x.summary(alpha=0.1)
json.loads(x.to_json())
"""

RESULTS = f"""{OPENED}
x.predict()
x.get_prediction(x.positions[:2] + 0.01).summary_frame(alpha=0.1)
x.fittedvalues
x.resid
x.llf
x.converged
x.cov_kwds
x.get_robustcov_results("HAC", maxlags=2).bse
"""

# These are slower, or alike for all covariances, and so are asked of the results in THOROUGH only.
INHERITED = """
aic bic bse centered_tss condition_number cov_HC0 cov_params_default df_model df_resid eigenvals
ess f_pvalue fvalue HC0_se HC3_se k_constant mse_model mse_resid mse_total normalized_cov_params
resid_pearson rsquared rsquared_adj scale ssr uncentered_tss use_t wresid model.endog model.exog
model.df_model model.df_resid model.nobs model.k_constant model.wendog model.wexog model.formula
"""
MORE_RESULTS = (
    "\n".join(f"x.{name}" for name in INHERITED.split())
    + """
x.summary2()
x.summary().as_latex()
x.wald_test_terms().table
x.wald_test(np.eye(len(x.bse))[:2], cov_p=np.diag(x.bse) + x.cov_params(), use_f=True, scalar=False)
x.t_test(np.eye(len(x.params)), use_t=True)
x.predict(pd.DataFrame({"y": [0.3, 0.7], "deep": [False, True]}))
x.predict(np.eye(len(x.params)), transform=False)
x.get_influence()
x.outlier_test()
x.info_criteria("hqic")
x.compare_lm_test(x)
x.compare_lr_test(spdereg.KnownVolCurvature(p.plain, 2.4, domain=(0, 1)).fit(check=False))
x.get_robustcov_results("spatial").summary()
x.lr_test({"kappa": 1})
x.model.fit(check=False).natural
x.get_robustcov_results("asymptotic").natural
x.model.loglike(x.params.to_numpy())
spdereg.compare_kappa(x, spdereg.LogLinearRV(p.close).fit(check=False))
pickle.loads(pickle.dumps(x)).summary()
copy.deepcopy(x).bse
"""
)
THOROUGH = {
    *("trabs corrected", "whittle changing", "whittle stopped"),
    *("log-linear known", "known-vol corrected", "known-curvature HAC", "trabs spatial"),
    *("available", "plane", "file", "once", "formula", "formula np", "formula frame", "subclass"),
    *("unchecked", "whittle", "whittle sandwich", "double", "space", "reaction fixed"),
}

PLOTS = {
    "results log-linear known": "x.plot(alpha=0.1)",
    "results whittle": "x.plot()\nx.plot_spectrum()",
    "diagnostics spiky": "x.plot()",
    "study plain": 'x.plot_density("kappa", scale=2)\nx.plot_qq("kappa")',
}

USES = {
    "results": RESULTS,
    "opened": OPENED,
    "annotated": "[x.label, x.model.label, type(x.model).__name__]",
    "model": """
        type(x).__name__
        x.endog
        x.exog
        x.exog_names
        x.fit().summary()
        x.fit(cov_type="HAC", check=False).natural
        x.loglike(np.ones(x.exog.shape[1]))
        x.score(np.ones(x.exog.shape[1]))
        x.hessian(np.ones(x.exog.shape[1]))
        x.information(np.ones(x.exog.shape[1]))
        x.predict(np.ones(x.exog.shape[1]))
        x.whiten(x.endog)
        x.get_distribution(np.ones(x.exog.shape[1])).std()
        pickle.loads(pickle.dumps(x)).fit(check=False).params
    """,
    "realized": """
        x.positions
        x.n_increments
        x.dt
        x.to_frame()
        x.to_frame(roughness="estimate")
        json.loads(x.to_json())
        json.loads(spdereg.LogLinearRV(x).fit(cov_type="HAC").to_json())
        pickle.loads(pickle.dumps(x)).to_frame()
        x.merge(spdereg.realized(later)).to_frame()
        x.update(later).to_frame()
        spdereg.LogLinearRV(x).fit(cov_type="HAC", check=False).natural
    """,
    "estimates": ESTIMATES + "repr(x)",
    "roughness": "x\nx.bse\nx.conf_int(0.1)\nx.test(0.4, 'greater')",
    "summary": "x\nx.as_text()\nx.as_csv()\nx.as_html()\nx.as_latex()",
    "table": "x.as_text()\nx.as_csv()\nx.as_html()\nx.as_latex_tabular()",
    "prediction": "x.summary_frame()",
    "labelled": "[x.label, x._market, x.itself is x]\ncopy.deepcopy(x).label\ncopy.copy(x).label",
    "cycle": """
        getattr(x, "model", x).last.params
        getattr(x, "model", x).last.predict()
        getattr(x, "model", x).influence.hat_matrix_diag
        [(m._noise, m.lock.locked(), m.data.market) for m in [getattr(x, "model", x)]]
        getattr(x, "model", x).endog_names
    """,
    "spde": """
        [x.theta0, x.theta1, x.theta2, x.sigma, x.roughness, x.kappa, x.sigma0_sq, x.ndim]
        x == spdereg.SPDE(x.theta0, x.theta1, x.theta2, x.sigma, x.roughness)
        spdereg.simulate(x, 3, [(0.5, 0.5)] if x.ndim > 1 else [0.5], rng=0)
    """,
    "study": """
        x.table
        x.estimates
        x.failures
        x.warnings
        [seed.generate_state(1) for seed in x.seeds]
        "log-linear" in repr(x) and "log-linear" in x._repr_html_()
    """,
    "break": "[x.statistic, x.pvalue, x.time, x.kappa_before, x.kappa_after, x.path]",
}


def uses(name, x, panels):
    """The expressions for the object `x` called `name`, and the variables that they need."""
    kind, _, rest = name.partition(" ")
    if kind == "results" and not hasattr(x, "predict"):
        text = OPENED
    else:
        more = MORE_RESULTS if kind == "results" and rest in THOROUGH else ""
        text = "\n".join([USES.get(kind, "x"), more, PLOTS.get(name, "")])
    variables = {"x": x, "p": panels, "later": later_rows(panels, name), "spdereg": spdereg}
    return [line.strip() for line in text.splitlines() if line.strip()], variables

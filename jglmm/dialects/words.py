"""The words of lme4, lmerTest, glmmTMB, nlme, emmeans, glmnet, flexmix and statsmodels, and ours for them."""

_RANDOM = "Random terms go into the formula, as in 'y ~ x + (1 | group)' or 'y ~ x + (x | group)'."
_SERIES = "Write correlation='ar1(time | group)' or 'cs(group)'."
_SEARCH = "The search is set by max_iter=, tol= and start=."
_NO_ZEROS = "jglmm has no zero-inflated, hurdle or truncated models."

# Keywords, in any case and with or without dots and underscores. The first row serves whose option the call
# takes; no advice means that the option is just another name.
KEYWORDS = (
    ("nAGQ", "nodes", "Write method='agq', nodes=n for quadrature. Laplace's approximation is the default."),
    ("dispformula sigma.formula", "dispersion", "Write dispersion='~ x'."),
    ("ziformula zi zero.inflation exog_infl inflation", "", _NO_ZEROS),
    ("groups", "group", ""),
    ("groups group by", "cluster", ""),
    ("groups group", "by", ""),
    ("random groups group re_formula vc_formula exog_re exog_vc", "formula", _RANDOM),
    ("fixed model form", "formula", "Give the formula first, with its random terms, and then the data."),
    ("endog exog", "formula", "Give a formula and a table, or use jglmm.core.Design.from_arrays."),
    ("corr cor corStruct cov_struct", "correlation", _SERIES),
    ("control lmerControl glmerControl optCtrl", "max_iter", _SEARCH),
    ("maxit maxfun maxeval iter.max niter", "max_iter", ""),
    ("epsilon gtol tolPwrss", "tol", ""),
    ("start_params mustart etastart init", "start", ""),
    ("verbose disp trace .progress", "progress", ""),
    ("na.action", "missing", "Write missing='drop' (the default) or missing='raise'."),
    ("subset", "data", "Select the rows first, as in data.query('age > 8')."),
    ("contrasts", "formula", "Contrasts go into the formula, as in C(a, contr.sum)."),
    ("exposure", "offset", "Give its logarithm as offset=, or add offset(log(t)) to the formula."),
    ("var_weights freq_weights weight sample_weight", "weights", ""),
    ("devFunOnly doFit", "formula", "Use jglmm.design, and jglmm.core.loglik for its log-likelihood."),
    ("cov_type cov_kwds", "formula", "For robust errors call fit.robust_vcov(cluster) after the fit."),
    ("priors", "prior", ""),
    ("newdata exog", "data", ""),
    ("re.form ReForm REform", "random", "Write random=False for no effects, or name the factors in random=."),
    ("allow.new.levels", "random", "Leave it out: a new group is allowed, and its effects are zero."),
    ("se.fit", "interval", "Write interval='confidence'."),
    ("type", "kind", ""),
    ("type which linear regrid transform", "scale", "Write scale='response' or scale='link'."),
    ("typ", "type", ""),
    ("scaled", "kind", "Write kind='pearson', and divide by fit.sigma."),
    ("lmer.df df df_method use_t", "ddf", "Write ddf='satterthwaite', 'kenward_roger' or 'normal'."),
    ("specs", "factors", ""),
    ("contr contrast pairs", "pairwise", "Write pairwise=True for the differences."),
    ("cov.reduce cov.keep", "at", "Give the covariates' values, as in at={'x': [1, 2]}."),
    ("L r_matrix hypothesis linfct", "contrast", ""),
    ("parm", "parameters", ""),
    ("conf.level", "level", ""),
    ("alpha", "level", "Write level=, which is 1 - alpha."),
    ("nsim nboot B R size", "n", ""),
    ("nsim nboot B R", "bootstrap", ""),
    ("nsim nboot B R", "bartlett", ""),
    ("random_state rng iseed", "seed", ""),
    ("newparams beta fixef", "coef", "Give the truth as coef=, varcorr= and dispersion=."),
    ("parallel ncpus cores n_jobs", "devices", "Work is shared among JAX's devices: see devices=."),
    ("k ncomp n_components", "components", ""),
    ("nrep n_init", "starts", ""),
    ("nfolds cv", "folds", ""),
    ("lambda alphas", "lambdas", ""),
    ("keepX", "keep", ""),
    ("refit", "bootstrap", "Leave it out: REML fits are refitted by ML where their fixed effects differ."),
    ("REML", "reml", ""),
)

# For each option: a pattern for its whole value, an option that the call must take, and the advice.
VALUES = {
    "family": (
        (r"(nbinom2|neg(ative)?[._ ]?bin(om(ial)?)?|nb2?)(\(.*)?", "", "Write family='negbin'."),
        (
            r"nbinom1.*|nb1",
            "",
            "There is none; quasipoisson and genpoisson have its variance, linear in the mean.",
        ),
        (r"normal", "", "Write family='gaussian'."),
        (r"bernoulli|binary|logistic|logit", "", "Write family='binomial'."),
        (r"probit|cloglog", "", "That is a link: write family='binomial', and give it as link=."),
        (r"beta_family.*|betar", "", "Write family='beta'."),
        (r"generali[sz]ed[._ ]?poisson", "", "Write family='genpoisson'."),
        (r"quasi[-._ ](poisson|binomial)", "", "Write family='quasipoisson' or 'quasibinomial'."),
        (r"log[-._ ]?normal.*", "", "Write log(y) as the response of a Gaussian model."),
        (r"(truncated|hurdle|zero|zi).*", "", _NO_ZEROS),
        (
            r"(tweedie|beta[-._ ]?binomial|compois|inverse[._ ]?gaussian|t_family|student).*",
            "",
            "That one is not built in; jglmm.Family makes a family from a log-density.",
        ),
        (
            r"(ordinal|cumulative|multinomial|categorical).*",
            "",
            "jglmm has no models for three or more labels.",
        ),
        (r"\w+\(.*", "", "Give the family's name alone, and its link as link=."),
    ),
    "link": ((r"inverse_?power|1/mu|reciprocal", "", "Write link='inverse'."),),
    "method": (
        (r"RE?ML|ML", "reml", "Write reml=True for REML, or reml=False for ML."),
        (r"l?-?bfgs.*|nm|nelder.mead|powell|cg|newton|irls|bobyqa", "optimizer", "Leave method out."),
        (r"boot", "parameters", "Write method='bootstrap'."),
        (r"uniroot", "parameters", "Write method='profile'."),
        (r"a?ghq|quadrature", "reml", "Write method='agq'."),
    ),
    "optimizer": ((r".*", "", "Leave it out for the built-in Newton method."),),
    "correlation": (
        (r"cor(C?AR1|CompSymm).*|autoregressive|exchangeable", "", _SERIES),
        (r"cor(ARMA|Symm|Exp|Gaus|Lin|Ratio|Spher).*", "", "jglmm has no other structure for the residuals."),
    ),
    "weights": (
        (
            r"var(Ident|Power|Exp|Fixed|Comb|ConstPower)\(.*",
            "dispersion",
            "For nlme's variance functions give a formula for the log variance: dispersion='~ group'.",
        ),
    ),
    "missing": (
        (r"na[._](omit|exclude)", "", "Write missing='drop'."),
        (r"na[._]fail|none", "", "Write missing='raise'."),
    ),
    "ddf": (
        (r"kr", "", "Write ddf='kenward_roger'."),
        (r"asymptotic|lme4|z", "", "Write ddf='normal'."),
    ),
    "type": (
        (r"I{1,3}|[123]|sequential|marginal", "", "Give it as a number: sequential is 1, and marginal 3."),
    ),
    "factors": (
        (r".*[~|*].*", "pairwise", "Give the names as a list, and pairwise=True for the differences."),
    ),
    "adjust": ((r"BH|fdr_bh", "family", "Write adjust='fdr'."),),
    "scale": ((r"lp|linear", "", "Write scale='link'."), (r"mean", "", "Write scale='response'.")),
}

MEMBERS = {
    "fixef fe_params coefficients coef_": "coef",
    "bse bse_fe stderr": "se",
    "cov_params": "vcov",
    "VarCorr cov_re vcomp": "varcorr",
    "ranef random_effects": "ranef",
    "random_effects_cov": "ranef_sd",
    "scale": "dispersion",
    "llf logLik": "loglik",
    "AIC": "aic",
    "BIC": "bic",
    "isSingular": "singular",
    "fittedvalues": "fitted",
    "resid": "residuals()",
    "resid_pearson": "residuals('pearson')",
    "resid_deviance": "residuals('deviance')",
    "pvalues tvalues": "coef_table()",
    "confint conf_int": "confint()",
    "anova Anova wald_test_terms": "anova()",
    "contest t_test wald_test f_test linearHypothesis": "test(contrast)",
    "emmeans lsmeans": "emmeans(factors)",
    "rsquared": "r2()",
    "predict get_prediction": "predict(data)",
    "get_influence": "influence()",
    "bootMer": "bootstrap()",
    "summary": "summary()",
}

FUNCTIONS = {
    "lmer glmer glmmTMB lme gls lm glm mixedlm MixedLM ols GLM": "Use jglmm.fit(formula, data, family).",
    "glmer_nb glm_nb": "Use jglmm.fit(formula, data, 'negbin').",
    "glmmPQL": "Use jglmm.fit(formula, data, family, method='pql').",
    "anova": "Use fit.anova() for one model, and jglmm.compare for several.",
    "lrtest PBmodcomp": "Use jglmm.compare.",
    "nlmer nlme": "jglmm has no nonlinear models.",
}

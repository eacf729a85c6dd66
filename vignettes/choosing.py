"""Choosing a strategy: whose effect do you want, and what will you assume?

An instrument alone identifies effects only for *compliers*, the people whose treatment it changes.
Every method that says more assumes more. This page asks one question under several assumptions:
how many weeks of work does a third child cost its mother?

| your design | you want | start with |
| --- | --- | --- |
| any treatment and instrument | everyone | [`"copula"`](../docs/methods/copula.md) |
| binary treatment | compliers | [`"late"`](../docs/methods/comparators.md) |
| binary treatment | everyone, with a parametric copula | [`"rotated_qr"`](rotated_qr.md) |
| continuous treatment and instrument | everyone | [`"control_function"`](engel_curves.md) |
| continuous treatment, few covariates | everyone, if ranks are kept | [`"sieve"`](sieve.md) |
| any treatment | quantiles, if ranks are kept | [`"ivqr"`](ivqr.md) |
| two groups, before and after | compliers | [`did(group, time)`](fuzzy_cic.md) |
"""

# %%
import numpy as np

import cipy

data = cipy.datasets.load("fertility")
formula = "work ~ morekids | samesex + age"
fits = {m: cipy.fit(formula, data, method=m) for m in ("exogenous", "2sls", "late", "copula")}
print(cipy.compare(fits))

# %% [markdown]
# `"exogenous"` ignores the instrument, and is precise because it assumes selection away. `"2sls"`
# and `"late"` describe compliers, and `"late"` adds their quantiles. `"copula"` describes everyone,
# if the dependence between work and the wish for children is the same whatever the first two
# children's sexes.
#
# All four say six or seven weeks. The copula model shows why: it finds little selection.

# %%
res = fits["copula"]
print(res.test_exogeneity())
for population in ("compliers", "treated", "untreated"):
    print(f"{population:10} {res.ate(population=population).values[0]:6.2f}")
res.plot("mte")

# %% [markdown]
# ## When the choice matters
#
# In this simulation those most inclined to treatment gain least, and the instrument moves only
# people who are little inclined. Their effect is not everyone's.

# %%
rng = np.random.default_rng(0)
inclination, noise = rng.normal(size=(2, 20_000))
z = rng.integers(2, size=20_000)
d = inclination > -1.2 * z
y = noise + d * (1 - 0.8 * inclination)  # the average effect is 1
fits = {m: cipy.fit("y ~ d | z", {"y": y, "d": d, "z": z}, method=m) for m in ("late", "copula")}
for name, fit in fits.items():
    print(f"{name:7} {fit.params.iloc[0]:.2f} ({fit.bse.iloc[0]:.2f})")
cipy.compare(fits).plot("qte")

# %% [markdown]
# ## What this means, and what it does not
#
# - Two methods can disagree and both be right, because they describe different people.
# - Agreement among methods does not test the instrument. All but `"exogenous"` assume that it has
#   no effect of its own on the outcome.
# - A test of exogeneity that does not reject is no proof of it. Here the bands leave room for a
#   good deal of selection.

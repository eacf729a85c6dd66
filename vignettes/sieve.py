"""The sieve: do three sets of assumptions give one Engel curve?

Three methods take a continuous treatment, and each pays for its answer differently. The copula
method restricts how selection and outcomes are related. The control function assumes that two
regressions are correctly specified. The sieve leaves selection free, and assumes that each
household keeps its rank in the outcome at every level of spending.

We ask each how spending (`logexp`) moves food's share of the budget, with earnings as the
instrument. The data are 1,655 couples in the 1995 UK Family Expenditure Survey (Blundell, Chen and
Kristensen 2007).
"""

# %%
import numpy as np

import cipy

data = cipy.datasets.load("engel95")
formula = "food ~ logexp | logwages + nkids"
sieve = cipy.fit(formula, data, method="sieve")
print(sieve.summary())

# %% [markdown]
# Couples with and without children each get an outcome function of their own. It is identified
# only at doses where earnings move the distribution of spending, so we look at where they do.

# %%
print(sieve.rank_condition([4.3, 4.9, 5.4, 6.0, 6.8]).round(1))

# %% [markdown]
# The condition holds over the middle 80% of spending, from 4.9 to 6.0, and is in doubt in the
# far tails.
#
# ## The three methods side by side

# %%
fits = {
    "sieve": sieve,
    "copula": cipy.fit(formula, data),
    "control": cipy.fit(formula, data, method="control_function", mesh=99),
}
comparison = cipy.compare(fits)
print(comparison)
comparison.plot("asf")

# %% [markdown]
# All three find that food is a necessity: spending 10% more lowers its share by 0.8 to 1
# percentage point, and by more where the share is high. The sieve's curve is a little steeper in
# the middle, which its cubic allows and the control function, linear in `logexp`, does not. It pays
# with larger standard errors.
#
# ## A form of your own
#
# Suppose that the mean share is a line in log spending, and that spending may also stretch or
# squeeze differences in taste. `u` is the share that a household would choose at `logexp` = 5.4.

# %%


def engel(d: np.ndarray, u: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The slope at a share of 0.2 is theta[0], and the spread grows at the rate theta[1]."""
    return 0.2 + theta[0] * (d - 5.4) + (u - 0.2) * np.exp(theta[1] * (d - 5.4))


own = cipy.fit(formula, data, method="sieve", structural=engel, start=[0.0, 0.0])
print(own.coefficients())

# %% [markdown]
# The spread narrows as spending rises. The fit also gives each household's taste for food, which
# we can set against its taste for spending.

# %%
print(sieve.ranks()[["rank", "treatment_rank"]].corr().round(2))

# %% [markdown]
# Those who spend more than their earnings predict would give food a smaller share at any budget.
# That is the selection which the instrument removes.
#
# ## What this means, and what it does not
#
# - Agreement shows that the answer does not hang on one method's own assumption. All three need
#   earnings to affect the share only through spending, and none tests that here.
# - Only under the sieve's assumption is a quantile effect the effect on the household at that
#   quantile. Each `rank` rests on it too.
# - The sieve's intervals have no theory behind them. Their coverage is
#   [measured by simulation](../docs/methods/sieve.md#accuracy).

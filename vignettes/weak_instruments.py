"""Weak instruments and checks: how much does this answer rest on?

Does college raise wages? Card (1995) compares 3,010 men by whether they grew up near a four-year
college. That moves the share who attend by only about six points.
"""

# %%
import warnings

import cipy

data = cipy.datasets.load("card")
data["college"] = data["educ"] > 12
formula = "lwage ~ college | nearc4 + age + black + south + smsa"
res = cipy.fit(formula, data)
print(res.diagnostics())

# %% [markdown]
# The F statistic is low, and the *penalty share* is high: the data say so little about selection
# that a penalty worth one observation supplies over a third of the information. The answer should
# then move with the penalty, and it does. `penalty=0` is the paper's estimator.

# %%
warnings.simplefilter("ignore", cipy.CipyWarning)  # each fit below repeats the warnings above


def show(name: str, fit: cipy.Results) -> None:
    low, high = fit.conf_int().iloc[0]
    print(f"{name:18} {fit.params.iloc[0]:5.2f}  [{low:5.2f}, {high:5.2f}]")


for penalty in (0, 1, 5):
    show(f"penalty={penalty}", cipy.fit(formula, data, penalty=penalty))
show("copula='frank'", cipy.fit(formula, data, copula="frank"))
show("exogenous", cipy.fit(formula, data, method="exogenous"))

# %% [markdown]
# A larger penalty pulls the average effect toward the one that ignores selection. The bands for the
# local dependence tell the same story: they cover most of its range.

# %%
res.plot("dependence")

# %% [markdown]
# ## Testing the assumption
#
# Two instrument values cannot test copula invariance. Three can. In this simulation the instrument
# is valid and strong, but selection on the outcome fades as the instrument rises.

# %%
for violation in (0.0, 1.0):
    sim = cipy.simulate(n=40_000, instrument_values=4, strength=2, rho=0.7, violation=violation)
    fit = cipy.fit(sim.formula, sim.data, y_grid=30)
    print(
        f"violation={violation}: ATE {fit.params['ATE']:.2f} (true {sim.ate():.2f}), "
        f"overidentification p = {fit.test_overidentification().pvalue:.3f}"
    )

# %% [markdown]
# ## What this means, and what it does not
#
# - On Card's data this model cannot tell a large return to college from none. Report the interval
#   and the warning, not the point. `penalty=0` only looks more decisive: its dependence runs out to
#   0.95, where standard errors mean little.
# - A warning of weak identification is not an error, and no option removes its cause.
# - An overidentification test that does not reject is no proof of invariance. The one above had
#   40,000 rows and a gross violation. [Accuracy](../docs/accuracy.md) measures the test's power,
#   and what a violation costs.

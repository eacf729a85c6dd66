"""Fuzzy changes-in-changes: what does a policy do when it only raises take-up?

A policy reaches one group and not another, and both are surveyed before and after. If it treats
only some of its group, and some controls are treated too, the design is *fuzzy*. What can be
learnt then turns on one thing: whether the controls' treatment rate stays put.
"""

# %% [markdown]
# ## A stable control group gives a point estimate
#
# In this simulated survey, a subsidy raises the share of workers with training from 30% to 80% in
# one region. The keenest train first, and earn more anyway. Time stretches the wage distribution,
# so trends are not parallel. Training adds 1.2 to every wage in the later period.

# %%
import numpy as np
import pandas as pd

import cipy


def survey(control_rate_after: float, n: int = 20_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    region, after, taste = rng.integers(2, size=n), rng.integers(2, size=n), rng.random(n)
    rate = np.where(after, np.where(region, 0.8, control_rate_after), 0.3)
    trained = taste > 1 - rate
    wage = (10 + taste + 0.5 * region + trained + rng.normal(size=n)) * (1 + 0.2 * after)
    return pd.DataFrame({"wage": wage, "trained": trained, "region": region, "after": after})


formula = "wage ~ trained | did(region, after)"
res = cipy.fit(formula, survey(0.3), reps=199)
print(res.summary())
print(res.wald())

# %% [markdown]
# The pretest finds no change among the controls, so the effects on compliers are identified. The
# two linear Wald ratios (`did` and `tc`) overstate them, because they mistake the richer region's
# faster wage growth for an effect.
#
# ## A moving control group gives bounds
#
# Now training also spreads among the controls, from 30% to 35%. Their wage growth mixes time with
# training, and the two cannot be fully separated.

# %%
res = cipy.fit(formula, survey(0.35), reps=199)
print(res.identification, np.round(res.quantile_range, 2))
print(res.qte([0.25, 0.5, 0.9]))
res.plot(quantiles=np.arange(2, 99, 2) / 100)

# %% [markdown]
# The middle quantiles are clearly positive. In the tails one bound is infinite, and so are both
# bounds on the average, because the newly trained controls could have earned anything untrained.
# A known range for wages makes them finite, and effects on shares need none.

# %%
print(cipy.fit(formula, survey(0.35), support=(5, 25), reps=199).ate())
res.probability_effects([12, 14]).plot()

# %% [markdown]
# ## Ties give bounds too
#
# In 1980 Kentucky raised injury benefits for high earners (Meyer, Viscusi and Durbin 1995). Did
# they stay off work longer? The design is sharp, but time off is counted in weeks, so a worker's
# rank is known only within a range.

# %%
injury = cipy.datasets.load("injury").query("ky == 1").eval("raised = highearn * afchnge")
res = cipy.fit("ldurat ~ raised | did(highearn, afchnge)", injury, reps=199)
print(res.wald())

# %% [markdown]
# Difference-in-differences gives 0.19 log points, if trends in logs are parallel. Without that
# assumption the effect lies between 0.14 and 0.58, and its interval includes zero. Software that
# ignores ties reports the lower end as the estimate.
#
# ## What this means, and what it does not
#
# - The effects are for compliers, whose treatment changed between the periods. They say nothing of
#   those who are always or never treated.
# - Bounds are not a confidence interval: they do not shrink as the sample grows.
# - A pretest that passes does not prove a stable rate. If the controls may have moved a little,
#   report `identification="bounds"` too. [The manual](../docs/methods/fuzzy_cic.md) measures this.

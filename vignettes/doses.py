"""Ordered and continuous treatments: what does one more unit do?

With one binary instrument, 2SLS gives a single average over all the steps of a treatment. Copula
invariance gives a distribution at each level or dose.

## Ordered: the third child, and the fourth

The data are 31,857 Black and Hispanic mothers of two or more children (Angrist and Evans 1998).
Large families are rare, so four or more children count as one level.
"""

# %%
import cipy

data = cipy.datasets.load("labsup")
data["children"] = data["kids"].clip(upper=4)
res = cipy.fit("worked ~ children | samesex + age + black", data)
res.plot("first_stage")
print(res.ate())

# %% [markdown]
# `worked` is 0 or 1, so these are changes in the share of mothers who work. Each row compares a
# level with the one below. The instrument mostly moves families from two children to three, so it
# says far more about that step than about the next. The diagnostics show this by level.

# %%
print(res.diagnostics())

# %% [markdown]
# ## Continuous: does food take less of a larger budget?
#
# The data are 1,655 British households in 1995 (Blundell, Chen and Kristensen 2007). Total spending
# is chosen together with the share for food, so earnings serve as the instrument. To show that two
# values are enough, it is cut at its median.

# %%
engel = cipy.datasets.load("engel95")
res = cipy.fit("food ~ logexp | I(logwages > logwages.median()) + nkids", engel)
print(res.summary())
res.plot("asf")

# %% [markdown]
# Effects are per unit of log spending, between its quartiles. The food share falls as spending
# rises, which is Engel's law. Any other two doses inside the grid can be compared without a refit.

# %%
print(res.qte([0.25, 0.5, 0.75], d1=5.8, d0=5.4, per_unit=False))
res.plot("qte")

# %% [markdown]
# ## What this means, and what it does not
#
# - Each level or dose is identified on its own, so an effect is as good as the instrument's pull
#   *there*. A large overall F does not guarantee that.
# - The outcome model is a spline in `logexp` on the probit scale, and intervals take it as right.
# - cipy refuses doses outside its grid, and does not extrapolate to them.
# - Earnings are a valid instrument only if they are unrelated to the taste for food.

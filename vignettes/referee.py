"""From first fit to paper: a third child and weeks worked

Parents whose first two children are of one sex more often have a third (Angrist and Evans 1998).
The data are 254,654 mothers in the 1980 US census. This takes the study through the questions that
a referee will ask.

## The fit, beside the familiar numbers
"""

# %%
import matplotlib.pyplot as plt

import cipy

data = cipy.datasets.load("fertility")
formula = "work ~ morekids | samesex + age + afam + hispanic + other"
res = cipy.fit(formula, data)
print(res.comparators())
print(res.ate() - res.ate(population="compliers"))

# %% [markdown]
# The effect on everyone is close to that on compliers, which 2SLS estimates. So the method's
# further assumption has not carried the average far.
#
# ## Is the instrument valid?

# %%
print(res.balance())
print(res.balance().test())
print(res.test_instrument())

# %% [markdown]
# Neither test can prove that the instrument is valid, but both could have shown that it is not.
#
# ## Is it strong enough?
#
# These intervals hold however weak it is. Here they are for the share who do not work at all.

# %%
for interval in ("auto", "anderson_rubin"):
    frame = res.dte(0).to_frame(interval=interval)
    print(interval, frame[["estimate", "ci_lower", "ci_upper"]].round(3).to_numpy()[0])

# %% [markdown]
# ## What if copula invariance is a little wrong?
#
# A [drift](../docs/checks.md) lets the selection on outcomes differ between the instrument's two
# values. The worst case lets it do so in opposite ways for mothers with and without a third child.
# The breakdown is the least drift at which the interval for the average effect reaches zero.

# %%
sensitivity = res.sensitivity([0.0, 0.05, 0.1, 0.15, 0.2], arms="worst")
print(sensitivity)
print(f"Breakdown in the worst case: {res.breakdown(arms='worst'):.2f}")
print(f"Breakdown with equal drifts: {res.breakdown():.2f}")

# %% [markdown]
# Report the first number, since equal drifts partly cancel. The data cannot say whether such a
# drift is plausible, so the paper has to.
#
# ## For whom, and on what?

# %%
print(res.ate(by="afam"))
print(res.effect("gini"))

# %% [markdown]
# ## The table and the figure
#
# `table.as_latex()` gives the same table for the paper.

# %%
fits = {name: cipy.fit(formula, data, method=name) for name in ("exogenous", "2sls")}
table = cipy.compare({**fits, "copula": res}, stars=True)
print(table)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
res.plot("dte", ax=left)
sensitivity.plot(ax=right)
figure.savefig("third_child.pdf")

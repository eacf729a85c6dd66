"""IV quantile regression: whose wealth does a 401(k) plan raise?

Households that join a retirement plan are keener savers to begin with. Whether their employer
offers one is closer to chance, given income (Abadie 2003). IV quantile regression (Chernozhukov and
Hansen 2005, 2006) uses that offer to estimate the effect at each rank of wealth. The data are 9,275
US households, and `nettfa` is net financial assets in thousands of dollars.
"""

# %%
import cipy

data = cipy.datasets.load("k401ksubs")
formula = "nettfa ~ p401k | e401k + inc + I(inc**2) + age + marr + fsize"
res = cipy.fit(formula, data, method="ivqr")
print(res.coefficients([0.1, 0.5, 0.9], "p401k"))
ax = res.coefficients(terms="p401k").plot()

# %% [markdown]
# Among households of like income, age and size, a plan adds a few thousand dollars at low ranks of
# wealth and more at high ones. The warning is about the households with exactly no assets. They are
# few, and the quantiles that fall among them deserve less trust.
#
# The coefficient compares quantiles *given the covariates*. `qte()` compares quantiles of the whole
# population, as it does for every method, so its top quantiles are mostly high earners.

# %%
print(res.qte([0.1, 0.5, 0.9]))

# %% [markdown]
# ## When the instrument is weak
#
# Bootstrap intervals need a strong instrument. `confidence_set()` does not: it keeps every effect
# that a test cannot reject. Here the offer is strong, and the set is close to the interval above.

# %%
print(res.confidence_set(0.5).round(2))

# %% [markdown]
# Growing up near a two-year college barely moves schooling (Card 1995). There is still a point
# estimate of the return to a year of school, but the set shows that it means little.

# %%
card = cipy.datasets.load("card")
formula = "lwage ~ educ | nearc2 + exper + expersq + black + south + smsa"
weak = cipy.fit(formula, card, method="ivqr", reps=0)
print(weak.confidence_set(0.5).round(2))

# %% [markdown]
# ## What this means, and what it does not
#
# - The method assumes *rank similarity*: people do not choose the treatment knowing that it would
#   move them up or down the ranks. [Rotated quantile regression](rotated_qr.md) drops that.
# - Nobody without an offer has a plan, so only that assumption carries the effect over to those
#   who would never join.
# - A set with an infinite end, or with several pieces, is the result. Report all of it.
#
# The [manual](../docs/methods/ivqr.md) has the options and the measured accuracy.

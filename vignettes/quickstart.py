"""Quick start: does a third child keep mothers from work?

Mothers who have a third child differ from those who stop at two, so comparing them does not give
the child's effect. Parents whose first two children are of one sex more often have a third, and
that sex mix is as good as random (Angrist and Evans 1998). The data are 254,654 married mothers in
the 1980 US census; `work` is weeks worked in 1979.
"""

# %%
import cipy

data = cipy.datasets.load("fertility")
res = cipy.fit("work ~ morekids | samesex + age + afam + hispanic + other", data)
print(res.summary())

# %% [markdown]
# The formula reads *outcome ~ treatment | instrument + covariates*. The summary repeats those
# roles, then names the strategy and what it assumes.
#
# A third child costs about six weeks of work a year, on average over all mothers. The effect is
# far from even. Over four in ten mothers would not work either way, so low quantiles cannot move;
# neither does the top, where mothers work all 52 weeks. It all happens in between.

# %%
print(res.qte([0.5, 0.6, 0.7, 0.8]))
print(res.ate(population="treated"))

# %% [markdown]
# The two distributions show the same thing. With a third child, more mothers work little or not
# at all.

# %%
ax = res.plot("cdf")
ax.figure.savefig("quickstart.png", dpi=150)
print("Saved quickstart.png")

# %% [markdown]
# ## What this means, and what it does not
#
# - A quantile effect is the gap between two distributions. It is not the effect on the mother at
#   that quantile, unless a third child leaves every mother's rank unchanged.
# - The instrument changes the choice of only 7% of mothers. Going from them to everyone takes
#   [copula invariance](../docs/methods/copula.md), which one binary instrument cannot test.
# - Use the *interval* for a row chosen in advance, and the *band* for a claim about the curve.

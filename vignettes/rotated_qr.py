"""Rotated quantile regression: does college pay most for those who choose it?

If people sort on their own gains, then the effect on graduates overstates what a policy that draws
in more students would achieve. Rotated quantile regression (Pereda-Fernández 2018) measures that
sorting. It gives wages with and without college each their own dependence on the taste for college.
The data are 3,010 young men in 1976, and the instrument is growing up near a college (Card 1995).
"""

# %%
import numpy as np
import pandas as pd

import cipy

data = cipy.datasets.load("card")
formula = "lwage ~ I(educ > 12) | nearc4 + age + black + south + smsa"
res = cipy.fit(formula, data, method="rotated_qr")
print(res.copula())
print(res.mte([0.25, 0.5, 0.75]))

# %% [markdown]
# These data cannot answer the question, and the warnings say so. Living near a college moves few
# men, so both correlations could be almost anything. The Fréchet bounds show how much is left
# without the copula: the median effect could have either sign.

# %%
print(res.frechet_bounds(0.5, effect=True))

# %% [markdown]
# ## With a strong instrument
#
# Here is a simulated economy in which a grant moves enrolment a great deal. A taste for college
# goes with high graduate wages (a correlation of 0.6) and with low wages otherwise (-0.2). The true
# effect is 0.30 for everyone, 0.48 for graduates and 0.12 for the others.

# %%
rng = np.random.default_rng(0)
taste, luck, grant = rng.standard_normal((3, 4000))
college = grant + taste > 0
rho = np.where(college, 0.6, -0.2)
wage = 2 + 0.3 * college + 0.4 * (rho * taste + np.sqrt(1 - rho**2) * luck)
economy = pd.DataFrame({"wage": wage, "college": college, "grant": grant})

res = cipy.fit("wage ~ college | grant", economy, method="rotated_qr")
print(res.copula())
for population in ("all", "treated", "untreated"):
    print(f"{population:>10}: {res.ate(population=population).values[0]:.2f}")

# %% [markdown]
# Graduates gain several times what the others would. The marginal treatment effect splits into a
# part that would remain if ranks were kept across treatments, and a part due to the two copulas'
# difference. Here the second makes all of the slope. [IV quantile regression](ivqr.md) assumes that
# part away.

# %%
ax = res.mte_decomposition().plot()

# %% [markdown]
# ## What this means, and what it does not
#
# - Resistance is the propensity at which a person would just take the treatment. Outside the
#   propensities in the data, the curve is the copula's extrapolation.
# - The copula's family fixes the shape of that curve, and not only its slope. So try other
#   families, and report whether the answer holds.
# - Nothing here gives the effect on one person, or the share who gain: the dependence between the
#   two potential wages is not identified.
#
# The [manual](../docs/methods/rotated_qr.md) has the options and the measured accuracy.

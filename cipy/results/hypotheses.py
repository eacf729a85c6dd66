"""Linear hypotheses on the headline effects, through statsmodels."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from cipy.errors import CipyError, listing
from cipy.inference.intervals.base import covariance
from cipy.results.headline import Headline


def linear_test(headline: Headline, kind: str, r_matrix: Any, **arguments: Any) -> Any:
    """statsmodels' "t_test" or "wald_test"."""
    from statsmodels.base.model import LikelihoodModelResults  # it is slow to import

    table, parts = headline.table(), [part.intervals for part in headline.parts]
    if not headline.fit.draws.reps:
        raise CipyError("A test needs bootstrap draws. Call res.bootstrap() first.")
    names, known = list(table.index), np.isfinite(table["estimate"] + table["std_err"]).to_numpy()
    matrix = np.where(np.outer(known, known), np.nan_to_num(covariance(parts)), 0.0)
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names, xnames=names))
    estimates = np.where(known, table["estimate"], 0.0)
    linear = LikelihoodModelResults(model, estimates, matrix)
    linear.df_resid, linear.use_t = parts[0].dof, bool(np.isfinite(parts[0].dof))
    try:
        # With these variances, a restriction has one just if it involves an unknown effect.
        unknown = linear.t_test(r_matrix, cov_p=np.diag(1.0 + ~known)).sd ** 2
        involved = np.any(unknown > linear.t_test(r_matrix, cov_p=np.eye(len(names))).sd ** 2)
        if not involved:
            return (linear.t_test if kind == "t_test" else linear.wald_test)(r_matrix, **arguments)
    except Exception as error:  # statsmodels and its parsers raise many kinds
        raise CipyError(
            f"The hypothesis could not be read ({str(error).strip().splitlines()[0]}). Write it "
            f"in the names of params ({listing(names, 8)}), as in '{names[0]} = 0', or as a matrix "
            f"with {len(names)} columns."
        ) from error
    raise CipyError(
        "The hypothesis involves an effect with no point estimate "
        f"({listing(table.index[~known])}). Use the test() of its estimate."
    )

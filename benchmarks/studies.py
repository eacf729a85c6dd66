"""The default beside 2SLS on published studies.

Five data sets ship with the package. The others are read, as ``NAME.csv.gz``, from the folder that
the environment variable ``CIPY_EXTRA_DATA`` names, and are skipped if they are not there.
"""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import replicate, show

import cipy


class Study(NamedTuple):
    """A specification. In the formula, a dot stands for the data's other columns."""

    source: str
    formula: str
    options: dict[str, Any] = {}
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


def _without(*columns: str) -> Callable[[pd.DataFrame], pd.DataFrame]:
    return lambda data: data.drop(columns=list(columns))


def _leniency(data: pd.DataFrame) -> pd.DataFrame:
    cases = data.groupby("judge")["jail3"]
    others = (cases.transform("sum") - data["jail3"]) / (cases.transform("size") - 1)
    return data.assign(leniency=others)


def _retirement(data: pd.DataFrame) -> pd.DataFrame:
    near = data[data["elig_year"].abs() <= 10]
    return near.assign(above=1 * (near["elig_year"] > 0), right=near["elig_year"].clip(lower=0))


def _terms(prefix: str, numbers: range) -> str:
    return " + ".join(f"{prefix}{k}" for k in numbers)


STUDIES = {
    "fertility": Study(
        "Angrist and Evans 1998", "work ~ morekids | samesex + age + afam + hispanic + other"
    ),
    "labsup": Study("Angrist and Evans 1998", "weeks ~ kids | samesex + age + agefstm + black"),
    "card": Study(
        "Card 1995",
        "lwage ~ educ | nearc4 + exper + expersq + black + south + smsa + smsa66 + "
        + _terms("reg66", range(2, 10)),
    ),
    "k401ksubs": Study(
        "Abadie 2003", "nettfa ~ p401k | e401k + inc + age + I(age**2) + marr + fsize"
    ),
    "engel95": Study("Blundell, Chen and Kristensen 2007", "food ~ logexp | logwages + nkids"),
    "oregon": Study(
        "Finkelstein et al. 2012",
        "doc_num ~ medicaid | selected + C(numhh)",
        {"weights": "weight", "cluster": "household_id"},
    ),
    "jtpa": Study("Abadie, Angrist and Imbens 2002", "income ~ treatment | instrument + ."),
    "fulton": Study("Graddy 1995", "lquan ~ lprice | stormy"),
    "sleep": Study(
        "Bessone et al. 2021",
        "happiness ~ sleep_night | encouraged + female + age + happiness_base",
    ),
    "bail": Study(
        "Stevenson 2018", "guilt ~ jail3 | leniency + black + white + day", prepare=_leniency
    ),
    "assets2": Study(
        "Chernozhukov and Hansen 2004", "assets ~ p401k | e401k + .", prepare=_without("twoearn")
    ),
    "adh": Study(
        "Autor, Dorn and Hanson 2013",
        "d_sh_empl_mfg ~ shock | IV + t2",
        {"weights": "weights", "cluster": "statefip"},
    ),
    "lavy": Study(
        "Angrist and Lavy 1999",
        "avgverb ~ classize | rule + tipuach + c_size",
        {"cluster": "schlcode"},
    ),
    "ajr": Study("Acemoglu, Johnson and Robinson 2001", "logpgp95 ~ avexpr | logem4"),
    "ak": Study("Angrist and Krueger 1991", "lwage ~ education | I(qob == 1)"),
    "afghan": Study(
        "Burde and Linden 2013", "testscore ~ enrolled | buildschool + .", {"cluster": "cl"}
    ),
    "blp": Study(
        "Berry, Levinsohn and Pakes 1995",
        f"y ~ air + hpwt + mpd + space + [price ~ {_terms('z', range(10))}]",
    ),
    "cigarettes": Study(
        "Stock and Watson",
        "lpacks ~ linc + [lprice ~ salestax + cigtax]",
        prepare=lambda data: data[data["year"] == 1995],
    ),
    "dinkelman": Study(
        "Dinkelman 2011",
        "d_prop_emp_f ~ eskom | mean_grad_new + .",
        {"absorb": "dccode0", "cluster": "placecode0"},
        _without("d_prop_emp_m"),
    ),
    "eminent": Study(
        "Belloni et al. 2012", "y ~ . + [d ~ z0 + z1]", {"treatment_type": "continuous"}
    ),
    "gelbach": Study(
        "Gelbach 2002",
        "hours ~ public | C(quarter) + .",
        {"absorb": ["stater", "stateb"]},
        _without("weeksw79", "salary"),
    ),
    "gsz": Study(
        "Guiso, Sapienza and Zingales 2016",
        "totassoc_p ~ libero_comune_allnord | bishopcity + population + .",
        {"weights": "population"},
    ),
    "jobcorps": Study(
        "Schochet et al. 2001",
        "earny4 ~ trainy1 | assignment + .",
        prepare=_without("trainy2", "pworky4", "health48"),
    ),
    "mroz": Study("Mroz 1987", "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"),
    "nunn": Study(
        "Nunn and Wantchekon 2011",
        "trust_neighbors ~ ln_export_area | distsea + age + age2 + male + urban_dum + C(education)"
        " + C(occupation) + C(religion) + C(living_conditions) + district_ethnic_frac"
        " + frac_ethnicity_in_district",
        {"absorb": "isocode", "cluster": ["murdock_name", "district"]},
    ),
    "paces": Study(
        "Angrist et al. 2002",
        "highestGrade ~ usesch | vouch0 + .",
        prepare=_without("totalRepeats", "bog95smp"),
    ),
    "rcp": Study(
        "Battistin et al. 2009",
        "log(cn) ~ retired | above + elig_year + right",
        prepare=_retirement,
    ),
    "rueda": Study(
        "Rueda 2017",
        "e_vote_buying ~ lm_pob_mesa | lz_pob_mesa_f + lpopulation + lpotencial",
        {"cluster": "muni_code"},
    ),
}


def load(name: str) -> tuple[str, pd.DataFrame] | None:
    """A study's formula, written out, and its rows."""
    study, path = STUDIES[name], Path(os.environ.get("CIPY_EXTRA_DATA", "")) / f"{name}.csv.gz"
    try:
        data = study.prepare(pd.read_csv(path) if path.exists() else cipy.datasets.load(name))
    except cipy.CipyError:
        return None
    named = set(re.findall(r"\w+", f"{study.formula} {list(study.options.values())}"))
    return study.formula.replace(".", " + ".join(c for c in data if c not in named)), data


def one_study(name: str) -> list[Any] | None:
    """The average effect of a unit more, between the treatment's quartiles, by both methods."""
    if (loaded := load(name)) is None:
        return None
    default, linear = (
        cipy.fit(*loaded, **STUDIES[name].options, method=method) for method in ("copula", "2sls")
    )
    try:
        population, effects = "all", default.ate().to_frame()
    except cipy.IdentificationError:
        population, effects = "treated", default.ate(population="treated").to_frame()
    ours, theirs = effects.iloc[0], linear.ate().to_frame().iloc[0]
    gap = (ours["estimate"] - theirs["estimate"]) / ours["std_err"]
    warned = [text for text in default.warnings if text.startswith("Warning")]
    figures = [f"{row['estimate']:.3g} ({row['std_err']:.3g})" for row in (ours, theirs)]
    about = [name, STUDIES[name].source, f"{default.nobs:,}", population]
    return [*about, *figures, ours["std_err"] / theirs["std_err"], gap, warned]


def main() -> None:
    """Print one table, and then each study's warnings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    names = parser.parse_args().studies
    rows = [row for row in replicate(lambda k: one_study(names[k]), len(names), -1) if row]
    headers = ["data", "study", "rows", "for", "default", "2SLS", "error ratio", "gap", "warnings"]
    title = f"The median error ratio is {np.median([row[6] for row in rows]):.2f}"
    show(title, headers, [[*row[:-1], len(row[-1])] for row in rows])
    for row in rows:
        print(*(f"{row[0]}: {text}\n" for text in row[-1]), sep="", end="")


if __name__ == "__main__":
    main()

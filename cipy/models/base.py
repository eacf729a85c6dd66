"""What every model class shares: the formula, the options, and the fit."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, TypeVar

from cipy._portable import pack, unpack
from cipy._typing import Parameters
from cipy.errors import CipyError, Note, listing, suggest, user_frame
from cipy.formula.build import build_design
from cipy.formula.design import Design
from cipy.inference import draws as resampling
from cipy.inference.draws import Plan
from cipy.inference.estimator import Check, Estimator
from cipy.models.table import check_suited, model_class
from cipy.numerics.threads import one_thread
from cipy.results.results import Results

Same = TypeVar("Same", bound="Model")

_DATA_ARGUMENTS = ("treatment_type", "weights", "cluster", "context")
_FIT_ARGUMENTS = ("bootstrap", "reps", "seed", "n_jobs", "progress")


def read_design(
    formula: str, data: Any, treatment_type: str, weights: Any, cluster: Any, context: Any
) -> Design:
    """Build the design. The formula sees ``context``, and then the caller's own names."""
    if context is not None and not isinstance(context, Mapping):
        raise CipyError(f"context must be a dict of names, not {type(context).__name__}.")
    caller = user_frame()[0]
    scope = ChainMap(dict(context or {}), dict(caller.f_locals), caller.f_globals)
    return build_design(
        formula, data, treatment_type=treatment_type, weights=weights, cluster=cluster, scope=scope
    )


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A design and a method's options.

    A subclass is a frozen, keyword-only dataclass. Its fields are its options, and ``_build``
    checks them and returns the estimator.
    """

    design: Design

    method: ClassVar[str]
    _results: ClassVar[Callable[..., Results]] = Results
    _build: ClassVar[Callable[[Any, list[Note]], Estimator]]

    def __init_subclass__(cls) -> None:
        """Give each ``from_formula`` a signature that lists its own class's options."""
        shared = Model.from_formula.__func__  # type: ignore[attr-defined]

        @wraps(shared)
        def from_formula(*args: Any, **kwargs: Any) -> Any:
            return shared(*args, **kwargs)

        *usual, _ = inspect.signature(shared).parameters.values()
        own = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(cls, name))
            for name in inspect.get_annotations(cls)
            if not name.startswith("_") and name != "method"
        ]
        from_formula.__signature__ = inspect.Signature([*usual, *own])  # type: ignore[attr-defined]
        from_formula.__doc__ = f"{inspect.getdoc(shared)}\n\n{inspect.getdoc(cls)}"
        cls.from_formula = classmethod(from_formula)  # type: ignore[assignment, method-assign]

    def __post_init__(self) -> None:
        check_suited(self.method, self.design)

    @classmethod
    def from_formula(
        cls: type[Same],
        formula: str,
        data: Any,
        *,
        treatment_type: str = "auto",
        weights: Any = None,
        cluster: Any = None,
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Same:
        """Read a formula and data. The arguments before the options are as in ``cipy.fit``."""
        cls._check_names(options)
        return cls(read_design(formula, data, treatment_type, weights, cluster, context), **options)

    @classmethod
    def _check_names(cls, options: Mapping[str, Any]) -> None:
        known = [field.name for field in fields(cls)[1:]]
        for name in options:
            if name in _FIT_ARGUMENTS or name in _DATA_ARGUMENTS:
                call = "fit" if name in _FIT_ARGUMENTS else "from_formula"
                raise CipyError(f"{name}= is an argument of {call}(). Pass it there.")
            if name not in known:
                near = suggest(name, [*known, *_DATA_ARGUMENTS, *_FIT_ARGUMENTS, "method"])
                raise CipyError(
                    f"method={cls.method!r} has no option {name!r}.{near} "
                    f"Its options are: {listing(known, 12) or 'none'}."
                )

    @property
    def options(self) -> dict[str, Any]:
        """The method's options, as given."""
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}

    @property
    def endog_names(self) -> str:
        """The outcome's name, which statsmodels' table tools ask for."""
        return self.design.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the treatment's terms and the covariates."""
        return [*self.design.treatment_terms.names, *self.design.x_names]

    @cached_property
    def _built(self) -> tuple[Estimator, list[Note]]:
        notes: list[Note] = []
        model = self
        if "_pinned" in self.__dict__:
            model = replace(self, **{k: v for k, v in self._pinned.items() if k in self.options})
            model.__dict__["_pinned"] = self._pinned
        return model._build(notes), notes

    @property
    def _stored(self) -> Mapping[str, Any]:
        """What the data chose when saved results were fitted. It is empty in a new model."""
        return self.__dict__.get("_pinned", {})

    def _second_opinions(self, parameters: Parameters) -> Iterable[Check]:
        """Checks that compare the fit with another estimator."""
        return ()

    @property
    def _estimator(self) -> Estimator:
        return self._built[0]

    @cached_property
    def _pinned(self) -> dict[str, Any]:
        return self._estimator.pinned()

    @classmethod
    def _restore(
        cls: type[Same], design: Design, options: Mapping[str, Any], pinned: Mapping[str, Any]
    ) -> Same:
        """A model whose defaults resolve as they did when it was saved."""
        model = cls(design, **options)
        model.__dict__["_pinned"] = dict(pinned)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {"design": self.design, "_pinned": self._pinned, "options": pack(self.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unpack(state.pop("options")), **state)

    def fit(
        self,
        *,
        bootstrap: str = "auto",
        reps: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        **options: Any,
    ) -> Results:
        """Fit the model. Arguments are as in ``cipy.fit``; options replace the model's own."""
        self._check_names(options)
        model = replace(self, **options) if options else self
        estimator, notes = model._built
        plan = Plan.read(estimator, bootstrap, reps, seed, n_jobs, progress)
        with one_thread():
            parameters = estimator.solve(model.design.weights)
            checks = [*estimator.checks(parameters), *model._second_opinions(parameters)]
            problems = [check.problem for check in checks if check.problem]
        notes = list(dict.fromkeys([*model.design.notes, *notes, *problems]))
        for note in notes:
            note.issue()
        draws = resampling.run(estimator, parameters, plan)
        for note in draws.notes:
            note.issue()
        return self._results(model, parameters, draws, notes)

    def _comparator(self, method: str, reps: int, seed: int) -> Results:
        model = model_class(method)(self.design)
        estimator = model._estimator
        parameters = estimator.solve(self.design.weights)
        return model._results(model, parameters, resampling.Draws("multiplier", reps, seed), ())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.design.formula!r}, {self.design.nobs:,} rows>"

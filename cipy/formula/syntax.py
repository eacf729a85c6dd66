"""Formula text to roles. formulaic parses; this module reads the parts that it returns."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor
from formulaic.utils.structured import Structured

from cipy.errors import FormulaError, suggest
from cipy.formula.expressions import FUNCTIONS, Expression, analyse, analyse_code

MAX_CHARACTERS = 10_000
MAX_COLUMNS = 2_000

#: A product of factors. The empty product is the constant.
Term = tuple[Expression, ...]

_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)
_SHAPE = "Write outcome ~ treatment | instrument + covariates."


class Split(NamedTuple):
    """A term in the treatment or the instrument: that variable's factors, times covariates."""

    own: Term
    modifier: Term


@dataclass(frozen=True)
class Roles:
    """What each term of a formula is."""

    outcome: Expression
    treatment: Term  #: the treatment variable itself
    treatment_terms: tuple[Split, ...]
    instrument_terms: tuple[Split, ...]
    covariates: tuple[Term, ...]
    did: tuple[Expression, ...] = ()  #: group and period

    def covariate_factors(self) -> list[Expression]:
        """Every factor that is a covariate, alone or inside an interaction."""
        splits = self.treatment_terms + self.instrument_terms
        return factors_of([*self.covariates, *(split.modifier for split in splits)])

    def factors(self) -> list[Expression]:
        """Every factor, once."""
        own = [split.own for split in self.treatment_terms + self.instrument_terms]
        rest = tuple(self.covariate_factors())
        return factors_of([(self.outcome,), self.treatment, *own, self.did, rest])


def factors_of(terms: Iterable[Term]) -> list[Expression]:
    """The distinct factors of some terms, in order."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def columns_of(factors: Iterable[Expression]) -> list[str]:
    """The distinct columns that some factors read, in order."""
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def spell(term: Term) -> str:
    """A term's name."""
    return ":".join(factor.text for factor in term)


def _sum(terms: Iterable[Term]) -> str:
    """Terms as they would be typed."""

    def typed(factor: Expression) -> str:
        plain = factor.columns == (factor.text,)
        return f"`{factor.text}`" if plain and not factor.text.isidentifier() else factor.text

    return " + ".join(":".join(map(typed, term)) for term in terms)


def _check_size(tree: Any) -> None:
    """Refuse a power that does nothing, and a product too large to expand, before expanding."""
    nodes, sizes = [tree], dict[int, int]()
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        symbol = node.operator.symbol if isinstance(node, ASTNode) else None
        parts = [sizes[id(part)] for part in getattr(node, "args", ())]
        size = sum(parts) or 1
        if symbol in ("**", "^"):
            base, power = node.args
            if not isinstance(base, ASTNode):
                raise FormulaError(
                    f"In a formula {base}{symbol}{power} crosses {base} with itself and is not a "
                    f"power. Write I({base}**{power})."
                )
            size = parts[0] ** min(int(str(power)), 20) if str(power).isdigit() else size
        elif symbol in ("*", ":"):
            size = math.prod(parts) + (size if symbol == "*" else 0)
        if size > 10 * MAX_COLUMNS:
            raise FormulaError(
                f"The formula expands past the limit of {MAX_COLUMNS:,} design columns. "
                "Write out the interactions that you need."
            )
        sizes[id(node)] = size


def _parse(text: str, dot: list[str]) -> Any:
    context = {"__formulaic_variables_available__": dot}
    try:
        tree = _PARSER.get_ast(text, context=context)
        _check_size(tree)
        return _PARSER.get_terms(text, context=context)
    except FormulaError:
        raise
    except Exception as error:  # formulaic's parser also raises plain Python errors
        reason = str(error).strip().split("\n")[0].rstrip(".")
        raise FormulaError(f"The formula could not be read: {reason}. {_SHAPE}") from None


def _terms(part: Any, columns: Collection[str]) -> list[Term]:
    """A sum's terms, in the order typed, without the constant."""
    if isinstance(part, (tuple, Structured)):
        raise FormulaError(f"The formula nests | or [... ~ ...] where terms belong. {_SHAPE}")
    terms = []
    for term in part:
        literal = [f.expr for f in term.factors if f.eval_method is Factor.EvalMethod.LITERAL]
        if set(literal) - {"1"}:
            raise FormulaError(f"The term {term} scales a column. Write it inside I(...).")
        factors = tuple(analyse(f, columns) for f in term.factors if f.expr not in literal)
        if factors:
            terms.append(factors)
    return terms


def _need_constant(part: Any) -> None:
    if "1" not in [str(term) for term in part]:
        raise FormulaError("Every cipy model has a constant. Remove the '- 1' or '0 +'.")


def parse_terms(text: str, columns: Collection[str]) -> list[Term]:
    """The terms of a one-sided formula such as ``"age + C(region)"``."""
    parsed = _parse(_checked_text(text), [])
    if not hasattr(parsed, "root"):
        raise FormulaError(f"{text!r} should list terms only, as in 'age + female'.")
    return _terms(parsed.root, columns)


def _checked_text(text: Any) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, not {type(text).__name__}. {_SHAPE}")
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Use . for all other columns."
        )
    return text


def read_roles(text: str, columns: Collection[str], reserved: Collection[str] = ()) -> Roles:
    """Assign every term a role. ``reserved`` columns (weights, clusters) stay out of ``.``."""
    roles = _checked(_roles(_parse(_checked_text(text), []), columns), columns)
    if "." not in text:
        return roles
    covariates = set(roles.covariate_factors())
    taken = {*reserved, *columns_of(f for f in roles.factors() if f not in covariates)}
    dot = [name for name in columns if name not in taken]
    return _checked(_roles(_parse(text, dot), columns), columns)


def _roles(parsed: Any, columns: Collection[str]) -> Roles:
    if not hasattr(parsed, "lhs"):
        raise FormulaError(f"The formula has no outcome. {_SHAPE}")
    outcomes, right = _terms(parsed.lhs, columns), parsed.rhs
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise FormulaError(
            f"The formula needs one outcome, but has {_sum(outcomes) or 'none'}. Fit one outcome "
            "at a time, and put arithmetic inside I(...)."
        )
    outcome, y = outcomes[0][0], _sum(outcomes)
    if isinstance(right, Structured) and hasattr(right, "deps"):
        if len(right.deps) != 1:
            raise FormulaError(
                f"The formula has several [... ~ ...] parts; cipy takes one. {_SHAPE}"
            )
        _need_constant(right.root)
        shared = _terms([term for term in right.root if term.origin is None], columns)
        left, right = (_terms(part, columns) for part in (right.deps[0].lhs, right.deps[0].rhs))
        return _assign(outcome, left, right, shared, y)
    if not isinstance(right, tuple):
        terms = _terms(right, columns)
        example = f"{y} ~ {_sum(terms[:1]) or 'd'} | {' + '.join(['z', _sum(terms[1:])])}"
        raise FormulaError(
            f"The formula has no instrument. Name it after a bar: {example.rstrip(' +')}"
        )
    parts = [_terms(part, columns) for part in right]
    if len(parts) > 2:
        x, d, z = (_sum(part) or "1" for part in parts[:3])
        raise FormulaError(
            "Three-part formulas are refused, because packages disagree on their order. If this "
            f"is covariates | treatment | instruments, write {y} ~ {x} + [{d} ~ {z}]; if it is "
            f"treatment | instruments | covariates, write {y} ~ {z} + [{x} ~ {d}]."
        )
    for part in right:
        _need_constant(part)
    left, right = parts
    both = {frozenset(term) for term in left} & {frozenset(term) for term in right}
    shared = [term for term in left if frozenset(term) in both]
    if shared and len(shared) == len(left):
        raise FormulaError(
            f"{_sum(shared)} is on both sides of the bar, so nothing is left to be the treatment, "
            f"and one variable cannot have two roles. {_SHAPE}"
        )
    left, right = ([t for t in part if frozenset(t) not in both] for part in parts)
    return _assign(outcome, left, right, shared or None, y)


def _assign(
    outcome: Expression, left: list[Term], right: list[Term], shared: list[Term] | None, y: str
) -> Roles:
    """Roles from the terms of each side. ``shared`` is None in the bar spelling."""
    if not left:
        raise FormulaError(f"The formula has no treatment. {_SHAPE}")
    if not right:
        raise FormulaError(f"The formula has no instrument: none is only after the bar. {_SHAPE}")
    treatment = min(left, key=len)  # d:x may be typed before d
    designs = [term for term in right if any(f.call == "did" for f in term)]
    did = _read_did(designs) if designs else ()
    rest = [term for term in right if term not in designs]
    if len(treatment) == 1 and treatment[0] in did:
        raise FormulaError(
            f"{spell(treatment)} is the treatment, and also the group or period of did(...). The "
            "treatment says who is treated in each period: in a sharp design, write "
            f"I({did[0].text} * {did[1].text})."
        )
    in_treatment = _Membership(treatment, "treatment", did)
    stray = [term for term in left if not in_treatment.split(term).own]
    if stray:
        own = _sum(term for term in left if term not in stray)
        named = right if shared is not None else right[:1] + stray + right[1:]
        respelled = (
            f"{y} ~ {own} | {_sum(named)}"
            if shared is None
            else f"{y} ~ {_sum(shared + stray)} + [{own} ~ {_sum(named)}]"
        )
        raise FormulaError(
            f"cipy takes one treatment, but {_sum(stray)} stands only beside {spell(treatment)}. "
            f"If it is a covariate, write {respelled}"
        )
    terms = rest + (shared or [])
    more = [term for term in terms if in_treatment.split(term).own]
    if more and (shared is not None or right[0] in more):
        raise _two_roles(spell(more[0]), spell(treatment), "treatment")
    instruments, covariates = _instruments([t for t in rest if t not in more], shared, bool(did))
    splits = tuple(in_treatment.split(term) for term in left + more)
    return Roles(outcome, treatment, splits, instruments, covariates, did)


def _instruments(
    right: list[Term], shared: list[Term] | None, did: bool
) -> tuple[tuple[Split, ...], tuple[Term, ...]]:
    if did:
        return (), tuple(right + (shared or []))
    if shared is None:
        # In z:x + x the factor that also stands alone is a covariate, unless both do.
        first = tuple(f for f in right[0] if (f,) not in right[1:]) or right[0][:1]
        splits = [_Membership(first, "instrument").split(term) for term in right]
        return tuple(s for s in splits if s.own), tuple(s.modifier for s in splits if not s.own)
    known = set(columns_of(factors_of(shared)))
    splits = []
    for term in right:
        own = tuple(f for f in term if not known.issuperset(f.columns)) or term
        splits.append(Split(own, tuple(f for f in term if f not in own)))
    for term in shared:
        if any(set(split.own) == set(term) and not split.modifier for split in splits):
            raise _two_roles(spell(term), spell(term), "instrument")
    return tuple(splits), tuple(shared)


@dataclass(frozen=True)
class _Membership:
    """Tells which factors are functions of one variable: the treatment, or the instrument."""

    variable: Term
    role: str
    did: Term = ()

    def split(self, term: Term) -> Split:
        if len(self.variable) > 1:
            own = self.variable if set(self.variable) <= set(term) else ()
        else:
            own = tuple(factor for factor in term if self._holds(factor))
        return Split(own, tuple(factor for factor in term if factor not in own))

    def _holds(self, factor: Expression) -> bool:
        variable = self.variable[0]
        if variable.core not in factor.parts or factor in self.did:
            return False
        others = [name for name in factor.columns if name not in variable.columns]
        if others:
            raise FormulaError(
                f"{factor.text} mixes the {self.role} with {others[0]}, so cipy cannot vary one "
                f"alone. Write the interaction with a colon: {variable.text}:{others[0]}."
            )
        return True


def _read_did(designs: list[Term]) -> Term:
    factor = designs[0][0]
    if len(designs) > 1 or len(designs[0]) > 1 or len(factor.arguments) != 2:
        raise FormulaError("Write did(group, time) once, as a term of its own, with two columns.")
    did = tuple(analyse_code(argument, factor.columns) for argument in factor.arguments)
    if did[0].code == did[1].code:
        raise FormulaError(f"{factor.text} gives one variable two roles. Write did(group, time).")
    return did


def _two_roles(term: str, variable: str, role: str) -> FormulaError:
    return FormulaError(
        f"{variable} is the {role}, and {term} gives it a second role. Remove one of the two."
    )


def _checked(roles: Roles, columns: Collection[str]) -> Roles:
    """Refuse factors that read no column, or are another role's variable in disguise."""
    for factor in roles.factors():
        if not factor.columns:
            near = "".join(suggest(n, columns) for n in sorted(factor.outside - set(FUNCTIONS)))
            raise FormulaError(
                f"{factor.text} reads no column of the data.{near} Check the names in it, and "
                "make outside variables into columns."
            )
    instruments = factors_of(split.own for split in roles.instrument_terms)
    others = instruments + roles.covariate_factors()
    treatment = factors_of(split.own for split in roles.treatment_terms)
    for factor in treatment + others + list(roles.did):
        if set(roles.outcome.columns) <= set(factor.columns):
            raise _two_roles(factor.text, roles.outcome.text, "outcome")
    for factor in others:
        if set(columns_of(roles.treatment)) <= set(factor.columns):
            raise _two_roles(factor.text, spell(roles.treatment), "treatment")
    for split in roles.treatment_terms:
        if any(set(term.own) <= set(split.modifier) for term in roles.instrument_terms):
            raise FormulaError(
                f"{spell(split.own + split.modifier)} lets the instrument change the treatment's "
                "effect, which gives it two roles. Remove it; interact=True saturates the "
                "copula model in the instrument."
            )
    for factor in roles.covariate_factors():
        if any(factor.core == part.core for part in roles.did):
            raise _two_roles(factor.text, factor.text, "group or period of did(...)")
    return roles

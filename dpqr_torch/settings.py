"""What a user asks of a fit, checked before anything is spent."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from dpqr_torch.errors import InputError
from dpqr_torch.schema import MOST_ROWS_PER_PERSON, Rules, layout_of, schema_text
from dpqr_torch.statistics.kernels import check_kernel

METHODS = ("pursuit", "paper")
NOISES = ("coordinator", "sites")
SCALINGS = ("auto", "none")
BOOTSTRAPS = ("auto", "m-grad", "n+m-1-grad")
_SMALLEST_EPSILON = 1e-6


def check_number(name: str, value: Any, below: float = math.inf) -> float:
    """Return `value` as a float, if it lies strictly between 0 and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        wanted = "a positive, finite number" if below == math.inf else f"strictly between 0 and {below:g}"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def check_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_epsilon(value: Any) -> float:
    if isinstance(value, Real) and value == math.inf:
        return math.inf
    if check_number("epsilon", value) < _SMALLEST_EPSILON:
        raise InputError(f"epsilon must be at least {_SMALLEST_EPSILON:g}, not {value!r}")
    return float(value)


def check_quantile(value: Any) -> float | tuple[float, ...]:
    """Return one level as a float, or several as a tuple."""
    if not isinstance(value, list | tuple | np.ndarray):
        return check_number("quantile", value, below=1)
    levels = tuple(check_number("quantile", level, below=1) for level in value)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"quantile must list one or more different levels, not {value!r}")
    return levels


def parse_quantile(text: str) -> float | tuple[float, ...]:
    """Read "0.5" as one level, and "0.5,0.9" as several."""
    try:
        levels = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"quantile must be a number, or several with commas, not {text!r}") from None
    return check_quantile(levels if len(levels) > 1 else levels[0])


def parse_inference(text: str | None) -> str | list[str] | None:
    """Read "selected", "all", or column names with commas between them, quoted as in CSV if need be."""
    if text is None or text in ("selected", "all"):
        return text
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def parse_json(name: str, text: str | None) -> Any:
    try:
        return json.loads(text) if text else None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None


def _check_inference(value: Any) -> str | tuple[str | int, ...] | None:
    if value is None or (isinstance(value, str) and value in ("selected", "all")):
        return value
    terms = () if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not terms:
        raise InputError(f'inference must be "selected", "all" or a list of column names or positions, not {value!r}')
    return tuple(_check_term("inference", term) for term in terms)


def _check_term(argument: str, term: Any) -> str | int:
    return str(term) if isinstance(term, str) else check_whole(f"a position in {argument}", term, 0)


def _check_contrasts(value: Any) -> dict[str, dict[str | int, float]] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping) or not all(isinstance(terms, Mapping) for terms in value.values()):
        raise InputError('contrasts must map each name to weights, as in {"a - b": {"a": 1, "b": -1}}')
    for name, terms in value.items():
        if not all(isinstance(weight, Real) and math.isfinite(weight) for weight in terms.values()) or not any(
            terms.values()
        ):
            raise InputError(f"contrasts needs finite weights for {name!r}, not all of them zero")
    return {
        str(name): {_check_term("contrasts", term): float(weight) for term, weight in terms.items() if weight}
        for name, terms in value.items()
    } or None


@dataclass(frozen=True, kw_only=True)
class PaperOptions:
    """The inputs of the paper's Algorithm 2, for `method="paper"`.

    Where `outer_steps`, `inner_steps` or `clip` is None, it follows from the budget.

    Attributes:
        outer_steps: T, how often the pseudo data are formed again.
        inner_steps: K, the gradient steps on each set of pseudo data.
        step_size: eta, for standardised columns and the response's unit. By default half the
            inverse of the residuals' private density.
        kernel: H: gaussian, logistic, epanechnikov, triangular or uniform.
        bandwidth: h, in the response's unit. By default the paper's 0.5 (log p / N)^(1/3), times
            the private spread of the residuals.
        clip: The bound on each entry of a row's gradient, which sets the sensitivity.
        start: Public starting coefficients in the data's units, intercept first. By default a
            private `pursuit` fit, paid for from the same budget.
        noise_scale: B0. If set, the noise follows the printed formula instead of the clipping,
            and the ledger reports the epsilon that this really costs.
    """

    outer_steps: int | None = None
    inner_steps: int | None = None
    step_size: float | None = None
    kernel: str = "gaussian"
    bandwidth: float | None = None
    clip: float | None = None
    start: Sequence[float] | None = None
    noise_scale: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {}
        for name in ("outer_steps", "inner_steps"):
            if getattr(self, name) is not None:
                checked[name] = check_whole(name, getattr(self, name), 1)
        for name in ("step_size", "bandwidth", "clip", "noise_scale"):
            if getattr(self, name) is not None:
                checked[name] = check_number(name, getattr(self, name))
        check_kernel(self.kernel)
        if self.start is not None:
            start = np.asarray(self.start)
            if start.ndim != 1 or start.dtype.kind not in "iuf" or not np.isfinite(start).all():
                raise InputError("start must be a list of finite numbers, intercept first")
            checked["start"] = tuple(start.astype(float).tolist())
        vars(self).update(checked)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The public settings of one run. `PrivateQuantileRegressor` describes each of them."""

    quantile: float | Sequence[float] = 0.5
    epsilon: float = 1.0
    delta: float | None = None
    max_nonzero: int = 10
    inference: str | Sequence[str | int] | None = None
    alpha: float = 0.05
    contrasts: Mapping[str, Mapping[Any, float]] | None = None
    bootstrap: str = "auto"
    method: str = "pursuit"
    schema: str | None = None  # as TOML text
    scaling: str = "auto"
    coefficient_bound: float | None = None
    paper_options: PaperOptions | None = None
    site_effects: bool = False
    max_rows_per_person: int | None = None
    max_weight: float | None = None
    noise: str = "coordinator"
    random_state: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "quantile": check_quantile(self.quantile),
            "epsilon": check_epsilon(self.epsilon),
            "max_nonzero": check_whole("max_nonzero", self.max_nonzero, 0),
            "schema": schema_text(self.schema),
            "inference": _check_inference(self.inference),
            "alpha": check_number("alpha", self.alpha, below=1),
            "contrasts": _check_contrasts(self.contrasts),
        }
        if self.delta is not None:
            checked["delta"] = check_number("delta", self.delta, below=1)
        if self.coefficient_bound is not None:
            checked["coefficient_bound"] = check_number("coefficient_bound", self.coefficient_bound)
        if self.random_state is not None:
            checked["random_state"] = check_whole("random_state", self.random_state, 0)
        checked |= self._design(layout_of(checked["schema"]).rules)
        if checked["site_effects"] and self.method == "paper":
            raise InputError('site_effects needs method="pursuit"')
        check_choice("bootstrap", self.bootstrap, BOOTSTRAPS)
        check_choice("method", self.method, METHODS)
        check_choice("noise", self.noise, NOISES)
        check_choice("scaling", self.scaling, SCALINGS)
        if self.paper_options is not None:
            if not isinstance(self.paper_options, PaperOptions):
                raise InputError("paper_options must be a PaperOptions")
            if self.method != "paper":
                raise InputError('paper_options needs method="paper"')
        layout = layout_of(checked["schema"])
        if kept := layout.size(layout.kept):
            if self.method == "paper":
                raise InputError('the schema\'s keep needs method="pursuit"')
            if kept > self.max_nonzero:
                raise InputError(f"the schema keeps {kept} columns in the model, so max_nonzero must be at least that")
        vars(self).update(checked)

    def _design(self, rules: Rules) -> dict[str, Any]:
        """Return the settings of the study design, from the schema where they are not given."""
        if not isinstance(self.site_effects, bool | np.bool_):
            raise InputError(f"site_effects must be True or False, not {self.site_effects!r}")
        rows, weight = rules.person.max_rows, rules.weight.max
        if self.max_rows_per_person is not None:
            rows = check_whole("max_rows_per_person", self.max_rows_per_person, 1)
            if rows > MOST_ROWS_PER_PERSON:
                raise InputError(f"max_rows_per_person must be at most {MOST_ROWS_PER_PERSON:,}")
        if self.max_weight is not None:
            weight = check_number("max_weight", self.max_weight)
        effects = bool(self.site_effects) or rules.site_effects
        return {"site_effects": effects, "max_rows_per_person": rows, "max_weight": weight}

    @property
    def infers(self) -> bool:
        return self.inference is not None or self.contrasts is not None

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(np.atleast_1d(self.quantile).tolist())

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Settings:
        """Undo `dataclasses.asdict`."""
        options = fields.get("paper_options")
        return cls(**{**fields, "paper_options": options and PaperOptions(**options)})

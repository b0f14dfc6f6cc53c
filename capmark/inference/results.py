"""The results of a fit, with statsmodels' names."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from capmark.inference import derived, wald
from capmark.inference.profile import Profiler
from capmark.inference.quantity import Quantity, first_of_each, pool_ages
from capmark.inference.search import Optimum
from capmark.inference.uncertainty import Assessment, Uncertainty
from capmark.likelihood.integration import TOLERANCE
from capmark.warn import warn

if TYPE_CHECKING:
    from capmark.models.base import Model


def check_chat(chat: Any) -> float:
    if not isinstance(chat, int | float | np.number) or not 0 < chat < np.inf:
        raise ValueError(f"chat is a number above 0, and 1 for no overdispersion, not {chat!r}.")
    if chat < 1:
        warn(
            f"ĉ is {chat:.3g}, which narrows every interval. It is usual to use 1.", "ValueWarning"
        )
    return float(chat)


class Results:
    """A fitted model.

    Attributes
    ----------
    model : Model
    params : Series
        The coefficients, on the logit scale, and then any SDs and correlations.
    bse, tvalues, pvalues : Series
        Their SEs and Wald tests; NaN for one that is on a boundary or not identifiable. An SD gets
        no Wald test: use `lrtest`.
    llf, deviance : float
        The log-likelihood, and −2 times it.
    df_model : int
        The number of identifiable parameters, variance components and boundary estimates included.
    nobs : int
        The number of encounters.
    aic, aicc, bic, qaic, qaicc : float
        Information criteria. The last two divide the deviance by `chat`.
    chat : float
        The overdispersion ĉ. It multiplies the covariance, and divides test statistics.
    converged : bool
        Whether the gradient and the curvature show a peak.
    peaks : DataFrame
        The deviance of each peak that was found, and how many starts reached it.
    mle_retvals : dict
        Details of the optimisation.
    variance_components : DataFrame
        Each random term's SDs, correlations and ICC, with intervals inside their ranges.
    random_effects : DataFrame
        Each cluster's predicted effect, with its SE given the fitted parameters.
    """

    def __init__(self, model: Model, optimum: Optimum, chat: float = 1.0) -> None:
        self.model, self._optimum, self.chat = model, optimum, float(chat)
        self._limits: dict[tuple[Any, ...], tuple[float, float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self.model, self._optimum, self.chat)

    @property
    def llf(self) -> float:
        return self._optimum.llf

    @property
    def deviance(self) -> float:
        return -2 * self.llf

    @property
    def df_model(self) -> int:
        return len(self._optimum.theta) - self._optimum.redundant.shape[1]

    @cached_property
    def nobs(self) -> int:
        return self.model._nobs

    @property
    def _correction(self) -> float:
        k = self.df_model
        return 2 * k * (k + 1) / (self.nobs - k - 1) if self.nobs > k + 1 else np.inf

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.df_model

    @property
    def aicc(self) -> float:
        return self.aic + self._correction

    @property
    def bic(self) -> float:
        return self.deviance + self.df_model * float(np.log(self.nobs))

    @property
    def qaic(self) -> float:
        return self.deviance / self.chat + 2 * self.df_model

    @property
    def qaicc(self) -> float:
        return self.qaic + self._correction

    @property
    def converged(self) -> bool:
        return bool(self._optimum.converged)

    @property
    def peaks(self) -> pd.DataFrame:
        return pd.DataFrame(self._optimum.peaks, columns=["deviance", "starts"]).astype(
            {"starts": int}
        )

    @property
    def mle_retvals(self) -> dict[str, Any]:
        optimum = self._optimum
        return {
            "converged": self.converged,
            "iterations": optimum.iterations,
            "gradient_norm": float(np.abs(optimum.gradient).max(initial=0)),
            "starts": int(optimum.peaks[:, 1].sum()),
            "peaks": self.peaks,
            "rank_deficiency": optimum.redundant.shape[1],
            "nodes": optimum.orders,
            "integration_error": optimum.integration_error,
        }

    def _problems(self) -> list[str]:
        """What makes the fit's numbers unsafe."""
        problems, error = [], self._optimum.integration_error
        if not self.converged:
            problems.append(
                "The fit did not converge: the gradient or the curvature shows that this is not a "
                "peak, so do not use its numbers. Try more starts, or a simpler model."
            )
        if not error < TOLERANCE:
            found = f"moves by {error:.3f} with more nodes" if error > 0 else "could not be checked"
            problems.append(
                f"The integral over the random effects is not exact enough: the deviance {found}. "
                "Leave nodes= out or raise it, or use fewer random effects."
            )
        return problems

    def with_chat(self, chat: float) -> Results:
        """The same fit with another overdispersion ĉ. Nothing is refitted."""
        return Results(self.model, self._optimum, check_chat(chat))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._optimum, self.chat)

    @cached_property
    def _profiler(self) -> Profiler:
        model = self.model
        return Profiler(self._optimum, model._objective, model._refine, model._parameters.inward)

    @cached_property
    def _assessed(self) -> tuple[Assessment, Assessment]:
        """The coefficients, and the variance components."""
        parameters = self.model._parameters
        return self._uncertainty.assess(parameters.coefficients()), self._uncertainty.assess(
            parameters.variance()
        )

    def _by_param(self, pick: Callable[[Assessment], np.ndarray]) -> np.ndarray:
        """Something of each parameter; the ICCs come last, and are left out."""
        return np.concatenate([pick(part) for part in self._assessed])[: len(self._optimum.theta)]

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self.model.param_names, float)

    @property
    def params(self) -> pd.Series:
        return self._series(self.model._parameters.natural(self._optimum.theta))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, times ĉ; NaN for those on a boundary or not identifiable."""
        root = self._by_param(lambda part: part.root)
        regular = np.where(self._by_param(lambda part: part.regular), 1.0, np.nan)
        names = self.model.param_names
        return pd.DataFrame(root @ root.T * np.outer(regular, regular), names, names)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(np.diag(self.cov_params())))

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).where(self._by_param(lambda part: part.quantity.low != 0))

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-self.tvalues.abs())

    def _table(
        self, found: Assessment, method: str, alpha: float, most: float = np.inf
    ) -> pd.DataFrame:
        """A quantity's table. Boundary estimates are profiled, unless there are over `most`."""
        if method not in ("wald", "profile"):
            raise ValueError(f"method is 'wald' or 'profile', not {method!r}.")
        table, quantity = found.table(alpha), found.quantity
        wanted = found.boundary
        if method == "profile":
            # A coefficient that runs to infinity may still have one finite limit.
            wanted = ~quantity.fixed & (found.identifiable | np.isinf(quantity.low))
        if wanted.sum() > most or not wanted.any():
            return table
        elsewhere = quantity(self._optimum.generic).link
        for k in np.flatnonzero(wanted).tolist():
            # Rows that are the same function of the parameters share one profile.
            key = (alpha, quantity.high[k], f"{found.values.link[k]:.10e}", f"{elsewhere[k]:.10e}")
            if key not in self._limits:
                self._limits[key] = self._profiler.limits(found, k, alpha, self.chat)
            table.loc[k, ["lower", "upper"]] = self._limits[key]
        return table

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"wald", "profile"}
            Wald intervals of SDs and correlations are made on a scale that keeps them in range.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper ones in column 1, as in statsmodels.
        """
        limits = self._by_param(
            lambda part: self._table(part, method, alpha)[["lower", "upper"]].to_numpy()
        )
        return pd.DataFrame(limits, self.model.param_names)

    def _quantity(self, name: str, at: Any = None, marginal: bool = False) -> Quantity:
        """A parameter type's probabilities, one row for each value of the variables in use."""
        self.model._check_name(name)
        whole = self.model._quantity(name, at, marginal)
        rows = first_of_each(whole.labels, whole.shown)
        quantity = whole.take(rows, whole.labels.iloc[rows][whole.shown])
        if "a" in quantity.labels and not {"a", "age"} & set(() if at is None else at):
            quantity = quantity.take(
                *pool_ages(quantity.labels, quantity(self._optimum.generic).estimate)
            )
        return quantity

    def _assess(self, name: str, at: Any = None, marginal: bool = False) -> Assessment:
        return self._uncertainty.assess(self._quantity(name, at, marginal))

    def estimates(
        self,
        name: str,
        at: Any = None,
        method: str = "wald",
        marginal: bool = False,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """One parameter type on the probability scale.

        Parameters
        ----------
        name : str
            Such as "survival", or a step's name.
        at : dict or DataFrame, optional
            Values of variables: ``{"mass": [10, 20], "sex": "F"}`` gives every combination.
            Individual covariates otherwise stand at their mean.
        method : {"wald", "profile"}
            How to make intervals. An estimate on a boundary always gets a profile interval.
        marginal : bool, default False
            Average over the random effects, which otherwise stand at 0.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The variables that the formula uses, then ``estimate``, ``se``, ``lower``, ``upper``,
            ``fixed``, ``boundary`` and ``identifiable``. An estimate that is not identifiable is
            one of many that fit equally well, and has no SE.
        """
        table = self._table(self._assess(name, at, marginal), method, alpha)
        return self.model._annotated(name, table)

    @property
    def variance_components(self) -> pd.DataFrame:
        return self._table(self._assessed[1], "wald", 0.05).drop(columns="fixed")

    @property
    def _assembly(self) -> Any:
        if not hasattr(self.model, "_assembly"):
            raise TypeError(f"{type(self.model).__name__} has no encounter histories.")
        return self.model._assembly

    @property
    def random_effects(self) -> pd.DataFrame:
        from capmark.models import effects

        if not self.model._parameters.components:
            return pd.DataFrame(columns=effects.COLUMNS)
        return effects.table(self._assembly, self._optimum.theta, self._optimum.orders)

    def decode(self) -> pd.DataFrame:
        """Each animal's state probabilities, and its most likely path.

        Random effects stand at their predicted values.

        Returns
        -------
        DataFrame
            Indexed by ``row`` (of the data, from 0) and ``occasion``, from first capture until the
            end or the animal's removal. A column for each state holds its probability given the
            whole history, and ``path`` is the most likely sequence of states.
        """
        from capmark.models import effects, paths

        theta = self._optimum.theta
        predicted = effects.predict(self._assembly, theta, self._optimum.orders)
        return paths.decode(self._assembly, theta, [mean for mean, _ in predicted])

    def derive(
        self, function: Callable[[Any], Any], *, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Any function of the estimates, with its delta-method SE.

        Parameters
        ----------
        function : callable
            Takes the estimates, ``e``, and returns a number, an array, a dict or a Series.
            ``e["survival"]`` is a Series indexed by the variables of ``estimates("survival")``, or
            a number if there are none. A name from `params` gives that parameter.
        at : dict or DataFrame, optional
            As in `estimates`.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``fixed``, ``boundary`` and
            ``identifiable``. The interval is the estimate ± z·SE.

        Examples
        --------
        >>> fit.derive(lambda e: e["survival"][1986] * e["capture"][1987])  # doctest: +SKIP
        """
        return derived.table(derived.assess(self, function, at), alpha)

    def contrast(
        self,
        name: str,
        first: Any = None,
        second: Any = None,
        *,
        at: Any = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Z tests between estimates, or against a constant, with Holm and Šidák's correction.

        Parameters
        ----------
        name : str
            The parameter type.
        first : dict, optional
            Picks rows of `estimates`, as in ``{"sex": "M"}``; all by default.
        second : dict or float, optional
            Picks the rows to subtract, matched on the other variables; or a constant. By default
            every pair of the first rows is compared.
        at : dict or DataFrame, optional
            As in `estimates`.
        alternative : {"two-sided", "larger", "smaller"}
            How the first stands to the second.

        Returns
        -------
        DataFrame
            ``first``, ``second``, ``difference``, ``se``, ``z``, ``pvalue`` and ``adjusted``.
        """
        from capmark.inference.contrasts import contrast

        found = self._assess(name, at)
        return contrast(found.table(), found.root @ found.root.T, first, second, alternative)

    def t_test(self, r_matrix: Any) -> Any:
        """Z tests of linear hypotheses, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"survival: sex[M] = survival: sex[F]"``, R, or (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.t_test(self, r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """A χ² test of linear hypotheses together, given as for `t_test`."""
        return wald.wald_test(self, r_matrix, scalar)

    def wald_test_terms(self, *, scalar: bool = True) -> Any:
        """A χ² test of each term. One that holds the intercept is tested for equal levels."""
        return wald.wald_test_terms(self)

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The statistic, p-value and degrees of freedom of ``lrtest(restricted, self)``."""
        from capmark.inference.lrtest import lrtest

        test = lrtest(restricted, self)
        return test.statistic, test.pvalue, test.df

    def summary(self) -> Any:
        """The fit in tables. It prints, shows in a notebook, and has ``as_latex``, ``as_html``
        and ``as_csv``."""
        from capmark.inference.summary import summarise

        return summarise(self)

    def plot(self, name: str, **options: Any) -> Any:
        from capmark.plots import plot_fit

        return plot_fit(self, name, **options)

    def save(self, path: Any) -> None:
        """Write the fit, with its model and data, to one file that `capmark.load` reads."""
        from capmark.storage import save

        save(self, path)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        size = f"deviance {self.deviance:.2f}, {self.df_model} parameters"
        return f"<Results of {self.model!r}: {size}{state}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

"""ReLU NMD as a scikit-learn transformer. It needs the extra ``sklearn``."""

from __future__ import annotations

import numbers
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import checks
from .decomposition import decompose
from .decomposition.held_out import SHARE, hold_out
from .decomposition.result import uninterrupted
from .extras import optional_module
from .kernels import Loss
from .models import FactorModel, ReLUNMD, SignedNMD
from .models.base import seeded_generator
from .target import Target, without_nan
from .target.labelled import Unwrapped, is_frame, unwrapped

optional_module("sklearn", "scikit-learn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["NMD"]

# A code is done once further steps would change it by this share of the fit's error.
_ROUGHNESS = 0.02
_DTYPES = [np.float32, np.float64]
_ACCEPTED = {"accept_sparse": "csr", "dtype": _DTYPES, "ensure_all_finite": "allow-nan"}


class NMD(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Codes W and components H with X ≈ max(0, WH + offset), for use where NMF would be.

    X is an array, a SciPy sparse matrix, a DataFrame or an AnnData, with a row for each sample.
    NaN marks an unknown entry. The work is in float64 if X is, and else in float32. Codes and
    components may be negative, and come in falling order of their size, as those of an SVD do.

    Args:
        n_components: The rank, from 1 to the smaller side of X.
        loss: "squared", "huber", "kl" or an ``optim.Loss``, as in ``decompose``.
        zero_weight: The weight of every known zero in it. With None, ``l2="auto"`` sets it as in
            ``decompose``: that ranks zeros and ones better, but does not rebuild them.
        l2: Adds l2·(‖W‖² + ‖H‖²) to the loss, in ``fit`` and in ``transform``. "auto" chooses the
            one that best predicts held-out entries; 0 rebuilds the known ones best.
        offset: A fixed number, or "learn".
        signed: Fit sign(WH)·max(0, |WH| + offset) to an X that has negative entries.
        solver: "auto", or a name from docs/solvers.md.
        tol: Stop once the relative error is at most this.
        max_iter: The most steps of each ``fit`` or ``transform``; by default, as many as pay.
        max_time: The most seconds of each.
        random_state: Fixes the start: an integer, a ``RandomState``, or None for NumPy's own.
        device: Where torch does the work. Results are always NumPy arrays.

    Attributes:
        components_: H, of shape (n_components, n_features).
        offset_: The offset, as given or learned.
        loss_: The loss, with the scale that it took from the data.
        l2_: The penalty, as given or chosen.
        zero_weight_: The same for the weight of the zeros.
        n_components_: The number of components.
        reconstruction_err_: ‖X - model‖ on the known entries of the training data, as NMF has it.
        n_iter_: The steps that the fit took.
        n_features_in_: The number of features seen in ``fit``.
        feature_names_in_: Their names, if X had names of text.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        loss: str | Loss = "squared",
        zero_weight: float | None = 1.0,
        l2: float | Literal["auto"] = "auto",
        offset: float | Literal["learn"] = 0.0,
        signed: bool = False,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        max_time: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        device: str = "cpu",
    ) -> None:
        self.n_components = n_components
        self.loss = loss
        self.zero_weight = zero_weight
        self.l2 = l2
        self.offset = offset
        self.signed = signed
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any = None, *, weights: Any = None) -> Self:
        """Learn the components from X (n_samples, n_features); ``y`` is ignored.

        ``weights`` has the shape of X, and weighs its nonzeros in the loss.
        """
        X = self._checked(X, reset=True)
        if checks.whole_number(self.n_components, "n_components", 1) > min(X.shape):
            raise ValueError(
                f"n_components={self.n_components} is more than the smaller of n_samples="
                f"{X.shape[0]} and n_features={X.shape[1]}; lower it."
            )
        if _is_unknown(X):
            raise ValueError("X holds only NaN, which marks unknown entries; it needs known ones.")
        seed = self.random_state
        if not isinstance(seed, numbers.Integral | int):
            seed = check_random_state(seed).randint(2**31 - 1)
        target = Target(X, weights=_as_weights(weights), **self._reading(X))
        fit = decompose(
            target,
            self.n_components,
            loss=self.loss,
            zero_weight=self.zero_weight,
            l2=self.l2,
            offset=self.offset,
            signed=self.signed,
            solver=self.solver,
            tol=self.tol,
            max_iter=self.max_iter,
            max_time=self.max_time,
            seed=int(seed),
            progress=False,
        )
        model = uninterrupted(fit).model
        # The fitted codes are kept as starts, which lead transform past local minima.
        self._codes, self.components_ = (own.astype(X.dtype) for own in _balanced(model))
        self.offset_, self.loss_, self.l2_ = float(model.offset.detach()), model.loss, fit.l2
        self.zero_weight_ = model.zero_weight
        self._tol = max(_ROUGHNESS * fit.error, self.tol / 10)
        self.n_components_, self.n_iter_ = len(self.components_), fit.n_iter
        self.reconstruction_err_ = fit.error * target.scaled_norm * target.scale
        return self

    def fit_transform(self, X: Any, y: Any = None, *, weights: Any = None) -> NDArray[Any]:
        """``fit`` and then ``transform`` X with its ``weights``; ``y`` is ignored."""
        return self.fit(X, weights=weights).transform(X, weights=weights)

    def transform(self, X: Any, *, weights: Any = None) -> NDArray[Any]:
        """The (n_samples, n_components) codes that best give the known entries of X's rows.

        ``weights`` are as in ``fit``.
        """
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        if _is_unknown(X):
            return np.zeros((X.shape[0], self.n_components_), X.dtype)
        return (
            self._encode(Target(X, weights=_as_weights(weights), **self._reading(X))).cpu().numpy()
        )

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """The dense (n_samples, n_features) rows that the codes X stand for, with no NaN left."""
        check_is_fitted(self)
        codes = check_array(X, dtype=_DTYPES)
        if codes.shape[1] != self.n_components_:
            raise ValueError(
                f"X must hold codes of {self.n_components_} components, but has {codes.shape[1]} "
                "columns; pass what transform returned."
            )
        with torch.no_grad():
            rows: Tensor = self._model(torch.from_numpy(codes.copy()).to(self.device))()
        return rows.cpu().numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the relative error on a tenth of X's entries, predicted from the rest of each row.

        The error of plain reconstruction would fall with every further component. This one rises
        again, so that a grid search can choose ``n_components``. The same X always has
        the same entries hidden, and ``y`` is ignored.
        """
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        hidden = hold_out(Target(X, **self._reading(X)), SHARE, seeded_generator(0))
        return -hidden.error(self._model(self._encode(hidden.rest)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        former: dict[str, Any] = {"loss": "squared", "zero_weight": 1.0}  # what older pickles lack
        if "components_" in state:
            former |= {"loss_": "squared", "zero_weight_": 1.0, "l2_": state["l2"], "_tol": 1e-5}
        super().__setstate__(former | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = not self.signed
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = self.max_time is not None
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_frame(X) and any(str(kind).startswith("Sparse") for kind in set(X.dtypes)):
            # scikit-learn would take what is not stored for zeros, whatever it stands for.
            X = _with_stored_nan(
                unwrapped(validate_data(self, X, reset=reset, skip_check_array=True), "X")
            )
            X = check_array(X, **_ACCEPTED)
        else:
            X = validate_data(
                self, X if is_frame(X) else unwrapped(X, "X").matrix, reset=reset, **_ACCEPTED
            )
        if not self.signed and ((X.data if scipy.sparse.issparse(X) else X) < 0).any():
            raise ValueError(
                "Negative values in data passed to NMD: max(0, WH) is never negative, so pass "
                "signed=True, or scale X without centring it."
            )
        return X

    def _reading(self, X: Any) -> dict[str, Any]:
        """The options of a ``Target``."""
        mask = without_nan(X) if scipy.sparse.issparse(X) else ~np.isnan(X)
        dtype = torch.float64 if X.dtype == np.float64 else torch.float32
        return {"mask": mask, "dtype": dtype, "device": self.device, "signed": self.signed}

    def _model(self, codes: Tensor) -> ReLUNMD | SignedNMD:
        kind = SignedNMD if self.signed else ReLUNMD
        return kind.from_factors(codes, torch.tensor(self.components_), offset=self.offset_)

    def _encode(self, rows: Target) -> Tensor:
        model = self._model(torch.tensor(self._codes, dtype=rows.dtype, device=rows.device))
        model.loss, model.zero_weight = self.loss_, self.zero_weight_
        return model.encode(
            rows, l2=self.l2_, tol=self._tol, max_iter=self.max_iter, max_time=self.max_time
        )


def _with_stored_nan(frame: Unwrapped) -> Any:
    X: Any = frame.matrix
    return X if frame.stored is None else np.where(frame.stored.toarray(), X.toarray(), np.nan)


def _as_weights(weights: Any) -> Any:
    is_read = weights is None or scipy.sparse.issparse(weights) or is_frame(weights)
    return weights if is_read else np.asarray(weights)


def _is_unknown(X: Any) -> bool:
    values = X.data if scipy.sparse.issparse(X) else X
    return bool(values.size == X.shape[0] * X.shape[1] and np.isnan(values).all())


def _balanced(model: FactorModel) -> tuple[NDArray[Any], NDArray[Any]]:
    """U√S and √S·Vᵀ, for WH = USVᵀ. Any mixing of the factors fits alike; this has the least l2."""
    codes, components = (own.cpu().double().numpy() for own in model.components())
    roots = np.linalg.norm(codes, axis=0) ** 0.5
    return codes / np.where(roots, roots, 1), roots[:, None] * components

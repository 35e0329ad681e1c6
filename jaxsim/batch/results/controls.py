"""Control variates: correcting an estimate by a regression on means whose true value is zero."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.findings import Kind, report
from ..statistics.batches import size_of_errors
from ..statistics.moments import hypot

# A right control is so many of its errors from zero, or fails the joint test, about once in 10^5.
_FAR, _LEVEL = 5.0, 1e-5
# Controls are taken to repeat each other if they differ by under this share of their errors.
_ALIKE = 1e-4


class Linearised(NamedTuple):
    """Some values, draws from their errors on a last axis, and how far rounding can move them."""

    value: Any
    errors: Any
    rounding: Any


class Regression(NamedTuple):
    # The orthonormal combinations of the controls' errors, and the values of those combinations.
    directions: Any
    values: Any
    # The degrees of freedom that are left. It is NaN if nothing is known.
    freedom: Any

    @classmethod
    def on(cls, controls: Linearised, xp: Any) -> "Regression":
        """For a vector of controls. If they are plainly wrong, it corrects nothing."""
        from scipy.special import fdtri

        value, errors, rounding = controls
        batches, sizes = errors.shape[1], size_of_errors(errors, xp)
        is_known, varies = xp.isfinite(value + sizes).all(), sizes > rounding
        unit = xp.where(varies & is_known, sizes, np.inf)
        scaled = xp.nan_to_num(errors / unit[:, None])
        left, lengths, directions = xp.linalg.svd(scaled, full_matrices=False)
        are_used = lengths > _ALIKE * batches**0.5
        values = (xp.nan_to_num(value / unit)[:, None] * left).sum(0) / xp.where(
            are_used, lengths, np.inf
        )
        count, most = are_used.sum(), (batches - 1) // 2
        if xp is np and count > most:
            raise ValueError(
                f"there are at least {count} distinct controls, but the run's {batches} batches "
                f"can fit only {most}. Give fewer, such as those of one row or one snapshot"
            )
        # Hotelling's test of all the controls together.
        counts = np.arange(1, len(lengths) + 1).clip(max=max(most, 1))
        limits = (
            fdtri(counts, np.maximum(batches - counts, 1), 1 - _LEVEL)
            * counts
            / (batches - counts).clip(1)
        )
        is_wrong = (values**2).sum() > xp.asarray(limits)[xp.maximum(count - 1, 0)]
        # Few batches give a rough error, and many controls many chances.
        far = _FAR * (1 + 8 / batches) + np.log(len(value)) / _FAR
        is_wrong = is_known & (is_wrong | (abs(value) > far * sizes + rounding).any())
        message = "a control's mean is plainly not zero, so the estimate has not been corrected"
        report(Kind.BAD_CONTROL, f"{message}. Subtract each control's true mean", is_wrong)
        if xp is not np:
            report(Kind.BAD_CONTROL, f"the batches can fit only {most} controls", count > most)
        are_used &= ~is_wrong
        freedom = xp.where(
            is_known & (count <= most), batches - 1.0 - are_used.sum().astype(value.dtype), np.nan
        )
        return cls(
            xp.where(are_used[:, None], directions, 0), xp.where(are_used, values, 0), freedom
        )

    def corrected(self, own: Linearised, xp: Any) -> tuple[Any, Any]:
        """The value and its standard error, which allows for the errors of the coefficients."""
        batches = own.errors.shape[-1]
        slopes = xp.einsum("...b,cb->...c", own.errors, self.directions)
        residuals = own.errors - xp.einsum("...c,cb->...b", slopes, self.directions)
        inflation = (batches - 1 + batches * (self.values**2).sum()) / self.freedom
        # The second factor makes 1.96 errors as wide as Student's interval.
        stderr = size_of_errors(residuals, xp) * xp.sqrt(inflation) * (1 + 1.25 / self.freedom)
        value = own.value - xp.einsum("...c,c->...", slopes, self.values) + 0 * self.freedom
        # A control can explain all of the error except for the rounding of the results.
        rounding = xp.minimum(own.rounding / 8, size_of_errors(own.errors, xp))
        return value, hypot(stderr, rounding, xp)

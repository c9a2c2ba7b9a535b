"""The test of one coefficient with the null imposed on the residuals, for covariance types that ask for it.

Under shift-share errors it is AKM0: Adão, Kolesár and Morales (2019), "Shift-share designs: theory and inference".
"""

import numpy as np
from scipy import special

from ivformula.algebra.rows import Array
from ivformula.inference.hypothesis import HypothesisTest, chi2_test
from ivformula.inference.reduced_form import ReducedForm
from ivformula.inference.weak import inversion

TITLE = "AKM0"


def score_test(form: ReducedForm, value: float | Array, null: str) -> HypothesisTest:
    """Test the null that the one instrument is uncorrelated with y - x value, net of the controls.

    The statistic is the square of a standard normal ratio, chi2(1), whatever the instrument's strength.
    """
    form.check_errors()
    direction = form.unit_direction(np.atleast_1d(value))
    return chi2_test(f"{TITLE} test", null, form.wald(direction, restricted=True), 1)


def score_set(form: ReducedForm, alpha: float) -> inversion.Intervals:
    """The values that `score_test` accepts: an interval, two rays or the whole line. It holds the estimate."""
    form.check_errors()
    variance = form.joint(restricted=True)[:, 0, :, 0]
    matrix = form.coefficients.T @ form.coefficients - special.chdtri(1, alpha) * variance
    return inversion.to_coefficients(form, inversion.quadratic_set(matrix))

import numpy as np

from jaxsim._special import coefficients
from tests.special import derivations


def test_the_coefficients_are_the_derived_ones():
    for size, degree in ((4, 8), (8, 20)):
        np.testing.assert_allclose(coefficients.LOG[size], derivations.log_fit(degree), rtol=1e-14)
    for (order, power, d), value in derivations.count_series(8).items():
        assert coefficients.COUNTS[order, power][d // 2] == float(value)
    derived = [derivations.normal_fit(7, 13.1), derivations.normal_fit(19, 37.6)]
    derived += [derivations.mills_fit(5), derivations.mills_fit(10)]
    for table, fit in zip(
        [*coefficients.NORMAL.values(), *coefficients.MILLS.values()], derived, strict=True
    ):
        np.testing.assert_allclose(table, fit, rtol=1e-14)

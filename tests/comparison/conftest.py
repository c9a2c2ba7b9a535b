import pytest

from tests.comparison.fits import three_fits


@pytest.fixture
def fits(df):
    return three_fits(df)

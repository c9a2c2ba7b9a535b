"""Several fits side by side, ours and statsmodels'."""

from ivformula.comparison.other_packages import register_readers

register_readers()

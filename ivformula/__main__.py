"""`python -m ivformula` prints Card's (1995) estimate of the return to schooling."""

import ivformula as ivf

FORMULA = "lwage ~ exper + expersq + black + south + smsa | educ ~ nearc4"

if __name__ == "__main__":
    print(f"Card (1995), the return to schooling: {FORMULA}\n")
    print(ivf.iv2sls(FORMULA, ivf.datasets.card()).fit(cov_type="HC1").summary())

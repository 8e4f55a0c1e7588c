"""Residents of a retirement community, who enter late (Hyde 1977): a Gompertz law by sex, and annuities from it."""

import rdatasets

import jaxgrad as jg


def main() -> None:
    residents = rdatasets.data("boot", "channing")
    # The ages are in months. One resident is recorded as leaving before she came, and is left out.
    residents = residents[residents.exit >= residents.entry]
    data = jg.lifetimes(residents, entry=residents.entry / 12, exit=residents.exit / 12, event="cens")
    fit = jg.fit(jg.Regression(jg.Gompertz(), ph="sex"), data)
    print(fit)
    sexes = ["Female", "Male"]
    annuities = jg.predict(fit, jg.annuity, 70, interest=0.03, frequency=12, covariates={"sex": sexes})
    for sex, value, lower, upper in zip(sexes, annuities.value, annuities.lower, annuities.upper, strict=True):
        print(f"{sex}: a monthly annuity at 70 is worth {value:.2f} ({lower:.2f} to {upper:.2f})")


if __name__ == "__main__":
    main()

"""Two decrements that were counted only in five-year groups, fitted together and made into a table."""

import jaxgrad as jg


def main() -> None:
    data = jg.grouped(
        edges=[50, 55, 60, 65, 70, 75, 80],
        deaths={"accident": [41, 35, 38, 27, 25, 17], "ageing": [52, 89, 127, 198, 270, 322]},
        entrants=[2000, 50, 40, 0, 0, 0],
        withdrawals=[30, 25, 20, 10, 5, 0],
    )
    fit = jg.fit(jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), data)
    print(fit)
    print(jg.decrement_table(fit, range(60, 63))[["survivors", "exits", "dependent", "independent"]])


if __name__ == "__main__":
    main()

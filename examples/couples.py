"""What the dependence between partners' lifetimes does to annuities on two lives."""

import numpy as np

import jaxgrad as jg


def main() -> None:
    truth = jg.JointLives(jg.Gompertz(mode=86, scale=10), jg.Gompertz(mode=90, scale=8), "clayton", dependence=1.0)
    generator = np.random.default_rng(0)
    first = generator.uniform(60, 80, 3000)
    second = first - generator.normal(3, 3, 3000)
    data = jg.simulate(truth, seed=1, entry=(first, second), withdrawal=(first + 15, second + 15))

    fits = {
        name: jg.fit(jg.JointLives(jg.Gompertz(), jg.Gompertz(), name), data) for name in ("independent", "clayton")
    }
    print(fits["clayton"])
    print(jg.likelihood_ratio_test(*fits.values()))
    tau = jg.predict(fits["clayton"], lambda model: model.kendall_tau())
    print(f"Kendall's tau: {tau.value:.3f} ({tau.lower:.3f} to {tau.upper:.3f})")

    for name, fit in fits.items():
        laws = fit.model.joint_life(65, 62), fit.model.second_life(65, 62)
        joint, second_life = (jg.annuity(law, 0, interest=0.05) for law in laws)
        print(
            f"{name}: while both live {joint:.3f}, and to the second after the first's death {second_life - joint:.3f}"
        )


if __name__ == "__main__":
    main()

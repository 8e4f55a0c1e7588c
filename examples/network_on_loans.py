"""A network with an embedding and dropout, trained on loan-months, scored from a landmark, saved and exported."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxgrad as jg

LOANS, MONTHS, BRANCHES = 3000, 24, 10


class Risk(eqx.Module):
    branches: eqx.nn.Embedding
    layers: eqx.nn.Sequential

    def __init__(self, key: jax.Array) -> None:
        keys = jax.random.split(key, 3)
        self.branches = eqx.nn.Embedding(BRANCHES, 2, key=keys[0])
        hidden = [eqx.nn.Linear(3, 16, key=keys[1]), eqx.nn.Lambda(jax.nn.gelu), eqx.nn.Dropout(0.1)]
        self.layers = eqx.nn.Sequential([*hidden, eqx.nn.Linear(16, "scalar", key=keys[2])])

    def __call__(self, row: jax.Array) -> jax.Array:
        return self.layers(jnp.append(self.branches(row[0].astype(int)), row[1]))


def loan_months() -> pd.DataFrame:
    random = np.random.default_rng(0)
    loan, month = np.divmod(np.arange(LOANS * MONTHS), MONTHS)
    branch = random.integers(0, BRANCHES, LOANS)[loan]
    strain = (random.normal(size=(LOANS, 1)) + random.normal(0, 0.1, (LOANS, MONTHS)).cumsum(axis=1)).ravel()
    wait = random.exponential(np.exp(4.8 - abs(strain) - 0.8 * (branch % 3 == 0)))
    columns = {"loan": loan, "start": month, "stop": month + np.minimum(wait, 1), "default": wait < 1}
    panel = pd.DataFrame(columns | {"branch": branch, "strain": strain})
    return panel[panel.groupby("loan").default.cumsum() == panel.default]


def main() -> None:
    panel = loan_months()
    columns = {"entry": "start", "exit": "stop", "event": "default", "id": "loan", "covariates": ["branch", "strain"]}
    train, validation, test = (
        jg.lifetimes(panel[(panel.loan % 5).isin(folds)], **columns) for folds in ([0, 1, 2], [3], [4])
    )
    model = jg.Regression(jg.Exponential(), ph=Risk(jax.random.key(0)))
    fit = jg.fit(
        model, train, optimizer=optax.adam(0.01), batch_size=1024, validation=validation, epochs=40, patience=8
    )
    print(fit.message)

    in_force = jg.landmark(test, 6)
    score = jg.brier_score(fit, [12, 18], in_force)
    print(f"Brier scores from month 6: {score.value.round(4)}, explaining {score.r_squared.round(3)}")
    jg.plot.calibration(fit, 18, in_force, groups=5).figure.savefig("calibration.png")

    jg.save(fit, "risk.json")
    law = jg.load("risk.json", custom=[Risk]).model
    predictor = jax.jit(lambda rows: 1 - jg.survival(law, 18.0, 6.0, covariates=rows))
    exported = jax.export.export(predictor)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), jnp.float32))
    print("Default within a year:", exported.call(np.float32([[1, 0.0], [1, 2.0], [3, 2.0]])))


if __name__ == "__main__":
    main()

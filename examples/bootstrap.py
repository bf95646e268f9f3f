"""A bootstrap in one call: refit 200 sums of the fitted response and resampled residuals."""

import jax
import numpy as np
from influence import MODEL, TRUTH, ring_down

import jaxsid as sid


def main(count=200):
    record = ring_down()
    fit = sid.fit(MODEL, record, TRUTH)
    fitted = fit.simulate().outputs["q"]
    residuals = record.outputs["q"] - fitted
    resampled = fitted + np.random.default_rng(0).choice(residuals, (count, len(record)))

    estimate = sid.estimator(MODEL, record, TRUTH)
    refits = jax.jit(jax.vmap(lambda y: estimate(record.replace(outputs={"q": y}))))(resampled)

    scatter = {name: float(refits.params[name].std()) for name in fit.names}
    print(f"{refits.converged.sum()} of {count} converged")
    for name in fit.names:
        print(f"{name}: error {fit.stderr[name]:.3g}, bootstrap {scatter[name]:.3g}")
    return fit, scatter


if __name__ == "__main__":
    main()

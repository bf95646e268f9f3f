"""How a likelihood takes the inputs and initial states of another record."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array
from jaxsid._data.record import Record
from jaxsid._integrate.delays import LoggedInputs
from jaxsid._integrate.grid import Grid, make_grid
from jaxsid._integrate.run import Launch
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._methods.output_error.initial_states import EARLY, measured_links, state_readings
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged


@pytree
class Loader:
    """Each unknown initial state starts from a weighted sum of samples, if any show it."""

    places: Int[Array, "state early"]  # among the measured values, sample after sample
    weights: Float[Array, "state early"]
    states: tuple[str, ...] = static()
    inputs: tuple[str, ...] = static()
    channels: tuple[str, ...] = static()
    logged: LoggedInputs = static()

    @staticmethod
    def of(measurement: Measurement, system: Staged) -> "Loader":
        model, channels = measurement.task.model, measurement.channels
        places, weights = (
            np.zeros((len(model.states), EARLY), int),
            np.zeros((len(model.states), EARLY)),
        )
        for state, reading in state_readings(
            measurement, measured_links(measurement, system)
        ).items():
            places[state, : len(reading.samples)] = (
                reading.samples * len(channels) + reading.channel
            )
            weights[state, : len(reading.samples)] = reading.weights
        logged = LoggedInputs.of(model, system)
        return Loader(places, weights, model.states, model.inputs, channels, logged)

    def grid(self, record: Record, inputs: Mapping[str, Array]) -> Grid:
        """Any of the model's inputs that is not given is zero."""
        return make_grid(record, [inputs.get(name, np.zeros(len(record))) for name in self.inputs])

    def launch(self, launch: Launch, record: Record, binder: Binder) -> Launch:
        y = jnp.stack([record.outputs[name] for name in self.channels], axis=1).ravel()
        read = (jnp.nan_to_num(jax.lax.stop_gradient(y)[self.places]) * self.weights).sum(1)
        guesses, known = jnp.where(self.weights.any(1), read, launch.x0), record.x0
        x0 = [
            guesses[i] if i in launch.unknown else 0.0 if known == "rest" else known.get(name, 0.0)
            for i, name in enumerate(self.states)
        ]
        system = self.logged.replaced(launch.stepper.system.rebound(binder), record)
        stepper = dataclasses.replace(launch.stepper, system=system)
        return Launch(stepper, jnp.asarray(x0, float), launch.unknown)

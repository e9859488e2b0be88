"""Closed loops whose plant is the model plus an error, judged by the limits as they were given."""

from itertools import product

import numpy as np

import nnmpc_torch as nm

KINDS = ("random", "constant", "corners", "worst")


def excess(model, options, x, u, previous, following):
    """The worst over the limits of one step, in the limited quantities' units."""
    found = []
    limited = (model.x_bounds, following), (model.u_bounds, u)
    for box, value in (*limited, (options.get("rate_bounds"), u - previous)):
        if box is not None:
            found += [*(box.numpy()[0] - value), *(value - box.numpy()[1])]
    if (rows := options.get("constraints")) is not None:
        on_states = ~rows.H[:, model.n :].any(axis=1)
        values = np.where(on_states, rows.H @ np.r_[following, u], rows.H @ np.r_[x, u])
        found += [*(values - rows.h)]
    return max(found)


def errors(kind, box, rng, harm):
    """A function of the model's next state. "worst" takes the corner with the most `harm`."""
    lower, upper = box.numpy()
    corners = np.array(list(product(*zip(lower, upper, strict=True))))
    held = rng.choice(corners)
    return {
        "random": lambda _: rng.uniform(lower, upper),
        "constant": lambda _: held,
        "corners": lambda _: rng.choice(corners),
        "worst": lambda x: max(corners, key=lambda corner: harm(x + corner)),
    }[kind]


def loop(mpc, options, box, kind, x0, seed, steps=25, previous=None):
    """The worst excess over a limit, and the run. It ends early where there is no plan."""
    model, dynamics = mpc.model, mpc.model.snapshot()
    inside = np.clip(0.0, *model.u_bounds.numpy())
    on_states = {"constraints": options.get("constraints")}

    def harm(x):
        relative = np.maximum(x - dynamics.x_upper, dynamics.x_lower - x) / dynamics.scale[: len(x)]
        return relative.max() + max(excess(model, on_states, x, inside, inside, x), -1e-3)

    error = errors(kind, box, np.random.default_rng(seed), harm)

    def plant(x, u):
        predicted = model(x, u).numpy()
        return predicted + error(predicted)

    mpc.reset()
    mpc.previous_input = previous = inside if previous is None else previous
    run = nm.simulate(mpc, plant, x0, steps, throw=False)
    steps = zip(run.states, run.inputs, [previous, *run.inputs], run.states[1:], strict=False)
    return max((excess(model, options, *step) for step in steps), default=-np.inf), run

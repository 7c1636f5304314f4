"""The MCMC sampler of the ball-and-stick model as the papers describe it, in plain NumPy.

It shares no code with the kernel, and differs from it wherever the posterior allows: angles
rather than vectors, Gaussian proposals, explicit priors, and a Gibbs step for the noise.
"""

import numpy as np


def _vectors(theta, phi):
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


def _log_prior(p, sticks, gamma):
    """Return each chain's log prior. Every stick but the first has the shrinkage prior 1/f."""
    valid = (p["s0"] > 0) & (p["d"] > 0) & (p["d"] < 5e-3)
    valid &= sum(p[f"f{k}"] for k in sticks) < 1
    total = sum(np.log(np.abs(np.sin(p[f"theta{k}"]))) for k in sticks)
    for k in sticks:
        valid &= p[f"f{k}"] > 0
        total = total - (k != "1") * np.log(p[f"f{k}"])
    if gamma:
        valid &= p["sd"] > 0
        total = total - np.log(p["sd"])
    return np.where(valid, total, -np.inf)


def sample_posterior(signal, bvals, bvecs, start, rng, *, gamma=False, burn_in=1000, kept=400):
    """Run one chain for each row of `signal`, and return (chains, samples) arrays by parameter.

    `start` maps the names s0, d, sd, f1, theta1, phi1, f2... to their starting values. The result
    also has each stick's unit vectors, as v1, v2...
    """
    n_chains, n_volumes = signal.shape
    state = {name: np.full(n_chains, float(value)) for name, value in start.items()}
    sticks = [name[1:] for name in state if name.startswith("f")]

    def squared_error(p):
        d = p["d"][:, None]

        def decay(x):
            if not gamma:
                return np.exp(-x * d)
            variance = p["sd"][:, None] ** 2
            return (d / (d + x * variance)) ** (d**2 / variance)

        mean = (1 - sum(p[f"f{k}"] for k in sticks))[:, None] * decay(bvals)
        for k in sticks:
            cosines = _vectors(p[f"theta{k}"], p[f"phi{k}"]) @ bvecs.T
            mean = mean + p[f"f{k}"][:, None] * decay(bvals * cosines**2)
        return ((signal - p["s0"][:, None] * mean) ** 2).sum(axis=1)

    widths = {name: np.full(n_chains, 5e-5 if name in ("d", "sd") else 0.05) for name in state}
    accepted = {name: np.zeros(n_chains) for name in state}
    error = squared_error(state)
    prior = _log_prior(state, sticks, gamma)
    samples = []
    for iteration in range(burn_in + 5 * kept):
        precision = rng.gamma(n_volumes / 2, 2 / error)
        for name in state:
            trial = {**state, name: state[name] + widths[name] * rng.normal(size=n_chains)}
            with np.errstate(all="ignore"):
                new_error = squared_error(trial)
                new_prior = _log_prior(trial, sticks, gamma)
                gain = new_prior - prior - precision / 2 * (new_error - error)
            accept = np.log(rng.random(n_chains)) < gain
            state[name] = np.where(accept, trial[name], state[name])
            error = np.where(accept, new_error, error)
            prior = np.where(accept, new_prior, prior)
            accepted[name] += accept
            if iteration < burn_in and iteration % 50 == 49:
                widths[name] *= np.sqrt((accepted[name] + 1) / (51 - accepted[name]))
                accepted[name][:] = 0
        if iteration >= burn_in and iteration % 5 == 0:
            samples.append(dict(state))
    drawn = {name: np.stack([sample[name] for sample in samples], axis=1) for name in state}
    return drawn | {f"v{k}": _vectors(drawn[f"theta{k}"], drawn[f"phi{k}"]) for k in sticks}

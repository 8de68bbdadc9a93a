"""A baseline: the paper's sampler as plain compiled loops. It shares no code with the package.

Row 0 of alpha starts the chain. Each step visits only the labels that its slice leaves open, and
the centres are drawn from power sums, so no work is spent on anything the sampler does not need.
"""

import concurrent.futures
import math
import os
from typing import NamedTuple

import numba
import numpy as np

MAX_LABELS = 160
_compile = numba.njit(nogil=True, fastmath=True, error_model="numpy")


class Result(NamedTuple):
    log_path: np.ndarray
    log_emission: np.ndarray
    num_states: np.ndarray
    forecast_mean: np.ndarray  # one step ahead, at each draw that was forecast from
    density: np.ndarray  # (horizon, grid)


@_compile
def _cdf(value):
    return 0.5 * math.erfc(-value / math.sqrt(2))


@_compile
def _positive_normal(rng, mean):
    if mean > -0.3:
        draw = -1.0
        while draw <= 0:
            draw = mean + rng.standard_normal()
        return draw
    rate = (-mean + math.sqrt(mean**2 + 4)) / 2  # Robert's exponential proposal
    while True:
        draw = rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (draw - mean - rate) ** 2:
            return draw


@_compile
def _pick(rng, weights, count):
    target = rng.random() * weights[:count].sum()
    for index in range(count - 1):
        target -= weights[index]
        if target < 0:
            return index
    return count - 1


@_compile
def _draw_states(rng, x, y, z, theta, count, regression, centre):
    """theta holds the intercept, slope and variance of each label; empty labels get the prior."""
    sums = np.zeros((count, 6))
    error = 0.0
    for t in range(len(y)):
        row = sums[z[t]]
        row[0] += 1
        row[1] += y[t]
        row[2] += y[t] ** 2
        row[3] += x[t]
        row[4] += x[t] ** 2
        row[5] += x[t] * y[t]
        error += (y[t] - theta[z[t], 0] - theta[z[t], 1] * x[t]) ** 2
    shared = (0.208 + error / 2) / rng.standard_gamma(2.04 + len(y) / 2)
    for k in range(count):
        n, sy, syy, sx, sxx, sxy = sums[k]
        if regression:
            a = math.sqrt(1 + n / shared)
            b = sx / shared / a
            c = math.sqrt(1 + sxx / shared - b**2)
            first = (centre[0] + sy / shared) / a
            slope = ((centre[1] + sxy / shared - b * first) / c + rng.standard_normal()) / c
            theta[k] = (first + rng.standard_normal() - b * slope) / a, slope, shared
        else:
            variance = (0.208 + (syy - sy**2 / (n + 0.1)) / 2) / rng.standard_gamma(2.04 + n / 2)
            mean = sy / (n + 0.1) + math.sqrt(variance / (n + 0.1)) * rng.standard_normal()
            theta[k] = mean, 0.0, variance


@_compile
def _start(rng, x, y, theta, regression, centre):
    """A Dirichlet-process mixture by blocked Gibbs, with its clusters labelled in random order."""
    z = (y.argsort().argsort() * rng.integers(5, 9) // len(y)).astype(np.int64)
    weights = np.empty(10)
    for _ in range(75):
        _draw_states(rng, x, y, z, theta, 10, regression, centre)
        sizes = np.bincount(z, minlength=10)
        shares = np.array([rng.standard_gamma(size + 0.1) for size in sizes])
        for t in range(len(y)):
            for k in range(10):
                square = (y[t] - theta[k, 0] - theta[k, 1] * x[t]) ** 2 / theta[k, 2]
                weights[k] = shares[k] * math.exp(-square / 2) / math.sqrt(theta[k, 2])
            z[t] = _pick(rng, weights, 10)
    order = (rng.random(10) + (np.bincount(z, minlength=10) == 0)).argsort()
    theta[:10] = theta[order]
    return order.argsort()[z]


@_compile
def _extend(rng, alpha, beta, place, grid, used, count, homogeneous):
    """Draw the sticks and rows from `used` up to `count` from the prior."""
    for k in range(count):
        for j in range(0 if k >= used else used + 1, count + 1):
            alpha[j, k] = 2 + rng.standard_normal()
        if k >= used:
            beta[k] = 0.0 if homogeneous else _positive_normal(rng, 3.0) * 2 / 3
            place[k] = grid[int(rng.random() * len(grid))]


@_compile
def _draw_path(rng, x, y, z, limit, alpha, beta, place, theta, count, homogeneous, work):
    filtered, moves, ends = work
    stops = np.empty((count + 1, count))
    if homogeneous:
        for j in range(count + 1):
            for k in range(count):
                stops[j, k] = _cdf(alpha[j, k])
    height = 2.0 ** np.arange(count) / np.sqrt(theta[:count, 2])
    end = 0
    for t in range(len(y)):
        width, here = limit[t] + 1, filtered[t]
        here[:width] = 0
        ends[t] = end
        for j in range(limit[t - 1] + 1 if t else 1):
            row, left = (j + 1, filtered[t - 1, j]) if t else (0, 1.0)
            for k in range(width):
                if left < 1e-200:
                    stop = 0.0
                elif homogeneous:
                    stop = stops[row, k]
                else:
                    stop = _cdf(alpha[row, k] - beta[k] * (x[t] - place[k]) ** 2)
                moves[end] = left * stop
                here[k] += left * stop
                left *= 1 - stop
                end += 1
        total = 0.0
        for k in range(width):
            square = (y[t] - theta[k, 0] - theta[k, 1] * x[t]) ** 2 / theta[k, 2]
            here[k] *= height[k] * math.exp(-square / 2)
            total += here[k]
        for k in range(width):
            here[k] /= total
    z[-1] = _pick(rng, filtered[-1], limit[-1] + 1)
    weights = np.empty(count)
    for t in range(len(y) - 1, 0, -1):
        for j in range(limit[t - 1] + 1):
            weights[j] = moves[ends[t] + j * (limit[t] + 1) + z[t]]
        z[t - 1] = _pick(rng, weights, limit[t - 1] + 1)


@_compile
def _draw_sticks(rng, x, z, alpha, beta, place, grid, used, homogeneous):
    times, latent, weights = np.arange(len(z)), np.empty(len(z)), np.empty(len(grid))
    sums, reached = np.empty((used + 1, 2)), len(z)
    for k in range(used):
        sums[:] = 0
        for t in times[:reached]:
            row, sign = (z[t - 1] + 1 if t else 0), (1.0 if z[t] == k else -1.0)
            penalty = beta[k] * (x[t] - place[k]) ** 2
            latent[t] = sign * _positive_normal(rng, sign * (alpha[row, k] - penalty))
            sums[row, 0] += 1
            sums[row, 1] += latent[t] + penalty
        for j in range(used + 1):
            precision = 1 + sums[j, 0]
            alpha[j, k] = (
                2 + sums[j, 1] + math.sqrt(precision) * rng.standard_normal()
            ) / precision
        x1 = x2 = x3 = x4 = r0 = r1 = r2 = 0.0
        n, reached = reached, 0
        for t in times[:n]:
            r, v = latent[t] - alpha[z[t - 1] + 1 if t else 0, k], x[t]
            x1, x2, x3, x4 = x1 + v, x2 + v * v, x3 + v * v * v, x4 + (v * v) ** 2
            r0, r1, r2 = r0 + r, r1 + r * v, r2 + r * v * v
            if z[t] > k:
                times[reached] = t
                reached += 1
        if homogeneous:
            continue
        c = place[k]
        precision = 2.25 + x4 - c * (4 * x3 - c * (6 * x2 - c * (4 * x1 - c * n)))
        mean = (4.5 - (r2 - c * (2 * r1 - c * r0))) / math.sqrt(precision)
        b = beta[k] = _positive_normal(rng, mean) / math.sqrt(precision)
        for g, c in enumerate(grid):
            quartic = x4 - c * (4 * x3 - c * (6 * x2 - c * (4 * x1 - c * n)))
            weights[g] = -b * (r2 - c * (2 * r1 - c * r0)) - b * b * quartic / 2
        place[k] = grid[_pick(rng, np.exp(weights - weights.max()), len(grid))]


@_compile
def _scores(x, y, z, alpha, beta, place, theta):
    log_path = log_emission = 0.0
    for t in range(len(y)):
        row, k, probability = (z[t - 1] + 1 if t else 0), z[t], 1.0
        for stick in range(k + 1):
            eta = alpha[row, stick] - beta[stick] * (x[t] - place[stick]) ** 2
            probability *= _cdf(eta if stick == k else -eta)
        log_path += math.log(probability)
        square = (y[t] - theta[k, 0] - theta[k, 1] * x[t]) ** 2 / theta[k, 2]
        log_emission -= (square + math.log(2 * math.pi * theta[k, 2])) / 2
    return log_path, log_emission, (np.bincount(z) > 0).sum()


@_compile
def _add_forecast(density, points, x_future, last, alpha, beta, place, theta, count):
    """The last label is an unvisited one, and takes all the mass that passes the others."""
    weights, first_mean = (np.arange(count) == last) * 1.0, 0.0
    for h, x in enumerate(x_future):
        following = np.zeros(count)
        for j in np.flatnonzero(weights > 1e-9):
            left = weights[j]
            for k in range(count):
                stop = _cdf(alpha[j + 1, k] - beta[k] * (x - place[k]) ** 2) if k < count - 1 else 1
                following[k] += left * stop
                left *= 1 - stop
        weights = following
        for k in np.flatnonzero(weights > 1e-9):
            mean, variance = theta[k, 0] + theta[k, 1] * x, theta[k, 2]
            height = weights[k] / math.sqrt(2 * math.pi * variance)
            density[h] += height * np.exp(-((points - mean) ** 2) / (2 * variance))
            first_mean += weights[k] * mean * (h == 0)
    return first_mean


@_compile
def _chain(rng, x, y, x_future, points, grid, centre, regression, homogeneous, sweeps, dropped):
    alpha, theta = np.full((MAX_LABELS + 1, MAX_LABELS), 2.0), np.zeros((MAX_LABELS, 3))
    beta, place = np.full(MAX_LABELS, 0.0 if homogeneous else 2.0), np.zeros(MAX_LABELS)
    z = _start(rng, x, y, theta, regression, centre)
    used = z.max() + 1
    for k in range(used):
        place[k] = grid[np.abs(grid - np.median(x[z == k])).argmin()]
    moves = np.empty(len(y) * MAX_LABELS**2)
    work = (np.empty((len(y), MAX_LABELS)), moves, np.empty(len(y), np.int64))
    scores, means = [(0.0, 0.0, 0)][:0], [0.0][:0]
    density, limit = np.zeros((len(x_future), len(points))), z.copy()
    for sweep in range(sweeps):
        for t in range(len(y)):
            limit[t] = z[t] + int(rng.standard_exponential() / math.log(2))
        forecasts = sweep >= dropped and sweep % 20 == 0
        count = max(limit.max() + 1, used + 16 * forecasts)
        if count > MAX_LABELS:
            raise RuntimeError("The chain went beyond MAX_LABELS. Raise it.")
        _extend(rng, alpha, beta, place, grid, used, count, homogeneous)
        _draw_states(rng, x, y, z, theta, count, regression, centre)
        if sweep >= dropped and sweep % 5 == 0:
            scores.append(_scores(x, y, z, alpha, beta, place, theta))
        if forecasts:
            means.append(
                _add_forecast(density, points, x_future, z[-1], alpha, beta, place, theta, count)
            )
        _draw_path(rng, x, y, z, limit, alpha, beta, place, theta, count, homogeneous, work)
        used = z.max() + 1
        _draw_sticks(rng, x, z, alpha, beta, place, grid, used, homogeneous)
    return scores, means, density / len(means)


def sample(
    x,
    y,
    x_future,
    points,
    *,
    regression,
    homogeneous=False,
    chains=4,
    sweeps=10_000,
    dropped=3_000,
    seed=0,
) -> Result:
    """Chains on all cores, for standardised x. Every fifth sweep is scored."""
    grid, centre = np.percentile(x, np.arange(1, 100, 2)), np.polyfit(x, y, 1)[::-1].copy()
    data = (x, y, x_future, points, grid, centre, regression, homogeneous, sweeps, dropped)
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        runs = list(
            pool.map(lambda rng: _chain(rng, *data), np.random.default_rng(seed).spawn(chains))
        )
    scores, means, density = (np.array(part) for part in zip(*runs, strict=True))
    return Result(*np.moveaxis(scores, -1, 0), means, density.mean(0))

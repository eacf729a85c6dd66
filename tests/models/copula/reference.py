"""The default estimator in plain NumPy, step by step as in docs/methods/copula_equations.md.

It shares no code with the package. It takes unweighted rows, numeric covariates and a binary
instrument. A shrunk column is stored times its prior standard deviation, and so has a ridge of one.
"""

import numpy as np
from scipy.stats import norm, rankdata

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def columns(*parts):
    return np.column_stack(parts)


def scores(values):
    return norm.ppf((rankdata(values) - 0.5) / len(values))


def standard(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def penalty(matrix, free):
    return np.diag(1.0 * (np.arange(matrix.shape[1]) >= free))


def slopes(matrix, response, free=np.inf):
    """Least squares, with a ridge on the columns after the first ``free``."""
    return np.linalg.lstsq(matrix.T @ matrix + penalty(matrix, free), matrix.T @ response, None)[0]


def net(response, matrix, free=np.inf):
    return response - matrix @ slopes(matrix, response, free)


def spline(sample, values=None):
    """Three natural cubic curves, orthonormal to each other and a line between the outer knots."""
    knots = np.quantile(sample, [0.05, 0.275, 0.5, 0.725, 0.95], method="averaged_inverted_cdf")

    def basis(v):
        cubes = np.maximum(v[:, None] - knots, 0) ** 3
        scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return columns(np.ones(len(v)), v, scaled[:, :-1] - scaled[:, -1:])

    factor = np.linalg.qr(basis(np.linspace(knots[0], knots[-1], 201)) / np.sqrt(201))[1]
    return (basis(sample if values is None else values) @ np.linalg.inv(factor))[:, 2:]


def evidence(block, known, *responses):
    """Step 1: the prior variance that the data give a block."""
    c, r = net(block.reshape(len(block), -1), known), standard(net(columns(*responses), known))
    excess = ((c.T @ r) ** 2).sum(axis=0) - 3 * (c**2).sum(axis=1) @ r**2
    return max(excess.max() / (((c.T @ c) ** 2).sum() + (len(c) / 4) ** 2) - 0.0002, 0)


def probit(matrix, hit, free):
    b, sign, ridge = np.zeros(matrix.shape[1]), 2.0 * hit - 1, penalty(matrix, free)
    for _ in range(30):
        u = sign * (matrix @ b)
        mills = np.exp(norm.logpdf(u) - norm.logcdf(u))
        curvature = (matrix.T * mills * (mills + u)) @ matrix + ridge
        b += np.linalg.solve(curvature, matrix.T @ (sign * mills) - ridge @ b)
    return matrix @ b


def both_below(a, c, t):
    """The bivariate normal distribution function, with the correlation tanh(t)."""
    r, c = np.tanh(t)[:, None] * (NODES + 1) / 2, np.clip(c, -9, 9)
    square = (a[:, None] ** 2 - 2 * r * (a * c)[:, None] + c[:, None] ** 2) / (1 - r**2)
    density = np.exp(-square / 2) / (2 * np.pi * np.sqrt(1 - r**2))
    return norm.cdf(a) * norm.cdf(c) + np.tanh(t) / 2 * (density @ NODE_WEIGHTS)


def solve(chance, below, shares, w, ridge, g, shifter, products, weight):
    """Steps 4 and 5. ``below`` is thresholds by rows, and ``shares`` the whole sample's.

    ``products`` makes the other instruments from the shifter, once it is net of the regressors.
    """

    def netted(s):
        return s - w @ np.linalg.solve(w.T @ w + ridge, w.T @ s)

    s, count, terms = netted(columns(shifter, products(netted(shifter)))), len(below), g.shape[1]
    beta, gamma = np.zeros((count, w.shape[1])), np.zeros((count, terms))
    line = columns(np.ones(count), norm.ppf(shares))
    widths = np.diff((shares[1:] + shares[:-1]) / 2, prepend=0, append=1) * 2 * count / (count + 1)
    for turn in range(40):
        precision, pull = np.zeros((count, terms, terms)), np.zeros((count, terms))
        for j in range(count):
            for _ in range(3 if turn else 8):
                a, t = w @ beta[j], g @ gamma[j]
                p = chance(a, t)
                by_a, by_t = (chance(a + 1e-6, t) - p) / 1e-6, (chance(a, t + 1e-6) - p) / 1e-6
                jacobian = (w.T * by_a) @ w + ridge
                move = np.linalg.solve(jacobian, w.T @ (below[j] - p) - ridge @ beta[j])
                beta[j] += move / max(1, np.std(w @ move))
            offset = np.linalg.solve(jacobian, (w.T * by_t) @ g)
            slope = (s.T * by_t) @ g - (s.T * by_a) @ w @ offset
            loading = weight * np.linalg.solve((s.T * p * (1 - p)) @ s, slope)
            precision[j] = slope.T @ loading
            pull[j] = precision[j] @ gamma[j] + loading.T @ s.T @ (below[j] - p)
        whole = np.einsum("j,ja,jb,jrs->arbs", widths, line, line, precision).reshape(2 * terms, -1)
        whole += np.diag(np.repeat([1.0, 10.0], terms))
        fitted = np.linalg.solve(whole, ((line.T * widths) @ pull).ravel()).reshape(2, -1)
        total = (pull + 4 * line @ fitted)[..., None]
        step = np.linalg.solve(precision + 4 * np.eye(terms), total)[..., 0] - gamma
        if np.abs(step).max() < 1e-4:
            return beta, gamma
        gamma += 0.6 * step
    raise AssertionError("the reference did not converge")


def distributions(y, d, z, covariates, thresholds, doses, knots=None):
    """Doses by thresholds. ``knots`` are the doses at which a continuous first stage is fitted."""
    n, k = covariates.shape
    x, m, ys, ds = columns(np.ones(n), covariates), standard(covariates), scores(y), scores(d)
    xz, below = columns(x, z), 1.0 * (y <= thresholds[:, None])
    shift, shares = net(ds - net(ds, xz), x), below.mean(axis=1)

    # Step 2: the curves, and how the instrument's strength varies.
    curved = [v for v in covariates.T if len(set(v)) > 2]
    blocks = [(spline(v), 0) for v in curved] + [(spline(ds - net(ds, x)), 0.1**2)]
    w = columns(x, *(c * np.sqrt(least + evidence(c, x, ys, ds, shift)) for c, least in blocks))
    effect = slopes(columns(z, w), ds, k + 2)[0] * (z - z.mean())
    strength = np.array([evidence(standard(effect) * v, xz, ds) for v in m.T]) / effect.var()
    instruments = columns(z, effect[:, None] * m * np.sqrt(0.25**2 / k + strength))

    # Step 3: the first stage, the instrument's own effect, and its weight.
    cuts = doses[:-1] if knots is None else knots
    index = columns(*(probit(columns(z, w, instruments[:, 1:]), d <= c, k + 2) for c in cuts))
    index, places = np.sort(index), norm.ppf([np.mean(d <= cut) for cut in cuts])
    own = net(instruments, w, k + 1)
    moves = columns(*(own @ slopes(own, 1.0 * (d <= cut), 1) for cut in cuts)) / norm.pdf(places)
    leverage = np.sum(own * np.linalg.solve(own.T @ own + penalty(own, 1), own.T).T, axis=1)
    fitted = own @ slopes(own, ds, 1)
    weight = 1 / (1 + (3.84 * ((net(ds, w, k + 1) - fitted) ** 2 @ leverage) / (fitted @ ds)) ** 2)

    # Step 2 again: how the dependence varies.
    unit, found = standard(shift), np.zeros(k)
    for rows in [d == dose for dose in doses] if knots is None else [d == d]:
        known = columns(w, unit, *([] if knots is None else [d[:, None] * x]))[rows]
        found = np.maximum(found, [evidence((unit * v)[rows], known, ys[rows]) for v in m.T])
    found = np.minimum(found / (0.64**2 * shift.var()), 1) + np.minimum(strength, 1) / 4
    g = columns(np.ones(n), m * np.sqrt(0.2**2 / k + found))

    left = 0.25 * min(net(standard(v), columns(w, d)).var() for v in (y, ys))

    def ridge(matrix, free):
        return penalty(matrix, free) + left * np.cov(matrix.T, bias=True)

    if knots is None:
        ends, cdfs = np.pad(index, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf)), []
        for level, dose in enumerate(doses):
            rows = d == dose
            low, high, h = ends[rows, level], ends[rows, level + 1], g[rows]

            def chance(a, t, low=low, high=high):
                mass = norm.cdf(high) - norm.cdf(low)
                return (both_below(a, high, t) - both_below(a, low, t)) / mass

            shifter = moves[rows, max(level - 1, 0) : level + 1].sum(axis=1)
            data = below[:, rows], shares, w[rows], ridge(w, k + 1), h, shifter
            beta = solve(chance, *data, lambda s, h=h: s[:, None] * h[:, 1:], weight)[0]
            cdfs.append(np.sort(norm.cdf(w @ beta.T)).mean(axis=0))
        return np.array(cdfs)

    # Step 6: one equation for all doses.
    marks = [*np.abs(ds[:, None] - np.arange(-6, 7) / 2).argmin(axis=0), d.argmax(), d.argmin()]
    points, known = (np.unique(d[marks]), np.unique(ds[marks])), columns(w, d)
    q = np.interp(d, *points)
    curve = np.sqrt(0.02**2 + evidence(spline(d), known, ys))
    response = np.sqrt(0.1**2 / k + np.array([evidence(standard(d) * v, known, ys) for v in m.T]))
    tilt = evidence(unit * q, columns(known, spline(d), unit), ys) / shift.var()
    tilt, straight = np.sqrt(0.05**2 + min(tilt, 1)), np.sqrt(evidence(q, known, ys))
    bends = [spline(v) for v in curved]
    lines = columns(known, *(d * v for v in curved))
    bends = [b * np.sqrt(evidence(standard(d)[:, None] * b, lines, ys)) for b in bends]
    modifiers = columns(m * response, *bends)

    def terms(dose):
        score, product = np.interp(dose, *points), (dose - d.mean())[:, None] / d.std() * modifiers
        added = columns(spline(d, dose) * curve, score * straight, product)
        return columns(dose, w, added), columns(g, (score - q.mean()) / q.std() * tilt)

    beyond = index[:, 0] + (ds - places[0]) / np.ptp(places) * np.ptp(index, axis=1)
    rank = np.array([np.interp(score, places, row) for score, row in zip(ds, index, strict=True)])
    rank = np.clip(np.where((ds < places[0]) | (ds > places[-1]), beyond, rank), -5, 5)
    root = norm.pdf(places) / np.sqrt(norm.cdf(places) * norm.cdf(-places))
    level, slope = slopes(columns(root, root * places), (moves * root).T)
    (v, h), shifter = terms(d), level + np.clip(ds, -2.5, 2.5) * slope
    beta, gamma = solve(
        lambda a, t: norm.cdf(a - rank * np.sinh(t)),
        *(below, shares, v, ridge(v, k + 2), h, shifter),
        lambda s: columns(s[:, None] * g[:, 1:], shifter * h[:, -1]),
        weight,
    )
    at = (terms(np.full(n, dose)) for dose in doses)
    return np.array([np.sort(norm.cdf(v @ beta.T / np.cosh(h @ gamma.T))).mean(0) for v, h in at])

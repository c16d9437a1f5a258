"""A slow, obvious implementation: one explicit stack, with derivatives by the complex step.

It shares no code with skmrt.
"""

import numpy as np


def kron(left, right):
    """Row-wise Kronecker product."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def softmax(z, theta):
    odds = np.column_stack([np.ones(len(z)), np.exp(z @ theta.reshape(-1, z.shape[1]).T)])
    return odds / odds.sum(axis=1, keepdims=True)


class Stack:
    """Equations map the dict of all parameters to (rows, size)."""

    def __init__(self, frame, y="y"):
        self.frame, self.y = frame, frame[y].to_numpy(float)
        self.a = np.eye(frame["a"].max() + 1)[frame["a"]]
        self.members = np.eye(frame["user_id"].nunique())[frame["user_id"].factorize(sort=True)[0]]
        self.theta, self.equations, self.penalties = {}, {}, {}

    def design(self, *names):
        return np.column_stack([np.ones(len(self.frame)), *(self.frame[n] for n in names)])

    def _derivative(self, function, name):
        steps = 1e-30j * np.eye(len(self.theta[name]))
        values = [function({**self.theta, name: self.theta[name] + step}) for step in steps]
        return np.stack(values, axis=-1).imag / 1e-30

    def add(self, name, size, equation, penalty=None):
        self.theta[name], self.equations[name] = np.zeros(size), equation
        self.penalties[name] = penalty = np.zeros((size, size)) if penalty is None else penalty

        def total(theta):
            return equation(theta).sum(axis=0) - penalty @ theta[name]

        for _ in range(100):
            step = np.linalg.solve(self._derivative(total, name), total(self.theta))
            self.theta[name] = self.theta[name] - step
            if np.abs(step).max() < 1e-11:
                return
        raise RuntimeError(f"{name} did not converge")

    def scores(self, theta):
        return self.members.T @ np.hstack([equation(theta) for equation in self.equations.values()])

    def place(self, name):
        names = np.repeat(list(self.theta), [len(value) for value in self.theta.values()])
        return np.flatnonzero(names == name)

    def influence(self, name, cov_type):
        U = self.scores(self.theta)
        J = -np.concatenate([self._derivative(self.scores, n) for n in self.theta], axis=-1)
        B = J.sum(axis=0)
        for block, penalty in self.penalties.items():
            B[np.ix_(self.place(block), self.place(block))] += penalty
        systems = B - J if cov_type == "jackknife" else B + 0 * J
        return np.linalg.solve(systems, U[:, :, None])[:, self.place(name), 0]

    def probabilities(self, name, z, rows=1.0, penalty=None):
        """Add a multinomial model of A, and return its probabilities as a function."""

        def equation(theta):
            return kron((self.a - softmax(z, theta[name]))[:, 1:] * np.c_[rows], z)

        self.add(name, (self.a.shape[1] - 1) * z.shape[1], equation, penalty)
        return lambda theta: softmax(z, theta[name])

    def tilt(self, name, z, internal, external):
        def equation(theta):
            return z * ((internal + external) * (internal - softmax(z, theta[name])[:, 1]))[:, None]

        self.add(name, z.shape[1], equation)
        return lambda theta: external * np.exp(z @ theta[name])

    def weight(self, p, p_h, theta):
        return (self.a * p(theta)).sum(axis=1) / (self.a * p_h(theta)).sum(axis=1)

    def effects(self, f, beta):
        return f @ beta[-(self.a.shape[1] - 1) * f.shape[1] :].reshape(-1, f.shape[1]).T

    def wcls(self, name, g, f, p, p_h, rows):
        """Add WCLS with row weights `rows`; return its effects and residuals as functions."""

        def x(theta):
            return np.hstack([g, kron((self.a - p(theta))[:, 1:], f)])

        def error(theta):
            return self.y - x(theta) @ theta[name]

        def equation(theta):
            return x(theta) * (rows(theta) * self.weight(p, p_h, theta) * error(theta))[:, None]

        self.add(name, x(self.theta).shape[1], equation)
        return lambda theta: self.effects(f, theta[name]), error

    def variance(self, p, values):
        """Multiply each row by its matrix diag(p) − pp'."""
        p = p[:, 1:]
        matrices = p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])
        return np.einsum("nij,nj->ni", matrices, values)

    def project(self, name, f, p, target, rows, extra=lambda theta: 0):
        """Add ``rows σ² (target − f'β) f + extra f``."""

        def equation(theta):
            gap = self.variance(p(theta), target(theta) - self.effects(f, theta[name]))
            return kron(rows(theta)[:, None] * gap + extra(theta), f)

        self.add(name, (self.a.shape[1] - 1) * f.shape[1], equation)
        return lambda theta: self.effects(f, theta[name])

    def as_untreated(self, effects):
        return self.y * np.exp(-(self.a[:, 1:] * effects).sum(axis=1))

    def emee(self, name, g, f, p, p_h, rows):
        """Add EMEE with row weights `rows`; return its log relative risks as a function."""

        def equation(theta):
            error = self.as_untreated(self.effects(f, theta[name]))
            error = error - np.exp(g @ theta[name][: g.shape[1]])
            x = np.hstack([g, kron((self.a - p(theta))[:, 1:], f)])
            return x * (rows(theta) * self.weight(p, p_h, theta) * error)[:, None]

        self.add(name, g.shape[1] + (self.a.shape[1] - 1) * f.shape[1], equation)
        return lambda theta: self.effects(f, theta[name])

    def gaps(self, name, f, p, gap, rows):
        """Add ``rows σ² gap f``, where `gap` is a function of the parameters and of f'β."""

        def equation(theta):
            scaled = self.variance(p(theta), gap(theta, self.effects(f, theta[name])))
            return kron(rows(theta)[:, None] * scaled, f)

        self.add(name, (self.a.shape[1] - 1) * f.shape[1], equation)
        return lambda theta: self.effects(f, theta[name])

    def observed(self, z):
        """Model which outcomes are observed; return O/π as a function."""
        seen, self.y = 1.0 * np.isfinite(self.y), np.nan_to_num(self.y)
        self.add("seen", z.shape[1], lambda t: z * (seen - softmax(z, t["seen"])[:, 1])[:, None])
        return lambda theta: seen / softmax(z, theta["seen"])[:, 1]

    def pseudo_outcomes(self, designs, p_h, observed=lambda theta: 1):
        """Regress Y on each arm's design within that arm; return every Ỹ_k as a function."""
        for k, z in enumerate(designs):

            def equation(theta, k=k, z=z):
                return z * (observed(theta) * self.a[:, k] * (self.y - z @ theta[f"m{k}"]))[:, None]

            self.add(f"m{k}", z.shape[1], equation)

        def pseudo(theta):
            m = np.column_stack([z @ theta[f"m{k}"] for k, z in enumerate(designs)])
            return m + np.c_[observed(theta)] * self.a * (self.y[:, None] - m) / p_h(theta)

        return pseudo

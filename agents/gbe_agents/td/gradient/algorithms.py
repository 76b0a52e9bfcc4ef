"""The gradient methods, each as a function from the numbers of one step to the moves of its weights.

theta is the value function's weights, and x the second weights. e is the trace, phi and phi' are the features of this
state and the next, g is the discount, i the interest, and delta = rho (R + g theta.phi' - theta.phi).
"""

from typing import NamedTuple

from gbe_agents.td.gradient.lanes import inlined


class Step(NamedTuple):
    """What an algorithm is told. The manual's page on trace rules and linear methods explains each."""

    next_carry: float
    delta: float
    rho: float
    discount: float
    interest: float
    alpha: float
    eta: float
    beta: float
    e_x: float
    phi_x: float
    z_x: float
    e_e: float
    e_phi: float
    phi_phi: float
    gap_gap: float


class Move(NamedTuple):
    e: float
    phi: float
    next_phi: float
    decay: float


@inlined
def move(e: float = 0.0, phi: float = 0.0, next_phi: float = 0.0, decay: float = 0.0) -> Move:
    """How far some weights go in one step of an `Algorithm`.

    Args:
        e: Times the trace.
        phi: Times the features of the step's state.
        next_phi: Times those of the next state.
        decay: The share of themselves that they lose first. It is for the second weights, x, alone.

    Examples:
        >>> move(e=0.5, next_phi=-1)
        Move(e=0.5, phi=0.0, next_phi=-1.0, decay=0.0)
    """
    return Move(1.0 * e, 1.0 * phi, 1.0 * next_phi, 1.0 * decay)


@inlined
def td(step: Step) -> Move:
    """theta += alpha e delta"""
    return move(e=step.alpha * step.delta)


@inlined
def gtda(step: Step) -> tuple[Move, Move]:
    """theta += alpha rho (phi - g phi') (e.x)          x += eta (e delta - i phi (phi.x))"""
    pull = step.alpha * step.rho * step.e_x
    theta = move(phi=pull, next_phi=-step.discount * pull)
    x = move(e=step.eta * step.delta, phi=-step.eta * step.phi_x)
    return theta, x


@inlined
def gtdb(step: Step) -> tuple[Move, Move]:
    """theta += alpha (e delta - (g rho - carry') phi' (e.x))          x += eta (e delta - i phi (phi.x))"""
    unexplained = (step.next_carry - step.rho * step.discount) * step.e_x
    theta = move(e=step.alpha * step.delta, next_phi=step.alpha * unexplained)
    x = move(e=step.eta * step.delta, phi=-step.eta * step.phi_x)
    return theta, x


@inlined
def tdrc(step: Step) -> tuple[Move, Move]:
    """GTDb, and also x -= eta beta x"""
    theta, x = gtdb(step)
    return theta, move(e=x.e, phi=x.phi, decay=step.eta * step.beta)


@inlined
def htd(step: Step) -> tuple[Move, Move]:
    """theta += alpha (e delta + (phi - g phi') (rho e - z).x)          x += eta (e delta - (phi - g phi') (z.x))

    z is the on-policy trace.
    """
    correction = step.alpha * (step.rho * step.e_x - step.z_x)
    pull = step.eta * step.z_x
    theta = move(e=step.alpha * step.delta, phi=correction, next_phi=-step.discount * correction)
    x = move(e=step.eta * step.delta, phi=-pull, next_phi=step.discount * pull)
    return theta, x


@inlined
def proximal_gtd2(step: Step) -> tuple[Move, Move]:
    """GTDa, with delta, e.x and phi.x as they would be after GTDa's own move."""
    delta = step.delta - step.alpha * step.rho * step.rho * step.e_x * step.gap_gap
    e_x = step.e_x + step.eta * (step.delta * step.e_e - step.phi_x * step.e_phi)
    phi_x = step.phi_x + step.eta * step.interest * (step.delta * step.e_phi - step.phi_x * step.phi_phi)
    pull = step.alpha * step.rho * e_x
    theta = move(phi=pull, next_phi=-step.discount * pull)
    x = move(e=step.eta * delta, phi=-step.eta * phi_x)
    return theta, x

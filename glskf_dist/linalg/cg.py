"""Preconditioned conjugate gradients on arrays in one process.

To read a scalar, the host must wait for the GPU. So there the scalars stay on the device, a flag among them turns
the steps after convergence into steps of length zero, and the host looks at that flag only now and then.
"""

from collections.abc import Callable

from glskf_dist.linalg.arrays import Array, Scalar, add_scaled, lazy_dot, namespace

STEPS_A_LOOK = 4


def has_stopped(going: Scalar, step: int, every: int = STEPS_A_LOOK) -> bool:
    """Whether the flag is seen to be down before this step."""
    return (isinstance(going, bool) or (step > 0 and step % every == 0)) and not going


def while_going(value: Array, going: Scalar) -> Array:
    """`value`, or zero if the flag is down unseen."""
    return value if going is True else namespace(going).where(going, value, 0.0)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    rhs: Array,
    *,
    residual_norm: float,
    max_steps: int,
    precondition: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Solve A x = rhs from zero until the residual is within `residual_norm`; return x and the residual."""
    solution, residual = namespace(rhs).zeros_like(rhs), rhs.copy()
    direction, energy, going = solution.copy(), 1.0, True
    for step in range(max_steps):
        squared = lazy_dot(residual, residual)
        going = going & (squared > float(residual_norm**2))
        if has_stopped(going, step):
            break
        search = precondition(residual) if precondition else residual
        previous, energy = energy, lazy_dot(residual, search) if precondition else squared
        direction *= while_going(energy / previous, going)
        direction += search
        image = multiply(direction)
        curvature = lazy_dot(direction, image)
        going = going & (curvature > 0) & (energy > 0)
        if going is False:
            break
        length = while_going(energy / curvature, going)
        add_scaled(solution, length, direction)
        add_scaled(residual, -length, image)
    return solution, residual

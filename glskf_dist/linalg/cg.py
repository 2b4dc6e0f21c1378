"""Preconditioned conjugate gradients on arrays in one process."""

from collections.abc import Callable

from glskf_dist.linalg.arrays import Array, dot, namespace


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
    direction, energy = solution.copy(), 1.0
    for _ in range(max_steps):
        squared = dot(residual, residual)
        if squared <= residual_norm**2:
            break
        search = precondition(residual) if precondition else residual
        previous, energy = energy, dot(residual, search) if precondition else squared
        direction *= energy / previous
        direction += search
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and energy > 0):
            break
        solution += energy / curvature * direction
        residual -= energy / curvature * image
    return solution, residual

import scipy.linalg
from strict_array import on_device

solve_triangular = on_device("cupyx.scipy.linalg.solve_triangular", scipy.linalg.solve_triangular)

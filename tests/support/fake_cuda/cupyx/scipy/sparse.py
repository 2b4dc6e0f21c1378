import numpy as np
import scipy.sparse
from strict_array import LEDGER, device_call, ndarray, note, timed, unwrap

NAME = "cupyx.scipy.sparse"


class csr_matrix:
    def __init__(self, parts, **keywords):
        note(f"{NAME}.csr_matrix", [parts], keywords)
        LEDGER["waits"] += 1
        self._matrix = scipy.sparse.csr_array(unwrap(parts), **keywords)
        self._canonical = False

    data = property(lambda self: ndarray(self._matrix.data))
    indices = property(lambda self: ndarray(self._matrix.indices))

    @property
    def T(self):
        note(f"{NAME}.csr_matrix.T")
        return csc_matrix(self._matrix.T)

    def sum_duplicates(self):
        note(f"{NAME}.csr_matrix.sum_duplicates", [self])
        LEDGER["waits"] += 1
        self._matrix.sum_duplicates()
        self._canonical = True

    @device_call
    def __matmul__(self, dense):
        note(f"{NAME}.csr_matrix.__matmul__")
        if not self._canonical:
            raise RuntimeError("CuPy would sort this matrix in place, though threads share it")
        return ndarray(np.asfortranarray(timed(self._matrix.__matmul__, unwrap(dense))))


class csc_matrix:
    def __init__(self, matrix):
        self._matrix = matrix

    def tocsr(self):
        note(f"{NAME}.csc_matrix.tocsr", [self])
        rows = self._matrix.tocsr()
        return csr_matrix(tuple(map(ndarray, (rows.data, rows.indices, rows.indptr))), shape=rows.shape)

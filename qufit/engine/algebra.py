"""Small symmetric matrices. For a few parameters, lists are several times faster than arrays."""

import math
from collections.abc import Sequence
from operator import mul

import numpy as np

from qufit.arrays import Floats

Vector = Sequence[float]
Matrix = Sequence[Vector]
MOST_IN_LISTS = 5


def dot(first: Vector, second: Vector) -> float:
    return sum(map(mul, first, second))  # type: ignore[no-any-return]


def solve_positive(matrix: Matrix, vector: Vector) -> list[float] | None:
    """The x for which matrix x = vector, by elimination; None unless the matrix is positive definite."""
    if len(vector) == 1:
        return [vector[0] / matrix[0][0]] if matrix[0][0] > 0 else None
    if len(vector) == 2:
        ((a, b), (_, c)), (x, y) = matrix, vector
        if not (a > 0 and (rest := c - b / a * b) > 0):
            return None
        second = (y - b / a * x) / rest
        return [(x - b * second) / a, second]
    if len(vector) > MOST_IN_LISTS:
        try:
            finite = math.isfinite(np.linalg.cholesky(square := np.asarray(matrix)).item(-1))
            return np.linalg.solve(square, vector).tolist() if finite else None
        except np.linalg.LinAlgError:
            return None
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for index, pivot in enumerate(rows):
        if not pivot[index] > 0:
            return None
        for row in rows:
            if row is not pivot:
                ratio = row[index] / pivot[index]
                for column in range(index + 1, len(row)):
                    row[column] -= ratio * pivot[column]
    return [row[-1] / row[index] for index, row in enumerate(rows)]


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix of any scaling, with its eigenvalues made positive."""
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    inverse: Floats = (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T
    return inverse

"""Matrix algebra over expressions. Entries that are zero by structure cost nothing in the generated code."""

from collections.abc import Sequence

from softgauge.equations.graph import ONE, ZERO, Expr, total

Vector = Sequence[Expr]
Matrix = Sequence[Sequence[Expr]]


def dot(a: Vector, b: Vector) -> Expr:
    return total(x * y for x, y in zip(a, b, strict=True))


def times(matrix: Matrix, vector: Vector) -> list[Expr]:
    return [dot(row, vector) for row in matrix]


def columns(matrix: Matrix) -> list[list[Expr]]:
    return [list(column) for column in zip(*matrix, strict=True)]


def product(a: Matrix, b: Matrix) -> list[list[Expr]]:
    by_column = columns(b)
    return [times(by_column, row) for row in a]


def identity_plus(factor: Expr, matrix: Matrix) -> list[list[Expr]]:
    return [[(ONE if i == j else ZERO) + factor * a for j, a in enumerate(row)] for i, row in enumerate(matrix)]


def inverse(matrix: Matrix) -> list[list[Expr]]:
    """Gauss–Jordan without pivoting, for matrices whose diagonal leads."""
    size = len(matrix)
    rows = [[*row, *(ONE if i == j else ZERO for j in range(size))] for i, row in enumerate(matrix)]
    for i in range(size):
        reciprocal = 1 / rows[i][i]
        rows[i] = [ONE if j == i else a * reciprocal for j, a in enumerate(rows[i])]
        for k in range(size):
            if k != i:
                factor = rows[k][i]
                rows[k] = [ZERO if j == i else a - factor * rows[i][j] for j, a in enumerate(rows[k])]
    return [row[size:] for row in rows]

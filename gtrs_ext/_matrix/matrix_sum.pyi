from typing import final

from gtrs_ext._matrix.matrix import Matrix

@final
class MatrixSum(Matrix):
    def __init__(self, first: Matrix, second: Matrix) -> None: ...

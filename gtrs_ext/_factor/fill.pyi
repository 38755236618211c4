from typing import Any

import numpy as np
from numpy.typing import NDArray

def column_counts(indices: Any, indptr: Any, order: Any) -> NDArray[np.intp]: ...

"""The names that annotations use for arrays, environments and spaces."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]  # its dtype varies, or is the user's

Env: TypeAlias = gym.Env[Any, Any]
Space: TypeAlias = gym.Space[Any]

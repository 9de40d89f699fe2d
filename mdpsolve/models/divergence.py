"""The one test of whether a variable, such as a queue's length, grows without limit."""

import numpy as np

from mdpsolve._core.arrays import Bools, Floats


def diverging(means: Floats, growth: Floats | float, noise: Floats | float = 0.0) -> Bools:
    """By variable, whether its mean keeps pace with the time or room that it is given.

    A stable variable's mean levels off. That of an unstable one rises at every observation, and in
    all by more than half of what growth in proportion would give. This is evidence, and no proof.

    Parameters
    ----------
    means
        By observation and variable, each observation given more time or room than the last.
    growth
        The relative rise from the first observation to the last that is expected of a variable
        that grows in proportion: 3 if the last had four times the room. One number, or one for
        each variable.
    noise
        The greatest rise that error in the means could explain.
    """
    rise = means[-1] - means[0]
    return (np.diff(means, axis=0) > 0).all(axis=0) & (
        rise > np.maximum(noise, means[0] * growth / 2)
    )

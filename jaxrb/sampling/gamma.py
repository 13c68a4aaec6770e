"""Draw many gamma variables at once, which make a Dirichlet distribution when they are divided by their sum.

A loop that rejects proposals would be slow on a vector unit, so each draw is a quantile. For a shape a and a
normal variable z, √a·log(quantile/a) is a smooth function of z and 1/√a, and a polynomial stands in for it.
The distribution function is then right to within 10⁻⁴ for every shape from 1 up.
"""

import math
from collections.abc import Sequence
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaincinv, ndtr

from jaxrb.base.arrays import Floats

# The degrees of the polynomial, in 1/√a and in z.
_DEGREES = (4, 7)
# A uniform variable with 23 bits gives no z beyond this.
_LARGEST_Z = 5.3


def gamma(shape: Array, random_bits: Array) -> Array:
    """Return a float32 gamma variable for each `shape` of 1 or more, from as many uint32 `random_bits`."""
    uniform = ((random_bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
    normal = math.sqrt(2) * lax.erf_inv(2 * uniform - 1)
    width = lax.rsqrt(shape)
    in_normal = [_polynomial(row, normal) for row in _coefficients().tolist()]
    return shape * jnp.exp(width * _polynomial(in_normal, width))


def _polynomial(coefficients: Sequence[Array | float], variable: Array) -> Array:
    result = jnp.zeros_like(variable) + coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * variable + coefficient
    return result


@cache
def _coefficients() -> Floats:
    """Fit the polynomial by least squares, with most weight where draws are likely."""
    width, normal = np.meshgrid(np.linspace(0.01, 1, 40), np.linspace(-_LARGEST_Z, _LARGEST_Z, 100))
    target = np.log(gammaincinv(width**-2, ndtr(normal)) * width**2) / width
    weight = np.exp(-(normal**2) / 4).ravel()
    terms = np.polynomial.polynomial.polyvander2d(width.ravel(), normal.ravel(), _DEGREES)
    fitted = np.linalg.lstsq(terms * weight[:, None], target.ravel() * weight)[0]
    return fitted.reshape(np.add(_DEGREES, 1))

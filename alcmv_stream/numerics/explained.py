"""How much of some data a free dipole at each voxel explains, beyond what other dipoles already do."""

from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.simd import LANES, fill, store
from alcmv_stream.numerics.tiles import outer, project_three
from alcmv_stream.results import Array

_RIDGE = 2e-5  # above float32's rounding: a voxel that the others already span then explains nothing


@kernel
def explained(tiles: Array, vectors: Array, n_taken: int, out: Array) -> None:
    """`tiles` hold orthonormal Q. `vectors` are `n_taken` orthonormal rows U, then rows F that are orthogonal to U.

    Both counts are multiples of 3. out = trace(B⁻¹·A), with B = I - (Q·Uᵀ)(Q·Uᵀ)ᵀ and A = (Q·Fᵀ)(Q·Fᵀ)ᵀ.
    """
    rank = vectors.shape[1]
    zero, one = fill(0.0), fill(1 + _RIDGE)
    for t in range(len(tiles)):
        a, b = (zero, zero, zero, zero, zero, zero), (one, one, one, zero, zero, zero)
        for j in range(0, len(vectors), 3):
            for p in project_three(tiles, t * tiles.shape[1] * LANES, vectors, j * rank, rank, 0):
                if j < n_taken:
                    b = outer(b, p, (zero - p[0], zero - p[1], zero - p[2]))
                else:
                    a = outer(a, p, p)
        # B = L·D·Lᵀ, which stays accurate where B is nearly singular and its adjugate does not.
        yx, zx = b[3] / b[0], b[4] / b[0]
        dy = b[1] - yx * b[3]
        zy = (b[5] - yx * b[4]) / dy
        dz = b[2] - zx * b[4] - zy * zy * dy
        xy, xz = a[3] - yx * a[0], a[4] - zx * a[0]
        yy = a[1] - yx * (a[3] + xy)
        yz = a[5] - yx * a[4] - zx * xy
        zz = a[2] - zx * (a[4] + xz) - zy * (2.0 * yz - zy * yy)
        store(out, t * LANES, a[0] / b[0] + yy / dy + zz / dz)

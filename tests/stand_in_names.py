"""What the stand-in lets through: names that CuPy has, with the arguments that it takes.

Arguments after a * are given by keyword. tests/test_gpu_extra.py checks all against CuPy itself.
"""

# ruff: noqa: SIM905


def _table(text):
    entries = (each.strip().rstrip(")").split("(") for each in text.split(")") if each.strip())
    return {name: arguments.split() for name, arguments in entries}


# Shared with NumPy as they are.
CONSTANTS = """
    bool_ int8 int16 int32 int64 intp uint8 uint16 uint32 uint64 float32 float64 complex64
    complex128 dtype finfo iinfo issubdtype promote_types integer signedinteger unsignedinteger
    floating complexfloating number e inf nan newaxis pi
""".split()

# Each takes its operands, `out` and `dtype`.
UFUNCS = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and bitwise_or
    bitwise_xor ceil conj conjugate cos divide equal exp floor floor_divide greater greater_equal
    invert isfinite isnan left_shift less less_equal log logical_and logical_not logical_or maximum
    minimum multiply negative not_equal power reciprocal remainder right_shift rint sign sin sqrt
    square subtract
""".split()

FUNCTIONS = _table("""
    array(obj dtype copy order) asarray(a dtype order) asnumpy(a * order)
    ascontiguousarray(a dtype) asfortranarray(a dtype) copy(a order) copyto(dst src casting)
    zeros(shape dtype order) ones(shape dtype order) empty(shape dtype order)
    full(shape fill_value dtype order) eye(N M k dtype order) identity(n dtype)
    arange(start stop step dtype) linspace(start stop num endpoint * dtype)
    zeros_like(a dtype order * shape) ones_like(a dtype order * shape)
    empty_like(prototype dtype order * shape) full_like(a fill_value dtype order * shape)
    reshape(a newshape order) ravel(a order) transpose(a axes) swapaxes(a axis1 axis2)
    moveaxis(a source destination) squeeze(a axis) expand_dims(a axis) broadcast_to(array shape)
    concatenate(tup axis out * dtype) stack(tup axis out * dtype) hstack(tup * dtype)
    vstack(tup * dtype) split(ary indices_or_sections axis) flip(a axis) roll(a shift axis)
    repeat(a repeats axis) tile(A reps) take(a indices axis out) take_along_axis(a indices axis)
    where(condition x y) triu(m k) tril(m k) diag(v k) diagonal(a offset axis1 axis2)
    fill_diagonal(a val) trace(a offset axis1 axis2 dtype out) real(val) imag(val)
    sum(a axis dtype out keepdims) prod(a axis dtype out keepdims) mean(a axis dtype out keepdims)
    max(a axis out keepdims) min(a axis out keepdims) any(a axis out keepdims)
    all(a axis out keepdims) cumsum(a axis dtype out) argmax(a axis) argmin(a axis)
    sort(a axis kind) argsort(a axis kind) searchsorted(a v side sorter) nonzero(a) flatnonzero(a)
    count_nonzero(a axis) clip(a a_min a_max out) diff(a n axis) round(a decimals out)
    allclose(a b rtol atol) matmul(x1 x2 out) dot(a b out) tensordot(a b axes) outer(a b out)
    vdot(a b)
""")

LINALG = _table("""
    inv(a) solve(a b) cholesky(a) eigh(a UPLO) eigvalsh(a UPLO) qr(a mode) pinv(a rcond)
    svd(a full_matrices compute_uv) norm(x ord axis keepdims)
""")

VIEWS = "T mT real imag".split()
DESCRIPTIONS = "shape dtype ndim size nbytes itemsize strides flags".split()

METHODS = _table("""
    get(* order) item() tolist() astype(dtype order * copy) copy(order) view(dtype) fill(value)
    swapaxes(axis1 axis2) flatten(order) ravel(order) squeeze(axis) take(indices axis out)
    repeat(repeats axis) diagonal(offset axis1 axis2) trace(offset axis1 axis2 dtype out)
    conj() conjugate() dot(b out) nonzero() argmax(axis) argmin(axis) clip(min max out)
    sum(axis dtype out keepdims) prod(axis dtype out keepdims) mean(axis dtype out keepdims)
    max(axis out keepdims) min(axis out keepdims) any(axis out keepdims) all(axis out keepdims)
    cumsum(axis dtype out)
""")

# Each has a reflected and an in-place form.
ARITHMETIC = "add sub mul truediv floordiv mod pow and or xor lshift rshift".split()
OPERATORS = "eq ne lt le gt ge neg pos abs invert".split()

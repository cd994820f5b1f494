"""A stand-in for CuPy, which computes with NumPy and is at least as strict as a GPU.

It refuses implicit conversion to NumPy, host arrays as operands or indices, and whatever
stand_in_names.py does not list. It counts every transfer and the time of its own calls. Its cuBLAS
and its kernels are in stand_in_blas.py.
"""

import os
import sys
import threading
import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import wraps
from operator import attrgetter
from pathlib import Path
from types import ModuleType, SimpleNamespace

import array_api_compat
import numpy as np
import stand_in_blas
import stand_in_names as names
from dask.sizeof import sizeof

from qsgw_dask.device.cache import CACHE

MEMORY = 40 * 10**9
_PLUMBING = {"stand_in.py", "backend.py", "cache.py", "_aliases.py", "_internal.py", "_linalg.py"}


@dataclass
class Transfers:
    """A download is anything that makes the host wait for the device.

    `sites` counts both kinds by ("upload" or "download", "file:function") of the caller.
    """

    uploads: int = 0
    upload_bytes: int = 0
    downloads: int = 0
    download_bytes: int = 0
    sites: Counter = field(default_factory=Counter, repr=False)

    def add(self, kind, size):
        vars(self)[f"{kind}s"] += 1
        vars(self)[f"{kind}_bytes"] += size
        frame = sys._getframe()
        while Path(frame.f_code.co_filename).name in _PLUMBING and frame.f_back:
            frame = frame.f_back
        self.sites[kind, f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_qualname}"] += 1


_gpu = SimpleNamespace(qpoints=Transfers())
_errors, _thread = threading.local(), threading.local()


@contextmanager
def stand_in_gpu():
    """`import cupy` and `import cupyx` give the stand-in, in this process; yields its Transfers."""
    hidden, before = _take_modules(), vars(_gpu).copy()
    sys.modules.update(_MODULES)
    _gpu.transfers = Transfers()
    try:
        yield _gpu.transfers
    finally:
        _take_modules()
        sys.modules.update(hidden)
        vars(_gpu).update(before)
        CACHE.clear()
        CACHE.budget = 0


def stand_in_for_children(folder, monkeypatch):
    """Processes spawned from here on import the stand-in as CuPy."""
    for name in ("cupy", "cupyx"):
        (folder / f"{name}.py").write_text("import stand_in\nstand_in.install()\n")
    monkeypatch.syspath_prepend(folder)


def install():
    _gpu.transfers = Transfers()
    sys.modules.update(_MODULES)


def device_time():
    """The processor time that this thread has spent in a device's calls."""
    return getattr(_thread, "seconds", 0.0)


def _timed(function):
    @wraps(function)
    def call(*arguments, **keywords):
        start, before = time.thread_time(), device_time()
        try:
            return function(*arguments, **keywords)
        finally:
            _thread.seconds = before + time.thread_time() - start

    return call


def _take_modules():
    """Forget CuPy, and the wrapper of it that array_api_compat has made."""
    vars(array_api_compat).pop("cupy", None)
    packages = ("cupy.", "cupyx.", "array_api_compat.cupy.")
    taken = [name for name in list(sys.modules) if f"{name}.".startswith(packages)]
    return {name: sys.modules.pop(name) for name in taken}


class ndarray:
    __slots__ = ("__weakref__", "_data")
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        self._data = data

    def __del__(self):
        """Giving a large array back to the system takes time, which a device's pool does not."""
        if max(self._data.nbytes, getattr(self._data.base, "nbytes", 0)) > 2**20:
            self._free()

    @_timed
    def _free(self):
        self._data = None

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit conversion of a device array to NumPy; use .get()")

    def __array_function__(self, function, *rest):
        raise TypeError(f"numpy.{function.__name__} was given a device array")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    @_timed
    def __getitem__(self, index):
        return _wrap(self._data[_index(index)])

    @_timed
    def __setitem__(self, index, value):
        self._data[_index(index, waits=np.ndim(_operand(value)) > 0)] = _operand(value)

    @_timed
    def __matmul__(self, other):
        return _wrap(self._data @ _operand(other))

    def __rmatmul__(self, other):
        return _wrap(_operand(other) @ self._data)

    def __reduce__(self):
        return _upload, (self.get(),)

    def __repr__(self):
        return f"device {self._data!r}"

    @_timed
    def reshape(self, *shape, order="C"):
        return _wrap(self._data.reshape(*_unwrap(shape), order=order))

    @_timed
    def transpose(self, *axes):
        return _wrap(self._data.transpose(*_unwrap(axes)))

    @property
    def data(self):
        return SimpleNamespace(ptr=self._data.ctypes.data)

    @property
    def device(self):
        return Device()


class Device(nullcontext):
    id = 0
    mem_info = (MEMORY, MEMORY)

    def synchronize(self):
        _gpu.transfers.add("download", 0)


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"status {status}")
        self.status = status


def _visible():
    return (os.environ.get("CUDA_VISIBLE_DEVICES") or "0").split(",")


sizeof.register(ndarray, lambda array: array.nbytes)


def _wrap(value):
    """Even a single number stays on the device."""
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_wrap, value))
    return value


def _unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError(f"a host array of shape {value.shape} is mixed with device arrays")
    if type(value) in (tuple, list):
        return type(value)(map(_unwrap, value))
    return value._data if isinstance(value, ndarray) else value


def _operand(value):
    if isinstance(value, list | tuple | range):
        raise TypeError(f"a host {type(value).__name__} is mixed with device arrays")
    return _unwrap(value)


def _index(index, waits=True):
    parts = tuple(map(_operand, index if isinstance(index, tuple) else (index,)))
    # The size of what a mask selects must come back to the host.
    if waits and any(isinstance(each, np.ndarray) and each.dtype == bool for each in parts):
        _gpu.transfers.add("download", 8)
    return parts if any(each is ... for each in parts) else (*parts, ...)


@_timed
def _upload(source, dtype=None, copy=True, order=None):
    parts = source if isinstance(source, list | tuple) else [source]
    if any(isinstance(each, ndarray) for each in parts):
        data = np.array(_unwrap(source), dtype, copy=copy or None, order=order)
        return source if data is getattr(source, "_data", None) else ndarray(data)
    data = np.array(source, dtype, order=order)
    if data.dtype.kind not in "biufc":
        raise ValueError(f"a device cannot hold {data.dtype}")
    _gpu.transfers.add("upload", data.nbytes)
    return ndarray(data)


def _download(convert):
    @_timed
    def download(array, **keywords):
        _gpu.transfers.add("download", array.nbytes)
        return convert(array._data, **keywords)

    return download


def _asnumpy(array, order="C"):
    return array.get(order=order) if isinstance(array, ndarray) else np.asarray(array, order=order)


def _raw_kernel(code, name):
    def launch(grid, block, arguments):
        stand_in_blas.KERNELS[name](grid, block, *_unwrap(arguments))

    return _timed(launch)


def _waiting(function):
    """For a result whose size depends on the data."""

    def call(*arguments):
        _gpu.transfers.add("download", 8)
        return function(*arguments)

    return call


def _where(condition, *choices):
    return np.where(condition, *choices) if choices else _waiting(np.nonzero)(condition)


def _add_at(table, position, values):
    if table.dtype.kind == "c":
        raise TypeError("CuPy's add.at takes no complex numbers")
    np.add.at(table, position, values)


def _spoiled(function):
    """CuPy's pool hands out used memory, so `empty` is never zero by luck."""

    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        result.fill(np.nan if result.dtype.kind in "fc" else 111)
        return result

    return call


@contextmanager
def _errstate(*, linalg):
    if linalg not in ("ignore", "raise"):
        raise NotImplementedError(linalg)
    before, _errors.linalg = getattr(_errors, "linalg", "ignore"), linalg
    try:
        yield
    finally:
        _errors.linalg = before


def _factorising(function):
    """CuPy fetches the status of a factorisation only inside `errstate(linalg="raise")`."""

    def call(*arrays):
        if getattr(_errors, "linalg", "ignore") == "raise":
            _gpu.transfers.add("download", 4)
            return function(*arrays)
        try:
            return function(*arrays)
        except np.linalg.LinAlgError:
            return np.full(arrays[-1].shape, np.nan, np.result_type(*arrays))

    def checked(a, *b):
        if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
            raise np.linalg.LinAlgError("the matrices must be square")
        if b and b[0].ndim > 1 and a.shape[:-1] != b[0].shape[:-1]:
            raise ValueError("CuPy's solve does not broadcast a stack of matrices")
        return call(a, *b)

    return checked


def _on_device(function, convert=_unwrap):
    @_timed
    def call(*arguments, **keywords):
        given = {name: convert(value) for name, value in keywords.items()}
        result = function(*map(convert, arguments), **given)
        same = (each for each in (*arguments, *keywords.values()) if isinstance(each, ndarray))
        return next((each for each in same if each._data is result), _wrap(result))

    return call


def _taking(name, parameters, function):
    """`function`, for these parameters only."""
    positional = [*parameters, "*"].index("*")

    def call(*arguments, **keywords):
        if len(arguments) > positional or not set(keywords) <= set(parameters):
            raise TypeError(f"on a device, {name} takes only ({', '.join(parameters)})")
        return function(*arguments, **keywords)

    return call


def _operator(name):
    return _on_device(getattr(np.ndarray, f"__{name}__"), _operand)


def _attribute(name):
    def assign(array, value):
        setattr(array._data, name, _unwrap(value))

    if name in names.DESCRIPTIONS:
        return property(attrgetter(f"_data.{name}"))
    return property(lambda array: _wrap(getattr(array._data, name)), assign)


def _fill_in_array():
    special = {
        "get": _download(lambda data, order="C": data.copy(order)),
        "item": _download(np.ndarray.item),
        "tolist": _download(np.ndarray.tolist),
        "nonzero": _on_device(_waiting(np.nonzero)),
        "dot": _on_device(np.dot, _operand),
        "take": _on_device(np.take, _operand),
    }
    for name, parameters in names.METHODS.items():
        method = special.get(name) or _on_device(getattr(np.ndarray, name))
        setattr(ndarray, name, _taking(name, ["self", *parameters], method))
    for name in names.VIEWS + names.DESCRIPTIONS:
        setattr(ndarray, name, _attribute(name))
    forms = [form + name for name in names.ARITHMETIC for form in ("", "r", "i")]
    for name in forms + names.OPERATORS:
        setattr(ndarray, f"__{name}__", _operator(name))
    for kind in (bool, int, float, complex):
        setattr(ndarray, f"__{kind.__name__}__", _download(kind))


def _module(name, **contents):
    module = ModuleType(name)
    vars(module).update(contents, __all__=list(contents), __path__=[])
    return module


def _functions(table, source, special):
    return {
        name: _taking(name, parameters, special.get(name) or _on_device(getattr(source, name)))
        for name, parameters in table.items()
    }


def _make_modules():
    special = {
        "array": _upload,
        "asarray": lambda a, dtype=None, order=None: _upload(a, dtype, False, order),
        "asnumpy": _asnumpy,
        "empty": _on_device(_spoiled(np.empty)),
        "empty_like": _on_device(_spoiled(np.empty_like)),
        "nonzero": _on_device(_waiting(np.nonzero)),
        "flatnonzero": _on_device(_waiting(np.flatnonzero)),
        "where": _on_device(_where, _operand),
        "take": _on_device(np.take, _operand),
        "matmul": _on_device(np.matmul, _operand),
        "dot": _on_device(np.dot, _operand),
    }
    ufuncs = {}
    for name in names.UFUNCS:
        ufunc = getattr(np, name)
        parameters = [*["x1", "x2"][: ufunc.nin], "out", "*", "dtype"]
        ufuncs[name] = _taking(name, parameters, _on_device(ufunc, _operand))
    ufuncs["add"].at = _on_device(_add_at, _operand)
    silent = {
        name: _on_device(_factorising(getattr(np.linalg, name)), _operand)
        for name in ("inv", "solve", "cholesky")
    }
    linalg = _functions(names.LINALG, np.linalg, silent)
    # array_api_compat imports lstsq and the fft package, which no kernel may use.
    linalg = _module("cupy.linalg", LinAlgError=np.linalg.LinAlgError, lstsq=None, **linalg)
    runtime = _module(
        "cupy.cuda.runtime",
        CUDARuntimeError=CUDARuntimeError,
        driverGetVersion=lambda: 12090,
        getDeviceCount=lambda: len(_visible()),
        getDeviceProperties=lambda index: {
            "name": b"stand-in",
            "totalGlobalMem": MEMORY,
            "uuid": _visible()[index].encode(),
        },
    )
    device = _module("cupy.cuda.device", Device=Device, get_cublas_handle=lambda: 1)
    products = {name: _timed(each) for name, each in stand_in_blas.PRODUCTS.items()}
    cuda = _module("cupy.cuda", Device=Device, device=device, runtime=runtime)
    cuda.cublas = SimpleNamespace(**products)
    pool = SimpleNamespace(free_all_blocks=lambda: None, total_bytes=lambda: 0, get_limit=lambda: 0)
    cupy = _module(
        "cupy",
        ndarray=ndarray,
        linalg=linalg,
        fft=_module("cupy.fft"),
        cuda=cuda,
        RawKernel=_raw_kernel,
        get_default_memory_pool=lambda: pool,
        einsum=_on_device(
            lambda *operands, optimize=False: np.einsum(*operands, optimize=optimize)
        ),
        **{name: getattr(np, name) for name in names.CONSTANTS},
        **_functions(names.FUNCTIONS, np, special),
        **ufuncs,
    )
    modules = cupy, linalg, cupy.fft, cuda, device, runtime, _module("cupyx", errstate=_errstate)
    return {each.__name__: each for each in modules}


_fill_in_array()
_MODULES = _make_modules()

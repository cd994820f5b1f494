"""What `qsgw plan` gives for the inputs in examples/cluster, beside the paper's table of sizes."""

from collections.abc import Sequence

from measure import EXAMPLES
from validation.runs import Folder, print_head, print_row

import qsgw_dask

_NAMES = "n_IBZ", "n_qp", "n_all", "n_pb"
# Those sizes, and Z and W in GiB of double precision: Obata, Kotani and Oda, "Efficient
# implementation of the quasiparticle self-consistent GW method on GPU", table of the settings.
PAPER_SIZES = {
    "InAs4GaSb4": (18, 287, 722, 2097, 6.47, 5.31),
    "InAs6GaSb6": (9, 428, 1090, 3139, 21.82, 11.89),
    "InAs8GaSb8": (9, 571, 1444, 4189, 51.47, 21.18),
    "InAs10GaSb10": (9, 713, 1808, 5231, 100.48, 33.03),
    "Ni2MnGa-10M": (14, 301, 670, 2479, 7.45, 7.42),
    "Ni2MnGa-14M": (14, 421, 940, 3471, 20.47, 14.54),
}


def report(_: Folder, names: Sequence[str]) -> None:
    print_head("", *_NAMES, "Z (GiB)", "W (GiB)", "disk (GB)")
    for name in names or PAPER_SIZES:
        plan = qsgw_dask.plan(EXAMPLES / "cluster" / f"{name}.toml", precision="double")
        sizes = plan["sizes"]
        ours = *(sizes[x] for x in _NAMES), *(round(sizes[f"{x}_bytes"] / 2**30, 1) for x in "zw")
        cells = (f"{x} ({round(y, 1)})" for x, y in zip(ours, PAPER_SIZES[name], strict=True))
        print_row(name, *cells, round(plan["disk"] / 1e9))

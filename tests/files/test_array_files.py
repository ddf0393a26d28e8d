import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from polyobs import InputError, LimitError, load_problem
from polyobs.files.mat_file import parse_mat

A = np.array([[0.5, 0.25], [0.0, 0.75]])
PLANT = {"A": A, "C": np.array([[1, 0]]), "E": [1.0, 2.0], "disturbance": 0.1, "initial_error": [[1], [2]]}


def check(problem):
    assert problem.A.tolist() == A.tolist() and problem.E.tolist() == [[1], [2]]
    assert problem.states == ("höhe", "v") and problem.design == {"method": "lifted", "memory": 5}
    assert problem.noise.support([[1], [-1]]).tolist() == [2, 1]
    assert problem.initial_error.support(np.eye(2)).tolist() == [1, 2]


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("names", [["höhe", "v"], np.array(["höhe", "v"], dtype=object)])
def test_mat(tmp_path, compressed, names):
    tables = {"noise": {"lower": -1, "upper": 2}, "design": {"method": "lifted", "memory": 5.0}}
    more = {"A": csc_array(A), "states": names, "B": np.zeros((0, 0)), "continuous": False}
    savemat(tmp_path / "p.mat", PLANT | tables | more, do_compression=compressed)
    check(load_problem(tmp_path / "p.mat"))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    tables = {"noise.lower": -1, "noise.upper": 2, "design.method": "lifted", "design.memory": 5}
    save(tmp_path / "p.npz", **PLANT, **tables, states=["höhe", "v"], continuous=False)
    check(load_problem(tmp_path / "p.npz"))


def test_a_big_endian_file_with_whole_numbers_packed_as_bytes():
    body = struct.pack(">4I 2I2i HH4s HH4B", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"A", 4, 2, 1, 2, 3, 4)
    data = b" " * 124 + b"\1\0MI" + struct.pack(">2I", 14, len(body)) + body
    assert parse_mat(data, 1000)["A"].tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("count", [3, 8])
def test_a_sparse_logical_array_as_matlab_writes_it(count):
    def element(kind, data):
        return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)

    indices = [element(5, np.arange(size, dtype="<i4").tobytes()) for size in (count, count + 1)]
    head = element(6, struct.pack("<2I", 0x1205, count)) + element(5, struct.pack("<2i", count, count))
    body = head + element(1, b"C") + b"".join(indices) + element(9, b"\1" * count)
    assert parse_mat(b" " * 124 + b"\0\1IM" + element(14, body), 1000)["C"].tolist() == np.eye(count).tolist()


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "p.npz", **PLANT, noise={"lower": -1, "upper": 1})
    with pytest.raises(InputError, match="'noise' holds Python objects"):
        load_problem(tmp_path / "p.npz")


def test_what_is_not_a_problem_is_named(tmp_path):
    for more, cause in (({"A": A * 1j}, "'A' holds complex"), ({"nois": 1}, "did you mean 'noise'")):
        savemat(tmp_path / "p.mat", PLANT | more)
        with pytest.raises(InputError, match=cause):
            load_problem(tmp_path / "p.mat")
    (tmp_path / "p.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(InputError, match="-v7"):
        load_problem(tmp_path / "p.mat")


def npz_that_claims(path, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", header.getvalue())


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1.0


@pytest.mark.parametrize(
    "name, write",
    [
        ("p.npz", lambda path: np.savez_compressed(path, A=np.zeros(2**22 + 1))),
        ("p.npz", lambda path: npz_that_claims(path, (10**6, 10**6))),
        ("p.npz", lambda path: npz_that_claims(path, (10**12, 0))),
        ("p.mat", lambda path: savemat(path, {"A": np.zeros(2**22 + 1)}, do_compression=True)),
        ("p.mat", lambda path: savemat(path, {"A": csc_array((10**9, 100))})),
        ("p.mat", lambda path: savemat(path, nested(30))),
    ],
)
def test_small_files_that_unpack_to_huge_ones_are_refused_in_little_memory(tmp_path, name, write):
    write(tmp_path / name)
    assert (tmp_path / name).stat().st_size < 10**5
    tracemalloc.start()
    try:
        with pytest.raises(LimitError):
            load_problem(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()

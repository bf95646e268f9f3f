"""Reading the matrices of finite-element programs."""

import gzip

import h5py
import numpy as np
import pytest
from scipy import io, linalg, sparse

import jaxsid as sid
from jaxsid import elements as el

K = np.array([[200.0, -100, 0], [-100, 150, -50], [0, -50, 50]])
ABAQUS = """\
1,1, 1,1,  1.000000000000000e+36
2,1, 1,1, -1.000000000000000e+02
2,1, 2,1,  2.000000000000000e+02
10,1, 2,1, -1.000000000000000e+02
10,1, 10,1,  1.500000000000000e+02
10,6, 10,1, -5.000000000000000e+01
10,6, 10,6,  5.000000000000000e+01
"""
SUBSTRUCTURE = """\
** ELEMENT NUMBER       0 STEP NUMBER        2 INCREMENT NUMBER        1
** ELEMENT TYPE  Z1
*USER ELEMENT, NODES=         2, LINEAR
** ELEMENT NODES
**         7,         9
          1
          2,          1,          6
*MATRIX,TYPE=STIFFNESS
 200.00000000000    ,
-100.00000000000    ,  150.00000000000
 0.0000000000000    , -50.000000000000    ,  50.000000000000
*MATRIX,TYPE=MASS
 1.0,
 0.0, 2.0
 0.0, 0.0, 3.0
"""


def written(path, text):
    path.write_text(text)
    return path


@pytest.mark.parametrize("form", [sparse.coo_array, np.array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market_plain_and_packed(tmp_path, form, symmetry):
    io.mmwrite(tmp_path / "K.mtx", form(K), symmetry=symmetry)
    (tmp_path / "K.mtx.gz").write_bytes(gzip.compress((tmp_path / "K.mtx").read_bytes()))
    for name in ("K.mtx", "K.mtx.gz"):
        found = sid.read_matrices(tmp_path / name)
        assert (found["K"].toarray() == K).all()
        assert found.dofs == ("1", "2", "3")


def test_matlab_sparse_integer_and_nested(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [sparse.csc_array(K), sparse.csc_array(2 * K)]
    contents = {"K": sparse.csc_array(K), "small": np.uint8([[200, 0], [0, 200]]), "f": [1.0, 2.0]}
    io.savemat(tmp_path / "model.mat", contents | {"model": {"M": np.eye(3)}, "parts": cells})
    found = sid.read_matrices(tmp_path / "model.mat")
    assert set(found) == {"K", "small", "model.M", "parts[0]", "parts[1]"}
    assert (found["parts[1]"].toarray() == 2 * K).all()
    assert (found["small"] + found["small"])[0, 0] == 400
    assert "M" not in found
    with pytest.raises(sid.InputError, match=r"model\.M"):
        found["M"]


def test_matlab_73(tmp_path):
    matrix, path = sparse.csc_array(np.triu(K)), tmp_path / "model.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["dense"] = np.triu(K).T
        file.create_group("K").update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        file["K"].attrs["MATLAB_sparse"] = 3
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    found = sid.read_matrices(path)
    assert all((found[name].toarray() == np.triu(K)).all() for name in ("K", "dense"))


def test_abaqus_files_join_by_their_labels_and_penalties_are_supports(tmp_path):
    k = sid.read_matrices(written(tmp_path / "job_STIF2.mtx", ABAQUS))
    masses = "1,1, 1,1, 1.0\r\n2,1, 2,1, 1.0\r\n10,1, 10,1, 2.0D+00\r\n"
    m = sid.read_matrices(written(tmp_path / "job_MASS2.mtx", masses))
    assert k.dofs == ("1.x", "2.x", "10.x", "10.rz")
    model = sid.Structure([el.Matrices(k.dofs, K=k["K"], scale="e"), el.Matrices(m.dofs, M=m["M"])])
    assert model.dofs == k.dofs[1:]
    squares = linalg.eigvalsh(3 * np.array([[200, -100], [-100, 100]]), np.diag([1, 2]))
    assert sid.modes(model, {"e": 3}).frequencies == pytest.approx(np.sqrt(squares) / (2 * np.pi))


def test_abaqus_coordinates_and_substructures(tmp_path):
    lines = "".join(f"{i + 1} {j + 1} {K[i, j]:e}\n" for i, j in zip(*K.nonzero(), strict=True))
    assert (sid.read_matrices(written(tmp_path / "a.mtx", lines))["a"].toarray() == K).all()
    found = sid.read_matrices(written(tmp_path / "part.mtx", SUBSTRUCTURE))
    assert found.dofs == ("7.x", "9.x", "9.rz")
    assert (found["K"].toarray() == K).all()
    assert (found["M"].diagonal() == [1, 2, 3]).all()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("form", ["dense", "bigmat"])
def test_op4_as_pyyeti_writes_it(tmp_path, binary, form):
    from pyyeti.nastran import op4

    op4.write(str(tmp_path / "m.op4"), ["kaa", "maa"], [K, np.eye(3)], binary=binary, sparse=form)
    assert (sid.read_matrices(tmp_path / "m.op4")["kaa"].toarray() == K).all()


def test_nastrans_own_file_gives_a_free_structure_with_a_singular_mass(data):
    found = sid.read_matrices(data / "formats" / "inboard_mk.op4")
    model = sid.Structure([el.Matrices(found.dofs, M=found["mxx"], K=found["kxx"])])
    m, k = found["mxx"].toarray(), found["kxx"].toarray()
    squares = 1 / linalg.eigvalsh(m, k + 100 * m)[::-1][6:10] - 100
    hertz = sid.modes(model, {}, count=10).frequencies
    assert hertz == pytest.approx([*[0] * 6, *np.sqrt(squares) / (2 * np.pi)], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ABAQUS[:-9], "cut short"),
        (ABAQUS + ABAQUS, "twice"),
        (ABAQUS.replace("-5.000000000000000e+01", "nan"), "not finite"),
        (SUBSTRUCTURE[:-15], "has 3 values"),
        (SUBSTRUCTURE * 2, "single elements"),
        ("time,a\n0,1\n0.1,2\n", "none of Matrix Market"),
        ("0,1,2\n0.1,2,3\n", "none of Matrix Market"),
        ("1 1 2.0\n99999999999 1 1.0\n", "limit"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1\n", "only the places"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1.0\n", "incomplete"),
        ("%%MatrixMarket matrix coordinate real general\n3 2 1\n1 1 1.0\n", "no square"),
    ],
)
def test_faulty_files_are_refused(tmp_path, text, message):
    with pytest.raises(sid.InputError, match=message):
        sid.read_matrices(written(tmp_path / "bad.mtx", text))

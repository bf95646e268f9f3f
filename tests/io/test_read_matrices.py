"""Reading the matrices of finite-element programs."""

import gzip
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from instrument_files import rows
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


def test_abaqus_internal_nodes_do_not_move_with_the_base(tmp_path):
    """A steady unit acceleration bends it by K⁻¹ M r, where r is one at translations only."""
    names = ["-1,1", "-1,2", "3,1"]
    m = np.array([[0.2, -0.1, 0.3], [-0.1, 0.2, -0.4], [0.3, -0.4, 2.0]])
    files = [
        written(
            tmp_path / f"job_{kind}1.mtx",
            "".join(
                f"{names[i]}, {names[j]}, {matrix[i, j]:.15e}\n"
                for i, j in zip(*np.tril_indices(3), strict=True)
            ),
        )
        for kind, matrix in (("STIF", K + 100 * np.eye(3)), ("MASS", m))
    ]
    stiffness, mass = map(sid.read_matrices, files)
    matrices = el.Matrices(stiffness.dofs, K=stiffness["K"], M=mass["M"])
    model = sid.Structure([matrices, el.BaseAcceleration("g")])
    response = sid.frequency_response(model, {}, [1e-6]).select(outputs="3.x")
    expected = -np.linalg.solve(K + 100 * np.eye(3), m @ [0, 0, 1])[2]
    assert response.values[0, 0, 0] == pytest.approx(expected)


def test_abaqus_internal_nodes_that_are_all_numbered_zero_get_distinct_names(tmp_path):
    text = SUBSTRUCTURE.replace("NODES=         2", "NODES= 3").replace("7,         9", "7, 0, 0")
    found = sid.read_matrices(
        written(tmp_path / "a.mtx", text.replace("          2,          1,          6\n", ""))
    )
    assert found.dofs == ("7.x", "-1.x", "-2.x")
    assert (found["K"].toarray() == K).all()


def test_an_unsymmetric_substructure_is_read_whole(tmp_path):
    text = SUBSTRUCTURE.replace("LINEAR", "LINEAR, UNSYM").partition("*MATRIX")[0]
    text += "*MATRIX,TYPE=STIFFNESS\n" + rows(*K) + "*MATRIX,TYPE=MASS\n1.0,\n0.0, 2.0\n0, 0, 3\n"
    found = sid.read_matrices(written(tmp_path / "a.mtx", text))
    assert (found["K"].toarray() == K).all()
    assert (found["M"].toarray() == np.diag([1, 2, 3])).all()


def test_dmig_as_pyyeti_writes_it(tmp_path):
    from pyyeti.nastran import bulk

    labels = pd.MultiIndex.from_tuples([(7, 3), (9, 1), (9, 6)], names=["id", "dof"])
    bulk.wtdmig(str(tmp_path / "k.pch"), {"kaax": pd.DataFrame(K, labels, labels)})
    found = sid.read_matrices(tmp_path / "k.pch")
    assert found.dofs == ("7.z", "9.x", "9.rz")
    assert (found["kaax"].toarray() == K).all()


@pytest.mark.parametrize("named", ["job.sti", "job.mas", "job.dof"])
def test_calculix_gives_both_matrices_and_their_rows_and_can_be_shaken_along_z(tmp_path, named):
    upper = list(zip(*np.triu_indices(3), strict=True))
    for suffix, matrix in (("sti", K), ("mas", np.diag([1.0, 2, 3]))):
        lines = (f"{i + 1} {j + 1}  {matrix[i, j]:.13e}\n" for i, j in upper)
        written(tmp_path / f"job.{suffix}", "".join(lines))
    written(tmp_path / "job.dof", "4.3\n8.3\n8.1\n")
    found = sid.read_matrices(tmp_path / named)
    assert found.dofs == ("4.z", "8.z", "8.x")
    matrices = el.Matrices(found.dofs, K=found["K"], M=found["M"])
    model = sid.Structure([matrices, el.BaseAcceleration("g", direction="z")])
    steady = sid.frequency_response(model, {}, [1e-6]).values[0, :, 0]
    np.testing.assert_allclose(steady, -np.linalg.solve(K, [1, 2, 0]), rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "1 1 30e2\n2 1 -10e2\n2 2 20e2\n",  # which starts as an OP4 file does
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 3e3\n2 1 -1e3\n2 2 2e3",
    ],
)
def test_small_files_are_read(tmp_path, text):
    [matrix] = sid.read_matrices(written(tmp_path / "a_STIF1.mtx", text)).values()
    assert matrix.toarray().tolist() == [[3000, -1000], [-1000, 2000]]


def test_a_huge_empty_matrix_is_refused_before_it_takes_memory(tmp_path):
    text = "%%MatrixMarket matrix coordinate real general\n9000000 9000000 1\n1 1 1.0\n"
    path = written(tmp_path / "a.mtx", text)
    tracemalloc.start()
    with pytest.raises(sid.InputError, match="9,000,000 rows, and the limit"):
        sid.read_matrices(path)
    largest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert largest < 2e7


def test_an_ansys_file_is_named_with_the_way_to_convert_it(tmp_path):
    (tmp_path / "job.full").write_bytes(np.int32([100, 0, 4, -1, 120000, 20260304] * 20).tobytes())
    with pytest.raises(sid.InputError, match=r"ANSYS.*EXPORT"):
        sid.read_matrices(tmp_path / "job.full")

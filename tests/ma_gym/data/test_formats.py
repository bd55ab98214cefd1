"""Arrays inside groups, cells and structs, in two parts, or too large."""

import os
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import textbook
import torch
from advice import advised

from ma_gym import Settings
from ma_gym.data.array_files import open_arrays, read_variable
from ma_gym.data.formats import reader

A, B, C, D = textbook.gaussian(np.random.default_rng(0), 4, 3, 5)


def cell(*rows):
    cells = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(cells.shape):
        cells[index] = rows[index[0]][index[1]]
    return cells


def structs(*matrices):
    return np.array([[(matrix, "text") for matrix in matrices]], [("H", object), ("note", object)])


NESTED = {
    "H": cell([A, C], [B, D]),
    "sim": {"name": "x", "H": B, "deep": {"sets": cell([np.empty((0, 0)), {"H": C}])}},
    "runs": structs(A, D),
    "H_r": A.real,
    "H_i": A.imag,
}


def save_v73(path, variables):
    """As MATLAB does: cells and the fields of struct arrays are references into #refs#."""

    def references(group, name, items):
        refs = file.require_group("#refs#")
        found = [put(refs, os.urandom(8).hex(), item).ref for item in items.T.flat]
        return group.create_dataset(
            name, data=np.reshape(found, items.T.shape), dtype=h5py.ref_dtype
        )

    def put(group, name, item):
        if isinstance(item, dict):
            made, kind = group.create_group(name), "struct"
            for key, value in item.items():
                put(made, key, value)
        elif isinstance(item, str):
            made, kind = group.create_dataset(name, data=[[ord(c)] for c in item]), "char"
        elif item.dtype.names:
            made, kind = group.create_group(name), "struct"
            for key in item.dtype.names:
                references(made, key, item[key])
        elif item.dtype == object:
            made, kind = references(group, name, item), "cell"
        else:
            pairs = np.rec.fromarrays([item.T.real, item.T.imag], names="real,imag")
            data = pairs if np.iscomplexobj(item) else item.T
            made, kind = group.create_dataset(name, data=data), "double"
        made.attrs["MATLAB_class"] = np.bytes_(kind)
        return made

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, item in variables.items():
            put(file, name, item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_compressed(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def read(path, variable):
    return read_variable(open_arrays(path), variable, "--variable")[0]


@pytest.mark.parametrize("save", [scipy.io.savemat, save_compressed, save_v73])
def test_matlabs_names_find_matlabs_arrays(save, tmp_path):
    save(path := tmp_path / "nested.mat", NESTED)
    expected = {
        "H{2}": B,
        "H{1, 2}": C,
        "sim.H": B,
        "sim(1).H": B,
        "sim.deep.sets{2}.H": C,
        "runs(2).H": D,
        "H_r,H_i": A,
        "H{:}": np.stack([A, B, C, D], axis=-1),
    }
    for variable, array in expected.items():
        assert np.array_equal(read(path, variable), array), variable
    for variable in ("H{0}", "H{5}", "H{3,1}", "sim.name", "H", "H_r,H_i,H_r", None):
        with pytest.raises(ValueError, match=r"(?s)counted from 1.*runs\(2\)\.H: \(3, 5\)"):
            read(path, variable)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_a_cell_of_single_numbers_is_the_array_that_it_looks_like(save, tmp_path):
    numbers, cells = A.copy(), np.empty(A.shape, object)
    numbers[0, 0] = 2
    for place, number in np.ndenumerate(numbers):
        cells[place] = np.array([[number if number.imag else number.real]])
    save(path := tmp_path / "cells.mat", {"H": cells})
    assert open_arrays(path).entries == {"H": (A.shape, True)}
    assert np.array_equal(read(path, None), numbers)
    save(path, {"options": cells, "G": B})
    assert np.array_equal(read(path, None), B)
    assert np.array_equal(read(path, "options"), numbers)


def test_scipys_files_from_real_matlab_read_as_scipy_reads_them():
    """They cover both byte orders and versions 4 to 7.3."""
    files = sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[4-7]*.mat"))
    if not files:
        pytest.skip("This SciPy has no test data.")
    arrays = {}
    for path in files:
        found = open_arrays(path)
        for name in (name for name, entry in found.entries.items() if entry):
            arrays[path.stem, name] = array = found.read(name)
            assert array.shape == found.entries[name].shape
    for version in ("6.1_SOL2", "7.4_GLNX86"):
        assert arrays[f"testcell_{version}", "testcell{4}"].tolist() == [[1, 2, 3]]
        assert arrays[f"teststruct_{version}", "teststruct.complexfield"].dtype.kind == "c"
    assert arrays["testhdf5_7.4_GLNX86", "testdouble"].shape == (1, 9)


@pytest.mark.parametrize("name", ["set.h5", "SET.HDF5"])
def test_hdf5_groups_keep_their_axes(name, tmp_path):
    with h5py.File(path := tmp_path / name, "w") as file:
        file["train/H"], file["train/re"], file["train/im"] = A, B.real, B.imag
        file["pairs"] = np.rec.fromarrays([C.real, C.imag], names="Re,Im")
        file["outside"] = h5py.ExternalLink("other.h5", "/H")
    for variable, array in {"train/H": A, "/train/H": A, "train.H": A, "pairs": C}.items():
        assert np.array_equal(read(path, variable), array)
    with pytest.raises(ValueError, match="outside: not a numeric array") as caught:
        read(path, None)
    assert np.array_equal(read(path, **advised(caught.value, "variable")), B)
    with pytest.warns(UserWarning, match="plain HDF5"):
        assert np.array_equal(read(path.rename(tmp_path / "renamed.mat"), "train/H"), A)


def test_a_matlab_file_is_known_by_its_content(tmp_path):
    save_v73(tmp_path / "renamed.h5", {"H": A})
    assert np.array_equal(read(tmp_path / "renamed.h5", None), A)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_tensors_are_read_and_nothing_else_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lazy = torch.tensor(A.conj(), requires_grad=True).conj()
    torch.save({"sets": [lazy, torch.ones(2, 2).bfloat16()], "seed": 1}, path := Path("h.pt"))
    assert np.array_equal(read(path, "sets/0"), A) and read(path, "sets/1").sum() == 4
    assert np.array_equal(Settings(channels=lazy).data.channels, [A])
    torch.save({"H": lazy, "more": Trap()}, path)
    with pytest.raises(ValueError, match="could run code"):
        read(path, "H")
    torch.save(Trap(), path, _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="bare pickle"):
        read(path, None)
    assert not Path("sprung").exists()


@pytest.mark.parametrize("axis", range(3))
def test_parts_lie_along_any_axis(axis, tmp_path):
    np.save(path := tmp_path / "h.npy", np.stack([A.real, A.imag], axis))
    with pytest.raises(ValueError, match="name their axis parts") as caught:
        Settings(channels=path)
    axes = advised(str(caught.value).split("It could be:")[1], "axes")
    assert np.array_equal(Settings(channels=path, **axes).data.channels, [A])
    with pytest.warns(UserWarning, match="only real numbers.*parts.*H_real,H_imag"):
        Settings(channels=path, axes=axes["axes"].replace("parts", "drops"))
    with pytest.raises(ValueError, match="needs real numbers"):
        Settings(channels=np.stack([A, B], axis), **axes)


def test_sizes_are_refused_from_the_headers(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", (10**6, 10**6), complex, chunks=(9, 9), compression="gzip")
    torch.save(torch.ones(1).expand(10**6, 10**6), tmp_path / "h.pt")
    scipy.io.savemat(tmp_path / "h.mat", {"H": cell([np.ones((3, 7))])})
    content = (tmp_path / "h.mat").read_bytes()
    huge = content[128:].replace(struct.pack("<II", 3, 7), struct.pack("<II", 10**6, 10**6))
    packed = zlib.compress(huge)
    (tmp_path / "h.mat").write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    for name in ("h.h5", "h.pt", "h.mat"):
        with pytest.raises(ValueError, match=f"{name} is too large"):
            read(tmp_path / name, None)


def test_what_is_read_as_a_whole_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_UNPACKED_BYTES", 10**5)
    save_compressed(tmp_path / "h.mat", {"sim": {"H": A, "log": np.zeros(10**5)}})
    torch.save({"H": torch.ones(2, 2), "log": torch.zeros(10**5)}, tmp_path / "plain.pt")
    with (
        zipfile.ZipFile(tmp_path / "plain.pt") as plain,
        zipfile.ZipFile(tmp_path / "h.pt", "w", zipfile.ZIP_DEFLATED) as small,
    ):
        for name in plain.namelist():
            small.writestr(name, plain.read(name))
    for name, variable in (("h.mat", "sim.H"), ("h.pt", "H")):
        assert (tmp_path / name).stat().st_size < 10**4
        with pytest.raises(ValueError, match="when it is unpacked"):
            read(tmp_path / name, variable)


def test_a_file_that_contains_itself_is_refused(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        group = file.create_group("a")
        group["again"] = group
    with pytest.raises(ValueError, match="holds too much"):
        read(tmp_path / "h.h5", None)

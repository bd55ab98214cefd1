"""NetCDF, and vectors of any array file as the columns of a table."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import textbook
from advice import advised

from ma_experiments.inspection import describe_file
from ma_gym import Settings
from ma_gym.data import array_files
from ma_gym.data.traces.reading import read_trace

X, Y, Z = np.array([[12, 15, 20, 30], [0, -9, 14, 2.5], [1.5] * 4])
NAN = np.nan
POINTS = [np.column_stack([X, Y, Z])]
H = textbook.gaussian(np.random.default_rng(0), 4, 8)


def save(path, version=1, **variables):
    """Each variable is an array, or an array and its attributes."""
    with scipy.io.netcdf_file(path, "w", version=version) as file:
        file._attributes["mode"] = "downlink"
        for name, item in variables.items():
            values, attributes = item if isinstance(item, tuple) else (item, {})
            for length in set(values.shape):
                file.dimensions.get(f"n{length}") or file.createDimension(f"n{length}", length)
            made = file.createVariable(name, values.dtype, [f"n{n}" for n in values.shape])
            made[:] = values
            for key, value in attributes.items():
                setattr(made, key, value)
    return path


def save_netcdf4(path, **variables):
    """Each variable is an array and its attributes, which are stored as NetCDF's library does."""
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = np.bytes_("version=2")
        for name, (values, attributes) in variables.items():
            file[name] = values
            for key, value in attributes.items():
                is_text = isinstance(value, str)
                file[name].attrs[key] = np.bytes_(value) if is_text else np.ravel(value)
    return path


def positions(path, **settings):
    return Settings(positions=path, use_heights=True, **settings).data.positions


@pytest.mark.parametrize("version", [1, 2])
def test_positions_come_from_x_y_and_z_in_their_units(tmp_path, version):
    packed = (Y * 2).astype("i2"), {"scale_factor": 0.5, "units": "metres"}
    others = {"room": np.array([1, 1, 2, 2], "i4"), "band": np.ones(3), "gain": np.ones(3)}
    path = save(tmp_path / "p.nc", version, **others, x=(X / 1e3, {"units": "km"}), y=packed, z=Z)
    np.testing.assert_allclose(positions(path), POINTS)
    assert positions(path, columns="drop=room").shape == (2, 2, 3)
    with pytest.warns(UserWarning, match="heights are ignored"):
        assert "Positions: x (km), y (metres), z in" in describe_file(path)


def test_a_matrix_of_positions_has_a_unit_too(tmp_path):
    path = save(tmp_path / "p.nc", ue=(POINTS[0] * 100, {"units": "cm"}))
    np.testing.assert_allclose(positions(path), POINTS)
    with pytest.raises(ValueError, match=r"unit of ue .* got 'degrees'"):
        positions(save(path, ue=(POINTS[0], {"units": "degrees"})))


def test_channels_and_positions_share_a_file(tmp_path):
    path = save(tmp_path / "scene.nc", H_re=H.real, H_im=H.imag, x=X, y=Y)
    flags = advised(describe_file(path), "variable")
    data = Settings(channels=path, positions=path, axes="users,antennas", **flags).data
    assert np.array_equal(data.channels, [H]) and np.array_equal(data.positions[0].T, [X, Y])


def test_a_trace_along_a_record_dimension(tmp_path):
    with scipy.io.netcdf_file(path := tmp_path / "t.nc", "w") as file:
        file.createDimension("frame", None)
        for name, unit, values in (
            ("time", "milliseconds since 2026-03-09", [0, 17, 33]),
            ("size", "bytes", [500, 600, 700]),
        ):
            made = file.createVariable(name, "i", ["frame"])
            made[:], made.units = values, unit
    trace = read_trace(path)
    np.testing.assert_allclose([trace.times_s, trace.bits], [[0, 0.017, 0.033], [4000, 4800, 5600]])
    assert "is a trace: one stream, 3 frames" in describe_file(path)


def test_vectors_are_columns_in_other_formats_too(tmp_path):
    vectors = {"x": X, "y": Y, "z": Z, "time_s": X, "bits": X}
    np.savez(tmp_path / "a.npz", **vectors)
    scipy.io.savemat(tmp_path / "a.mat", vectors)
    for path in (tmp_path / "a.npz", tmp_path / "a.mat"):
        assert np.array_equal(positions(path), POINTS)
        assert np.array_equal(read_trace(path).times_s, X)
    np.save(tmp_path / "a.npy", POINTS[0])
    with pytest.raises(ValueError, match="no vectors of times and sizes"):
        read_trace(tmp_path / "a.npy")


def test_a_missing_value_is_not_a_position(tmp_path):
    marks = {"_FillValue": -999.0, "missing_value": -9.0}
    path = save(tmp_path / "p.nc", x=X, y=(Y, marks), z=Z)
    with pytest.raises(ValueError, match=r"1 of its 4 users, first for user 1 .* --skip-missing"):
        positions(path)
    assert np.array_equal(positions(path, skip_missing=True)[0], POINTS[0][[0, 2, 3]])
    with pytest.warns(UserWarning, match="heights are ignored"):
        assert "--skip-missing leaves out 1 of the 4 users" in describe_file(path)


@pytest.mark.parametrize(("write", "suffix"), [(save, ".nc"), (save_netcdf4, ".h5")])
@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "right"),
    [
        ("f4", [1, 9.969209968386869e36], {}, [1, NAN]),
        ("f8", [1, 9.969209968386869e36], {}, [1, NAN]),
        ("i2", [1, -32767], {"scale_factor": 0.5}, [0.5, NAN]),
        ("i4", [1, -2147483647], {}, [1, NAN]),
        ("i1", [1, -127], {}, [1, -127]),
        ("i2", [1, -32767], {"_FillValue": np.int16(1)}, [NAN, -32767]),
        ("i2", [1, 2, 3, 4], {"_FillValue": 1, "missing_value": [2, 4]}, [NAN, NAN, 3, NAN]),
        ("f4", [1, -999.9], {"missing_value": np.float64(-999.9)}, [1, NAN]),
        ("i2", [1, -999], {"missing_value": "-999"}, [1, NAN]),
        ("i2", [0, 1, 5, 6], {"valid_range": [1, 5], "add_offset": 9.0}, [NAN, 10, 14, NAN]),
        ("f8", [0, 1, 6], {"valid_min": 1.0}, [NAN, 1, 6]),
        ("f8", [0, 1, 6], {"valid_max": 1.0}, [0, 1, NAN]),
        ("i1", [1, -56, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, NAN]),
        ("i2", [-3, -2, -32767], {"_Unsigned": "true", "valid_max": -3}, [65533, NAN, NAN]),
        ("i1", [1, -56], {"_Unsigned": "false"}, [1, -56]),
        ("i2", [4, -2], {"scale_factor": 0.25, "add_offset": 10.0}, [11, 9.5]),
    ],
)
def test_missing_and_packed_values_follow_the_conventions(
    tmp_path, write, suffix, kind, stored, attributes, right
):
    path = write(tmp_path / f"v{suffix}", v=(np.array(stored, kind), attributes))
    np.testing.assert_allclose(array_files.open_arrays(path).read("v"), right)


def test_netcdf4_has_units_and_dimensions_that_are_not_data(tmp_path):
    bare = np.zeros(4), {"NAME": "This is a netCDF dimension but not a netCDF variable.   4"}
    path = save_netcdf4(tmp_path / "p.h5", user=bare, ue=(POINTS[0] / 1e3, {"units": "km"}))
    for variable in (None, "/ue"):
        np.testing.assert_allclose(positions(path, variable=variable), POINTS)


def test_plain_hdf5_has_no_default_fill_value(tmp_path):
    with h5py.File(path := tmp_path / "samples.h5", "w") as file:
        file["v"], file["lost"] = np.array([1, -32767], "i2"), [1j, NAN]
    reader = array_files.open_arrays(path)
    assert reader.read("v").tolist() == [1, -32767]
    np.testing.assert_array_equal(reader.read("lost"), [1j, NAN])


def test_what_is_too_large_or_damaged_is_refused_before_it_is_read(tmp_path, monkeypatch):
    content = save(path := tmp_path / "p.nc", x=X, y=Y).read_bytes()
    huge = struct.pack(">i", 2**31 - 1)
    for damaged, message in (
        (content[:16] + huge + content[20:], "header would take over"),
        (content[:24] + huge + content[28:], "is damaged"),
        (content[:-9], "is damaged"),
        (b"", "is damaged"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            positions(path)
    path.write_bytes(content)
    monkeypatch.setattr(array_files, "_MAX_TABLE_ENTRIES", 7)
    with pytest.raises(ValueError, match="too large: the limit of a table is 7 entries"):
        positions(path)


def test_other_kinds_and_suffixes_are_named(tmp_path):
    with h5py.File(tmp_path / "new.nc", "w") as file:
        file["H"] = H
    with pytest.raises(ValueError, match=r"is NetCDF-4.* Give it the suffix \.h5"):
        Settings(channels=tmp_path / "new.nc")
    renamed = (tmp_path / "new.nc").rename(tmp_path / "new.h5")
    assert np.array_equal(Settings(channels=renamed, axes="users,antennas").data.channels, [H])
    with pytest.raises(ValueError, match=r"is NetCDF. Give it the suffix \.nc"):
        positions(save(tmp_path / "p.dat", x=X, y=Y))

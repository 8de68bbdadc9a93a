"""A file is written whole, or not at all."""

import arviz as az
import pytest
import xarray as xr

import inhmm_jax as inhmm
from inhmm_jax import files
from inhmm_jax.results.load import StoredFit
from tests.support.full_disk import full_disk
from tests.support.seven_points import MODEL, monthly_fit

pytestmark = pytest.mark.newest


def test_a_saved_fit_opens_as_it_was_even_if_saved_over_itself(tmp_path):
    idata, path = monthly_fit(), tmp_path / "fit.nc"
    inhmm.save(idata, str(path))
    opened = az.from_netcdf(path)
    inhmm.save(opened, path)
    for again in (opened, az.from_netcdf(path)):
        assert again.attrs == idata.attrs
        for name, group in StoredFit(idata).groups().items():
            xr.testing.assert_identical(StoredFit(again).group(name), group)


@pytest.mark.parametrize("kind", ["fit", "monitor"])
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path, kind):
    idata, path = monthly_fit(), tmp_path / "old.nc"
    save = inhmm.monitor(MODEL, idata).save if kind == "monitor" else lambda p: inhmm.save(idata, p)
    path.write_text("old")
    with pytest.raises(OSError, match=r"old\.nc could not be written"), full_disk():
        save(path)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


def test_files_are_replaced_together_and_keep_their_links_and_permissions(tmp_path):
    first, second, link = (tmp_path / name for name in ("first", "second", "link"))
    first.write_text("old")
    first.chmod(0o640)
    link.symlink_to(first)
    contents = {link: lambda file: file.write(b"new"), second: lambda file: file.write(bytes(9000))}
    with pytest.raises(OSError, match="second could not be written"), full_disk():
        files.write(contents)
    assert (first.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)
    files.write(contents)
    assert (first.read_text(), first.stat().st_mode & 0o777) == ("new", 0o640)
    assert link.is_symlink()


@pytest.mark.parametrize(("name", "cause"), [("", "not a file"), ("absent/fit.nc", "no folder")])
def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, name, cause):
    with pytest.raises(OSError, match=cause):
        inhmm.save(monthly_fit(), tmp_path / name)

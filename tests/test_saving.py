import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.persistence.archive import VERSION
from tests import saved_joint, saved_models, saved_panels
from tests.examples import documented_base
from tests.saved_fits import FIXTURES, carry_on, make_fits, write_prices


def test_load_then_update_equals_never_having_saved(tmp_path):
    for fit in make_fits().values():
        fit.save(tmp_path / "fit.bctx")
        loaded, unpickled = (
            bx.load(tmp_path / "fit.bctx", documented_base()()),
            pickle.loads(pickle.dumps(fit)),
        )
        assert loaded.model == fit.model
        assert carry_on(loaded) == carry_on(unpickled) == carry_on(fit)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.bctx"]


def tolerance(name, version):
    """Iterative estimates stop within their own. 0.1.0 recorded some small volatility nodes stalled near a bound."""
    return 1e-2 if "volat" in name and version == 1 else 1e-4 if "arch" in name or "volat" in name else 1e-8


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_still_opens(version):
    fits = bx.load(FIXTURES / f"format-{version}.bctx", documented_base()()).fits
    expected = json.loads((FIXTURES / f"format-{version}.json").read_text())
    assert list(fits) == list(expected)
    for name, fit in fits.items():
        *figures, label = carry_on(fit)
        assert figures == pytest.approx(expected[name][:-1], rel=tolerance(name, version))
        assert label == expected[name][-1]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_still_runs_the_daily_job(version, tmp_path):
    new, saved = write_prices(tmp_path / "new.csv", slice(70, 72)), str(tmp_path / "job.bctx")
    assert run(["forecast", str(FIXTURES / f"format-{version}-job.bctx"), "--append", new, "--save", saved]) == 0
    returns = bx.read_series(write_prices(tmp_path / "all.csv", slice(72)), "Close", transform="logreturn")
    expected = bx.load(FIXTURES / f"format-{version}-job.bctx").update(returns)
    assert (bx.load(saved).nobs, bx.load(saved).log_evidence) == pytest.approx((69, expected.log_evidence))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris"),
        pd.date_range("2024-01-02 09:00", periods=60, freq=pd.offsets.BusinessHour(start="09:00", end="15:00")),
        pd.date_range("2024-01-01T00:00+05:30", periods=60, freq="ME", name="when"),
        pd.bdate_range("2024-01-01", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu", holidays=["2024-03-26"]),
        pd.date_range("2024-01-15", periods=60, freq=pd.DateOffset(months=1)),
        pd.timedelta_range(0, periods=60, freq="s"),
        pd.Index([f"row {i}" for i in range(60)]),
        pd.MultiIndex.from_product([["a"], range(60)]),
        pd.Index(np.arange(60.0)),
    ],
)
def test_labels_survive(index, y, tmp_path):
    fit = bx.BCTAR().fit(pd.Series(y[:60], index, name=("a", 1)))
    fit.save(tmp_path / "fit.bctx")
    loaded = bx.load(tmp_path / "fit.bctx")
    assert list(loaded.state_sequence().index) == list(index[10:])
    assert list(loaded.forecast(5).index) == list(fit.forecast(5).index)


def test_many_fits_keep_their_names_and_errors(y, tmp_path):
    with pytest.warns(UserWarning, match="failed"):
        many = bx.fit_many(bx.BCTAR(), {7: y, ("a", "b"): -y, "../x": y[:200], "flat": np.ones(50)})
    many.save(tmp_path / "many.bctx")
    loaded = bx.load(tmp_path / "many.bctx")
    assert loaded.errors == many.errors
    assert loaded.update({7: [0.5]}).forecast(2).to_frame().equals(many.update({7: [0.5]}).forecast(2).to_frame())


def test_a_cut_or_corrupt_file_is_refused(y, tmp_path):
    fit, file = bx.BCTAR(depth=2).fit(y[:50]), tmp_path / "fit.bctx"
    fit.save(file)
    whole = file.read_bytes()
    for damaged in (b"", whole[:-1], whole[: len(whole) // 2], pickle.dumps(fit)):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short, corrupt"):
            bx.load(file)
    refused = 0
    for position in range(0, len(whole), 7):
        file.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            assert np.array_equal(bx.load(file).residuals(), fit.residuals())
        except ValueError:
            refused += 1
    assert refused > 0.9 * len(whole) / 7


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.bctx", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "bctx-fast", "version": VERSION + 1}))
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        bx.load(tmp_path / "new.bctx")


def test_a_failed_or_killed_write_leaves_the_old_file_whole(y, tmp_path):
    file = tmp_path / "fit.bctx"
    bx.BCTAR().fit(y).save(file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="Cannot save the name"):
        bx.BCTAR().fit(pd.Series(y, name=object())).save(file)
    assert list(tmp_path.iterdir()) == [file]
    code = (
        "import os, sys, zipfile, bctx_fast as bx; zipfile.ZipFile.writestr = lambda *_: os._exit(9);"
        "bx.load(sys.argv[1]).update(1.0).save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, file], check=False).returncode == 9
    assert file.read_bytes() == before


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("models-*/*.bctx")), ids=lambda file: f"{file.parent.name}/{file.stem}"
)
def test_a_saved_model_carries_on_as_it_did(file, tmp_path):
    _, y, companions, _ = saved_models.cases()[file.stem]
    base = getattr(saved_models.cases()[file.stem][0], "base", None)
    bx.load(file, base).save(tmp_path / "again.bctx")
    for fit in (bx.load(file, base), bx.load(tmp_path / "again.bctx", base)):
        expected = json.loads(file.with_suffix(".json").read_text())
        for found, step in zip(saved_models.trail(fit, y, companions), expected, strict=True):
            assert found["figures"] == pytest.approx(
                step["figures"], rel=tolerance(file.stem, 1 if file.parent.name == "models-1" else VERSION)
            )
            assert (found["states"], found["label"]) == (step["states"], step["label"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", saved_models.cases())
def test_loading_changes_no_later_step_or_path(name, tmp_path):
    model, y, companions, options = saved_models.cases()[name]
    first = {key: saved_models.rows(part, 0, saved_models.N) for key, part in companions.items()}
    fit = model.fit(saved_models.rows(y, 0, saved_models.N), **first, **options)
    fit.save(tmp_path / "fit.bctx")
    loaded = bx.load(tmp_path / "fit.bctx", getattr(model, "base", None))
    ahead = {key: np.asarray(part)[-4:] for key, part in companions.items()}
    assert np.array_equal(*(each.forecast(4, paths=50, **ahead).samples for each in (fit, loaded)))
    assert saved_models.trail(loaded, y, companions) == saved_models.trail(fit, y, companions)


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("panels-*/*.bctx")), ids=lambda file: f"{file.parent.name}/{file.stem}"
)
def test_a_saved_pooled_model_carries_on_as_it_did(file, tmp_path):
    base = getattr(saved_panels.cases()[file.stem][0], "base", None)
    expected = np.array(json.loads(file.with_suffix(".json").read_text()))
    bx.load(file, base).save(tmp_path / "again.bctx")
    for fit in (bx.load(file, base), bx.load(tmp_path / "again.bctx", base)):
        assert np.array(saved_panels.trail(fit, file.stem)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("joint-*/*.bctx")), ids=lambda file: f"{file.parent.name}/{file.stem}"
)
def test_a_saved_joint_model_carries_on_as_it_did(file, tmp_path):
    expected = np.array(json.loads(file.with_suffix(".json").read_text()))
    bx.load(file).save(tmp_path / "again.bctx")
    for fit in (bx.load(file), bx.load(tmp_path / "again.bctx")):
        assert np.array(saved_joint.trail(fit)) == pytest.approx(expected, rel=1e-7)


def test_the_format_page_names_every_field_that_is_written():
    def fields(record):
        if isinstance(record, dict):
            own = [record["part"], *record] if "part" in record else []
            return {*own, *fields(list(record.values()))}
        return set().union(*map(fields, record)) if isinstance(record, list) else set()

    page, written = (FIXTURES.parents[1] / "docs" / "format.md").read_text(), set()
    for file in FIXTURES.glob(f"*-{VERSION}/*.bctx"):
        with zipfile.ZipFile(file) as archive:
            written |= fields(json.loads(archive.read("manifest.json")))
    assert len(written) > 50 and [name for name in written if f"`{name}`" not in page] == []

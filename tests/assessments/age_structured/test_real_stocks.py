"""The real ASAP3 files among the references."""

import itertools

import pytest

import sceam
from assessments import age_structured as age

STOCKS = """
    asap_simple_example black_sea_bass_north black_sea_bass_south bluefish butterfish gb_haddock_2021 gb_haddock_sim
    gb_winter_flounder gom_cod gom_haddock mse_gb_cod mse_gom_cod north_sea_cod plaice pollock redfish
    snema_yellowtail_2019 summer_flounder us_herring white_hake witch_old_fleet
""".split()  # noqa: SIM905


def read(reference, name, **options):
    return age.read_asap3(reference / "asap3" / f"{name}.dat", **options)


@pytest.mark.parametrize("name", STOCKS)
def test_each_is_read_and_written(reference, name, tmp_path):
    data = read(reference, name, month_zero=1)
    age.write_asap3(data, tmp_path / "again.dat")
    again = age.read_asap3(tmp_path / "again.dat")
    assert list(again.indices) == list(data.indices) and len(again.priors or ()) == len(data.priors or ())


@pytest.mark.parametrize(
    ("name", "cause"),
    [("butterfish_asap4", "ASAP 4"), ("snema_yellowtail_ex7", "found -99"), ("plaice", "month_zero=1")],
)
def test_the_others_are_refused_for_their_true_cause(reference, name, cause):
    with pytest.raises(sceam.InputError, match=cause):
        read(reference, name)


def test_a_written_file_has_the_blocks_of_asaps_own(reference, tmp_path):
    """WHAM finds each field by counting the comments before it."""

    def blocks(path):
        lines = [line for line in path.read_text().splitlines() if line.strip()]
        groups = itertools.groupby(lines, lambda line: line.startswith("#"))
        return [len(" ".join(group).split()) for comment, group in groups if not comment]

    age.write_asap3(read(reference, "gom_haddock"), tmp_path / "again.dat")
    ours, theirs = blocks(tmp_path / "again.dat"), blocks(reference / "asap3" / "gom_haddock.dat")
    # They have other numbers of weight matrices.
    assert ours[:11] == theirs[:11] and ours[ours.index(6) :] == theirs[theirs.index(6) :]


@pytest.mark.slow
@pytest.mark.parametrize("name", STOCKS)
def test_each_converges_from_the_defaults(reference, name):
    data = read(reference, name, month_zero=1)
    fit = sceam.fit(age.Assessment(data))
    last = fit.derived("ssb").iloc[-1]
    assert fit.converged and 0 < last["std_error"] < 0.3 * last["estimate"]
    assert all(field in fit.summary() for field in data.set_aside)
    if name == "gb_haddock_2021":  # WHAM's stored fit
        assert last["estimate"] == pytest.approx(463_764.4, rel=1e-5)

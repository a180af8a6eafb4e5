import dataclasses
import re

import numpy as np
import pytest

import sceam
from assessments import _text
from assessments import age_structured as age


@pytest.fixture(scope="module")
def text(varied, tmp_path_factory):
    path = tmp_path_factory.mktemp("asap") / "stock.dat"
    age.write_asap3(varied, path)
    return path.read_text()


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "stock.dat").write_bytes(text.encode(encoding))
        return age.read_asap3(tmp_path / "stock.dat", **options)

    return read


def changed(text, field, value, column=0, row=0):
    """The text with another number in a field, and that number's line."""
    lines = text.split("\n")
    place = lines.index(f"# {field}") + 1 + row
    words = lines[place].split()
    words[column] = str(value)
    lines[place] = " ".join(words)
    return "\n".join(lines), place + 1


def assert_same_model(first, second):
    stocks = [age.Assessment(data) for data in (first, second)]
    ours, theirs = (dataclasses.asdict(stock._arrays()) for stock in stocks)
    assert ours.pop("names") == theirs.pop("names")
    for arrays in (ours, theirs):
        arrays["weight"] *= (arrays["total_is_biomass"] | arrays["ages_are_biomass"])[:, None, None]
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-14, err_msg=name)
    curves = [stock._curves(stock._arrays()) for stock in stocks]
    assert list(curves[0].curves) == list(curves[1].curves) and (curves[0].which == curves[1].which).all()
    assert [vars(one) for one in curves[0].parameters().values()] == list(map(vars, curves[1].parameters().values()))


@pytest.mark.parametrize(
    ("encoding", "ending"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\r\n")],
)
def test_a_written_file_gives_the_same_model_however_it_is_saved(read, varied, text, encoding, ending):
    found = read(("# écrit… à la main\n" + text).replace(" ", "\t").replace("\n", ending), encoding)
    assert_same_model(found, varied)
    assert found.synthetic and "SYNTHETIC" in repr(found) and "SYNTHETIC" in found.report


def test_the_report_says_what_was_used_and_ignored(read, text):
    text = changed(changed(text, "index switches", 0)[0], "catch of fleet 1", "9 0 0 0 0 0 10 #", row=2)[0]
    found = read(text)
    used, ignored = found.report.split("Ignored:")
    assert list(found.indices) == ["cpue"]
    assert "gillnet: catch in 32 years, ages in 30" in used and "cpue: biomass in 35 years" in used
    for part in ("survey: switched off", "trawl: ages in 1992", "cpue: fish of ages 1, 6", "MCMC"):
        assert part in ignored


def test_recurring_blocks_and_linked_indices_share_their_curves(read, text, tmp_path):
    found = read(changed(changed(text, "selectivity blocks of fleet 1", 1, -1)[0], "index fleet links", 2)[0])
    assert list(found.fleets["trawl"].selectivity) == [1990, 2005, 2024]
    names = [name for name in age.Assessment(found).parameters() if name.endswith(("_a50", "selectivity_age1"))]
    assert [name.split("_")[0] for name in names] == ["block1", "trawl", "trawl", "block3", "cpue"]
    age.write_asap3(found, tmp_path / "again.dat")
    assert_same_model(age.read_asap3(tmp_path / "again.dat"), found)


def test_names_are_taken_only_if_there_is_one_for_each(read, text):
    assert list(read(text.replace("#$trawl", "Otter trawl (US)")).fleets) == ["Otter_trawl_US", "gillnet"]
    assert list(read(text.replace("#$cpue", "")).indices) == ["index1", "index2"]


@pytest.mark.parametrize(
    ("field", "column", "value", "message"),
    [
        ("number of years", 0, 1e12, "from 3 to 500"),
        ("number of ages", 0, 6.5, "whole number"),
        ("number of fleets", 0, 1e6, "from 1 to 100"),
        ("number of weight matrices", 0, 1e9, "from 1 to 1000"),
        ("final projection year", 0, 1e9, "whole number"),
        ("natural mortality", 0, 0, "above 0"),
        ("fecundity option", 0, 2, "from 0 to 1"),
        ("spawning time", 0, 3, "from 0 to 1"),
        ("maturity", 2, 80, "from 0 to 1"),
        ("weight pointers", 0, 9, "from 1 to 5"),
        ("selectivity blocks of fleet 2", 0, 4, "from 1 to 3"),
        ("selectivity forms", 0, 4, "from 1 to 3"),
        ("first selected ages", 0, 7, "from 1 to 6"),
        ("catch of fleet 1", -1, -999, "every year needs a catch"),
        ("catch of fleet 1", 0, -999, "0 or more at every age"),
        ("discards of fleet 2", -1, 12, "no released fish dies"),
        ("released share of fleet 1", 0, 1.5, "from 0 to 1"),
        ("index units", 0, 3, "from 1 to 2"),
        ("index months", 0, 0.5, "from 1 to 13"),
        ("index fleet links", 0, 3, "to 2"),
        ("data of index 1", 0, 1991, "begin with its year"),
        ("index months", 0, 0, "month_zero=1"),
        ("check value", 0, -999, "-23456"),
    ],
)
def test_a_bad_value_is_refused_with_its_line_and_field(read, text, field, column, value, message):
    text, line = changed(text, field, value, column)
    with pytest.raises(sceam.InputError, match=f"line {line}, {field}: .*{message}"):
        read(text, strict=False)


@pytest.mark.parametrize(
    ("field", "column", "row", "value"),
    [
        ("lambda of indices", 1, 0, 0.5),
        ("lambda of catch", 0, 0, 0),
        ("lambda of F deviations", 0, 0, 1),
        ("lambda of catchability", 0, 0, 1),
        ("selectivity of block 1", 2, 6, 1),
        ("phase of catchability", 0, 0, -1),
        ("phase of catchability deviations", 0, 0, 3),
    ],
)
def test_without_strict_every_lambda_and_phase_is_listed_and_ignored(read, text, varied, field, column, row, value):
    text, line = changed(text, field, value, column, row)
    found = read(text, strict=False)
    assert f"line {line}, {field}, WHICH WOULD CHANGE" in found.report
    assert found.set_aside == (field,) and found.priors is None
    assert_same_model(found, varied)


def edited(text, *changes):
    for change in changes:
        text = changed(text, *change)[0]
    return text


def test_priors_are_asaps_penalties(read, text, tmp_path):
    changes = [
        (f"{part} of {name}", value)
        for name in ("catchability", "steepness")
        for part, value in (("guess", 0.6), ("lambda", 2), ("CV", 0.3))
    ]
    changes += [("selectivity of block 1", value, column, 6) for column, value in ((0, 0.6), (2, 2), (3, 0.3))]
    found = read(edited(text, *changes))
    age.write_asap3(found, tmp_path / "again.dat")
    values = np.array([0.3, 0.6, 0.9])
    penalty = 2 * np.log(values / 0.6) ** 2 / 2 / np.log(1 + 0.3**2)
    for data in (found, age.read_asap3(tmp_path / "again.dat")):
        declared = age.Assessment(data, recruitment="beverton_holt").parameters()
        assert len(data.priors) == 3 and not data.set_aside
        for name in ("survey_log_q", "trawl_1990_a50", "stock_recruit_steepness"):
            logs = declared[name].prior.log_prob(np.log(values) if name.endswith("log_q") else values)
            np.testing.assert_allclose(logs[1] - logs, penalty, atol=1e-12)
    assert "stock_recruit_steepness is not used" in age.Assessment(found)._equations().notes[0]


def test_weights_fixed_catchabilities_and_missing_cvs(read, text, varied):
    changes = ("lambda of indices", 0.25, 1), ("phase of catchability", -1), ("guess of catchability", 0.4)
    found = read(edited(text, *changes, ("catch CV", 0)))
    np.testing.assert_allclose(np.log1p(found.indices["cpue"].cv ** 2), 4 * np.log1p(varied.indices["cpue"].cv ** 2))
    assert found.fleets["trawl"].cv.iloc[0] == 100 and "a CV of 0" in found.report
    held = age.Assessment(found).parameters()["survey_log_q"]
    assert held.fixed and held.start == pytest.approx(np.log(0.4))


def test_what_asap_never_reads_makes_no_difference(read, text, varied):
    assert_same_model(read(edited(text, ("data of index 2", -999, 3), ("data of index 2", 9999, 8, 1))), varied)
    assert list(read(edited(text, ("index switches", 0), ("data of index 1", 0))).indices) == ["cpue"]


def test_month_zero_fecundity_and_a_fleet_without_catch(read, text, varied):
    assert read(edited(text, ("index months", 0)), month_zero=7).indices["survey"].timing == 0.5
    assert read(edited(text, ("index months", 0)), month_zero=-1).indices["survey"].timing is None
    eggs = age.Assessment(read(edited(text, ("fecundity option", 1), ("maturity", 40.0, -1))))._arrays().mature_weight
    np.testing.assert_allclose(eggs.ravel(), np.where(np.arange(210) == 5, 40.0, varied.maturity.to_numpy().ravel()))
    idle = read(edited(text, *(("catch of fleet 2", 0, -1, row) for row in range(35))))
    assert list(idle.fleets) == ["trawl"] and "gillnet: no catch in any year" in idle.report
    with pytest.raises(sceam.InputError, match="an ASAP 4 file"):
        read(text.replace("VERSION 3.0", "VERSION 4.0"))


def test_discards_and_age_ranges_are_written_and_read(discarding, tmp_path):
    age.write_asap3(discarding, tmp_path / "stock.dat")
    assert_same_model(age.read_asap3(tmp_path / "stock.dat"), discarding)


def test_a_failed_write_leaves_the_earlier_file(data, tmp_path, monkeypatch):
    (tmp_path / "stock.dat").write_text("earlier")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(sceam.InputError, match="No space"):
        age.write_asap3(data, tmp_path / "stock.dat")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_truncated_file_names_the_field(read, text):
    for match in list(re.finditer(r"^# (.*)\n[-0-9]", text, re.MULTILINE))[::3]:
        with pytest.raises(sceam.InputError, match=f"{match[1]}: the file ends after 0 of"):
            read(text[: match.start()])


def test_too_many_lines_are_refused(read, text):
    with pytest.raises(sceam.InputError, match="more than 500,000 lines"):
        read(text + "\n" * _text.MAX_LINES)


def test_a_lost_or_extra_number_never_passes(read, text):
    words = " ".join(line.partition("#")[0] for line in text.split("\n")).split()
    for at in np.random.default_rng(0).integers(len(words) - 1, size=30):
        for damaged in (words[:at] + words[at + 1 :], words[: at + 1] + words[at:]):
            with pytest.raises(sceam.InputError):
                read(" ".join(damaged))


@pytest.mark.parametrize("count", [25, pytest.param(1000, marks=pytest.mark.slow)])
def test_damage_is_refused_or_gives_finite_starting_values(read, text, count):
    rng, accepted = np.random.default_rng(count), 0
    fields = re.findall(r"^# (.*)\n[-0-9]", text, re.MULTILINE)
    for _ in range(count):
        value = rng.choice(
            ["0", "-1", "0.5", "1", "2", "7", "2000", "1e300", "-1e300", "1e-300", "NA", "\0", "1,5", ""]
        )
        try:
            stock = age.Assessment(read(changed(text, rng.choice(fields), value, rng.choice([0, -1]))[0], strict=False))
        except sceam.InputError:
            continue
        accepted += 1
        assert all(np.isfinite(one.start).all() for one in stock.parameters().values())
    assert count / 10 < accepted < count * 0.6


def test_what_the_format_cannot_hold_is_refused(data, tmp_path):
    for curve, message in [
        ({1990: age.Logistic(), 2000: age.Logistic()}, "has blocks"),
        (age.Logistic(sceam.Parameter(2.0)), "cannot hold a sceam.Parameter"),
    ]:
        indices = {"survey": dataclasses.replace(data.indices["survey"], selectivity=curve)}
        with pytest.raises(sceam.InputError, match=message):
            age.write_asap3(dataclasses.replace(data, indices=indices), tmp_path / "stock.dat")

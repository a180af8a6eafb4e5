import numpy as np
import pytest

import sceam
from assessments import _text, goa_pollock

from .helpers import assert_same_data, dat_fields, dat_text


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "stock.dat").write_bytes(text.encode(encoding))
        return goa_pollock.read_dat(tmp_path / "stock.dat")

    return read


@pytest.fixture(scope="module")
def text(data):
    return dat_text(dat_fields(data))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_any_encoding_reads_the_same(read, data, text, encoding, ending):
    assert_same_data(read(text.replace(" ", "\t").replace("\n", ending), encoding), data)


def test_harmless_differences(read, data, text):
    assert_same_data(read('"# a, b"\n' + text.replace("-999", "\N{MINUS SIGN}999 # end") + "\x1a"), data)
    assert_same_data(read(text.replace("-999", "2\n1980 1981\n-0.5 0.5\n-999")), data)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("years", 1e9, "last year"),
        ("ages", 15, "ages 1 to 10"),
        ("bins", 1e12, "length bins"),
        ("catch", 0, "catch.*positive"),
        ("catch sd", -0.1, "catch log sd.*at least 0"),
        ("fishery ages n", 1e15, "number of fishery age composition years"),
        ("fishery ages n", 2.5, "whole number"),
        ("fishery ages years", 1969, "from 1970 to 2023"),
        ("fishery ages years", 1975, "already listed"),
        ("fishery ages sizes", -1, "sample sizes"),
        ("fishery oldest", 9, "pools no old ages"),
        ("fishery lengths sizes", 10, "does not fit fishery lengths"),
        ("shelikof lengths sizes", 10, "does not fit Shelikof lengths"),
        ("adfg lengths sizes", 10, "does not fit ADF&G lengths"),
        ("bottom_trawl youngest", 2, "pools no young ages"),
        ("summer_acoustic youngest", 2, "pools no young ages"),
        ("fishery walk", 0, "walk sd.*positive"),
        ("fishery ages", -0.01, "fishery age proportions"),
        ("fishery ages", 0.9, "add up to 1"),
        ("fishery weight", 1200, "kilograms"),
        ("shelikof values", 0, "Shelikof index values.*positive"),
        ("shelikof timing", 3, "timing"),
        ("age2 years", 2024, "age-2 index years"),
        ("ageing error", 0.5, "add up to 1"),
        ("maturity", 100, "maturity"),
        ("target", -0.1, "target F"),
        ("b40", 200_000, "million tonnes"),
        ("check", -99, "check value.*-999"),
        ("check", 999, "check value.*-999"),
    ],
)
def test_a_bad_value_is_refused_with_its_line(read, data, field, value, message):
    fields = dat_fields(data)
    fields[field][0, -1] = value
    text = dat_text(fields)
    line = text.split("\n").index(f"# {field}") + 2
    with pytest.raises(sceam.InputError, match=f"line {line}, .*{message}"):
        read(text)


def test_a_switched_off_row_may_hold_a_placeholder(read, data):
    fields = dat_fields(data)
    for name in ("shelikof values", "shelikof sd", "fishery ages sizes"):
        fields[name][0, 0] = 0
    fields["fishery ages"][0] = 0
    assert read(dat_text(fields)).shelikof.index.log_sd[0] == 0


@pytest.mark.parametrize("word", ["NA", "nan", "inf", "1e999", "0,3", "1_0", "0.3.", "\uff13"])
def test_text_among_numbers(read, text, word):
    with pytest.raises(sceam.InputError, match=r"line \d+, B40: .* is not a number"):
        read(text.replace("# b40\n", f"# b40\n{word} #"))


def test_files_that_are_not_whole(read, text, tmp_path, monkeypatch):
    with pytest.raises(sceam.InputError, match="maturity: the file ends after 0 of its 10"):
        read(text[: text.index("# maturity")])
    with pytest.raises(sceam.InputError, match="first year: the file ends"):
        read("")
    with pytest.raises(sceam.InputError, match="follows the check value"):
        read(text + "1\n")
    with pytest.raises(sceam.InputError, match="not a text file"):
        read("PK\3\4\0" + text)
    with pytest.raises(sceam.InputError, match="cannot be read"):
        goa_pollock.read_dat(tmp_path / "absent.dat")
    monkeypatch.setattr(_text, "MAX_BYTES", 1000)
    with pytest.raises(sceam.InputError, match="larger than"):
        read(text)


def test_a_lost_or_extra_number_never_passes(read, text):
    words = " ".join(line.partition("#")[0] for line in text.split("\n")).split()
    for at in np.random.default_rng(0).integers(len(words), size=25):
        for damaged in (words[:at], words[:at] + words[at + 1 :], words[: at + 1] + words[at:]):
            with pytest.raises(sceam.InputError):
                read(" ".join(damaged))


def test_a_changed_number_is_refused_or_gives_a_model(read, data):
    rng = np.random.default_rng(0)
    accepted = 0
    for name in dat_fields(data):
        fields = dat_fields(data)
        fields[name].flat[rng.integers(fields[name].size)] = rng.choice([0, -1, 0.5, 1, 7, 2000, 1e300])
        try:
            changed = read(dat_text(fields))
        except sceam.InputError:
            continue
        accepted += 1
        assert goa_pollock.Assessment(changed).years.size == 54
    assert 0 < accepted < len(fields) / 2

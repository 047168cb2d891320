"""Text tables as simulators, people and spreadsheets write them."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twins import assert_moments, pairs, quietly, two_pass

import koopstream as ks

ROWS = np.random.default_rng(0).normal(size=(30, 2)).round(4)


def lines(rows=ROWS, times=None, between=" "):
    times = 0.5 * np.arange(len(rows)) if times is None else times
    return "".join(
        between.join([f"{t:.3f}", *(f"{value:.4f}" for value in row)]) + "\n"
        for t, row in zip(times, rows, strict=True)
    )


@pytest.fixture
def table(tmp_path):
    def write(text, name="table.dat", **options):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return ks.open(tmp_path / name, **options)

    return write


PLUMED = "#! FIELDS time a b\n#! SET min_a -pi\n"
DIALECTS = {
    "plumed": (PLUMED + lines(), None),
    "xvg": ('# made by gmx\n@ xaxis label "Time (ps)"\n@ s0 legend "a"\n@ s1 legend "b"\n' + lines() + "&\n", "ps"),
    "colvars": ("# step    a   b\n" + lines(), "steps"),
    "cpptraj": ("#Frame  a  b\n" + lines(), "frames"),
    "openmm": (
        '#"Step","Time (ps)","a","b","Speed (ns/day)"\n'
        + "".join(f"{i},{line},--\n" for i, line in enumerate(lines(between=",").split())),
        "ps",
    ),
    "csv": ("My run 7\n\nTime [ns], a, b\n" + lines(between=", "), "ns"),
    "tsv": ("time_fs\ta\tb\t\n" + lines(between="\t").replace("\n", "\t\n"), "fs"),
    "spreadsheet": ("Results;;\n;;\ntime;a;b\n" + lines(between=";").replace(".", ",") + ";;\n", None),
    "quoted": ('"time","a","b"\n' + "".join(f'"{line}"\n' for line in lines(between='","').split()), None),
    "pandas": (",a,b\n" + lines(between=","), None),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(table, dialect, newline, encoding):
    text, unit = DIALECTS[dialect]
    data = table(text.replace("\n", newline).encode(encoding), dt="auto")
    assert (data.feature_names, data.dt, data.unit) == (["a", "b"], 0.5, unit)
    np.testing.assert_array_equal(data.load(), [ROWS])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("n_rows", [2, 20_000])
def test_names_keep_their_symbols(table, n_rows, encoding, pack):
    rows = np.random.default_rng(0).normal(size=(n_rows, 2)).round(4)
    text = "# José’s run\n" * 300 + "time (µs);Länge (Å);angle (°)\n" + lines(rows, between=";")
    data = table(pack(text.encode(encoding)))
    assert data.feature_names == ["Länge (Å)", "angle (°)"]
    for start in (n_rows - 2, 0, n_rows // 2):
        np.testing.assert_array_equal(data[0][start : start + 9], rows[start : start + 9])


@pytest.mark.parametrize("tail", ["\x1a", "\0" * 9000], ids=["end mark of DOS", "zeros after a crash"])
def test_control_characters_at_the_end_are_passed_over(table, tail):
    rows = np.tile(ROWS, (10, 1))
    np.testing.assert_array_equal(table(PLUMED + lines(rows) + tail).load(), [rows])


@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1, max_size=25),
    st.sampled_from(["%r", "%.18e", "%g", "%+.3f", "%.25G"]),
    st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 25), st.sampled_from(["", "   ", "# note"])), max_size=3),
)
def test_numbers_parse_as_python_parses_them(table, rows, form, between, comma, extras):
    fields = [[form % value for value in row] for row in rows]
    body = [between.join(row) for row in fields]
    for place, extra in extras:
        body.insert(place, extra)
    text = "\n".join([between.join("abc"), *body, ""])
    found = table(text.replace(".", ",") if comma and between == ";" else text).load()[0]
    expected = np.array(fields, float)
    ordinary = (np.abs(expected) > 1e-250) & (np.abs(expected) < 1e250)
    np.testing.assert_array_equal(found[ordinary], expected[ordinary])
    np.testing.assert_allclose(np.clip(found, -1e308, 1e308), np.clip(expected, -1e308, 1e308), rtol=1e-15, atol=1e-320)


@given(
    st.lists(st.tuples(st.integers(12, 60), st.sampled_from([-40, -3, 4, 100])), min_size=1, max_size=4),
    st.integers(1, 9),
)
def test_no_pair_spans_a_jump_in_time(table, stretches, lag):
    random, text, runs, now = np.random.default_rng(lag), "", [], 0.0
    for length, jump in stretches:
        runs.append(random.normal(size=(length, 2)).round(4))
        text += PLUMED + lines(runs[-1], now + np.arange(length) + random.uniform(-0.01, 0.01, length))
        now += length + jump
    with quietly():
        data = table(text)
    assert data.lengths == [len(run) for run in runs] and ("jumps" in repr(ks.accumulate(data, 1))) == (len(runs) > 1)
    assert_moments(ks.accumulate(data, lag)[lag], two_pass(*pairs(runs, lag)))


def test_a_repeated_header_is_fine_and_a_repeated_frame_counts_once(table):
    body = lines().splitlines(keepends=True)
    np.testing.assert_array_equal(table(PLUMED + "".join([*body[:9], PLUMED, *body[9:]])).load(), [ROWS])
    csv = lines(between=",").splitlines(keepends=True)
    np.testing.assert_array_equal(table("".join(["t,a,b\n", *csv[:9], "t,a,b\n", *csv[9:]])).load(), [ROWS])
    np.testing.assert_array_equal(table(PLUMED + "".join([*body[:9], PLUMED, *body[8:]])).load(), [ROWS])


def test_tables_split_over_files(tmp_path):
    body = lines().splitlines(keepends=True)
    (tmp_path / "COLVAR.0").write_text(PLUMED + "".join(body[:9]))
    (tmp_path / "COLVAR.1").write_text(PLUMED + "".join(body[8:]))
    np.testing.assert_array_equal(ks.open([[tmp_path / "COLVAR.*"]]).load(), [ROWS])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("15.0 1 2 3\n", "line 33 has 4 columns"),
        ("15.0 1\n", "line 33 has 2 columns"),
        ("#! FIELDS time b a\n", "line 33: the columns change"),
        ("15.0 1.2.3 2\n", "line 33, column 2: '1.2.3' is not a number"),
        ("15.0 1,5 2\n", "line 33, column 2: '1,5' is not a number"),
        ("15.0 - 2\n", "line 33, column 2"),
        ("15.0 1e 2\n", "line 33, column 2"),
        ("15.0 ***** 2\n", "line 33, column 2"),
    ],
)
def test_a_bad_line_is_refused_by_number(table, extra, message):
    with pytest.raises(ks.InputError, match=message):
        table(PLUMED + lines() + extra + "15.5 0.1 0.2\n")


@pytest.mark.parametrize("lost", range(2, 19, 2))
def test_a_cut_last_line_is_dropped_with_a_warning(table, lost):
    with pytest.warns(ks.DataWarning, match="line 32: the last line is cut short"):
        np.testing.assert_array_equal(table((PLUMED + lines())[:-lost]).load(), [ROWS[:-1]])


def test_a_whole_last_line_needs_no_newline(table):
    np.testing.assert_array_equal(table((PLUMED + lines())[:-1]).load(), [ROWS])


def test_a_cut_gzip_file_gives_its_whole_lines(table):
    rows = np.random.default_rng(0).normal(size=(40_000, 2)).round(4)
    with pytest.warns(ks.DataWarning, match="cut short"):
        (found,) = table(gzip.compress((PLUMED + lines(rows)).encode())[:-3000], "COLVAR.gz").load()
    assert len(found) > 39_000 and np.array_equal(found, rows[: len(found)])


def test_columns_by_name_pattern_and_number(table, tmp_path):
    text = "#! FIELDS time d1 phi d2 d[3]\n" + lines(np.hstack([ROWS, ROWS + 1]))
    assert table(text, columns=["phi", "d?", 3]).feature_names == ["phi", "d1", "d2", "d[3]"]
    assert table(text, columns="d[3]").n_features == 1
    with pytest.raises(ks.InputError, match="no feature matches 'psi'. The features are d1, phi"):
        table(text, columns="psi")
    table("#! FIELDS time phi d1\n" + lines(ROWS[:, ::-1]), "other.dat")
    with pytest.raises(ks.InputError, match="unequal widths"):
        ks.open(tmp_path)
    np.testing.assert_array_equal(ks.open(tmp_path, columns=["d1", "phi"], dt="auto").load(), [ROWS, ROWS])


def test_odd_columns(table):
    vectors = table("# step r d\n" + "".join(f"{i} ( {i} , 2 , 3 ) 4\n" for i in range(5)))
    assert vectors.feature_names == ["r.0", "r.1", "r.2", "d"] and vectors[0][4].tolist() == [4, 2, 3, 4]
    with pytest.warns(ks.DataWarning, match="state hold text"):
        assert table('state,x\nfolded,1.5\n"not, quite",2.5\nfolded,\n')[0][:2].tolist() == [[1.5], [2.5]]
    np.testing.assert_array_equal(
        table("0,1\n0.5,nan\n1.5,-Inf\n,1D2\n")[0], [[0.5, np.nan], [1.5, -np.inf], [np.nan, 100]]
    )
    assert table(lines()).feature_names == ["x1", "x2"]
    assert table(lines(), "bare.xvg").n_features == 2 and table(PLUMED).lengths == [0]


def test_words_that_are_numbers(table):
    words = {"NaN": np.nan, "na": np.nan, "TRUE": 1, "False": 0, "-inf": -np.inf, "Infinity": np.inf}
    np.testing.assert_array_equal(table("x\n1\n" + "\n".join(words) + "\n")[0][1:][:, 0], list(words.values()))
    for word in ("n", "ana", "nana", "infinit", "infinityy"):
        with pytest.raises(ks.InputError, match="line 4, column 1"):
            table(f"x\n1\n2\n{word}\n3\n")


def test_coarsely_rounded_times_are_refused_with_the_cure(table):
    text = PLUMED + lines(times=np.arange(30) // 3)
    with pytest.raises(ks.InputError, match="ignore_time=True"):
        table(text)
    assert table(text, ignore_time=True).lengths == [30]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1" * 41_000_000, "line longer than 40 MB"),
        (b"1 " * 1_000_001 + b"\n", "more than 1,000,000 columns"),
        (b"\1\0\0\0\7" * 9, "no format"),
        (b"some\nprose here\n", "no rows"),
    ],
    ids=["line", "columns", "binary", "prose"],
)
def test_limits(table, content, message):
    with pytest.raises(ks.InputError, match=message):
        table(content)


def test_a_bias_serves_as_weights_without_overflow(table):
    rows = np.column_stack([ROWS, 50_000 + 3 * ROWS[::-1, 0]])
    data = table("#! FIELDS time a b metad.bias\n" + lines(rows))
    found = ks.accumulate(ks.open(data, columns=["a", "b"]), 1, weights=ks.bias_weights(data, "*.bias", kT=2.5))[1]
    expected = two_pass(*pairs([ROWS], 1, [np.exp((rows[:, 2].round(4) - 50_000) / 2.5)]))
    np.testing.assert_allclose(found.cov_0t, expected["cov_0t"].astype(float), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "frames", "features", "dt"),
    [
        ("plumed/opes.COLVAR", 5001, 55, 1),
        ("plumed/metad.COLVAR", 5001, 3, 1),
        ("gromacs/prod0_dihed.xvg", 501, 1, 0.2),
        ("gromacs/prod0_energies.xvg", 501, 2, 0.2),
        ("amber/rms_bb_nmr.dat", 100_000, 1, 1),
        ("alanine/trajectory-0.log.gz", 9999, 2, 1),
    ],
)
def test_real_tables(real_data, name, frames, features, dt):
    data = ks.open(real_data / name, dt="auto")
    assert (data.lengths, data.n_features, data.dt) == ([frames], features, dt)
    columns = (3, 4) if "log" in name else range(1, features + 1)
    np.testing.assert_array_equal(
        data.load()[0], np.loadtxt(real_data / name, comments=["#", "@"], usecols=columns, ndmin=2)
    )


@pytest.mark.parametrize(("units", "unit"), [("-,-,-", None), ("ps,rad,kJ/mol", "ps"), ("[ns],,(nm)", "ns")])
def test_a_row_of_units_is_not_the_header(table, units, unit):
    data = table(f"time,a,b\n{units}\n" + lines(between=","), dt="auto")
    assert (data.feature_names, data.dt, data.unit) == (["a", "b"], 0.5, unit)
    np.testing.assert_array_equal(data.load()[0], ROWS)


@pytest.mark.parametrize("value", ["n/a", "about 0.0", "#DIV/0!"])
@pytest.mark.parametrize("header", ["", "time,a,b\n"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 2), (7, 0)])
def test_a_bad_value_makes_a_row_neither_header_nor_comment(table, value, header, row, column):
    rows = [line.split(",") for line in lines(between=",").splitlines()]
    rows[row][column] = value
    with pytest.raises(ks.InputError, match=f"line {row + 1 + bool(header)}, column {column + 1}: '{value}'"):
        table(header + "".join(",".join(fields) + "\n" for fields in rows))


def test_names_may_be_numbers_or_letters(table):
    assert table("time,300.5,310.5\n" + lines(between=",")).feature_names == ["300.5", "310.5"]
    assert table("Two,angles\nA,K\n1.5,2\n1,3\n").feature_names == ["A", "K"]


def test_a_table_whose_spacing_changes_is_refused(tmp_path):
    times = np.r_[np.arange(100), np.arange(100, 300, 2)]
    np.savetxt(tmp_path / "COLVAR", np.column_stack([times, np.sin(times)]), header="! FIELDS time x", comments="#")
    with pytest.raises(ks.InputError, match="spacing of the times"):
        ks.open(tmp_path / "COLVAR")


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ('state\n""\n0\n""\n1\n""\n', [0, 2, 4]),  # pandas
        ("state\n0\n\n1\n1\n\n", [1]),  # Polars
        ("a,b\n0,1\n,\n\n1,2\n3,4\n,\n,\n", [1]),  # a spreadsheet ends in empty rows
    ],
)
def test_a_row_of_missing_values_keeps_its_frame(tmp_path, text, missing):
    (tmp_path / "table.csv").write_text(text)
    (frames,) = ks.open(tmp_path / "table.csv").load()
    assert np.flatnonzero(np.isnan(frames).all(axis=1)).tolist() == missing
    assert len(frames) == (5 if '"' in text else 4)


@pytest.mark.parametrize(
    "text", ["state\nn/a\n0\n1\n", "state\n1.2.3\n0\n1\n", "a,b\nx,1\n2,3\n4,5\n", "# a b\nx 1.5\n2.5 3.5\n4.5 5.5\n"]
)
def test_a_bad_first_cell_is_named(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ks.InputError, match="line 2, column 1.*is not a number"):
        ks.open(tmp_path / "table.csv")


@pytest.mark.parametrize("drift", [0, 0.002])
def test_rows_that_were_written_again_after_a_checkpoint_count_once(tmp_path, drift):
    rows = np.c_[np.arange(300), np.random.default_rng(0).normal(size=(300, 2))]
    with open(tmp_path / "COLVAR", "w") as file:
        for part in (np.add(rows[:200], [0, drift, drift]), rows[150:260], rows[180:]):
            np.savetxt(file, part, header="#! FIELDS time a b", comments="")
    (frames,) = ks.open(tmp_path / "COLVAR").load()
    np.testing.assert_allclose(frames, rows[:, 1:], atol=0.003)


def test_the_graphs_of_anaeig(tmp_path):
    (tmp_path / "proj.xvg").write_text("".join(f"@ with g{k}\n@ g{k} on\n0 0.5\n1 0.7\n2 0.1\n&\n" for k in range(2)))
    with pytest.raises(ks.InputError, match="another graph"):
        ks.open(tmp_path / "proj.xvg")
    (tmp_path / "2d.xvg").write_text('@ xaxis label "projection on eigenvector 1 (nm)"\n0.3 0.5\n-0.1 0.7\n0.2 0.1\n')
    assert ks.open(tmp_path / "2d.xvg").load()[0][:, 0].tolist() == [0.3, -0.1, 0.2]


def test_a_constant_column_does_not_make_two_rows_one_frame(tmp_path):
    tables = [np.c_[np.arange(n), np.random.default_rng(n).random(n), np.ones(n)] for n in (100, 50, 40)]
    tables[2][:, 0] += 10
    for name, rows in {"a": tables[0], "b": tables[1], "both": np.vstack(tables[::2])}.items():
        np.savetxt(tmp_path / name, rows, header="#! FIELDS time x r.cntr", comments="")
    with pytest.warns(ks.DataWarning, match="jumps"):
        assert ks.open([[tmp_path / "a", tmp_path / "b"]]).lengths == [100, 50]
        assert ks.open(tmp_path / "both").lengths == [100, 40]


def test_a_pull_file_whose_columns_are_named_by_numbers(tmp_path):
    header = '@ xaxis label "Time (\\xm\\f{}s)"\n@ s0 legend "1"\n@ s1 legend "2"\n'
    (tmp_path / "pullx.xvg").write_text(header + "0 5 7\n1 5 8\n")
    with pytest.raises(ks.InputError, match=r"Give '\[1\]' for the first, or '\[2\]' for the second"):
        ks.open(tmp_path / "pullx.xvg", columns=1)
    assert ks.open(tmp_path / "pullx.xvg", dt="auto").unit == "us"
    for columns, names in [("[1]", "1"), ("2", "2"), (0, "1"), ([1, 0], "21"), (slice(1, None), "2")]:
        assert "".join(ks.open(tmp_path / "pullx.xvg", columns=columns).feature_names) == names


def test_a_first_step_that_is_written_twice_counts_once(tmp_path):
    values = np.random.default_rng(0).normal(size=50)
    np.savetxt(path := tmp_path / "dumpave.dat", np.c_[np.r_[0, 20 * np.arange(49)], values])
    assert ks.open(path).lengths == [49]


@pytest.mark.parametrize("name", ["angle.xvg", "angle.dat"])
@pytest.mark.parametrize("comment", ['#@ title "Angle"\n#@TYPE xy\n', "# window 3\n", "# second try\n"])
def test_a_note_with_a_word_for_each_column_leaves_the_time_a_time(table, comment, name):
    np.testing.assert_array_equal(table(comment + lines(ROWS[:, :1]), name).load(), [ROWS[:, :1]])


def test_a_comment_may_still_name_the_columns(table):
    assert table("# time a b\n" + lines(), "x.xvg").feature_names == ["a", "b"]
    assert table("# centre a b\n" + lines(), columns=["centre", "b"]).feature_names == ["centre", "b"]


@pytest.mark.parametrize("every", [1, 3])
def test_colvars_repeats_the_first_step_of_each_of_many_runs(table, every):
    rows = np.random.default_rng(0).normal(size=(600, 2)).round(4)
    steps = np.arange(600).repeat(1 + (np.arange(600) % every == 0))
    data = table("# step a b\n" + lines(rows[steps], 50 * steps), dt="auto")
    assert data.dt == 50
    np.testing.assert_array_equal(data.load(), [rows])


def test_labels_under_rounded_times_are_no_repeats(table):
    with pytest.raises(ks.InputError, match="ignore_time=True"):
        table("time state\n" + lines(np.arange(600)[:, None] // 50 % 2, np.arange(600) // 3))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_typographic_minus(table, encoding):
    text = "time;φ−ψ;b\n" + lines(between=";").replace("-", "−").replace(".", ",")
    data = table(text.encode(encoding))
    assert data.feature_names == ["φ−ψ", "b"]
    np.testing.assert_array_equal(data.load(), [ROWS])

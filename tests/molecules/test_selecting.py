"""Which atoms count, which torsions exist, and runs with topologies of their own."""

import mdtraj
import numpy as np
import pytest
from proteins import assemble, in_box, polyalanine, shifted, zigzag

import koopstream as ks

PEPTIDE = polyalanine()


def opened(run, features, **options):
    return ks.open(run, features=features, **options)


def through(run, path):
    """Save and name a file, so that its topology is what a parser makes of it."""
    in_box(run).save(path)
    return path


def renamed(run, residue, name):
    run = run[:]
    run.topology.residue(residue).name = name
    return run


@pytest.mark.parametrize(
    ("name", "atoms", "kind"),
    [
        *((name, ["OW", "HW1", "HW2"], "water") for name in ("SPC", "SPCE", "T3P", "OPC", "TP3", "XYZ")),
        ("T4P", ["OW", "HW1", "HW2", "OM"], "water"),
        *((name, ["NA"], "ion") for name in ("NA", "Na+", "SOD", "K", "CLA", "MG", "ZN2", "CAL", "ION")),
        *((name, ["N", "C12", "P"], "lipid") for name in ("POPC", "DPPC", "DOPE", "POP", "CHL1", "PC", "OL", "PSM")),
    ],
)
def test_the_default_is_the_solute(tmp_path, name, atoms, kind):
    other = shifted(
        zigzag([(name, atoms)], first=50) if len(atoms) > 1 else assemble([(name, atoms)], np.ones((6, 1, 3)), 50), 1.4
    )
    data = opened(through(PEPTIDE.stack(other), tmp_path / "x.gro"), ["rmsd", "distances"])
    np.testing.assert_allclose(data.load()[0], opened(PEPTIDE, ["rmsd", "distances"]).load()[0], atol=1e-4)
    assert f"{kind} ({name} × 1)" in repr(data).partition("left out")[2]
    assert opened(PEPTIDE.stack(other), ks.features.Distances("name CA", kind)).n_features == 8 * len(atoms)


def test_ligands_are_solute_and_a_cosolvent_is_not(cli):
    run = PEPTIDE.stack(shifted(zigzag([("LIG", ["C1", "C2"])], first=20), 1))
    for copy in range(40):
        run = run.stack(
            shifted(zigzag([("URE", ["C", "O"])], first=30 + copy), [-1.5, 0.3 * (copy % 8), 0.3 * (copy // 8)])
        )
    said = cli("info", through(run, "x.pdb"), "--features", "rmsd").stdout
    assert "42 of 122 atoms, in 2 molecules: protein (8 residues), other (LIG × 1)" in said
    assert "cosolvent (URE × 40)" in said.partition("left out")[2]


@pytest.mark.parametrize("name", ["ASH", "GLH", "CYM", "LYN", "HISE", "ASPP", "NALA", "ZZZ"])
def test_the_force_fields_names_for_amino_acids(tmp_path, name):
    wanted = ["residue-distances", "torsions", "dihedrals", ks.features.Distances("backbone")]
    data = opened(through(renamed(PEPTIDE, 3, name), tmp_path / "x.gro"), wanted)
    np.testing.assert_allclose(data.load()[0], opened(PEPTIDE, wanted).load()[0], atol=1e-5)


@pytest.mark.parametrize("name", ["HG", "HE", "HO", "1HB", "HG21"])
@pytest.mark.parametrize("residue", ["SER", "ASH"])
def test_hydrogens_without_an_element(tmp_path, name, residue):
    names = ["N", "CA", "C", "O", name]
    lines = [
        f"ATOM  {k:5d} {atom if atom == name else ' ' + atom:4} {residue} A   1    {1.4 * k:8.3f}{k % 2:8.3f}   0.000"
        for k, atom in enumerate(names)
    ]
    (tmp_path / "x.pdb").write_text("\n".join(lines) + "\nEND\n")
    assert opened(tmp_path / "x.pdb", "distances").n_features == 6


@pytest.mark.parametrize("selection", ["name CA and resid 2 5", "index 11 26", "name CA and resSeq 3 6"])
def test_a_selection_means_the_same_with_or_without_select(selection):
    whole, part = (opened(PEPTIDE, ks.features.Distances(selection), select=s) for s in (None, "resid 2 to 7"))
    assert whole.feature_names == part.feature_names == ["distance ALA3-CA ALA6-CA"]
    np.testing.assert_array_equal(whole.load(), part.load())


def test_atom_numbers_beside_select():
    def name(atoms):
        return opened(PEPTIDE, ks.features.Distances(atoms=[atoms]), select="resid 2 to 7").feature_names[0]

    assert name([11, 36]) == "distance ALA3-CA ALA8-CA"
    assert name([11, 26]) == "distance ALA3-CA ALA6-CA"  # both would also do as places among the kept atoms
    for atoms in ([1, 6], [1, 36]):
        with pytest.raises(ks.InputError, match="has the atoms 1.*which select= leaves out"):
            name(atoms)


def torsion_names(data):
    return [name[4:] for name in data.feature_names[::2]]


@pytest.mark.parametrize("renumbered", [False, True])
@pytest.mark.parametrize("ending", ["pdb", "gro"])
def test_no_torsion_spans_a_missing_loop(tmp_path, ending, renumbered):
    run = PEPTIDE.atom_slice(PEPTIDE.topology.select("not resSeq 4"))
    for residue in run.topology.residues if renumbered else ():
        residue.resSeq = residue.index + 1
    path, after = through(run, tmp_path / f"x.{ending}"), "ALA4" if renumbered else "ALA5"
    names = torsion_names(opened(path, ["torsions", ks.features.Torsions("omega")]))
    assert len(names) == 15 and not {"psi ALA3", "omega ALA3", f"phi {after}"} & set(names)
    assert not [name for name in opened(path, "angles").feature_names if "ALA3" in name and after in name]


def test_a_jump_in_the_numbering_alone_breaks_nothing(tmp_path):
    run = PEPTIDE[:]
    for residue in list(run.topology.residues)[4:]:
        residue.resSeq += 3
    assert opened(through(run, tmp_path / "x.pdb"), "torsions").n_features == 28


def test_no_torsion_spans_a_gap_in_select_or_two_chains(tmp_path):
    assert len(torsion_names(opened(PEPTIDE, "torsions", select="not resSeq 4 5"))) == 8
    dimer = polyalanine(5).stack(shifted(polyalanine(5, first=6), [0, 0, 0.9]))
    wanted = ["torsions", "residue-distances"]
    found = opened(through(dimer, tmp_path / "x.gro"), wanted)
    assert found.feature_names == opened(dimer, wanted).feature_names and "phi ALA6" not in torsion_names(found)


@pytest.mark.parametrize(("name", "prime"), [("U", "'"), ("DA", "*"), ("RG5", "'"), ("PSU", "'")])
def test_the_backbone_of_a_nucleic_acid(name, prime):
    run = zigzag([(name, [atom.replace("'", prime) for atom in ("P", "O5'", "C5'", "C4'", "C3'", "O3'")])] * 3)
    data = opened(run, ks.features.Torsions(trig=False))
    starts = {"alpha": -1, "beta": 0, "gamma": 1, "delta": 2, "epsilon": 3, "zeta": 4}
    firsts = [starts[label.split()[0]] + 6 * (int(label[-1]) - 1) for label in data.feature_names]
    assert sorted(firsts) == list(range(15))
    expected = mdtraj.compute_dihedrals(run, np.add.outer(firsts, range(4)))
    np.testing.assert_allclose(data.load()[0], expected, atol=1e-4)


def reordered(run):
    order = (np.arange(0, run.n_atoms, 5)[:, None] + [4, 0, 1, 3, 2]).ravel()
    return assemble([("ALA", ["O", "N", "CA", "C", "CB"])] * run.n_residues, run.xyz[:, order])


@pytest.mark.parametrize("top", [None, PEPTIDE])
@pytest.mark.parametrize("ending", ["pdb", "h5", "gro", "beside"])
def test_each_run_is_read_with_its_own_topology(tmp_path, ending, top):
    watered = reordered(PEPTIDE).stack(shifted(zigzag([("HOH", ["O", "H1", "H2"])], first=40), 1.5))
    paths = []
    for index, run in enumerate((PEPTIDE, watered)):
        (folder := tmp_path / f"run{index}").mkdir()
        paths.append(through(run, folder / f"x.{'trr' if ending == 'beside' else ending}"))
        through(run[0], folder / "top.pdb")
    data = opened(paths, ["torsions", "distances"], top=None if ending == "beside" else top)
    np.testing.assert_allclose(*data.load(), atol=1e-4)
    saved = ks.interop.save_frames(data, [np.zeros(6), np.arange(6.0)], [0, 5], tmp_path / "two.pdb")
    found = opened(tmp_path / "two.pdb", "distances").load()[0]
    np.testing.assert_allclose(found, opened(PEPTIDE, "distances")[0][[frame.frame for frame in saved]], atol=3e-4)


def test_a_run_of_another_molecule_is_refused(tmp_path):
    paths = [through(PEPTIDE, tmp_path / "a.pdb"), through(renamed(PEPTIDE, 2, "SER"), tmp_path / "b.pdb")]
    with pytest.raises(ks.InputError, match=r"b\.pdb has a topology of its own, which lacks .* ALA3-N"):
        opened(paths, "torsions")


def test_a_reference_is_matched_by_name():
    found = opened(PEPTIDE, ks.features.RMSD(reference=reordered(PEPTIDE)[2]))[0][:, 0]
    np.testing.assert_allclose(found, mdtraj.rmsd(PEPTIDE[:], PEPTIDE, 2), atol=5e-4)


@pytest.mark.parametrize(
    ("name", "atoms"), [("CO", ["C", "O"]), *((name, ["N1", "C2", "C3"]) for name in ("SPM", "DOP", "DMP", "DAPI"))]
)
def test_a_ligand_may_be_named_like_an_ion_or_a_lipid(name, atoms):
    run = PEPTIDE.stack(shifted(zigzag([(name, atoms)], first=50), 1.4))
    assert f"other ({name} × 1)" in repr(opened(run, "rmsd")).partition("left out")[0]


def test_a_universe_has_the_atom_names_that_its_file_gives(tmp_path):
    mdanalysis = pytest.importorskip("MDAnalysis")
    path = through(zigzag([("ILE", ["N", "CA", "CB", "CG1", "CD", "C", "OC1", "OC2"])]), tmp_path / "x.gro")
    features = ["sidechain-torsions", ks.features.Distances("backbone")]
    ours, theirs = opened(path, features), opened(mdanalysis.Universe(path, to_guess=()), features)
    assert "cos chi2 ILE1" in theirs.feature_names
    assert theirs.feature_names == ours.feature_names
    np.testing.assert_allclose(theirs.load()[0][0], ours.load()[0][0], atol=1e-4)


def test_a_reference_in_another_order_is_not_taken_by_place():
    run = zigzag([("LIG", ["C1", "C2", "C3", "O4", "N5"])])
    reference = zigzag([("LIG", ["N5", "C3", "C2", "C1", "OX"])])[0]
    with pytest.raises(ks.InputError, match=r"another order.*LIG1-O4"):
        opened(run, ks.features.RMSD(reference=reference))


def test_references_may_be_arrays_or_lists():
    def rmsd(reference, **options):
        return opened(PEPTIDE, ks.features.RMSD(select="all", reference=reference), **options).load()[0].T

    for reference in ([PEPTIDE[1], PEPTIDE[3]], PEPTIDE.xyz[[1, 3]], [PEPTIDE.xyz[1], PEPTIDE[3]]):
        np.testing.assert_allclose(rmsd(reference), [mdtraj.rmsd(PEPTIDE[:], PEPTIDE[:], k) for k in (1, 3)], atol=1e-3)
    trace = PEPTIDE.topology.select("name CA")
    for reference in (PEPTIDE.xyz[1], PEPTIDE.xyz[1, trace]):
        expected = mdtraj.rmsd(PEPTIDE[:], PEPTIDE[:], 1, atom_indices=trace)
        np.testing.assert_allclose(rmsd(reference, select="name CA")[0], expected, atol=1e-3)
